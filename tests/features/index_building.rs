//! Declaring and dropping indexes.

use pagewise::{Database, Error, Options, Result};

use crate::common::*;
use crate::{ByValue, by_value, directory, patient, unique_values};

#[test]
fn a_unique_index_over_duplicates_fails_and_names_both_rows() {
    on_both_page_sizes(|db| {
        let table = filled(db, "table", [17, 42], 5)?;
        assert_error!(unique_values(db, &table), Duplicate, "rows 17 and 42", "unique_values");
        put(db, &table, 42, 6)?;
        unique_values(db, &table)?;
        assert_error!(unique_values(db, &table), AlreadyExists, "unique_values");
        Ok(())
    });
}

#[test]
fn indexes_are_built_and_dropped_while_others_write() {
    for options in [patient(), patient().tiny_pages()] {
        with_database(options, |db| {
            let table = filled(db, "table", 0..1500, 0)?;
            let write = |random: &mut fastrand::Rng| {
                db.write(|tx| {
                    tx.remove(&table, random.u64(..1500))?;
                    tx.insert(&table, random.u64(..1500), random.u64(..100))
                })
            };
            while_repeating(2, write, || {
                for _ in 0..2 {
                    let shared = by_value(db, &table)?;
                    let unique: ByValue =
                        db.unique_index(&table, "unique", |key, value, keys| {
                            keys.add(key * 100 + value)
                        })?;
                    let snapshot = db.snapshot();
                    assert!(db.drop_index(&shared)? && db.drop_index(&unique)?);
                    let mut expected = rows(&snapshot, &table)?;
                    assert_eq!(
                        snapshot.index_range(&unique, ..).collect::<Result<Vec<_>>>()?,
                        expected
                    );
                    expected.sort_by_key(|&(_, value)| value);
                    assert_eq!(
                        snapshot.index_range(&shared, ..).collect::<Result<Vec<_>>>()?,
                        expected
                    );
                }
                Ok(())
            })
        });
    }
}

#[test]
fn a_transaction_from_before_the_index_keeps_it_up_but_cannot_read_it() {
    on_both_page_sizes(|db| {
        let table: Numbers = db.table("table")?;
        let [harmless, clashing] = [db.begin(), db.begin()];
        put(db, &table, 1, 10)?;
        let index = unique_values(db, &table)?;
        assert_error!(keys(harmless.lookup(&index, 10)), IndexTooNew, "begin a new one");
        harmless.insert(&table, 2, 20)?;
        harmless.commit()?;
        clashing.insert(&table, 3, 10)?;
        assert_error!(clashing.commit(), Duplicate);
        assert_eq!(keys(db.snapshot().index_range(&index, ..))?, [1, 2]);
        Ok(())
    });
}

#[test]
fn an_index_goes_by_itself_or_with_its_table() {
    for with_table in [false, true] {
        on_both_page_sizes(|db| {
            let (table, other) = (filled(db, "table", [1], 10)?, filled(db, "other", [], 0)?);
            let index = by_value(db, &table)?;
            let (snapshot, tx) = (db.snapshot(), db.begin());
            tx.insert(&other, 0, tx.lookup(&index, 99).count() as u64)?;
            assert!(if with_table { db.drop_table("table")? } else { db.drop_index(&index)? });
            assert!(!db.drop_index(&index)?);
            assert_eq!(keys(snapshot.lookup(&index, 10))?, [1]);
            assert_error!(keys(db.snapshot().lookup(&index, 10)), TableDropped, "by_value");
            assert_error!(tx.commit(), TableDropped);
            assert_eq!(matches!(by_value(db, &table), Err(Error::TableDropped(_))), with_table);
            Ok(())
        });
    }
}

#[test]
fn an_index_is_never_logged_and_so_never_stale() -> Result<()> {
    let directory = directory();
    let db = Database::open(&directory)?;
    let table = filled(&db, "table", 0..1000, 1)?;
    let logged = || db.statistics().disk.unwrap().log_bytes;
    let before = logged();
    by_value(&db, &table)?;
    assert!(logged() < before + 100);
    put(&db, &table, 7, 2)?;
    db.close()?;

    let db = Options::new().read_only(true).open(&directory)?;
    let doubled: ByValue =
        db.index(&db.table("table")?, "by_value", |_, value, keys| keys.add(2 * value))?;
    assert_eq!(keys(db.snapshot().lookup(&doubled, 4))?, [7]);
    check(&db);
    Ok(())
}
