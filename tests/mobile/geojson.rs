//! Import and export.

use pagewise::Database;
use pagewise::mobile::*;

/// In the form that export writes.
const EXACT: &str = r#"{"type":"FeatureCollection","name":"all","features":[
{"type":"Feature","id":-1,"properties":null,"geometry":null},
{"type":"Feature","id":1,"properties":{"z":12345678901234567890123,"a":0.10000000000000000001,"e":1E+400,"n":[1.0,{"y":null,"x":"\u00e9 \""}]},"geometry":{"type":"Point","coordinates":[-0.0,52.370216000000006,-3.5,7.0],"serial":98765432109876543210},"bbox":[0,52,0,53],"title":"t"},
{"type":"Feature","id":2,"properties":{},"geometry":{"type":"MultiPoint","coordinates":[[180.00000000000014,5e-324],[1.0,2.0,3.0]]}},
{"type":"Feature","id":3,"properties":{},"geometry":{"type":"MultiPolygon","coordinates":[[[[0.0,0.0],[1.0,0.0],[1.0,1.0],[0.0,0.0]]]]}},
{"type":"Feature","id":4,"properties":{},"geometry":{"type":"GeometryCollection","geometries":[{"type":"Point","coordinates":[]},{"type":"Polygon","coordinates":[]},{"type":"GeometryCollection","geometries":[{"type":"LineString","coordinates":[[0.0,0.0],[1.0,1.0]]}]}]}},
{"type":"Feature","id":18446744073709551617,"properties":{},"geometry":{"type":"MultiLineString","coordinates":[[[0.0,0.0],[1.0,1.0]]]}},
{"type":"Feature","id":"1","properties":{},"geometry":{"type":"Polygon","coordinates":[[[0.0,0.0],[1.0,1.0],[1.0,0.0],[0.0,0.0]]]}}
]}"#;

fn import(db: &Database, text: &str) -> Result<usize> {
    let (layer, file) = (Layer::open(db, "map")?, text.parse()?);
    db.try_write(|tx| layer.import(tx, &file))
}

fn export(db: &Database) -> FeatureCollection {
    Layer::open(db, "map").unwrap().export(&db.snapshot(), None).unwrap()
}

#[test]
fn export_gives_back_what_was_imported() {
    let db = Database::in_memory();
    assert_eq!(import(&db, &format!("\u{feff}{}", EXACT.replace(',', " ,\r\n"))).unwrap(), 7);
    assert_eq!(export(&db).to_string(), EXACT);
    assert_eq!(import(&db, EXACT).unwrap(), 0);
}

#[test]
fn every_coordinate_survives() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..2000 {
        let (x, y) = (rng.f64() * 360.0 - 180.0, f64::from_bits(rng.u64(..90_f64.to_bits())));
        let text = format!(r#"{{"type":"Point","coordinates":[{x:.16e},{y:e}]}}"#);
        let again: Geometry = text.parse::<Geometry>().unwrap().to_string().parse().unwrap();
        assert_eq!(again.to_geo(), geo::Point::new(x, y).into());
    }
}

#[test]
fn the_deepest_geometry_that_is_taken_can_be_read_back() {
    let nested = |depth: usize| {
        let polygon = r#"{"type":"MultiPolygon","coordinates":[[[[0,0],[1,0],[1,1],[0,0]]]]}"#;
        r#"{"type":"GeometryCollection","geometries":["#.repeat(depth)
            + polygon
            + &"]}".repeat(depth)
    };
    let field = crate::field::Field::new();
    let mut a = field.crew("alice", 0.0, 6.0);
    a.edit(|edit| edit.set_geometry("west", nested(8).parse()?));
    assert_eq!(a.upload(), ["applied"]);
    assert_eq!(field.feature("west").unwrap().geometry(), Some(&nested(8).parse().unwrap()));
    assert!(nested(9).parse::<Geometry>().is_err() && nested(5000).parse::<Geometry>().is_err());
}

#[test]
fn features_without_ids_get_distinct_ones() {
    let db = Database::in_memory();
    let feature = r#"{"type":"Feature","geometry":null}"#;
    assert_eq!(import(&db, &format!("{feature}\n{feature}")).unwrap(), 2);
    assert_eq!(import(&db, r#"{"type":"Point","coordinates":[1,2]}"#).unwrap(), 1);
    assert_eq!(import(&db, r#"{ "coordinates": [1.0, 2], "type": "Point" }"#).unwrap(), 0);
    assert_eq!(export(&db).features().len(), 3);
}

#[test]
fn a_bad_file_is_refused_whole_with_the_feature_and_the_cause() {
    let db = Database::in_memory();
    import(&db, r#"{"type":"Feature","id":"old","geometry":null}"#).unwrap();
    let geometry = |kind, coordinates| {
        format!(r#""id":7,"geometry":{{"type":"{kind}","coordinates":{coordinates}}}"#)
    };
    let deep = format!(r#""geometry":null,"x":{}{}"#, "[".repeat(9999), "]".repeat(9999));
    for (members, cause) in [
        (r#""id":1.0,"geometry":null"#.into(), "duplicate id 1.0"),
        (r#""id":"old","geometry":null,"properties":{"a":1}"#.into(), r#"duplicate id "old""#),
        (r#""id":[],"geometry":null"#.into(), "a string or a number"),
        (format!(r#""id":"{}","geometry":null"#, "x".repeat(5000)), "1024 bytes"),
        (r#""properties":{}"#.into(), "\"geometry\" is missing"),
        (r#""geometry":null,"properties":[]"#.into(), "must be an object"),
        (r#""geometry":null,"properties":{"a":1,"a":2}"#.into(), "appears twice"),
        (r#""properties":{"a":"}\"]","é":NaN}"#.into(), "NaN"),
        (deep, "nested"),
        (geometry("Point", "[545465,6867755]"), "(id 7, line 2): [545465.0, 6867755.0] is not"),
        (geometry("Point", "[1,1e999]"), "out of range"),
        (geometry("Point", r#"["1","2"]"#), "Point geometry is broken"),
        (geometry("Circle", "[1,2]"), "Circle"),
        (geometry("MultiPoint", "[[1,2],[1]]"), "two finite numbers"),
        (geometry("LineString", "[[1,2]]"), "two positions"),
        (geometry("Polygon", "[[[0,0],[1,0],[1,1],[0,1]]]"), "not closed"),
    ] {
        let text = format!(
            r#"{{"type":"FeatureCollection","features":[{{"type":"Feature","id":1,"geometry":null}},
            {{"type":"Feature",{members}}}]}}"#
        );
        let message = import(&db, &text).unwrap_err().to_string();
        assert!(message.starts_with("feature 2 ") && message.contains(cause), "{message}");
    }
    assert_eq!(export(&db).features().len(), 1);
}

#[test]
fn only_wgs_84_is_taken() {
    let parse = |name| {
        let crs = format!(r#"{{"type":"name","properties":{{"name":"{name}"}}}}"#);
        format!(r#"{{"type":"FeatureCollection","crs":{crs},"features":[]}}"#)
            .parse::<FeatureCollection>()
    };
    assert!(parse("urn:ogc:def:crs:OGC:1.3:CRS84").is_ok() && parse("EPSG:4326").is_ok());
    assert!(parse("urn:ogc:def:crs:EPSG::3857").unwrap_err().to_string().contains("3857"));
}

#[test]
fn collections_in_a_row_keep_the_foreign_members_of_each() {
    let one = |member| format!(r#"{{"type":"FeatureCollection",{member},"features":[]}}"#);
    let file: FeatureCollection = (one(r#""a":1"#) + &one(r#""b":2"#)).parse().unwrap();
    assert!(file.to_string().contains(r#""a":1,"b":2"#), "{file}");
}
