//! Handles, snapshots and transactions can be moved, shared and leaked.

use std::{mem, thread};

use pagewise::{Database, Error, Snapshot, Table, Transaction};

use crate::common::*;

const _: () = {
    const fn handle<T: Clone + Send + Sync + 'static>() {}
    const fn movable<T: Send + 'static>() {}
    const fn error<T: std::error::Error + Send + Sync + 'static>() {}
    handle::<Database>();
    handle::<Table<String, Vec<u8>>>();
    movable::<Snapshot>();
    movable::<Transaction>();
    error::<Error>();
    assert!(size_of::<pagewise::Result<()>>() <= 2 * size_of::<usize>());
};

#[test]
fn a_transaction_and_a_snapshot_move_between_threads() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [0], 0)?;
        let handle = db.clone();
        let mut open = thread::spawn(move || (handle.begin(), handle.snapshot())).join().unwrap();
        for _ in 0..3 {
            let table = table.clone();
            let step = move || increment(&open.0, &table, 0).map(|()| open);
            open = thread::spawn(step).join().unwrap()?;
        }
        let (tx, snapshot) = open;
        thread::spawn(move || tx.commit()).join().unwrap()?;
        assert_eq!(in_parallel(2, |_| snapshot.get(&table, 0))?, [Some(0); 2]);
        assert_eq!(db.snapshot().get(&table, 0)?, Some(3));
        Ok(())
    });
}

#[test]
fn one_thread_can_hold_thousands_of_transactions() {
    on_both_page_sizes(|db| {
        let table = db.table("items")?;
        let open = Vec::from_iter((0..2000).map(|key| (key, db.begin())));
        for (key, tx) in open {
            increment(&tx, &table, key)?;
            tx.commit()?;
        }
        assert_eq!(check(db).rows, 2000);
        Ok(())
    });
}

#[test]
fn a_forgotten_iterator_still_counts_as_a_read() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", 0..10, 0)?;
        for (written, expected) in [(0, Some(0)), (1, None)] {
            let tx = db.begin();
            let mut scan = tx.range(&table, ..);
            assert_eq!(scan.next().transpose()?.map(|(key, _)| key), Some(0));
            mem::forget(scan);
            tx.insert(&table, 100, 0)?;
            put(db, &table, written, 1)?;
            assert_eq!(conflict_of(tx)?, expected);
        }
        Ok(())
    });
}

#[test]
fn forgotten_transactions_and_snapshots_show_nothing_and_block_nobody() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", 0..100, 0)?;
        let copy = check(db).pages;
        let tx = db.begin();
        increment(&tx, &table, 0)?;
        mem::forget(tx);
        mem::forget(db.snapshot());

        (0..2000).try_for_each(|n| db.write(|tx| increment(tx, &table, n % 100)))?;
        assert_eq!(sum(&db.snapshot(), &table, 0..100)?, 2000);
        assert!(db.drop_table("items")?);
        assert!(check(db).retired_frames <= copy);
        Ok(())
    });
}
