//! The figures that `Database::statistics` reports.

use pagewise::{Database, Options, Result};

use crate::common::*;
use crate::{by_value, directory};

#[test]
fn tables_report_their_rows_and_bytes() {
    with_database(Options::new(), |db| {
        let (large, _) = (filled(db, "large", 0..10_000, 0)?, filled(db, "empty", [], 0)?);
        by_value(db, &large)?;
        db.write(|tx| tx.remove_range(&large, ..1000))?;
        let statistics = db.statistics();
        let [empty, large] = &statistics.tables[..] else { panic!("not two tables") };
        assert_eq!(
            (&*empty.name, empty.rows, empty.index_bytes, large.rows),
            ("empty", 0, 0, 9000)
        );
        assert!(large.bytes > 9000 * 16 && large.index_bytes > 9000 * 16);
        assert!(statistics.memory_bytes >= empty.bytes + large.bytes + large.index_bytes);
        assert_eq!(statistics.commits, 2, "building an index is no transaction");
        assert!(statistics.disk.is_none() && statistics.oldest_snapshot.is_none());
        Ok(())
    });
}

#[test]
fn conflicts_are_counted_and_their_keys_ranked() {
    with_database(Options::new(), |db| {
        let (table, tx) = (filled(db, "table", [], 0)?, db.begin());
        increment(&tx, &table, 42).and(put(db, &table, 42, 0))?;
        assert_eq!(conflict_of(tx)?, Some(42));
        on_attempt(db, ATTEMPTS, |tx| increment(tx, &table, 0))?;
        let figures = db.statistics();
        assert_eq!((figures.commits, figures.conflicts), (9, 8));
        assert_eq!((figures.retries, figures.last_attempts, figures.queued_attempts), (7, 1, 0));
        let ranking =
            figures.contended_keys.iter().map(|key| (&*key.table, &*key.key, key.conflicts));
        assert_eq!(Vec::from_iter(ranking), [("bait", "0", 7), ("table", "42", 1)]);
        Ok(())
    });
}

#[test]
fn a_validation_looks_at_items_only_in_a_changed_page() {
    with_database(Options::new(), |db| {
        let table = filled(db, "table", 0..10_000, 0)?;
        for (rival, expected) in [(9000, (2, 0)), (1, (1, 1))] {
            let (before, tx) = (db.statistics(), db.begin());
            increment(&tx, &table, 0).and(put(db, &table, rival, 1))?;
            tx.commit()?;
            let after = db.statistics();
            let by_page = after.validations_by_page - before.validations_by_page;
            assert_eq!((by_page, after.validations_by_item - before.validations_by_item), expected);
        }
        Ok(())
    });
}

#[test]
fn the_oldest_snapshot_is_shown_with_what_it_pins() {
    with_database(Options::new(), |db| {
        filled(db, "table", 0..10_000, 0)?;
        let old = db.snapshot();
        assert_eq!(db.statistics().oldest_snapshot.unwrap().pinned_bytes, 0);
        filled(db, "table", 0..10_000, 1)?;
        let _newer = db.snapshot();
        let oldest = db.statistics().oldest_snapshot.unwrap();
        assert_eq!(oldest.timestamp, old.timestamp());
        assert!(oldest.pinned_bytes > 10_000 * 16);
        Ok(())
    });
}

#[test]
fn the_log_and_checkpoints_are_reported() -> Result<()> {
    let directory = directory();
    let db = Database::open(&directory)?;
    filled(&db, "table", 0..1000, 0)?;
    let logged = db.statistics().disk.unwrap();
    assert!(logged.log_bytes > 16_000 && logged.syncs > 0 && logged.checkpoints == 0);
    assert_eq!(logged.synced, db.snapshot().timestamp());
    db.checkpoint()?;
    let after = db.statistics().disk.unwrap();
    assert!(after.log_bytes < 1000 && after.checkpoint_bytes > 16_000);
    assert!(after.checkpoints == 1 && after.checkpoint_duration.is_some());
    db.close()?;
    assert_eq!(Database::open(&directory)?.statistics().commits, 0);
    Ok(())
}
