//! A database at its memory limit.

use pagewise::{Database, Durability, Error, Index, Options, Result, Table};

use crate::common::*;
use crate::directory;

const LIMIT: u64 = 2 << 20;
const SMALL: usize = 100;
const LARGE: usize = 100_000;

type Blobs = Table<u64, Vec<u8>>;

fn limited() -> Options {
    Options::new().memory_limit(LIMIT).durability(Durability::Buffered)
}

/// Inserts rows from the key `first` on until one is refused, and returns how many fitted.
fn fill(db: &Database, table: &Blobs, first: u64, bytes: usize) -> Result<u64> {
    let value = vec![7; bytes];
    for count in 0..2 * LIMIT / bytes as u64 {
        match db.write(|tx| tx.insert(table, first + count, &value)) {
            Err(Error::MemoryLimit(_)) => return Ok(count),
            other => other?,
        }
    }
    panic!("the limit does not hold");
}

fn full(db: &Database, bytes: usize) -> Result<(Blobs, u64)> {
    let table = db.table("table")?;
    let count = fill(db, &table, 0, bytes)?;
    assert!(count * bytes as u64 > LIMIT / 2, "only {count} rows fit");
    assert!(db.statistics().memory_bytes <= LIMIT);
    Ok((table, count))
}

#[test]
fn a_transaction_that_does_not_fit_changes_nothing_and_reading_goes_on() {
    with_database(limited(), |db| {
        let small = filled(db, "small", [0], 0)?;
        let (table, count) = full(db, SMALL)?;
        let ((_, mut feed), before) = (db.feed().subscribe()?, db.statistics().memory_bytes);
        for (rows, bytes) in [(1000, SMALL), (1, LARGE), (100_000, SMALL)] {
            let outcome = db.write(|tx| {
                increment(tx, &small, 0)?;
                (count..count + rows).try_for_each(|key| tx.insert(&table, key, &vec![0; bytes]))
            });
            assert_error!(outcome, MemoryLimit, "2097152", "remove rows");
        }
        assert_eq!(rows(&db.snapshot(), &small)?, [(0, 0)]);
        assert_eq!(db.write(|tx| keys(tx.range(&table, ..)))?, Vec::from_iter(0..count));
        assert!(feed.try_recv()?.is_none());
        assert_eq!(db.statistics().memory_bytes, before);
        Ok(())
    });
}

#[test]
fn removing_a_range_gives_room_back() {
    with_database(limited(), |db| {
        let (table, count) = full(db, SMALL)?;
        db.write(|tx| tx.remove_range(&table, ..count / 2))?;
        let again = fill(db, &table, count, SMALL)?;
        assert!(again > count * 2 / 5, "{again} of {count}");
        Ok(())
    });
}

#[test]
fn removing_scattered_rows_gives_room_back() {
    with_database(limited(), |db| {
        let (table, count) = full(db, SMALL)?;
        (0..count).step_by(2).try_for_each(|key| db.write(|tx| tx.remove(&table, key)))?;
        let again = fill(db, &table, count, SMALL)?;
        assert!(again > count / 10, "{again} of {count}");
        Ok(())
    });
}

#[test]
fn removing_one_large_value_makes_room_for_another() {
    with_database(limited(), |db| {
        let (table, count) = full(db, LARGE)?;
        for key in 0..count {
            db.write(|tx| tx.remove(&table, key))?;
            assert_eq!(fill(db, &table, count + key, LARGE)?, 1);
        }
        Ok(())
    });
}

#[test]
fn dropping_a_table_gives_room_back_once_no_snapshot_sees_it() {
    with_database(limited(), |db| {
        let other: Blobs = db.table("other")?;
        let ((_, count), snapshot) = (full(db, SMALL)?, db.snapshot());
        assert!(db.drop_table("table")?);
        assert!(fill(db, &other, 0, SMALL)? < count / 10);
        drop(snapshot);
        assert!(fill(db, &other, count, SMALL)? > count * 4 / 5);
        Ok(())
    });
}

#[test]
fn indexes_count_and_do_not_stop_removals() {
    with_database(limited(), |db| {
        let (table, count) = full(db, SMALL)?;
        let declare = || -> Result<Index<_, _, u64>> {
            db.index(&table, "index", |key, _, keys| keys.add(!key))
        };
        assert_error!(declare(), MemoryLimit);
        db.write(|tx| tx.remove_range(&table, ..))?;
        declare()?;
        let indexed = fill(db, &table, 0, SMALL)?;
        assert!(indexed < count);
        assert_eq!(db.write(|tx| tx.remove_range(&table, ..))? as u64, indexed);
        Ok(())
    });
}

#[test]
fn a_prepared_transaction_commits_at_the_limit() {
    with_database(limited(), |db| {
        let (promised, tx) = (filled(db, "promised", [], 0)?, db.begin());
        (0..5000).try_for_each(|key| tx.insert(&promised, key, 1))?;
        tx.prepare("promise")?;
        full(db, SMALL)?;
        db.commit_prepared("promise")?;
        assert_eq!(sum(&db.snapshot(), &promised, 0..5000)?, 5000);
        Ok(())
    });
}

#[test]
fn a_full_database_reopens_with_its_limit_and_not_with_a_smaller_one() -> Result<()> {
    for (bytes, checkpoint) in [(SMALL, false), (SMALL, true), (LARGE, false), (LARGE, true)] {
        let directory = directory();
        let db = limited().checkpoint_threshold(u64::MAX).open(&directory)?;
        let (_, count) = full(&db, bytes)?;
        if checkpoint {
            db.checkpoint()?;
        }
        db.close()?;
        for smaller in [0, LIMIT / 2] {
            let refused = limited().memory_limit(smaller).open(&directory);
            assert_error!(refused, MemoryLimit, "does not fit", &smaller.to_string());
        }
        let db = limited().open(&directory)?;
        let table: Blobs = db.table("table")?;
        assert_eq!(db.write(|tx| tx.remove_range(&table, ..))? as u64, count);
        assert!(fill(&db, &table, 0, bytes)? > count * 4 / 5);
    }
    Ok(())
}
