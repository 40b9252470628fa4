//! The smallest and the largest keys, values and transactions.

use pagewise::{Options, Table};

use crate::common::*;

type Bytes = Table<Vec<u8>, Vec<u8>>;

const KEY_LIMIT: usize = 4 << 10;
const VALUE_LIMIT: usize = 1 << 30;

#[test]
fn keys_of_exactly_the_limit_are_ordinary() {
    on_both_page_sizes(|db| {
        let table: Bytes = db.table("items")?;
        // They differ only at the end, so the separators between their pages are as long.
        let long =
            Vec::from_iter((0..100).map(|last| [vec![7; KEY_LIMIT - 1], vec![last]].concat()));
        long.iter().rev().try_for_each(|key| db.write(|tx| tx.insert(&table, key, key)))?;
        let snapshot = db.snapshot();
        assert!(keys(snapshot.range(&table, ..))? == long);
        assert!(snapshot.get(&table, &long[50])? == Some(&long[50]));
        Ok(())
    });
}

#[test]
fn a_key_one_over_the_limit_is_an_error_that_names_it() {
    with_database(Options::new(), |db| {
        let table: Bytes = db.table("items")?;
        let key = &[7; KEY_LIMIT + 1][..];
        let tx = db.begin();
        for result in [
            tx.insert(&table, key, b""),
            tx.remove(&table, key),
            tx.get(&table, key).map(drop),
            tx.contains_key(&table, key).map(drop),
            tx.get_many(&table, [b"short", key]).map(drop),
            db.snapshot().get(&table, key).map(drop),
        ] {
            assert_error!(result, TooLarge, "4097", "4 KiB", "\"items\"");
        }
        tx.commit()?;
        assert_eq!(check(db).rows, 0);
        Ok(())
    });
}

#[test]
fn bounds_and_prefixes_may_be_longer_than_any_key() {
    on_both_page_sizes(|db| {
        let table: Bytes = db.table("items")?;
        let bound = &[7; 100_000][..];
        db.write(|tx| {
            [&bound[..KEY_LIMIT], &[8]].iter().try_for_each(|key| tx.insert(&table, key, b""))
        })?;
        let tx = db.begin();
        assert_eq!(keys(tx.range(&table, bound..))?, [[8]]);
        assert_eq!(tx.prefix(&table, bound).count(), 0);
        assert_eq!(tx.remove_range(&table, ..bound)?, 1);
        db.write(|other| other.insert(&table, &[9], b""))?;
        assert_error!(tx.commit(), Conflict, "[9]");
        Ok(())
    });
}

#[test]
fn a_value_one_over_the_limit_is_an_error_that_names_it() {
    with_database(Options::new(), |db| {
        let table: Table<String, Vec<u8>> = db.table("items")?;
        // Zeroed memory costs nothing until it is touched.
        let value = vec![0; VALUE_LIMIT + 1];
        let result = db.write(|tx| tx.insert(&table, "film", &value));
        assert_error!(result, TooLarge, "1073741825", "1 GiB", "\"film\"", "\"items\"");
        assert_eq!(check(db).rows, 0);
        Ok(())
    });
}

#[test]
fn values_of_every_size_come_back_and_outlast_their_replacement() {
    let mut noise = vec![0; 5 << 20];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let around_powers = (10..=16).flat_map(|power| (1 << power) - 1..=(1 << power) + 1);
    let sizes = Vec::from_iter((0..1000).chain(around_powers).chain([3 << 20, 5 << 20]));
    on_both_page_sizes(|db| {
        let table: Table<u64, Vec<u8>> = db.table("items")?;
        sizes
            .iter()
            .try_for_each(|&size| db.write(|tx| tx.insert(&table, size as u64, &noise[..size])))?;
        let before = db.snapshot();
        db.write(|tx| {
            sizes
                .iter()
                .try_for_each(|&size| tx.insert(&table, size as u64, &noise[size / 2..size]))
        })?;
        check(db);
        let after = db.snapshot();
        for &size in &sizes {
            assert!(before.get(&table, size as u64)? == Some(&noise[..size]), "{size} bytes");
            assert!(
                after.get(&table, size as u64)? == Some(&noise[size / 2..size]),
                "{size} bytes"
            );
        }
        Ok(())
    });
}

#[test]
fn empty_keys_and_values_are_ordinary() {
    on_both_page_sizes(|db| {
        let table: Table<String, String> = db.table("")?;
        assert_eq!(db.snapshot().get(&table, "")?, None);
        db.write(|tx| ["", "a"].iter().try_for_each(|key| tx.insert(&table, key, "")))?;
        let snapshot = db.snapshot();
        assert_eq!(snapshot.get(&table, "")?, Some(""));
        assert_eq!(keys(snapshot.range(&table, ..=""))?, [""]);
        assert_eq!(snapshot.range(&table, .."").count(), 0);
        db.write(|tx| tx.remove(&table, ""))?;
        assert_eq!(keys(db.snapshot().range(&table, ..))?, ["a"]);
        Ok(())
    });
}

#[test]
fn one_transaction_can_write_and_remove_200_000_rows() {
    const ROWS: u64 = 200_000;
    with_database(Options::new(), |db| {
        let mut shuffled = Vec::from_iter(0..ROWS);
        fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
        let (table, before) = (db.table("items")?, db.snapshot());
        db.write(|tx| shuffled.iter().try_for_each(|&key| increment(tx, &table, key)))?;
        assert_eq!(rows(&before, &table)?, []);
        assert!(rows(&db.snapshot(), &table)?.into_iter().eq((0..ROWS).map(|key| (key, 1))));
        assert_eq!(db.write(|tx| tx.remove_range(&table, ..))?, ROWS as usize);
        assert_eq!(check(db).rows, 0);
        Ok(())
    });
}
