//! A commit conflicts only if a key or range that it read was written since it began.

use pagewise::{Database, Options, Result, Transaction};

use crate::common::*;

/// A transaction that has read a row, an absent key and a range, all within `1000..1005`.
fn reader(db: &Database, table: &Numbers) -> Result<Transaction> {
    let tx = db.begin();
    increment(&tx, table, 1000)?;
    assert_eq!(tx.get(table, 1001)?, None);
    assert_eq!(keys(tx.range(table, 1002..1005))?, [1003]);
    Ok(tx)
}

fn neighbours() -> impl Iterator<Item = u64> {
    (0..1000).chain(1005..2000)
}

#[test]
fn not_through_neighbours() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [999, 1000, 1003], 0)?;
        let tx = reader(db, &table)?;
        put(db, &table, 1005, 1)?;
        db.write(|other| other.remove(&table, 999))?;
        filled(db, "the same keys elsewhere", 1000..1005, 1)?;
        assert_eq!(conflict_of(tx)?, None);
        Ok(())
    });
}

#[test]
fn not_through_splits() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [1000, 1003], 0)?;
        let before = check(db);
        let tx = reader(db, &table)?;
        neighbours().try_for_each(|key| put(db, &table, key, 1))?;
        assert!(check(db).pages > before.pages, "nothing split");
        assert_eq!(conflict_of(tx)?, None);
        Ok(())
    });
}

#[test]
fn not_through_merges() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", neighbours().chain([1000, 1003]), 0)?;
        let before = check(db);
        // An older transaction puts the merges off until the reader has begun.
        let older = db.begin();
        db.write(|tx| neighbours().try_for_each(|key| tx.remove(&table, key)))?;
        let tx = reader(db, &table)?;
        drop(older);
        assert!(check(db).pages < before.pages, "nothing merged");
        assert_eq!(conflict_of(tx)?, None);
        Ok(())
    });
}

#[test]
fn not_through_compaction() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [999, 1000, 1003], 0)?;
        let tx = reader(db, &table)?;
        (0..2000).try_for_each(|value| put(db, &table, 999, value))?;
        assert!(check(db).retired_frames > 0, "the page was never rebuilt");
        assert_eq!(conflict_of(tx)?, None);
        Ok(())
    });
}

#[test]
fn not_through_the_unread_part_of_a_scan() {
    on_both_page_sizes(|db| {
        for (front, back) in [(0, 0), (1, 0), (4, 0), (0, 1), (0, 4), (3, 3)] {
            for written in 0..=40 {
                let table = filled(db, "items", (0..=40).step_by(2), 0)?;
                let tx = db.begin();
                let mut scan = tx.range(&table, 5..=35);
                let last_from_front = keys(scan.by_ref().take(front))?.pop();
                let last_from_back = keys(scan.rev().take(back))?.pop();
                tx.insert(&table, 100, 0)?;
                put(db, &table, written, 1)?;

                let covered = last_from_front.is_some_and(|last| (5..=last).contains(&written))
                    || last_from_back.is_some_and(|last| (last..=35).contains(&written));
                let expected = covered.then_some(written);
                assert_eq!(
                    conflict_of(tx)?,
                    expected,
                    "{front} from the front, {back} from the back"
                );
                db.drop_table("items")?;
            }
        }
        Ok(())
    });
}

#[test]
fn not_through_a_write_that_was_rolled_back_or_lost() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [1000, 1003], 0)?;
        let tx = reader(db, &table)?;
        db.begin().insert(&table, 1000, 1)?;
        let loser = db.begin();
        increment(&loser, &table, 5)?;
        loser.insert(&table, 1003, 1)?;
        put(db, &table, 5, 1)?;
        assert_eq!(conflict_of(loser)?, Some(5));
        assert_eq!(conflict_of(tx)?, None);
        Ok(())
    });
}

#[test]
fn not_between_threads_whose_keys_are_interleaved() {
    const THREADS: u64 = 4;
    with_database(Options::new().tiny_pages(), |db| {
        let table: Numbers = db.table("items")?;
        in_parallel(THREADS, |thread| {
            let mut random = fastrand::Rng::with_seed(thread);
            (0..3000).try_for_each(|_| {
                let key = random.u64(..30) * THREADS + thread;
                let tx = db.begin();
                match tx.remove_range(&table, key..=key)? {
                    0 => increment(&tx, &table, key)?,
                    removed => assert_eq!(removed, 1),
                }
                assert_eq!(conflict_of(tx)?, None);
                Ok(())
            })
        })?;
        Ok(())
    });
}
