//! Firm deadlines. The tests wait for a deadline to pass, and never race one.

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use pagewise::{Database, Options, Result, Transaction};

use crate::common::*;
use crate::patient;

fn soon() -> Instant {
    Instant::now() + Duration::from_millis(20)
}

fn outlast(deadline: Instant) {
    thread::sleep(deadline.saturating_duration_since(Instant::now()));
}

#[test]
fn a_late_transaction_writes_nothing_and_says_so() {
    with_database(Options::new(), |db| {
        let (table, deadline) = (filled(db, "table", [], 0)?, soon());
        let [committing, preparing] = [(); 2].map(|()| db.transaction().deadline(deadline).begin());
        committing.insert(&table, 0, 0).and(preparing.insert(&table, 1, 0))?;
        outlast(deadline);
        assert_error!(committing.commit(), DeadlineExceeded, "wrote nothing");
        assert_error!(preparing.prepare("late"), DeadlineExceeded);
        assert!(rows(&db.snapshot(), &table)?.is_empty() && db.prepared().is_empty());
        let tomorrow = Instant::now() + Duration::from_secs(86_400);
        db.transaction().deadline(tomorrow).write(|tx| tx.insert(&table, 1, 0))
    });
}

#[test]
fn retries_stop_at_the_deadline() {
    with_database(Options::new(), |db| {
        let (table, deadline, mut runs) = (filled(db, "table", [], 0)?, soon(), 0);
        let outcome = db.transaction().deadline(deadline).write(|tx| {
            runs += 1;
            increment(tx, &table, 0)?;
            outlast(deadline);
            put(db, &table, 0, 0)
        });
        assert_error!(outcome, DeadlineExceeded);
        assert!(runs <= 1);
        Ok(())
    });
}

#[test]
fn a_wait_for_a_claim_stops_at_the_deadline() {
    with_database(patient(), |db| {
        let (table, tx) = (filled(db, "table", [], 0)?, db.begin());
        tx.insert(&table, 0, 1)?;
        tx.prepare("in doubt")?;
        let blocked = db.transaction().deadline(soon()).write(|tx| tx.insert(&table, 0, 2));
        assert_error!(blocked, DeadlineExceeded);
        db.rollback_prepared("in doubt")
    });
}

/// Loses every optimistic attempt, and then runs `work` when it gets its turn.
fn queue(db: &Database, number: u64, deadline: Option<Instant>, work: impl Fn()) -> Result<()> {
    let (bait, mut runs) = (db.table("bait")?, 0);
    let builder = deadline.map_or(db.transaction(), |deadline| db.transaction().deadline(deadline));
    builder.write(|tx: &Transaction| {
        runs += 1;
        if runs == ATTEMPTS {
            work();
            return Ok(());
        }
        increment(tx, &bait, number).and(put(db, &bait, number, 0))
    })
}

#[test]
fn a_wait_for_the_turn_stops_at_the_deadline() {
    with_database(patient(), |db| {
        queue(db, 0, None, || {
            let waiter = || queue(db, 1, Some(soon()), || panic!("two have the turn"));
            assert_error!(thread::scope(|scope| join(scope.spawn(waiter))), DeadlineExceeded);
        })
    });
}

#[test]
fn the_earliest_deadline_gets_the_turn_first() {
    with_database(patient(), |db| {
        let (order, now) = (&Mutex::new(Vec::new()), Instant::now());
        let hours = [None, Some(3), Some(1), None, Some(2)];
        thread::scope(|scope| {
            queue(db, 9, None, || {
                for (number, hours) in (0..).zip(hours) {
                    let deadline = hours.map(|hours| now + Duration::from_secs(3600 * hours));
                    let note = move || order.lock().unwrap().push(number);
                    scope.spawn(move || queue(db, number, deadline, note).unwrap());
                    while db.statistics().queued_attempts <= number {
                        thread::yield_now();
                    }
                }
            })
        })?;
        assert_eq!(*order.lock().unwrap(), [2, 4, 1, 0, 3]);
        Ok(())
    });
}
