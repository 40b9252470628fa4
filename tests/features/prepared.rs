//! Prepared transactions.

use pagewise::{Database, Result};

use crate::common::*;
use crate::{by_value, directory, impatient, patient, unique_values};

fn prepare(db: &Database, id: &str, table: &Numbers, key: u64, value: u64) -> Result<()> {
    let tx = db.begin();
    tx.insert(table, key, value)?;
    tx.prepare(id)
}

#[test]
fn writes_show_only_when_they_are_committed() {
    with_database(impatient(), |db| {
        let table: Numbers = db.table("table")?;
        let (_, mut feed) = db.feed().subscribe()?;
        prepare(db, "yes", &table, 1, 1).and(prepare(db, "no", &table, 2, 2))?;
        assert_error!(prepare(db, "yes", &table, 3, 3), AlreadyExists, "\"yes\"");
        assert_error!(prepare(db, &"x".repeat(4097), &table, 3, 3), TooLarge);
        assert_eq!(db.prepared(), ["no", "yes"]);
        assert!(rows(&db.snapshot(), &table)?.is_empty() && feed.try_recv()?.is_none());

        db.rollback_prepared("no")?;
        assert_eq!(db.commit_prepared("yes")?, feed.recv()?.timestamp());
        assert_eq!(rows(&db.snapshot(), &table)?, [(1, 1)]);
        assert_error!(db.commit_prepared("no"), NotPrepared, "\"no\"");
        assert_error!(db.rollback_prepared("yes"), NotPrepared);
        (1..4).try_for_each(|key| put(db, &table, key, 0))
    });
}

#[test]
fn even_a_transaction_that_only_read_is_validated() {
    with_database(impatient(), |db| {
        let (table, tx) = (filled(db, "table", [0], 0)?, db.begin());
        tx.get(&table, 0)?;
        put(db, &table, 0, 1)?;
        assert_error!(tx.prepare("stale"), Conflict);
        assert!(db.prepared().is_empty());
        put(db, &table, 0, 2)
    });
}

#[test]
fn threads_that_prepare_and_threads_that_commit_lose_no_update() {
    with_database(patient(), |db| {
        let table = filled(db, "table", [0], 0)?;
        by_value(db, &table)?;
        let counted = in_parallel(4, |thread| {
            let (id, mut counted) = (thread.to_string(), 0);
            for _ in 0..300 {
                let tx = db.begin();
                increment(&tx, &table, 0)?;
                let outcome = match thread {
                    0 | 1 => tx.commit(),
                    _ => tx.prepare(&id).map(|()| db.commit_prepared(&id).expect("it is promised")),
                };
                counted += u64::from(outcome.is_ok());
            }
            Ok(counted)
        })?;
        assert_eq!(rows(&db.snapshot(), &table)?, [(0, counted.iter().sum())]);
        Ok(())
    });
}

/// Reads the key 1 and the range 10..20, writes 5, and removes 6.
fn prepare_with_reads(db: &Database) -> Result<()> {
    let (table, tx) = (filled(db, "table", [1, 6], 7)?, db.begin());
    tx.insert(&table, 5, tx.get(&table, 1)?.unwrap() + sum(&tx, &table, 10..20)?)?;
    tx.remove(&table, 6)?;
    tx.prepare("in doubt")
}

fn assert_in_doubt(db: &Database) -> Result<()> {
    let table: Numbers = db.table("table")?;
    assert_eq!(db.prepared(), ["in doubt"]);
    for claimed in [1, 5, 6, 10, 19] {
        assert_error!(put(db, &table, claimed, 0), Busy, "\"in doubt\"");
    }
    assert_error!(db.drop_table("table"), Busy);
    db.write(|tx| [0, 2, 9, 20].into_iter().try_for_each(|free| tx.remove(&table, free)))?;
    assert_eq!(rows(&db.snapshot(), &table)?, [(1, 7), (6, 7)]);
    Ok(())
}

#[test]
fn it_outlasts_reopening_and_checkpoints_until_it_is_decided() -> Result<()> {
    for (checkpoint, commit) in [(false, false), (false, true), (true, false), (true, true)] {
        let directory = directory();
        let reopen = |db: Database| {
            if checkpoint {
                db.checkpoint()?;
            }
            db.close().and_then(|()| impatient().open(&directory))
        };
        let mut db = impatient().open(&directory)?;
        prepare_with_reads(&db)?;
        for _ in 0..2 {
            assert_in_doubt(&db)?;
            db = reopen(db)?;
        }
        assert_in_doubt(&db)?;
        if commit {
            db.commit_prepared("in doubt").map(drop)
        } else {
            db.rollback_prepared("in doubt")
        }?;

        let db = reopen(db)?;
        let table: Numbers = db.table("table")?;
        assert!(db.prepared().is_empty());
        assert_eq!(keys(db.snapshot().range(&table, ..))?, [1, if commit { 5 } else { 6 }]);
        put(&db, &table, 5, 0)?;
        check(&db);
    }
    Ok(())
}

#[test]
fn a_backup_holds_it_still_in_doubt() -> Result<()> {
    let (db, directory) = (impatient().in_memory(), directory());
    prepare_with_reads(&db)?;
    db.backup(&directory)?;
    db.commit_prepared("in doubt")?;

    let read_only = impatient().read_only(true).open(&directory)?;
    assert_error!(read_only.commit_prepared("in doubt"), ReadOnly);
    assert_eq!(read_only.prepared(), ["in doubt"]);
    let copy = impatient().open(&directory)?;
    assert_in_doubt(&copy)?;
    copy.commit_prepared("in doubt")?;
    assert_eq!(rows(&copy.snapshot(), &copy.table("table")?)?, [(1, 7), (5, 7)]);
    Ok(())
}

#[test]
fn its_unique_value_is_kept_for_it_whenever_the_index_is_declared() -> Result<()> {
    for (declared_before, reopened) in [(true, false), (false, false), (true, true)] {
        let directory = directory();
        let mut db = impatient().open(&directory)?;
        if declared_before {
            unique_values(&db, &db.table("table")?)?;
        }
        prepare(&db, "first", &db.table("table")?, 1, 70)?;
        if reopened {
            db.close()?;
            db = impatient().open(&directory)?;
        }
        let table: Numbers = db.table("table")?;
        if reopened || !declared_before {
            unique_values(&db, &table)?;
        }
        assert_error!(put(&db, &table, 2, 70), Busy, "\"first\"");
        assert_error!(prepare(&db, "second", &table, 2, 70), Busy);
        put(&db, &table, 2, 71)?;
        db.commit_prepared("first")?;
        assert_error!(put(&db, &table, 2, 70), Duplicate);
        check(&db);
    }
    Ok(())
}

#[test]
fn a_unique_index_that_would_break_a_promise_is_refused() {
    with_database(patient(), |db| {
        let table = filled(db, "table", [1], 70)?;
        prepare(db, "first", &table, 2, 70)?;
        assert_error!(unique_values(db, &table), Duplicate, "rows 1 and 2");
        put(db, &table, 1, 0)?;
        prepare(db, "second", &table, 3, 70)?;
        assert_error!(unique_values(db, &table), Duplicate, "rows 2 and 3");
        db.commit_prepared("first").and(db.commit_prepared("second")).map(drop)
    });
}

#[test]
fn what_it_read_through_an_index_stays_true() -> Result<()> {
    let directory = directory();
    let db = impatient().open(&directory)?;
    let table: Numbers = db.table("table")?;
    let (index, tx) = (by_value(&db, &table)?, db.begin());
    assert_eq!(tx.lookup(&index, 70).count(), 0);
    tx.prepare("reader")?;
    assert_error!(db.drop_index(&index), Busy, "\"reader\"");
    assert_error!(put(&db, &table, 1, 70), Busy);
    put(&db, &table, 1, 71)?;
    db.close()?;

    let db = impatient().open(&directory)?;
    assert_error!(put(&db, &db.table("table")?, 1, 70), Busy);
    db.commit_prepared("reader")?;
    put(&db, &db.table("table")?, 1, 70)
}
