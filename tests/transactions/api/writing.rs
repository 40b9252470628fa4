//! Commits, rollbacks, and what a conflict says.

use pagewise::{Error, Options, Table};

use crate::common::*;

#[test]
fn write_runs_again_after_a_conflict_and_returns_the_last_output() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [0], 1)?;
        let mut runs = 0;
        let seen = db.write(|tx| {
            runs += 1;
            let seen = tx.get(&table, 0)?;
            tx.insert(&table, runs, 0)?;
            if runs == 1 {
                put(db, &table, 0, 2)?;
            }
            Ok(seen)
        })?;
        assert_eq!((runs, seen), (2, Some(2)));
        assert_eq!(rows(&db.snapshot(), &table)?, [(0, 2), (2, 0)]);
        Ok(())
    });
}

#[test]
fn the_callers_own_error_rolls_back_and_is_not_retried() {
    #[derive(Debug)]
    enum Refusal {
        Overdrawn,
        Storage(Error),
    }

    impl From<Error> for Refusal {
        fn from(error: Error) -> Self {
            Self::Storage(error)
        }
    }

    with_database(Options::new(), |db| {
        let table = filled(db, "items", [0], 1)?;
        let mut runs = 0;
        let outcome = db.try_write(|tx| -> Result<(), Refusal> {
            runs += 1;
            tx.remove(&table, 0)?;
            Err(Refusal::Overdrawn)
        });
        assert!(matches!(outcome, Err(Refusal::Overdrawn)));
        assert_eq!((runs, rows(&db.snapshot(), &table)?), (1, vec![(0, 1)]));

        let failed_commit = db.try_write(|tx| -> Result<bool, Refusal> {
            tx.remove(&table, 0)?;
            Ok(db.drop_table("items")?)
        });
        assert!(matches!(failed_commit, Err(Refusal::Storage(Error::TableDropped(_)))));
        Ok(())
    });
}

#[test]
fn a_dropped_transaction_leaves_nothing_for_the_next() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [0], 1)?;
        let dropped = db.begin();
        dropped.remove_range(&table, ..)?;
        dropped.insert(&table, 1, 1)?;
        drop(dropped);

        let next = db.begin();
        next.insert(&table, 2, 1)?;
        put(db, &table, 3, 1)?;
        next.commit()?;
        assert_eq!(keys(db.snapshot().range(&table, ..))?, [0, 2, 3]);
        Ok(())
    });
}

#[test]
fn blind_writes_never_conflict_even_if_they_are_read_back() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [0, 1], 0)?;
        let tx = db.begin();
        tx.insert(&table, 0, 1)?;
        tx.remove(&table, 1)?;
        tx.remove(&table, 2)?;
        assert_eq!(tx.get(&table, 0)?, Some(1));
        filled(db, "items", 0..3, 2)?;
        assert_eq!(conflict_of(tx)?, None);
        assert_eq!(rows(&db.snapshot(), &table)?, [(0, 1)]);
        Ok(())
    });
}

#[test]
fn timestamps_follow_the_order_of_commits() {
    with_database(Options::new(), |db| {
        let table: Numbers = db.table("items")?;
        let (before, idle, late, early) = (db.snapshot(), db.begin(), db.begin(), db.begin());
        late.insert(&table, 0, 0)?;
        early.insert(&table, 1, 0)?;
        let (early, late) = (early.commit()?, late.commit()?);
        assert!(before.timestamp() < early && early < late);
        assert!(idle.commit()? < early, "a transaction that wrote nothing stays where it read");
        assert!(db.snapshot().timestamp() >= late);
        Ok(())
    });
}

#[test]
fn a_conflict_names_its_table_and_key_briefly_and_safely() {
    with_database(Options::new(), |db| {
        let table: Table<String, i64> = db.table("accounts")?;
        let long = "é".repeat(2000);
        for (key, shown) in [("alice", "\"alice\""), ("\x1b[2J\n", r"\u{1b}[2J\n"), (&long, "éé…")]
        {
            let tx = db.begin();
            tx.insert(&table, "bob", tx.get(&table, key)?.unwrap_or(0))?;
            db.write(|other| other.insert(&table, key, 1))?;
            let Err(Error::Conflict(conflict)) = tx.commit() else { panic!("no conflict") };
            assert_eq!((conflict.table(), conflict.key()), ("accounts", key.as_bytes()));
            let message = conflict.to_string();
            assert!(
                [shown, "\"accounts\"", "again"].iter().all(|part| message.contains(part)),
                "{message}"
            );
            assert!(message.len() < 400 && !message.contains(char::is_control), "{message:?}");
        }
        Ok(())
    });
}
