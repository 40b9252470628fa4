//! Reading and keeping up secondary indexes.

use std::ops::Bound::{Excluded, Unbounded};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier};

use pagewise::{Database, Error, Index, Options, Result};

use crate::common::*;
use crate::{ByValue, by_value, patient, unique_values};

#[test]
fn a_row_is_found_by_none_one_or_many_keys() {
    on_both_page_sizes(|db| {
        let notes = db.table::<u64, String>("notes")?;
        let words: Index<_, _, String> = db.index(&notes, "words", |_, text, keys| {
            text.split_whitespace().for_each(|word| keys.add(word));
        })?;
        db.write(|tx| {
            let texts = ["", "a a ab", "a\0 b", "ab"];
            (0..).zip(texts).try_for_each(|(id, text)| tx.insert(&notes, id, text))
        })?;
        let snapshot = db.snapshot();
        assert_eq!(keys(snapshot.lookup(&words, "a"))?, [1]);
        assert_eq!(keys(snapshot.lookup(&words, "ab"))?, [1, 3]);
        assert_eq!(keys(snapshot.index_prefix(&words, "a"))?, [1, 2, 1, 3]);
        assert_eq!(keys(snapshot.index_range(&words, ..).rev())?, [2, 3, 1, 2, 1]);
        assert_eq!(snapshot.index_range(&words, "b".."a").count(), 0);
        Ok(())
    });
}

#[test]
fn index_keys_keep_their_types_order() {
    on_both_page_sizes(|db| {
        let table = db.table::<u64, i64>("table")?;
        let index: Index<_, _, (i64, bool)> =
            db.index(&table, "index", |key, value, keys| keys.add((value, key % 2 == 1)))?;
        let values = [i64::MAX, 256, -1, i64::MIN, 256, i64::MAX];
        db.write(|tx| {
            (0..).zip(values).try_for_each(|(key, value)| tx.insert(&table, key, value))
        })?;
        let snapshot = db.snapshot();
        assert_eq!(keys(snapshot.index_range(&index, ..))?, [3, 2, 4, 1, 0, 5]);
        assert_eq!(keys(snapshot.index_prefix(&index, (256,)))?, [4, 1]);
        assert_eq!(
            snapshot.index_range(&index, (Excluded((i64::MAX, true)), Unbounded)).count(),
            0
        );
        Ok(())
    });
}

#[test]
fn a_transaction_finds_its_own_writes() {
    on_both_page_sizes(|db| {
        let table = filled(db, "table", 0..3, 7)?;
        let (index, tx) = (by_value(db, &table)?, db.begin());
        tx.insert(&table, 0, 8)?;
        tx.remove(&table, 1)?;
        let earlier = tx.lookup(&index, 7);
        tx.insert(&table, 9, 7)?;
        assert_eq!(keys(earlier)?, [2]);
        assert_eq!(keys(tx.index_range(&index, ..))?, [2, 9, 0]);
        assert_eq!(keys(db.snapshot().lookup(&index, 7))?, [0, 1, 2]);
        Ok(())
    });
}

#[test]
fn the_second_row_with_a_unique_value_fails_and_changes_nothing() {
    on_both_page_sizes(|db| {
        let table = filled(db, "table", [1], 70)?;
        unique_values(db, &table)?;
        let second = db.write(|tx| tx.insert(&table, 3, 90).and(tx.insert(&table, 2, 70)));
        assert_error!(second, Duplicate, "\"unique_values\"", "70", "rows 1 and 2");
        let both = db.write(|tx| tx.insert(&table, 4, 80).and(tx.insert(&table, 5, 80)));
        assert_error!(both, Duplicate, "rows 4 and 5");
        assert_eq!(rows(&db.snapshot(), &table)?, [(1, 70)]);
        Ok(())
    });
}

#[test]
fn one_of_the_rows_that_race_for_a_unique_value_gets_it() {
    with_database(patient().tiny_pages(), |db| {
        let table: Numbers = db.table("table")?;
        let (index, round) = (unique_values(db, &table)?, Barrier::new(3));
        let wins = in_parallel(3, |thread| {
            let outcomes = (0..200).map(|value| {
                round.wait();
                put(db, &table, 3 * value + thread, value)
            });
            Ok(outcomes.filter(|outcome| !matches!(outcome, Err(Error::Duplicate(_)))).count())
        })?;
        assert_eq!(wins.iter().sum::<usize>(), 200);
        assert!(db.snapshot().index_range(&index, ..).map(|row| row.unwrap().1).eq(0..200));
        Ok(())
    });
}

#[test]
fn two_rows_swap_their_unique_values() {
    on_both_page_sizes(|db| {
        let table = filled(db, "table", [1], 10)?;
        let index = unique_values(db, &table)?;
        put(db, &table, 2, 20)?;
        db.write(|tx| tx.insert(&table, 1, 20).and(tx.insert(&table, 2, 10)))?;
        assert_eq!(keys(db.snapshot().index_range(&index, ..))?, [2, 1]);
        Ok(())
    });
}

#[test]
fn of_two_that_find_a_range_empty_and_insert_there_one_conflicts() {
    on_both_page_sizes(|db| {
        let table = filled(db, "table", 0..50, 0)?;
        let index = by_value(db, &table)?;
        let [first, second] = [db.begin(), db.begin()];
        for (tx, key) in [(&first, 100), (&second, 200)] {
            assert_eq!(tx.index_range(&index, 10..20).count(), 0);
            tx.insert(&table, key, 15)?;
        }
        assert_eq!([conflict_of(first)?, conflict_of(second)?], [None, Some(100)]);
        Ok(())
    });
}

#[test]
fn sharing_an_index_value_is_no_conflict() {
    on_both_page_sizes(|db| {
        let table = filled(db, "table", 0..2, 0)?;
        let index = by_value(db, &table)?;
        let [first, second] = [db.begin(), db.begin()];
        increment(&first, &table, 0)?;
        increment(&second, &table, 1)?;
        assert_eq!([conflict_of(first)?, conflict_of(second)?], [None, None]);
        assert_eq!(keys(db.snapshot().lookup(&index, 1))?, [0, 1]);
        Ok(())
    });
}

#[test]
fn blind_writes_never_conflict() {
    with_database(patient(), |db| {
        let table: Numbers = db.table("table")?;
        let index = by_value(db, &table)?;
        in_parallel(4, |thread| {
            (0..1000).try_for_each(|round| {
                let tx = db.begin();
                tx.insert(&table, 0, 4 * round + thread)?;
                tx.commit().map(drop)
            })
        })?;
        assert_eq!(keys(db.snapshot().index_range(&index, ..))?, [0]);
        assert_eq!(db.statistics().conflicts, 0);
        Ok(())
    });
}

#[test]
fn a_large_blind_transaction_does_not_starve() {
    const ROWS: u64 = 3000;
    const LARGE: u64 = 1000;
    with_database(patient(), |db| {
        let (table, calls) = (filled(db, "table", 0..ROWS, 0)?, Arc::new(AtomicU64::new(0)));
        let counter = Arc::clone(&calls);
        let index: ByValue = db.index(&table, "index", move |key, value, keys| {
            if (key, value) == (ROWS, LARGE) {
                counter.fetch_add(1, Relaxed);
            }
            // The small writers must get their turn, even on one core.
            if value == LARGE && key % 500 == 0 {
                std::thread::yield_now();
            }
            keys.add(value);
        })?;
        let small = |random: &mut fastrand::Rng| put(db, &table, random.u64(..ROWS), 1);
        while_repeating(2, small, || filled(db, "table", 0..=ROWS, LARGE))?;
        assert!(calls.load(Relaxed) <= 5, "its entries were derived {calls:?} times");
        assert_eq!(keys(db.snapshot().lookup(&index, LARGE))?.last(), Some(&ROWS));
        Ok(())
    });
}

#[test]
fn a_panicking_index_function_leaves_nothing_behind() {
    on_both_page_sizes(|db| {
        let (table, armed) = (filled(db, "table", 0..100, 1)?, Arc::new(AtomicBool::new(true)));
        let declare = || -> Result<ByValue> {
            let armed = Arc::clone(&armed);
            db.index(&table, "index", move |key, value, keys| {
                assert!(key != 50 || !armed.load(Relaxed), "on purpose");
                keys.add(value);
            })
        };
        let panics = |work: &dyn Fn() -> Result<()>| catch_unwind(AssertUnwindSafe(work)).is_err();
        assert!(panics(&|| declare().map(drop)));
        armed.store(false, Relaxed);
        let index = declare()?;

        armed.store(true, Relaxed);
        for attempt in [1, ATTEMPTS] {
            let write = |tx: &pagewise::Transaction| {
                (49..52).try_for_each(|key| increment(tx, &table, key))
            };
            assert!(panics(&|| on_attempt(db, attempt, write)));
        }
        let tx = db.begin();
        (49..52).try_for_each(|key| tx.insert(&table, key, 3))?;
        assert!(panics(&|| keys(tx.lookup(&index, 3)).map(drop)));

        armed.store(false, Relaxed);
        assert_eq!(db.snapshot().lookup(&index, 1).count(), 100);
        assert_eq!(keys(tx.lookup(&index, 3))?, [49, 50, 51]);
        tx.commit().map(drop)
    });
}

#[test]
fn index_keys_hold_4_kib() {
    with_database(Options::new(), |db| {
        let table = db.table::<Vec<u8>, Vec<u8>>("table")?;
        let index: Index<_, _, Vec<u8>> =
            db.unique_index(&table, "index", |_, value, keys| keys.add(value))?;
        let longest = |last: u8| [&[0; 4095][..], &[last]].concat();
        db.write(|tx| {
            (0..=255).try_for_each(|last| tx.insert(&table, &longest(last), &longest(!last)))
        })?;
        assert_eq!(keys(db.snapshot().lookup(&index, &longest(0)))?, [longest(255)]);
        assert_error!(db.write(|tx| tx.insert(&table, b"", &[1; 4097])), TooLarge, "\"index\"");

        let tx = db.begin();
        tx.insert(&table, b"key", &[1; 4097])?;
        let savepoint = tx.savepoint();
        tx.insert(&table, b"key", b"short")?;
        assert_eq!(keys(tx.lookup(&index, b"short"))?, [b"key"]);
        savepoint.rollback();
        assert_error!(keys(tx.lookup(&index, b"short")), TooLarge);
        Ok(())
    });
}

#[test]
fn an_index_serves_only_its_own_database() -> Result<()> {
    let (db, other) = (Database::in_memory(), Database::in_memory());
    let table = filled(&db, "table", [1], 1)?;
    let index = by_value(&db, &table)?;
    assert_error!(keys(other.begin().lookup(&index, 1)), WrongDatabase);
    assert_error!(other.drop_index(&index), WrongDatabase);
    assert_error!(unique_values(&other, &table), WrongDatabase);
    Ok(())
}
