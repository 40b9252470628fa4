//! What counts as an edit in a file.

use pagewise::Database;
use pagewise::mobile::*;

use crate::field::*;

const WELL: &str = r#"{"type":"Feature","id":1,"properties":{"depth":1,"ph":0.58329910561999998,"serial":9007199254740993,"tags":{"a":"é","b":2}},"geometry":{"type":"Point","coordinates":[1.2345678901234567,0.5]},"source":"gps"}"#;
const POND: &str = r#"{"type":"Feature","id":2,"properties":{"name":"pond"},"geometry":{"type":"Polygon","coordinates":[[[0,0],[1,0],[1,1],[0,0]]]}}"#;

fn file(features: &[&str]) -> FeatureCollection {
    let features = features.join(",");
    format!(r#"{{"type":"FeatureCollection","name":"x","features":[{features}]}}"#).parse().unwrap()
}

fn checked_out() -> (Field, Crew) {
    let field = Field::reopen(Database::in_memory(), Time::default());
    field.db.try_write(|tx| field.layer.import(tx, &file(&[WELL, POND]))).unwrap();
    let crew = field.crew("alice", 0.0, 6.0);
    (field, crew)
}

/// The inserts, changes and deletes after replacing some text in the file.
fn changes(replacements: &[(&str, &str)]) -> [usize; 3] {
    let mut text = format!("{POND},{WELL}");
    for (old, new) in replacements {
        assert!(text.contains(old), "{old}");
        text = text.replace(old, new);
    }
    let changes = checked_out().1.device.compare(&file(&[&text])).unwrap();
    [changes.inserted, changes.changed, changes.deleted]
}

const IDS: [&str; 2] = [r#""id":1,"properties":{"#, r#""id":2,"properties":{"#];

#[test]
fn saving_again_is_no_edit() {
    let cases: [&[(&str, &str)]; 12] = [
        &[(r#""depth":1"#, r#""depth":1.0"#), (r#""id":1"#, r#""id":1e0"#)],
        &[(r#"{"a":"é","b":2}"#, r#"{ "b": 20e-1, "a": "\u00e9" }"#)],
        &[("0.58329910561999998", "0.58329910562"), ("1.2345678901234567", "1.23456789012346")],
        &[("9007199254740993", "9.007199254740992e15")],
        &[
            (r#""name":"pond""#, r#""name":"pond","depth":null"#),
            (r#""source":"gps""#, r#""bbox":[0,0,1,1]"#),
        ],
        &[
            ("Polygon", "MultiPolygon"),
            ("[[[0,0],[1,0],[1,1],[0,0]]]", "[[[[0,0],[1,1],[1,0],[0,0]]]]"),
        ],
        &[(IDS[0], r#""properties":{"id":1,"#), (IDS[1], r#""properties":{"id":"2","#)],
        &[(IDS[0], r#""properties":{"fid":1,"#), (IDS[1], r#""properties":{"fid":2,"#)],
        &[(IDS[0], r#""properties":{"fid":2,"#), (IDS[1], r#""properties":{"fid":1,"#)],
        &[(IDS[0], r#""id":8,"properties":{"id":1,"#), (IDS[1], r#""id":9,"properties":{"id":2,"#)],
        &[(IDS[0], r#""id":1,"properties":{"fid":8,"id":1,"#)],
        &[(IDS[0], r#""properties":{"#), (IDS[1], r#""properties":{"#)],
    ];
    for case in cases {
        assert_eq!(changes(case), [0; 3], "{case:?}");
    }
}

#[test]
fn a_small_change_is_an_edit() {
    for case in [
        ("9007199254740993", "9007199254740992"),
        ("0.58329910561999998", "0.58329910563"),
        ("1.2345678901234567", "1.23456789013"),
        (",0.5]", ",0.5,12]"),
        (r#""depth":1"#, r#""depth":"1""#),
        (r#""depth":1"#, r#""depth":null"#),
        (r#""depth":1,"#, ""),
        (r#""b":2"#, r#""b":2,"c":null"#),
        ("gps", "tape"),
        (",0.5]", r#",0.5],"accuracy":2"#),
        (IDS[0], r#""id":1,"properties":{"id":"W-17","#),
    ] {
        assert_eq!(changes(&[case]), [0, 1, 0], "{case:?}");
    }
    assert_eq!(changes(&[(r#""id":2"#, r#""id":3"#)]), [1, 0, 1]);
}

#[test]
fn edited_features_are_recognized_when_the_ids_have_moved_or_gone() {
    let edits = [("pond", "lake"), (",0.5]", ",0.6]")];
    let gone = IDS.map(|id| (id, r#""properties":{"#));
    assert_eq!(changes(&[gone, edits].concat()), [0, 2, 0]);
    let moved =
        [(IDS[0], r#""properties":{"fid":1,"x":1,"#), (IDS[1], r#""properties":{"fid":2,"#)];
    assert_eq!(changes(&[moved, edits].concat()), [0, 2, 0]);
}

#[test]
fn a_file_saved_twice_is_uploaded_once_and_leaves_the_rest_exact() {
    let (field, mut crew) = checked_out();
    let well = WELL.replace(r#""depth":1"#, r#""depth":2"#);
    let rounded = well.replace("1.2345678901234567", "1.23456789012346");
    let new =
        r#"{"type":"Feature","properties":{},"geometry":{"type":"Point","coordinates":[2,0]}}"#;
    let first = crew.device.save(&file(&[&rounded, new, new])).unwrap();
    assert_eq!((first.inserted, first.changed, first.deleted), (2, 1, 1));
    assert_eq!(crew.device.save(&file(&[new, &rounded, new])).unwrap(), Changes::default());
    assert_eq!(crew.upload(), ["applied"; 4]);
    let map = field.layer.export(&field.db.snapshot(), None).unwrap();
    assert_eq!((map.features().len(), map.features()[0].to_string()), (3, well));
}

#[test]
fn a_name_typed_into_the_id_column_of_a_new_feature_is_its_id() {
    let (field, mut crew) = checked_out();
    let new = |id| {
        let place = r#"{"type":"Point","coordinates":[2,0]}"#;
        format!(r#"{{"type":"Feature","properties":{{"id":{id}}},"geometry":{place}}}"#)
    };
    let edited = file(&[WELL, POND, &new(r#""W-17""#), &new("3")]);
    assert_eq!(crew.device.save(&edited).unwrap().inserted, 2);
    assert_eq!(crew.device.save(&edited).unwrap(), Changes::default());
    assert_eq!(crew.upload(), ["applied"; 2]);
    assert!(field.feature("W-17").is_some());
    // A row number may be the id of a feature outside the checkout.
    assert_eq!(field.layer.get(&field.db.snapshot(), 3).unwrap(), None);
}

#[test]
fn many_features_that_have_moved_and_lost_their_ids_are_known_by_their_properties() {
    let wells = |y: &str, ph: &str, rest: &str| {
        let well = |n| {
            let place = format!(r#"{{"type":"Point","coordinates":[{n}e-3,{y}]}}"#);
            format!(
                r#"{{"type":"Feature","properties":{{"n":{n}{rest},"ph":{ph}}},"geometry":{place}}}"#
            )
        };
        file(&[&(0..500).map(well).collect::<Vec<_>>().join(",")])
    };
    let field = Field::reopen(Database::in_memory(), Time::default());
    let old = wells("0.123456789", "0.58329910561999998", r#","kind":"é""#);
    field.db.try_write(|tx| field.layer.import(tx, &old)).unwrap();
    let new = wells("0.1234568", "0.58329910562", r#".0,"x":null,"kind":"\u00e9""#);
    let changes = field.crew("alice", 0.0, 6.0).device.compare(&new).unwrap();
    assert_eq!([changes.inserted, changes.changed, changes.deleted], [0, 500, 0]);
}
