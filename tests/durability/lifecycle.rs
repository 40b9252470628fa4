//! What is there after closing or dropping a database, and opening it again.

use pagewise::{Database, Error, Result};

use crate::common::{assert_error, filled, in_parallel, put, rows};
use crate::{buffered, scratch, stored_rows};

#[test]
fn a_cleared_table_stays_empty_and_a_dropped_one_stays_gone() -> Result<()> {
    for checkpoint_at in 0..4 {
        let directory = scratch();
        let db = buffered().open(&directory)?;
        let reach = |stage| if stage == checkpoint_at { db.checkpoint() } else { Ok(()) };
        let cleared = filled(&db, "numbers", 0..500, 1)?;
        filled(&db, "dropped", 0..500, 1)?;
        reach(0)?;
        db.write(|tx| tx.remove_range(&cleared, ..))?;
        reach(1)?;
        db.drop_table("dropped")?;
        reach(2)?;
        db.close()?;

        assert_eq!(stored_rows(&directory)?, []);
        let db = Database::open(&directory)?;
        assert_eq!(db.tables().len(), 1);
        assert_eq!(rows(&db.snapshot(), &db.table("dropped")?)?, []);
    }
    Ok(())
}

#[test]
fn types_and_the_order_of_timestamps_outlast_reopening() -> Result<()> {
    let directory = scratch();
    let db = Database::open(&directory)?;
    filled(&db, "numbers", 0..10, 1)?;
    let last = db.snapshot().timestamp();
    db.close()?;
    let db = Database::open(&directory)?;
    assert_error!(db.table::<String, u64>("numbers"), WrongType);
    assert!(db.snapshot().timestamp() >= last);
    Ok(())
}

#[test]
fn after_close_other_handles_read_but_do_not_write() -> Result<()> {
    let directory = scratch();
    let db = buffered().open(&directory)?;
    let (table, other) = (filled(&db, "numbers", [1], 1)?, db.clone());
    let tx = other.begin();
    tx.insert(&table, 2, 2)?;
    db.close()?;
    assert_error!(tx.commit(), Closed);
    assert_error!(other.drop_table("numbers"), Closed);
    assert_error!(other.checkpoint(), Closed);
    assert_eq!(rows(&other.snapshot(), &table)?, [(1, 1)]);
    assert_eq!(stored_rows(&directory)?, [(1, 1)]);
    other.close()
}

#[test]
fn closing_under_writers_keeps_exactly_the_commits_that_returned() -> Result<()> {
    for options in [pagewise::Options::new(), buffered()] {
        let directory = scratch();
        let db = options.open(&directory)?;
        let table = filled(&db, "numbers", 0..4, 0)?;
        let acknowledged = in_parallel(4, |writer| {
            let mut count = 0;
            loop {
                match put(&db, &table, writer, count + 1) {
                    Err(Error::Closed(_)) => return Ok((writer, count)),
                    outcome => outcome.map(|()| count += 1)?,
                }
                if count == 50 {
                    db.clone().close()?;
                }
            }
        })?;
        assert_eq!(stored_rows(&directory)?, acknowledged);
    }
    Ok(())
}

#[test]
fn a_transaction_outlives_the_last_handle_and_keeps_the_lock() -> Result<()> {
    let directory = scratch();
    let db = buffered().open(&directory)?;
    let (table, tx) = (filled(&db, "numbers", [1], 1)?, db.begin());
    drop(db);
    assert_error!(Database::open(&directory), Locked);
    tx.insert(&table, 2, 2)?;
    tx.commit()?;
    assert_eq!(stored_rows(&directory)?, [(1, 1), (2, 2)]);
    Ok(())
}

#[test]
fn a_snapshot_outlives_the_last_handle_without_the_lock() -> Result<()> {
    let directory = scratch();
    let db = buffered().open(&directory)?;
    let (table, snapshot) = (filled(&db, "numbers", [1], 1)?, db.snapshot());
    drop(db);
    assert_eq!(stored_rows(&directory)?, rows(&snapshot, &table)?);
    Ok(())
}
