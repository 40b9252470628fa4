//! The last attempt of a `write` holds claims, which nothing that it calls may wait for.

use pagewise::Result;

use crate::common::*;
use crate::{by_value, directory, impatient, patient, unique_values};

#[test]
fn every_database_method_works_or_fails_but_never_hangs() -> Result<()> {
    let (directory, copy) = (directory(), directory());
    let db = patient().open(&directory)?;
    let table = filled(&db, "table", 0..10, 0)?;
    let index = by_value(&db, &table)?;
    let prepare = |id, key| {
        let tx = db.begin();
        tx.insert(&table, key, 5).and_then(|()| tx.prepare(id))
    };
    prepare("earlier", 20)?;
    on_attempt(&db, ATTEMPTS, |tx| {
        increment(tx, &table, 0)?;
        assert_error!(put(&db, &table, 0, 9), Busy, "closure");
        assert_error!(prepare("claimed", 0), Busy, "closure");
        assert_error!(unique_values(&db, &filled(&db, "new", [], 0)?), Busy, "closure");
        assert_error!(db.drop_index(&index), Busy, "closure");

        let (_, mut feed) = db.feed().subscribe()?;
        prepare("free", 21)?;
        assert_eq!(db.prepared(), ["earlier", "free"]);
        db.rollback_prepared("free")?;
        assert_eq!(db.commit_prepared("earlier")?, feed.recv()?.timestamp());
        assert_eq!(keys(db.snapshot().lookup(&index, 5))?, [20]);
        assert_error!(db.drop_table("table"), Busy, "closure");
        db.raw_table("raw", "u64", "u64")?;
        assert!(db.drop_table("new")?);
        assert_eq!((db.statistics().last_attempts, db.tables().len()), (1, 3));
        db.sync().and(db.checkpoint()).and(db.check()).and(db.backup(&copy).map(drop))
    })?;
    assert_eq!(keys(db.snapshot().lookup(&index, 1))?, [0]);
    check(&db);
    let closing = on_attempt(&db, ATTEMPTS, |tx| increment(tx, &table, 0).and(db.clone().close()));
    assert_error!(closing, Closed);
    Ok(())
}

#[test]
fn an_index_range_stays_as_a_last_attempt_read_it() {
    with_database(impatient(), |db| {
        let table = filled(db, "table", 0..10, 0)?;
        let index = by_value(db, &table)?;
        on_attempt(db, ATTEMPTS, |tx| {
            assert_eq!(tx.index_range(&index, 10..20).count(), 0);
            assert_error!(put(db, &table, 3, 15), Busy, "key 3");
            put(db, &table, 3, 20)
        })
    });
}
