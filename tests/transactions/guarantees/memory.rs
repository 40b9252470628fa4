//! Old versions, removed rows and empty pages go once nobody can see them.
//!
//! The integrity check cleans up before it counts. So the tests of what happens "by itself" look
//! for evidence that the check cannot have made.

use std::collections::HashSet;

use pagewise::{Database, Options, Result, Table};

use crate::common::*;

const ROWS: u64 = 4000;

fn update_all(db: &Database, table: &Numbers, rounds: u64) -> Result<()> {
    (0..rounds * ROWS).step_by(50).try_for_each(|first| {
        db.write(|tx| (first..first + 50).try_for_each(|n| tx.insert(table, n % ROWS, n)))
    })
}

#[test]
fn old_versions_go() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", 0..ROWS, 0)?;
        let before = check(db);
        update_all(db, &table, 10)?;
        let after = check(db);
        assert_eq!((after.rows, after.retired_frames), (before.rows, 0));
        assert!(after.pages <= 2 * before.pages, "{before:?} grew to {after:?}");
        Ok(())
    });
}

#[test]
fn an_open_snapshot_pins_at_most_one_copy() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", 0..ROWS, 1)?;
        let copy = check(db).pages;
        let snapshot = db.snapshot();
        update_all(db, &table, 10)?;
        let pinned = check(db).retired_frames;
        assert!((1..=copy).contains(&pinned), "{pinned} frames pinned, and a copy is {copy}");
        assert_eq!(sum(&snapshot, &table, 0..ROWS)?, ROWS);
        drop(snapshot);
        assert_eq!(check(db).retired_frames, 0);
        Ok(())
    });
}

#[test]
fn leaves_that_were_split_for_being_hot_are_merged_again() {
    const SPREAD_LEAVES: usize = 128;
    const KEYS: u32 = 10_000;
    with_database(Options::new(), |db| {
        let table: Table<u32, [u8; 300]> = db.table("items")?;
        db.write(|tx| (0..KEYS).try_for_each(|key| tx.insert(&table, key, [0; 300])))?;
        let before = check(db).pages;
        assert!(before > 3 * SPREAD_LEAVES);
        let heat = |key| (0..40).try_for_each(|n| db.write(|tx| tx.insert(&table, key, [n; 300])));
        heat(0)?;
        assert_eq!(check(db).pages, before + 1, "the hot leaf is split");

        (0..KEYS).step_by(15).try_for_each(heat)?;
        let after = check(db);
        assert!(after.pages <= before + SPREAD_LEAVES + 8, "{before} pages grew to {after:?}");
        assert_eq!(after.rows, KEYS as usize);
        Ok(())
    });
}

#[test]
fn removed_rows_go_with_their_pages() {
    on_both_page_sizes(|db| {
        let table: Numbers = db.table("items")?;
        let empty = check(db);
        filled(db, "items", 0..ROWS, 0)?;
        let full = check(db);

        db.write(|tx| {
            (0..ROWS).filter(|key| key % 20 != 0).try_for_each(|key| tx.remove(&table, key))
        })?;
        let thinned = check(db);
        assert!(thinned.pages < full.pages / 3, "{full:?} shrank only to {thinned:?}");

        db.write(|tx| tx.remove_range(&table, ..))?;
        assert_eq!(check(db), empty);
        Ok(())
    });
}

#[test]
fn a_dropped_table_goes_with_its_last_snapshot() {
    on_both_page_sizes(|db| {
        let nothing = check(db);
        let table = filled(db, "items", 0..ROWS, 1)?;
        let snapshot = db.snapshot();
        db.drop_table("items")?;
        assert!(check(db).retired_frames > 0);
        assert_eq!(sum(&snapshot, &table, 0..ROWS)?, ROWS);
        drop(snapshot);
        assert_eq!(check(db), nothing, "the handle keeps nothing");
        Ok(())
    });
}

#[test]
fn a_queue_sheds_its_empty_pages_by_itself() {
    const LENGTH: u64 = 20;
    with_database(Options::new().tiny_pages(), |db| {
        let queue = filled(db, "queue", 0..LENGTH, 0)?;
        for head in 0..10_000 {
            db.write(|tx| {
                tx.remove(&queue, head).and_then(|()| tx.insert(&queue, head + LENGTH, 0))
            })?;
        }
        // Any page that is left for the check to merge stays pinned by this, and so is counted.
        let _witness = db.snapshot();
        let counts = check(db);
        assert!(counts.pages + counts.retired_frames < 200, "{counts:?}");
        Ok(())
    });
}

/// Where values have been stored. Views point into frames, so few places mean reused frames.
#[derive(Default)]
struct Places(HashSet<usize>);

impl Places {
    const BLOCK_BYTES: usize = 4096;
    const VALUE: &[u8] = &[7; 500];
    /// Enough to write 20 MB.
    const WRITES: u64 = 40_000;

    fn write(&mut self, db: &Database, table: &Table<u64, Vec<u8>>, key: u64) -> Result<()> {
        db.write(|tx| tx.insert(table, key, Self::VALUE))?;
        let address = db.snapshot().get(table, key)?.expect("it was written").as_ptr().addr();
        self.0.insert(address / Self::BLOCK_BYTES);
        Ok(())
    }

    fn assert_reused(&self) {
        let (used, written) =
            (self.0.len() * Self::BLOCK_BYTES, Self::WRITES as usize * Self::VALUE.len());
        assert!(used < written / 4, "{written} bytes of writes were spread over {used}");
    }
}

#[test]
fn old_versions_go_by_themselves_even_past_an_open_snapshot() {
    with_database(Options::new(), |db| {
        let (table, mut places) = (db.table("items")?, Places::default());
        (0..100).try_for_each(|key| places.write(db, &table, key))?;
        let _open = db.snapshot();
        (0..Places::WRITES).try_for_each(|n| places.write(db, &table, n % 100))?;
        places.assert_reused();
        Ok(())
    });
}

#[test]
fn dropped_tables_go_by_themselves() {
    with_database(Options::new(), |db| {
        let mut places = Places::default();
        for _ in 0..Places::WRITES / 200 {
            let table = db.table("items")?;
            (0..200).try_for_each(|key| places.write(db, &table, key))?;
            db.drop_table("items")?;
        }
        places.assert_reused();
        Ok(())
    });
}

#[test]
fn runs_of_inserts_in_either_order_leave_their_pages_well_filled() {
    with_database(Options::new(), |db| {
        filled(db, "in bulk", 0..5 * ROWS, 0)?;
        let packed = check(db).pages;
        for (name, key_of) in [("rising", (|n| n) as fn(u64) -> u64), ("falling", |n| !n)] {
            let (table, before): (Numbers, _) = (db.table(name)?, check(db).pages);
            (0..5 * ROWS).try_for_each(|n| put(db, &table, key_of(n), 0))?;
            let pages = check(db).pages - before;
            // Recent rows keep their lock-check entries. Even splits would take half as much again.
            assert!(pages <= packed + packed / 5, "{name} keys take {pages} pages, not {packed}");
        }
        Ok(())
    });
}
