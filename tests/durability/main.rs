//! Durability on the real file system, through the public API. Crashes at chosen points need a
//! simulated disk, and are among the crate's own tests.

mod backups;
mod checkpoints;
#[expect(dead_code, reason = "other test binaries use the rest")]
#[path = "../common/mod.rs"]
mod common;
mod kills;
mod lifecycle;
mod opening;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use pagewise::{Database, Durability, Options, Result};
use tempfile::TempDir;

fn scratch() -> TempDir {
    tempfile::tempdir().expect("there is a temporary directory")
}

fn buffered() -> Options {
    Options::new().durability(Durability::Buffered)
}

/// The rows of the table "numbers" in the database at `path`.
fn stored_rows(path: impl AsRef<Path>) -> Result<Vec<(u64, u64)>> {
    let db = Database::open(path)?;
    common::check(&db);
    common::rows(&db.snapshot(), &db.table("numbers")?)
}

fn files(directory: impl AsRef<Path>) -> BTreeMap<OsString, Vec<u8>> {
    let entries = fs::read_dir(directory).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
}

/// Waits for a background thread. The limit only turns a hang into a failure.
#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(30), "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}
