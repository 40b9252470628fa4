//! A backup is one snapshot, and a database of its own.

use pagewise::{Database, Result};

use crate::common::{assert_error, filled, put, while_repeating};
use crate::{buffered, files, scratch, stored_rows};

#[test]
fn a_backup_under_writes_holds_one_consistent_state() -> Result<()> {
    let (first, second) = (scratch(), scratch());
    for db in [Database::open(&first)?, buffered().open(&second)?, Database::in_memory()] {
        let table = filled(&db, "numbers", 0..5000, 1000)?;
        let transfer = |random: &mut fastrand::Rng| {
            let (from, to) = (random.u64(..5000), random.u64(..5000));
            db.write(|tx| {
                let amount = tx.get(&table, from)?.unwrap();
                tx.insert(&table, from, 0)?;
                tx.insert(&table, to, tx.get(&table, to)?.unwrap() + amount)
            })
        };
        while_repeating(2, transfer, || {
            for _ in 0..3 {
                let (copy, before) = (scratch(), db.snapshot().timestamp());
                assert!(db.backup(&copy)? >= before);
                let rows = stored_rows(&copy)?;
                assert_eq!((rows.len(), rows.iter().map(|row| row.1).sum()), (5000, 5_000_000_u64));
            }
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_backup_from_memory_opens_and_takes_commits_and_checkpoints() -> Result<()> {
    let (directory, memory) = (scratch(), Database::in_memory());
    let copy = directory.path().join("new").join("copy");
    filled(&memory, "numbers", [1], 1)?;
    memory.backup(&copy)?;
    for key in [2, 3] {
        let db = Database::open(&copy)?;
        db.checkpoint()?;
        put(&db, &db.table("numbers")?, key, key)?;
    }
    assert_eq!(stored_rows(&copy)?, [(1, 1), (2, 2), (3, 3)]);
    Ok(())
}

#[test]
fn a_backup_never_writes_over_anything() -> Result<()> {
    let (directory, copy) = (scratch(), scratch());
    let db = Database::open(&directory)?;
    db.backup(&copy)?;
    let before = files(&copy);
    filled(&db, "numbers", [1], 1)?;
    assert_error!(db.backup(&copy), WrongDirectory, "not empty");
    assert_error!(db.backup(&directory), Locked);
    assert_eq!(files(&copy), before);
    Ok(())
}
