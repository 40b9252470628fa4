//! `Database::write` runs its closure at most 8 times, whatever the other writers do.

use std::time::Duration;

use pagewise::{Error, Options, Result, Transaction};

use crate::common::*;

/// Rivals that meet a claim give up at once, so that a closure can wait for them.
fn impatient() -> Options {
    Options::new().tiny_pages().claim_timeout(Duration::ZERO)
}

/// On every attempt, another thread increments `key` after `read` has counted it.
fn outlasts_a_rival(key: u64, read: impl Fn(&Transaction, &Numbers) -> Result<u64>) {
    with_database(impatient(), |db| {
        let table = filled(db, "items", (0..100).step_by(2), 0)?;
        let (mut runs, mut rival_commits) = (0, 0);
        db.write(|tx| {
            runs += 1;
            tx.insert(&table, 1000, read(tx, &table)?)?;
            match in_parallel(1, |_| db.write(|rival| increment(rival, &table, key))) {
                Ok(_) => rival_commits += 1,
                Err(Error::Busy(_)) => {}
                Err(other) => return Err(other),
            }
            Ok(())
        })?;
        assert!((2..=ATTEMPTS).contains(&runs), "it ran {runs} times");
        assert_eq!(rival_commits, u64::from(runs) - 1);
        assert_eq!(db.snapshot().get_many(&table, [key, 1000])?, [Some(rival_commits); 2]);
        Ok(())
    });
}

#[test]
fn a_point_read_outlasts_a_rival() {
    outlasts_a_rival(50, |tx, table| Ok(tx.get(table, 50)?.unwrap_or(0)));
}

#[test]
fn a_read_of_many_keys_outlasts_a_rival() {
    outlasts_a_rival(51, |tx, table| Ok(tx.get_many(table, 0..100)?.into_iter().flatten().sum()));
}

#[test]
fn a_scan_outlasts_a_rival() {
    outlasts_a_rival(51, |tx, table| sum(tx, table, 0..100));
}

#[test]
fn a_closure_that_forces_its_own_conflicts_is_stopped_with_an_error() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [0], 0)?;
        let mut runs = 0;
        let outcome = db.write(|tx| {
            runs += 1;
            tx.insert(&table, 1, tx.get(&table, 0)?.unwrap_or(0))?;
            db.write(|inner| increment(inner, &table, 0))
        });
        assert_error!(outcome, Busy, "key 0", "\"items\"", "this thread");
        assert_eq!(runs, ATTEMPTS);
        assert_eq!(rows(&db.snapshot(), &table)?, [(0, u64::from(ATTEMPTS) - 1)]);
        Ok(())
    });
}

#[test]
fn a_last_attempt_holds_off_only_the_writers_of_what_it_read() {
    with_database(impatient(), |db| {
        let table = filled(db, "items", 0..30, 0)?;
        let write = |key| in_parallel(1, |_| put(db, &table, key, 1));
        on_attempt(db, ATTEMPTS, |tx| {
            increment(tx, &table, 5)?;
            sum(tx, &table, 10..20)?;
            for key in [4, 6, 9, 20] {
                write(key)?;
            }
            for key in [5, 10, 19] {
                assert_error!(write(key), Busy, &format!("key {key}"), "claim timeout");
            }
            assert_error!(in_parallel(1, |_| db.drop_table("items")), Busy, "\"items\"");
            Ok(())
        })?;
        assert_eq!(sum(&db.snapshot(), &table, 0..30)?, 5);
        write(10).map(drop)
    });
}

#[test]
fn a_writer_that_was_held_off_commits_afterwards() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [0], 0)?;
        std::thread::scope(|scope| {
            let rival = on_attempt(db, ATTEMPTS, |tx| {
                increment(tx, &table, 0)?;
                let rival = scope.spawn(|| db.write(|tx| increment(tx, &table, 0)));
                // Lets the rival run into the claim. The result is the same if it does not.
                std::thread::sleep(Duration::from_millis(20));
                Ok(rival)
            })?;
            join(rival)
        })?;
        assert_eq!(db.snapshot().get(&table, 0)?, Some(2));
        Ok(())
    });
}
