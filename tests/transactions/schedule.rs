//! Plays an interleaving of transactions, step by step, on one thread.

use std::collections::HashMap;
use std::ops::Range;

use pagewise::{Database, Error, Readable, Result, Table, Transaction};

use crate::common::on_both_page_sizes;

pub type Rows<'a> = &'a [(&'static str, i64)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Who {
    T1,
    T2,
    T3,
}

/// What a transaction does, together with what it must see.
#[derive(Debug)]
pub enum Step<'a> {
    Begin,
    Read(&'static str, i64),
    Absent(&'static str),
    Scan(Range<&'static str>, Rows<'a>),
    Write(&'static str, i64),
    Remove(&'static str),
    RollBack,
    Commit,
    /// Tries to commit, and conflicts on this key.
    Conflict(&'static str),
}

/// Marks the rows that only keep a schedule's own rows in different pages.
const PADDING: char = '~';

/// Plays `steps` from the rows `before`, and expects the rows `after`. Validation goes by page
/// first, so it does so both with the rows in one page and with each in its own.
pub fn play(before: Rows, steps: &[(Who, Step)], after: Rows) {
    for padding in [0, 600] {
        on_both_page_sizes(|db| {
            let table: Table<String, i64> = db.table("items")?;
            db.write(|tx| {
                before.iter().try_for_each(|&(key, value)| {
                    tx.insert(&table, key, value)?;
                    (0..padding)
                        .try_for_each(|n| tx.insert(&table, &format!("{key}{PADDING}{n}"), 0))
                })
            })?;
            let mut running = HashMap::new();
            for (who, step) in steps {
                println!("{who:?}: {step:?}");
                take_step(db, &table, &mut running, *who, step)?;
            }
            assert!(running.is_empty(), "the schedule leaves a transaction open");
            assert_eq!(scan(&db.snapshot(), &table, "".."~")?, after);
            Ok(())
        });
    }
}

fn take_step(
    db: &Database,
    table: &Table<String, i64>,
    running: &mut HashMap<Who, Transaction>,
    who: Who,
    step: &Step,
) -> Result<()> {
    let mut end = || running.remove(&who).expect("the transaction has begun");
    match *step {
        Step::Begin => assert!(running.insert(who, db.begin()).is_none()),
        Step::Read(key, value) => assert_eq!(running[&who].get(table, key)?, Some(value)),
        Step::Absent(key) => assert_eq!(running[&who].get(table, key)?, None),
        Step::Scan(ref keys, rows) => assert_eq!(scan(&running[&who], table, keys.clone())?, rows),
        Step::Write(key, value) => running[&who].insert(table, key, value)?,
        Step::Remove(key) => running[&who].remove(table, key)?,
        Step::RollBack => drop(end()),
        Step::Commit => _ = end().commit()?,
        Step::Conflict(key) => match end().commit() {
            Err(Error::Conflict(conflict)) => assert_eq!(conflict.key(), key.as_bytes()),
            other => panic!("{who:?} should conflict on {key}, but got {other:?}"),
        },
    }
    Ok(())
}

fn scan<'a>(
    reader: &'a impl Readable,
    table: &Table<String, i64>,
    keys: Range<&str>,
) -> Result<Vec<(&'a str, i64)>> {
    let rows = reader.range(table, keys);
    rows.filter(|row| !matches!(row, Ok((key, _)) if key.contains(PADDING))).collect()
}
