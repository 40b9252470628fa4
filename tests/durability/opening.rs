//! What opening accepts, what it refuses, and what it leaves alone.

use std::fs;
use std::sync::{Arc, Mutex};

use pagewise::{Database, Options, Result};

use crate::common::{assert_error, filled, put, rows};
use crate::{buffered, files, scratch, stored_rows};

#[test]
fn a_directory_that_is_open_is_refused() -> Result<()> {
    let directory = scratch();
    let db = Database::open(&directory)?;
    assert_error!(Database::open(&directory), Locked, "already open");
    assert_error!(Options::new().read_only(true).open(&directory), Locked);
    assert_error!(Options::new().salvage(&directory, scratch()), Locked);
    filled(&db, "numbers", [1], 1)?;
    db.close()?;
    assert_eq!(stored_rows(&directory)?, [(1, 1)]);
    Ok(())
}

#[test]
fn dropping_and_reopening_a_thousand_times_always_succeeds() -> Result<()> {
    // This is about the lock, and thousands of real syncs would only make it slow.
    let directory = tempfile::tempdir_in("/dev/shm").unwrap_or_else(|_| scratch());
    for round in 0..1000 {
        let db = buffered().open(&directory)?;
        let table = db.table("numbers")?;
        assert_eq!(db.snapshot().get(&table, 0)?.unwrap_or(0), round);
        put(&db, &table, 0, round + 1)?;
    }
    assert_eq!(files(&directory).len(), 2);
    Ok(())
}

#[test]
fn a_path_that_is_a_file_is_refused_and_untouched() {
    let directory = scratch();
    let path = directory.path().join("notes.txt");
    fs::write(&path, "mine").unwrap();
    assert_error!(Database::open(&path), WrongDirectory, "it is a file", "notes.txt");
    assert_error!(Database::open(path.join("db")), WrongDirectory, "is under one");
    assert_eq!(files(&directory), [("notes.txt".into(), b"mine".to_vec())].into());
}

#[test]
fn someone_elses_directory_is_refused_and_untouched() {
    let directory = scratch();
    fs::write(directory.path().join("000001.log"), "mine").unwrap();
    assert_error!(Database::open(&directory), WrongDirectory, "other files", "000001.log");
    assert_eq!(files(&directory), [("000001.log".into(), b"mine".to_vec())].into());
}

#[test]
fn a_newer_format_is_refused_and_untouched() -> Result<()> {
    let directory = scratch();
    Database::open(&directory)?.close()?;
    let path = directory.path().join("pagewise.manifest");
    let mut manifest = fs::read(&path).unwrap();
    manifest[8..12].copy_from_slice(&99_u32.to_le_bytes());
    let checksum = crc32fast::hash(&manifest[..44]);
    manifest[44..48].copy_from_slice(&checksum.to_le_bytes());
    fs::write(&path, manifest).unwrap();
    let before = files(&directory);
    assert_error!(Database::open(&directory), NewerFormat, "format 99", "upgrade");
    assert_error!(Options::new().salvage(&directory, scratch()), NewerFormat);
    assert_eq!(files(&directory), before);
    Ok(())
}

#[test]
fn an_emptied_file_is_damage() -> Result<()> {
    let directory = scratch();
    Database::open(&directory)?.close()?;
    for (name, bytes) in files(&directory) {
        let path = directory.path().join(&name);
        fs::write(&path, "").unwrap();
        assert_error!(Database::open(&directory), Damaged, name.to_str().unwrap(), "offset 0");
        fs::write(&path, bytes).unwrap();
    }
    Ok(())
}

#[test]
fn read_only_reads_refuses_changes_and_touches_nothing() -> Result<()> {
    let (directory, read_only) = (scratch(), Options::new().read_only(true));
    assert_error!(read_only.open(directory.path().join("absent")), WrongDirectory, "no such");
    assert_error!(read_only.open(&directory), WrongDirectory, "empty");
    assert!(files(&directory).is_empty());

    filled(&Database::open(&directory)?, "numbers", [1], 7)?;
    let before = files(&directory);
    let db = read_only.open(&directory)?;
    let table = db.table("numbers")?;
    assert_eq!(db.write(|tx| rows(tx, &table))?, [(1, 7)]);
    assert_error!(put(&db, &table, 2, 2), ReadOnly);
    assert_error!(db.table::<u64, u64>("new"), ReadOnly);
    assert_error!(db.drop_table("numbers"), ReadOnly);
    assert_error!(db.checkpoint(), ReadOnly);
    assert_eq!(files(&directory), before);
    assert_eq!(stored_rows(&directory)?, [(1, 7)], "it holds no lock");
    db.close()
}

#[test]
fn progress_runs_from_nothing_to_the_size_of_the_files() -> Result<()> {
    let directory = scratch();
    let db = buffered().checkpoint_threshold(u64::MAX).open(&directory)?;
    let table = db.table::<u64, Vec<u8>>("blobs")?;
    (0..30).try_for_each(|key| db.write(|tx| tx.insert(&table, key, &[1; 100_000])))?;
    db.close()?;
    let mut sizes = files(&directory);
    sizes.retain(|name, _| name != "pagewise.manifest");
    let total = sizes.values().map(|bytes| bytes.len() as u64).sum();

    let reports = Arc::new(Mutex::new(Vec::new()));
    let sink = Arc::clone(&reports);
    let options =
        Options::new().on_progress(move |at| sink.lock().unwrap().push((at.done, at.total)));
    let check = || {
        let reports = std::mem::take(&mut *reports.lock().unwrap());
        assert!(reports.len() >= 4 && reports.is_sorted(), "{reports:?}");
        assert_eq!((reports[0], reports[reports.len() - 1]), ((0, total), (total, total)));
    };
    options.salvage(&directory, scratch()).map(|_| check())?;
    options.open(&directory).map(|_| check())
}
