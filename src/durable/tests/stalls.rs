//! What goes on, and what waits, while a sync does not return.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::scope;

use super::*;
use crate::Error;

/// Whether a commit has been installed, synced or not.
fn is_installed(db: &Database, table: &Blobs, key: u64) -> bool {
    db.begin().contains_key(table, key).unwrap()
}

#[test]
fn snapshots_begin_and_read_during_a_stalled_sync_and_show_nothing_unsynced() -> Result<()> {
    let (disk, db, table) = create(Durability::Synced)?;
    put(&db, &table, 1)?;
    scope(|scope| {
        let stall = disk.stall();
        let writer = scope.spawn(|| {
            db.write(|tx| tx.remove(&table, 1).and_then(|()| tx.insert(&table, 2, b"new")))
        });
        eventually(|| disk.counts().stalled == 1);
        assert!(is_installed(&db, &table, 2));
        let early = db.snapshot();
        assert_eq!(early.get_many(&table, [1, 2])?, [Some(&b"a value"[..]), None]);
        assert!(!writer.is_finished());
        drop(stall);
        writer.join().unwrap()?;
        assert!(early.contains_key(&table, 1)?);
        assert_eq!(db.snapshot().get_many(&table, [1, 2])?, [None, Some(&b"new"[..])]);
        Ok(())
    })
}

#[test]
fn neither_a_result_nor_an_error_of_write_shows_unsynced_data() -> Result<()> {
    for fails in [false, true] {
        let (disk, db, table) = create(Durability::Synced)?;
        let has_read = AtomicBool::new(false);
        scope(|scope| {
            let stall = disk.stall();
            let writer = scope.spawn(|| put(&db, &table, 1));
            eventually(|| disk.counts().stalled == 1);
            let reader = scope.spawn(|| {
                let outcome = db.try_write(|tx| -> Result<(), Box<dyn std::error::Error>> {
                    assert!(tx.contains_key(&table, 1)?);
                    has_read.store(true, SeqCst);
                    if fails { Err("the key is taken".into()) } else { Ok(()) }
                });
                (outcome.is_err(), disk.counts().stalled)
            });
            eventually(|| has_read.load(SeqCst));
            // This only gives a reader that does not wait the time to show it.
            std::thread::sleep(Duration::from_millis(30));
            drop(stall);
            assert_eq!(reader.join().unwrap(), (fails, 0));
            writer.join().unwrap()
        })?;
    }
    Ok(())
}

#[test]
fn commits_to_one_page_go_on_during_a_sync_and_share_the_next() -> Result<()> {
    let (disk, db, table) = create(Durability::Synced)?;
    let (db, table, before) = (&db, &table, disk.counts().syncs);
    scope(|scope| {
        let stall = disk.stall();
        let mut writers = Vec::new();
        for byte in 0..5 {
            writers.push(scope.spawn(move || db.write(|tx| tx.insert(table, 0, &[byte]))));
            // Installing needs the latch of the page that the stalled commit wrote.
            eventually(|| db.begin().get(table, 0).unwrap() == Some(&[byte]));
            eventually(|| disk.counts().stalled == 1);
        }
        assert!(writers.iter().all(|writer| !writer.is_finished()));
        drop(stall);
        writers.into_iter().try_for_each(|writer| writer.join().unwrap())
    })?;
    assert_eq!(disk.counts().syncs - before, 2);
    Ok(())
}

#[test]
fn every_commit_that_waits_for_a_sync_that_fails_has_an_unknown_outcome() -> Result<()> {
    let (disk, db, table) = create(Durability::Synced)?;
    let (db, table) = (&db, &table);
    disk.fail(|call| (call.action == simulated::Action::Sync).then_some(std::io::ErrorKind::Other));
    scope(|scope| {
        let stall = disk.stall();
        let writers = [0, 1, 2].map(|key| scope.spawn(move || put(db, table, key)));
        eventually(|| (0..3).all(|key| is_installed(db, table, key)));
        drop(stall);
        for writer in writers {
            assert!(matches!(writer.join().unwrap(), Err(Error::OutcomeUnknown(_))));
        }
    });
    assert_eq!(db.snapshot().range(table, ..).count(), 0);
    Ok(())
}

#[test]
fn a_buffered_commit_returns_and_is_shown_during_a_stalled_sync() -> Result<()> {
    let (disk, db, table) = create(Durability::Synced)?;
    scope(|scope| {
        let stall = disk.stall();
        let writer = scope.spawn(|| put(&db, &table, 1));
        eventually(|| disk.counts().stalled == 1);
        db.transaction().durability(Durability::Buffered).write(|tx| tx.insert(&table, 2, b""))?;
        assert_eq!(db.snapshot().range(&table, ..).count(), 2);
        drop(stall);
        writer.join().unwrap()
    })
}

#[test]
fn buffered_commits_wait_once_the_disk_is_an_interval_behind() -> Result<()> {
    let (disk, interval) = (SimulatedDisk::default(), Duration::from_millis(5));
    let db = options(&disk).durability(Durability::Buffered).sync_interval(interval).open(HOME)?;
    let table = db.table("rows")?;
    db.sync()?;
    put(&db, &table, 1)?;
    std::thread::sleep(interval);
    scope(|scope| {
        let stall = disk.stall();
        let writer = scope.spawn(|| put(&db, &table, 2));
        eventually(|| disk.counts().stalled == 1 || writer.is_finished());
        assert!(!writer.is_finished());
        drop(stall);
        writer.join().unwrap()
    })?;
    assert_eq!(surviving_keys(&disk, 0)?, [1, 2]);
    Ok(())
}

#[test]
fn buffered_commits_are_synced_with_no_call_from_the_program() -> Result<()> {
    let disk = SimulatedDisk::default();
    let mut threaded = options(&disk).durability(Durability::Buffered);
    (threaded.background_threads, threaded.sync_interval) = (true, Duration::from_millis(30));
    let db = threaded.open(HOME)?;
    put(&db, &db.table("rows")?, 1)?;
    eventually(|| (0..16).all(|seed| surviving_keys(&disk, seed).unwrap() == [1]));
    Ok(())
}
