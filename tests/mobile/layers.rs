//! Box queries against a scan, and what they conflict with.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use geo::Intersects;
use pagewise::mobile::geo_types::{MultiPoint, Rect, Triangle};
use pagewise::mobile::*;
use pagewise::{Database, Readable};

use crate::field::{line, point, strip};

/// Places crowd round the edges of the map and of the largest cells, at every scale.
fn place(rng: &mut Rng, (x, y): (f64, f64), size: f64) -> (f64, f64) {
    let mut near = |at: f64, edge: f64| (at + size * f64::from(rng.i8(-4..=4))).clamp(-edge, edge);
    (near(x, 180.0), near(y, 90.0))
}

fn corners(rng: &mut Rng) -> [(f64, f64); 3] {
    let hub = [(0.0, 0.0), (180.0, 90.0), (-180.0, 0.0), (4.9, 52.4)][rng.usize(..4)];
    let size = 40.0 / 3_f64.powi(rng.i32(0..16));
    [(); 3].map(|()| place(rng, hub, size))
}

fn ids(layer: &Layer, reader: &(impl Readable + 'static), region: Region) -> Vec<Id> {
    let found = layer.query(reader, region).unwrap();
    let mut ids: Vec<_> = found.iter().map(|view| view.decode().unwrap().id().clone()).collect();
    ids.sort();
    ids
}

#[test]
fn queries_agree_with_a_scan() {
    let rng = &mut Rng::with_seed(1);
    let db = Database::in_memory();
    let layer = Layer::open(&db, "map").unwrap();
    let mut model = BTreeMap::new();
    let mut sizes = BTreeSet::new();
    for _ in 0..200 {
        let tx = db.begin();
        for _ in 0..4 {
            let (id, [a, b, c]) = (rng.i64(0..300), corners(rng));
            let geometry = match rng.u8(..8) {
                0 => None,
                1..=2 => Some(point(a.0, a.1)),
                3 => Some(Geometry::new(MultiPoint::from(vec![a, b])).unwrap()),
                4..=5 => Some(line(&[a, b, c])),
                _ => Some(Geometry::new(Triangle::from([a, b, c])).unwrap()),
            };
            model.insert(Id::from(id), geometry.as_ref().map(Geometry::to_geo));
            layer.insert(&tx, &Feature::new(id, geometry)).unwrap();
        }
        let gone = rng.i64(0..300);
        model.remove(&Id::from(gone));
        layer.remove(&tx, gone).unwrap();

        let [(west, y), (east, other), _] = corners(rng);
        let (south, north) = (y.min(other), y.max(other));
        let spans =
            if west <= east { vec![(west, east)] } else { vec![(west, 180.0), (-180.0, east)] };
        let meets = |geometry: &geo::Geometry| {
            spans
                .iter()
                .any(|span| geometry.intersects(&Rect::new((span.0, south), (span.1, north))))
        };
        let hits = model.iter().filter(|(_, geometry)| geometry.as_ref().is_some_and(meets));
        let expected: Vec<Id> = hits.map(|(id, _)| id.clone()).collect();
        let region = Region::new(west, south, east, north).unwrap();
        assert_eq!(ids(&layer, &tx, region), expected, "{region}");
        tx.commit().unwrap();
        assert_eq!(ids(&layer, &db.snapshot(), region), expected, "{region}");
        sizes.insert(expected.len());
    }
    assert!(sizes.len() > 30);
    assert_eq!(layer.export(&db.snapshot(), None).unwrap().features().len(), model.len());
}

#[test]
fn two_inserts_into_an_empty_box_conflict_and_far_ones_do_not() {
    for (other, conflicts) in [(10.0, true), (20.0, false), (-120.0, false)] {
        for length in [0.0, 0.001, 0.5] {
            let db = Database::in_memory();
            let layer = Layer::open(&db, "map").unwrap();
            let [first, second] = [(1, 10.0), (2, other)].map(|(id, x)| {
                let tx = db.begin();
                assert!(layer.query(&tx, strip(x, x + 1.0)).unwrap().is_empty());
                let road = line(&[(x - length / 2.0, 0.0), (x + length / 2.0, 0.0)]);
                layer.insert(&tx, &Feature::new(id, road)).unwrap();
                tx
            });
            first.commit().unwrap();
            assert_eq!(matches!(second.commit(), Err(pagewise::Error::Conflict(_))), conflicts);
        }
    }
}

#[test]
fn a_layer_opens_twice_and_read_only_and_is_empty_to_an_older_snapshot() {
    let directory = tempfile::tempdir().unwrap();
    let db = Database::open(directory.path()).unwrap();
    let before = db.snapshot();
    let (one, other) = (Layer::open(&db, "map").unwrap(), Layer::open(&db, "map").unwrap());
    db.try_write(|tx| one.insert(tx, &Feature::new(1, point(0.0, 0.0)))).unwrap();
    assert_eq!(ids(&other, &db.snapshot(), Region::WORLD), [1.into()]);
    assert_eq!(ids(&other, &before, Region::WORLD), []);
    db.close().unwrap();

    let db = pagewise::Options::new().read_only(true).open(directory.path()).unwrap();
    assert_eq!(Layer::names(&db), ["map"]);
    assert_eq!(ids(&Layer::open(&db, "map").unwrap(), &db.snapshot(), Region::WORLD), [1.into()]);
}

#[test]
fn bad_regions_and_geometries_are_refused() {
    for text in
        ["", "1,2,3", "1,2,3,4,5", "a,0,1,1", "0,2,1,1", "0,0,181,1", "nan,0,1,1", "0,0,1,inf"]
    {
        assert!(text.parse::<Region>().is_err(), "{text}");
    }
    assert!(Geometry::new(geo::Point::new(f64::NAN, 0.0)).is_err());
}
