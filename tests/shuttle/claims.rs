//! The last attempt of `Database::write`, which claims what it reads and does not validate.

use pagewise::{Error, Result, Transaction};

use crate::explore::explore;
use crate::{Fixture, join};

/// Runs `work` as a last attempt, after losing all the others on purpose over the row `spoiler`.
fn last_attempt<T>(
    f: &Fixture,
    spoiler: u32,
    work: impl FnOnce(&Transaction) -> Result<T>,
) -> Result<T> {
    let (mut attempts, mut work) = (0, Some(work));
    let output = f.db.write(|tx| {
        attempts += 1;
        if attempts == 8 {
            return work.take().expect("there is one last attempt")(tx).map(Some);
        }
        tx.get(&f.table, spoiler)?;
        f.set([spoiler], 0);
        tx.insert(&f.table, spoiler, 0).map(|()| None)
    });
    output.map(|output| output.expect("only the last attempt commits"))
}

fn increment(f: &Fixture, tx: &Transaction, key: u32) -> Result<()> {
    tx.insert(&f.table, key, f.get(tx, key) + 1)
}

#[test]
fn a_claimed_row_loses_no_update() {
    explore(720, || {
        let fixture = Fixture::new(0..12);
        join([fixture.spawn(|f| {
            let rivals = last_attempt(f, 5, |tx| {
                // Started here, so that their steps fall among those of the last attempt.
                let rivals =
                    [(); 2].map(|()| f.spawn(|f| f.db.write(|tx| increment(f, tx, 0)).unwrap()));
                increment(f, tx, 0).map(|()| rivals)
            });
            join(rivals.unwrap());
        })]);
        assert_eq!(fixture.finish()[0], (0, 3));
    });
}

#[test]
fn a_claimed_range_stays_as_it_was_read() {
    explore(720, || {
        let fixture = Fixture::new(0..12);
        join([fixture.spawn(|f| {
            let rival = last_attempt(f, 5, |tx| {
                let rival = f.spawn(|f| f.set([20, 21], 1));
                let count = || tx.range(&f.table, 20..).count();
                let (first, second) = (count(), count());
                assert!(first == second && first != 1, "saw {first} rows and then {second}");
                Ok(rival)
            });
            join([rival.unwrap()]);
        })]);
        assert_eq!(fixture.finish().len(), 14);
    });
}

#[test]
fn a_last_attempt_keeps_the_frames_that_are_newer_than_its_snapshot() {
    explore(480, || {
        let fixture = Fixture::new(0..12);
        join([fixture.spawn(|f| {
            let writer = last_attempt(f, 11, |tx| {
                f.set(0..4, 1);
                let writer = f.spawn(|f| [2, 3, 4].map(|round| f.set(1..4, round)));
                (0..4).for_each(|_| assert_eq!(f.get(tx, 0), 1));
                Ok(writer)
            });
            join([writer.unwrap()]);
        })]);
        fixture.finish();
    });
}

/// The rival may draw the earlier timestamp, and look for claims only after the turn has ended.
#[test]
fn a_last_attempt_allows_no_write_skew() {
    fn copy(f: &Fixture, tx: &Transaction, from: u32, to: u32) -> Result<()> {
        tx.insert(&f.table, to, f.get(tx, from) + 1)
    }

    explore(1440, || {
        let fixture = Fixture::new(0..12);
        join([fixture.spawn(|f| {
            let rival = last_attempt(f, 5, |tx| {
                copy(f, tx, 0, 11)?;
                Ok(f.spawn(|f| f.db.write(|tx| copy(f, tx, 11, 0)).unwrap()))
            });
            join([rival.unwrap()]);
        })]);
        let rows = fixture.finish();
        assert_eq!((rows[11].1, rows[0].1), (1, 2), "the rival must come second");
    });
}

#[test]
fn last_attempts_take_turns() {
    explore(240, || {
        let fixture = Fixture::new(0..4);
        join([1, 2, 3].map(|spoiler| {
            fixture.spawn(move |f| last_attempt(f, spoiler, |tx| increment(f, tx, 0)).unwrap())
        }));
        assert_eq!(fixture.finish()[0], (0, 3));
    });
}

#[test]
fn a_claimed_table_is_dropped_only_after_the_turn() {
    explore(480, || {
        let fixture = Fixture::new(0..4);
        join([fixture.spawn(|f| {
            let (mut dropper, mut claimed) = (None, false);
            let outcome = last_attempt(f, 1, |tx| {
                dropper = Some(f.spawn(|f| f.db.drop_table("rows").unwrap()));
                tx.get(&f.table, 0)?;
                claimed = true;
                // The waiting dropper must not be holding the catalog.
                assert_eq!(f.db.tables().len(), 1);
                increment(f, tx, 0)
            });
            match outcome {
                Err(Error::TableDropped(_)) => assert!(!claimed),
                outcome => outcome.unwrap(),
            }
            assert_eq!(join(dropper), [true]);
        })]);
        assert_eq!(fixture.db.check_idle().unwrap(), Default::default());
    });
}
