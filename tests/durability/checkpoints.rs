//! Checkpoints that nobody asks for keep the directory near the size of the data.

use std::fs;
use std::path::Path;

use pagewise::{Database, Result};

use crate::common::filled;
use crate::{buffered, eventually, scratch};

const MIB: u64 = 1 << 20;

/// The size of the files with this ending. One that is removed meanwhile counts for nothing.
fn bytes(directory: impl AsRef<Path>, ending: &str) -> u64 {
    let entries = fs::read_dir(directory).unwrap().map(Result::unwrap);
    let chosen = entries.filter(|entry| entry.file_name().to_string_lossy().ends_with(ending));
    chosen.filter_map(|entry| Some(entry.metadata().ok()?.len())).sum()
}

#[test]
fn overwriting_a_little_data_many_times_leaves_a_small_directory() -> Result<()> {
    let directory = scratch();
    let db = buffered().open(&directory)?;
    let table = db.table::<u64, Vec<u8>>("blobs")?;
    for round in 0..640 {
        db.write(|tx| tx.insert(&table, round % 4, &[round as u8; 64 << 10]))?;
    }
    // Of the 40 MiB that were logged, there remain two files of reserved space at the most.
    eventually(|| bytes(&directory, "") < 18 * MIB);
    db.close()?;
    let db = Database::open(&directory)?;
    let table = db.table::<u64, Vec<u8>>("blobs")?;
    assert_eq!(db.snapshot().get(&table, 3)?, Some(&[127; 64 << 10][..]));
    Ok(())
}

fn shrinks_after(remove: impl Fn(&Database) -> Result<()>) -> Result<()> {
    let directory = scratch();
    let db = buffered().checkpoint_threshold(64 << 10).open(&directory)?;
    filled(&db, "numbers", 0..100_000, 1)?;
    db.checkpoint()?;
    assert!(bytes(&directory, ".checkpoint") > MIB);
    remove(&db)?;
    eventually(|| bytes(&directory, ".checkpoint") < 1000);
    db.close()
}

#[test]
fn the_space_of_a_dropped_table_comes_back_with_no_further_commit() -> Result<()> {
    shrinks_after(|db| db.drop_table("numbers").map(drop))
}

#[test]
fn the_space_of_a_cleared_table_comes_back_with_no_further_commit() -> Result<()> {
    shrinks_after(|db| {
        let table = db.table::<u64, u64>("numbers")?;
        db.write(|tx| tx.remove_range(&table, ..)).map(drop)
    })
}

#[test]
fn the_space_of_a_table_dropped_under_a_snapshot_comes_back() -> Result<()> {
    shrinks_after(|db| {
        let _snapshot = db.snapshot();
        db.drop_table("numbers").map(drop)
    })
}
