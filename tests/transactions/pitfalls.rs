//! Mistakes that have hurt the users of comparable engines.

use std::ops::{Bound, RangeBounds};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use pagewise::{CodecError, Database, Encoder, Key, Options, Result, Table, Value};

use crate::common::*;
use crate::schedule::Step::*;
use crate::schedule::Who::*;
use crate::schedule::play;

/// A value whose codec fails on demand.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fragile {
    Sound,
    FailsToEncode,
    FailsToDecode,
    PanicsInEncode,
    PanicsInDecode,
}

impl Value for Fragile {
    type View<'a> = Self;

    fn type_name() -> String {
        "fragile".into()
    }

    fn encode(value: &Self, out: &mut Encoder) -> Result<(), CodecError> {
        out.write(&[*value as u8]);
        match value {
            Self::FailsToEncode => Err(CodecError::new("gave up halfway")),
            Self::PanicsInEncode => panic!("the encoder panics"),
            _ => Ok(()),
        }
    }

    fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        match bytes[0] {
            byte if byte == Self::Sound as u8 => Ok(Self::Sound),
            byte if byte == Self::PanicsInDecode as u8 => panic!("the decoder panics"),
            _ => Err(CodecError::new("unreadable")),
        }
    }
}

/// For tests in which a busy machine may keep a last attempt off its core for long.
fn patient() -> Options {
    Options::new().claim_timeout(Duration::from_secs(120))
}

#[test]
fn inserts_into_each_others_scanned_range_conflict() {
    for (before, low, high, after) in [
        (&[][..], &[][..], &[][..], &[("p", 1)][..]),
        (&[("a", 0), ("n", 0)], &[("a", 0)], &[("n", 0)], &[("a", 0), ("n", 0), ("p", 1)]),
    ] {
        let steps = [
            (T1, Begin),
            (T2, Begin),
            (T1, Scan("a".."m", low)),
            (T2, Scan("m".."z", high)),
            (T1, Write("p", 1)),
            (T2, Write("c", 2)),
            (T1, Commit),
            (T2, Conflict("p")),
        ];
        play(before, &steps, after);
    }
}

#[test]
fn inserts_of_each_others_absent_key_conflict() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Absent("a")),
        (T2, Absent("b")),
        (T1, Write("b", 1)),
        (T2, Write("a", 2)),
        (T1, Commit),
        (T2, Conflict("b")),
    ];
    play(&[], &steps, &[("b", 1)]);
}

#[test]
fn a_long_transaction_commits_against_a_stream_of_short_ones() {
    const ROWS: u64 = 3000;
    with_database(patient(), |db| {
        let table = filled(db, "items", 0..ROWS, 0)?;
        // Short writers keep the row after the others equal to their sum. The long one doubles all.
        let short = |random: &mut fastrand::Rng| {
            let key = random.u64(..ROWS);
            db.write(|tx| increment(tx, &table, key).and_then(|()| increment(tx, &table, ROWS)))
        };
        while_repeating(2, short, || {
            (0..5).try_for_each(|_| {
                let mut runs = 0;
                db.write(|tx| {
                    runs += 1;
                    rows(tx, &table)?
                        .into_iter()
                        .try_for_each(|(key, value)| tx.insert(&table, key, value * 2))
                })?;
                assert!(runs <= ATTEMPTS, "it ran {runs} times");
                Ok(())
            })
        })?;
        let snapshot = db.snapshot();
        assert_eq!(sum(&snapshot, &table, 0..ROWS)?, snapshot.get(&table, ROWS)?.unwrap_or(0));
        Ok(())
    });
}

/// Compares keys as printed, since NaN is not equal to itself and -0.0 is equal to 0.0.
fn assert_scan_order<K: Key>(db: &Database, ascending: &[K::View<'static>]) -> Result<()>
where
    K::View<'static>: Copy,
{
    let table: Table<K, u64> = db.table(&K::type_name())?;
    let mut shuffled = Vec::from_iter((0..).zip(ascending));
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    db.write(|tx| shuffled.iter().try_for_each(|&(rank, &key)| tx.insert(&table, key, rank)))?;
    let snapshot = db.snapshot();
    let rows = snapshot.range(&table, ..).collect::<Result<Vec<_>>>()?;
    assert_eq!(format!("{rows:?}"), format!("{:?}", Vec::from_iter(ascending.iter().zip(0..))));
    Ok(())
}

#[test]
fn scans_follow_the_order_of_the_type() {
    on_both_page_sizes(|db| {
        macro_rules! integers {
            ($($signed:ty, $unsigned:ty);*) => {$(
                assert_scan_order::<$signed>(db, &[<$signed>::MIN, -256, -1, 0, 255, 256, <$signed>::MAX])?;
                assert_scan_order::<$unsigned>(db, &[0, 1, 255, 256, <$unsigned>::MAX])?;
            )*};
        }
        integers!(i16, u16; i32, u32; i64, u64; i128, u128);
        assert_scan_order::<i8>(db, &[i8::MIN, -1, 0, i8::MAX])?;
        assert_scan_order::<u8>(db, &[0, 127, 128, 255])?;
        let (nan, infinity) = (f64::NAN.copysign(1.0), f64::INFINITY);
        assert_scan_order::<f64>(
            db,
            &[-nan, -infinity, f64::MIN, -1.0, -0.0, 0.0, 5e-324, infinity, nan],
        )?;
        assert_scan_order::<f32>(db, &[f32::MIN, -0.0, 0.0, f32::MAX, f32::NAN.copysign(1.0)])?;
        assert_scan_order::<bool>(db, &[false, true])?;
        assert_scan_order::<String>(db, &["", "\0", "Z", "a", "a\0", "ab", "é", "\u{10ffff}"])?;
        assert_scan_order::<Vec<u8>>(db, &[b"", b"\0", b"\0\0", b"\x01", b"\xff", b"\xff\xff"])?;
        assert_scan_order::<(String, i64)>(
            db,
            &[("", 3), ("a", -1), ("a", 2), ("a\0", 1), ("ab", 0)],
        )
    });
}

#[test]
fn every_pair_of_bounds_selects_the_keys_between_them() {
    let points = [0, 1, 2, 9, 10, 11, 20, u64::MAX - 1, u64::MAX];
    let ends = points.into_iter().flat_map(|key| [Bound::Included(key), Bound::Excluded(key)]);
    let bounds = Vec::from_iter(ends.chain([Bound::Unbounded]));
    let all = Vec::from_iter((0..=20).step_by(2).chain([u64::MAX]));
    on_both_page_sizes(|db| {
        let table = filled(db, "items", all.iter().copied().filter(|&key| key != 10), 0)?;
        for range in
            bounds.iter().flat_map(|&lower| bounds.iter().map(move |&upper| (lower, upper)))
        {
            let (inside, outside): (Vec<u64>, Vec<u64>) =
                all.iter().partition(|key| range.contains(*key));
            let tx = db.begin();
            tx.insert(&table, 10, 0)?;
            assert_eq!(keys(tx.range(&table, range))?, inside, "{range:?}");
            assert!(
                keys(tx.range(&table, range).rev())?.iter().eq(inside.iter().rev()),
                "{range:?}"
            );
            let stored = Vec::from_iter(inside.iter().copied().filter(|&key| key != 10));
            assert_eq!(keys(db.snapshot().range(&table, range))?, stored, "{range:?}");
            assert_eq!(tx.remove_range(&table, range)?, inside.len(), "{range:?}");
            assert_eq!(keys(tx.range(&table, ..))?, outside, "{range:?}");
        }
        Ok(())
    });
}

#[test]
fn a_scan_that_rewrites_or_removes_each_row_visits_it_once() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", (0..1000).step_by(2), 0)?;
        let tx = db.begin();
        let mut visited = Vec::new();
        for row in tx.range(&table, ..) {
            let (key, value) = row?;
            visited.push(key);
            tx.insert(&table, key, value + 1)?;
            tx.insert(&table, key + 1, 1)?;
        }
        assert_eq!(visited, Vec::from_iter((0..1000).step_by(2)));

        let mut expected = (0..1000).rev();
        for row in tx.range(&table, ..).rev() {
            let (key, value) = row?;
            assert_eq!((Some(key), value), (expected.next(), 1));
            tx.remove(&table, key)?;
        }
        assert_eq!(expected.next(), None);
        tx.commit()?;
        assert_eq!(check(db).rows, 0);
        Ok(())
    });
}

#[test]
fn every_database_method_returns_inside_a_closure() {
    for attempt in [1, ATTEMPTS] {
        // With no time limit to end it, a closure that waited for itself would hang the test.
        with_database(Options::new().claim_timeout(Duration::MAX), |db| {
            let table = filled(db, "items", [0], 0)?;
            on_attempt(db, attempt, |tx| {
                increment(tx, &table, 0)?;
                assert_eq!(db.clone().snapshot().get(&table, 0)?, Some(0));
                filled(db, "scratch", 0..10, 0)?;
                assert!(db.tables().iter().any(|table| table.name == "scratch"));
                assert!(db.drop_table("scratch")?);
                db.check()?;
                put(db, &table, 1, 1)?;
                db.try_write(|inner| inner.insert(&table, 2, 2))?;
                let inner_last_attempt =
                    on_attempt(db, ATTEMPTS, |inner| inner.insert(&table, 3, 3));
                if attempt < ATTEMPTS {
                    return inner_last_attempt;
                }
                assert_error!(inner_last_attempt, Busy, "this thread");
                assert_error!(put(db, &table, 0, 9), Busy, "this thread");
                assert_error!(db.drop_table("items"), Busy, "this thread");
                tx.insert(&table, 3, 3)
            })?;
            assert_eq!(rows(&db.snapshot(), &table)?, [(0, 1), (1, 1), (2, 2), (3, 3)]);
            Ok(())
        });
    }
}

#[test]
fn a_panic_shows_nothing_and_stops_nobody() {
    type Culprit<'a> = &'a dyn Fn(&pagewise::Transaction) -> Result<()>;
    on_both_page_sizes(|db| {
        let fragile: Table<u64, Fragile> = db.table("fragile")?;
        db.write(|tx| tx.insert(&fragile, 0, Fragile::PanicsInDecode))?;
        let culprits: [Culprit; 4] = [
            &|_| panic!("the closure panics"),
            &|tx| tx.insert(&fragile, 1, Fragile::PanicsInEncode),
            &|tx| tx.get(&fragile, 0).map(drop),
            &|tx| keys(tx.range(&fragile, ..)).map(drop),
        ];
        for (culprit, attempt) in
            culprits.iter().flat_map(|&culprit| [(culprit, 1), (culprit, ATTEMPTS)])
        {
            let table = filled(db, "items", [0], 0)?;
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                on_attempt(db, attempt, |tx| {
                    increment(tx, &table, 0)?;
                    tx.insert(&table, 1, 1)?;
                    culprit(tx)
                })
            }));
            assert!(outcome.is_err());
            in_parallel(1, |_| on_attempt(db, ATTEMPTS, |tx| increment(tx, &table, 0)))?;
            assert_eq!(rows(&db.snapshot(), &table)?, [(0, 1)]);
            assert!(!db.snapshot().contains_key(&fragile, 1)?);
        }
        Ok(())
    });
}

#[test]
fn a_transaction_commits_after_the_database_is_dropped() -> Result<()> {
    let db = Options::new().tiny_pages().in_memory();
    let table = filled(&db, "items", 0..100, 1)?;
    let (winner, loser, snapshot) = (db.begin(), db.begin(), db.snapshot());
    // The check needs a handle, so here it cannot come last.
    check(&db);
    drop(db);
    (0..500).try_for_each(|key| increment(&winner, &table, key))?;
    increment(&loser, &table, 7)?;
    assert!(winner.commit()? > snapshot.timestamp());
    assert_eq!(conflict_of(loser)?, Some(7), "the commit took effect");
    assert_eq!(sum(&snapshot, &table, 0..500)?, 100);
    Ok(())
}

#[test]
fn a_dropped_table_stays_for_snapshots_and_fails_its_writers() {
    on_both_page_sizes(|db| {
        let (table, other) = (filled(db, "items", 0..500, 1)?, filled(db, "other", [], 0)?);
        let (snapshot, writer, reader) = (db.snapshot(), db.begin(), db.begin());
        writer.insert(&table, 0, 2)?;
        reader.insert(&other, 0, sum(&reader, &table, 0..10)?)?;
        assert!(db.drop_table("items")?);
        let successor = filled(db, "items", [7], 7)?;

        assert_error!(writer.commit(), TableDropped, "\"items\"");
        assert_error!(reader.commit(), TableDropped, "\"items\"");
        assert_error!(put(db, &table, 0, 0), TableDropped, "\"items\"");
        assert_error!(db.snapshot().get(&table, 0), TableDropped, "\"items\"");
        assert_eq!(sum(&snapshot, &table, 0..500)?, 500);
        assert_eq!(rows(&db.snapshot(), &successor)?, [(7, 7)]);
        assert_eq!(rows(&db.snapshot(), &other)?, []);
        Ok(())
    });
}

#[test]
fn a_table_can_be_dropped_under_running_threads() {
    with_database(patient().tiny_pages(), |db| {
        let use_table = |random: &mut fastrand::Rng| {
            let (table, first) = (db.table("items")?, random.u64(..100) * 2);
            let written =
                db.write(|tx| (first..first + 2).try_for_each(|key| increment(tx, &table, key)));
            match written.and_then(|()| sum(&db.snapshot(), &table, 0..200)) {
                Ok(total) => assert_eq!(total % 2, 0, "half of a commit shows"),
                dropped => assert_error!(dropped, TableDropped),
            }
            Ok(())
        };
        while_repeating(2, use_table, || {
            (0..300).try_for_each(|_| {
                let table = filled(db, "items", 200..300, 1)?;
                let snapshot = db.snapshot();
                let before = rows(&snapshot, &table)?;
                assert!(db.drop_table("items")?);
                assert_eq!(rows(&snapshot, &table)?, before);
                Ok(())
            })
        })
    });
}

#[test]
fn no_half_of_a_failed_operation_is_committed() {
    on_both_page_sizes(|db| {
        let table: Table<String, Fragile> = db.table("items")?;
        let tx = db.begin();
        tx.insert(&table, "a", Fragile::Sound)?;
        for key in ["a", "b"] {
            let failed = tx.insert(&table, key, Fragile::FailsToEncode);
            assert_error!(failed, Codec, "\"items\"", &format!("{key:?}"), "gave up halfway");
        }
        assert_error!(tx.insert(&table, &"c".repeat(5000), Fragile::Sound), TooLarge);
        tx.insert(&table, "d", Fragile::Sound)?;
        tx.commit()?;
        let snapshot = db.snapshot();
        let rows = snapshot.range(&table, ..).collect::<Result<Vec<_>>>()?;
        assert_eq!(rows, [("a", Fragile::Sound), ("d", Fragile::Sound)]);
        Ok(())
    });
}

#[test]
fn an_iterator_polled_after_an_error_skips_nothing() {
    on_both_page_sizes(|db| {
        let table: Table<u64, Fragile> = db.table("items")?;
        let value = |key| if key % 3 == 0 { Fragile::FailsToDecode } else { Fragile::Sound };
        db.write(|tx| (0..50).try_for_each(|key| tx.insert(&table, key, value(key))))?;
        let snapshot = db.snapshot();
        let forward = Vec::from_iter(snapshot.range(&table, ..));
        let backward = Vec::from_iter(snapshot.range(&table, ..).rev());
        assert_eq!((forward.len(), backward.len()), (50, 50));
        for (key, row) in (0..50).zip(forward).chain((0..50).rev().zip(backward)) {
            match value(key) {
                Fragile::Sound => assert_eq!(row?.0, key),
                _ => assert_error!(row, Codec, &format!("key {key} "), "unreadable"),
            }
        }
        Ok(())
    });
}

#[test]
fn sixty_four_threads_on_one_key_lose_no_update() {
    with_database(patient(), |db| {
        let table = filled(db, "counter", [0], 0)?;
        in_parallel(64, |_| (0..1000).try_for_each(|_| db.write(|tx| increment(tx, &table, 0))))?;
        assert_eq!(db.snapshot().get(&table, 0)?, Some(64_000));
        Ok(())
    });
}
