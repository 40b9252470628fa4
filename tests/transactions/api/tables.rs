//! Opening, listing and dropping tables.

use pagewise::{Database, Options, Table};

use crate::common::*;

#[test]
fn threads_that_open_one_name_get_one_table() {
    on_both_page_sizes(|db| {
        in_parallel(8, |thread| filled(db, "items", [thread], 1))?;
        assert_eq!(sum(&db.snapshot(), &db.table("items")?, 0..8)?, 8);
        Ok(())
    });
}

#[test]
fn a_table_is_empty_to_those_who_began_before_it() {
    on_both_page_sizes(|db| {
        let (snapshot, tx) = (db.snapshot(), db.begin());
        let table = filled(db, "items", 0..1000, 1)?;
        assert_eq!(rows(&snapshot, &table)?, []);
        increment(&tx, &table, 5)?;
        assert_eq!(tx.get(&table, 5)?, Some(1));
        assert_eq!(conflict_of(tx)?, Some(5));
        Ok(())
    });
}

#[test]
fn tables_are_listed_by_name_with_stable_type_names() {
    with_database(Options::new(), |db| {
        let list = || {
            let tables = db.tables().into_iter();
            Vec::from_iter(tables.map(|table| [table.name, table.key_type, table.value_type]))
        };
        assert!(list().is_empty());
        assert_eq!(db.table::<(String, u64), Vec<u8>>("orders")?.name(), "orders");
        db.table::<[u8; 4], ()>("hosts")?;
        assert_eq!(list(), [["hosts", "[u8;4]", "()"], ["orders", "(string,u64)", "bytes"]]);

        assert!(db.drop_table("orders")?);
        assert!(!db.drop_table("orders")?);
        db.table::<i8, f64>("orders")?;
        assert_eq!(list(), [["hosts", "[u8;4]", "()"], ["orders", "i8", "f64"]]);
        Ok(())
    });
}

#[test]
fn opening_a_table_as_other_types_is_an_error_that_names_both() {
    with_database(Options::new(), |db| {
        let table: Table<String, i64> = db.table("accounts")?;
        db.write(|tx| tx.insert(&table, "alice", -1))?;
        assert_error!(db.table::<String, u64>("accounts"), WrongType, "accounts", "i64", "u64");
        assert_error!(db.table::<Vec<u8>, i64>("accounts"), WrongType, "string", "bytes");
        assert_eq!(db.snapshot().get(&table, "alice")?, Some(-1));
        Ok(())
    });
}

#[test]
fn a_name_over_the_limit_is_an_error() {
    with_database(Options::new(), |db| {
        db.table::<u8, ()>(&"n".repeat(4096))?;
        assert_error!(db.table::<u8, ()>(&"n".repeat(4097)), TooLarge, "4 KiB");
        assert_eq!(db.tables().len(), 1);
        Ok(())
    });
}

#[test]
fn a_handle_from_another_database_is_an_error_everywhere() {
    with_database(Options::new(), |db| {
        let own = filled(db, "items", [0], 1)?;
        let elsewhere = Database::in_memory();
        let of_live = filled(&elsewhere, "items", [0], 2)?;
        let of_dropped = filled(&Database::in_memory(), "items", [0], 3)?;
        for foreign in [&of_live, &of_dropped] {
            let (tx, snapshot) = (db.begin(), db.snapshot());
            for result in [
                tx.insert(foreign, 0, 9),
                tx.remove(foreign, 0),
                tx.remove_range(foreign, ..).map(drop),
                tx.get(foreign, 0).map(drop),
                tx.contains_key(foreign, 0).map(drop),
                tx.get_many(foreign, [0]).map(drop),
                rows(&tx, foreign).map(drop),
                snapshot.get(foreign, 0).map(drop),
                keys(snapshot.range(foreign, ..).rev()).map(drop),
            ] {
                assert_error!(result, WrongDatabase, "\"items\"", "another database");
            }
            assert_eq!(snapshot.range(foreign, ..).take(5).count(), 1, "the error ends the scan");
            tx.commit()?;
        }
        assert_eq!(rows(&db.snapshot(), &own)?, [(0, 1)]);
        assert_eq!(rows(&elsewhere.snapshot(), &of_live)?, [(0, 2)]);
        Ok(())
    });
}
