//! Sites that stop answering, at every step of a commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use pagewise::Database;
use pagewise::federation::{Criterion, Error, ManagerOptions, Outcome};

use crate::bank::Bank;
use crate::{eventually, soon};

/// One request or one reply is lost, at each moment in turn.
pub fn check_that_a_lost_call_commits_exactly_once(names: &[&'static str]) {
    let bank = Bank::new(names);
    let manager = bank.manager(Criterion::Serializable);
    for lost in 0.. {
        let seen = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&seen);
        bank.faults
            .set(move |at| at.call != "forget" && counter.fetch_add(1, Ordering::Relaxed) == lost);
        bank.writing_all(&manager).run(|global| bank.pay(global)).unwrap();
        assert_eq!(bank.payments(), lost as i64 + 1);
        if seen.load(Ordering::Relaxed) <= lost {
            assert!(lost >= 10);
            break;
        }
    }
    manager.stop().unwrap();
    assert_eq!(bank.leftovers(), 0);
}

#[test]
fn a_lost_call_commits_exactly_once() {
    check_that_a_lost_call_commits_exactly_once(&["hot", "cold"]);
    check_that_a_lost_call_commits_exactly_once(&["hot", "cold", "sqlite"]);
}

/// `site` goes down just before or after `call`, and stays down.
fn go_down(bank: &Bank, site: &'static str, call: &'static str, after: bool) {
    let down = AtomicBool::new(false);
    bank.faults.set(move |at| {
        down.fetch_or((at.site, at.call, at.after) == (site, call, after), Ordering::Relaxed);
        at.site == site && down.load(Ordering::Relaxed)
    });
}

/// Pays until a site that goes down has stopped it. A slow machine may miss the deadline sooner.
fn pay_in_vain(bank: &Bank, manager: &pagewise::federation::Manager) -> Error {
    let attempt = |_| bank.writing_all(manager).deadline(soon()).run(|global| bank.pay(global));
    let mut errors = (0..100).map(attempt).map(Result::unwrap_err);
    errors.find(|_| manager.statistics().unsettled > 0).unwrap()
}

#[test]
fn the_error_tells_the_outcome_and_the_manager_settles_once_the_site_is_back() {
    let cases = [
        ("hot", "prepare", true, Outcome::NotCommitted, 0),
        ("sqlite", "commit", false, Outcome::InDoubt, 0),
        ("sqlite", "commit", true, Outcome::InDoubt, 1),
        ("hot", "resolve", false, Outcome::Committed, 1),
    ];
    for (site, call, after, outcome, payments) in cases {
        let bank = Bank::new(&["hot", "sqlite"]);
        let manager = bank.manager(Criterion::Influence);
        go_down(&bank, site, call, after);
        let error = pay_in_vain(&bank, &manager);
        assert_eq!((error.outcome(), error.site()), (outcome, Some(site)), "{error}");
        if outcome != Outcome::NotCommitted {
            // It has not finished, so nothing that could see half of it is admitted.
            let next = bank.writing_all(&manager).deadline(soon()).run::<()>(|_| unreachable!());
            assert!(matches!(next, Err(Error::DeadlineExceeded { last: None, .. })), "{next:?}");
        }
        bank.faults.clear();
        eventually("it is settled", || {
            manager.statistics().unsettled == 0 && bank.leftovers() == 0
        });
        assert_eq!(bank.payments(), payments);
    }
}

#[test]
fn recovery_needs_the_site_with_the_marker_and_leaves_other_managers_alone() {
    let bank = Bank::new(&["hot", "sqlite"]);
    let manager = bank.manager(Criterion::Serializable);
    go_down(&bank, "sqlite", "commit", true);
    assert_eq!(pay_in_vain(&bank, &manager).outcome(), Outcome::InDoubt);
    assert!(matches!(manager.stop(), Err(Error::Recovery { .. })));
    assert_eq!(bank.leftovers(), 2);

    let options = bank.options(Criterion::Serializable);
    let hasty = options.clone().timeout(Duration::from_millis(20));
    assert_eq!(hasty.open(&bank.journal).unwrap_err().site(), Some("sqlite"));
    let without = bank.branches[0].register(ManagerOptions::new());
    assert!(without.open(&bank.journal).unwrap_err().to_string().contains("needs site \"sqlite\""));
    bank.faults.clear();
    options.open(&Database::in_memory()).unwrap().stop().unwrap();
    assert_eq!(bank.leftovers(), 2);

    assert_eq!(options.open(&bank.journal).unwrap().statistics().recovered, 1);
    assert_eq!((bank.payments(), bank.leftovers()), (1, 0));
    without.open(&bank.journal).unwrap();
}

#[test]
fn a_journal_that_is_closed_commits_nothing() {
    let bank = Bank::new(&["hot", "cold"]);
    let manager = bank.manager(Criterion::Serializable);
    bank.journal.clone().close().unwrap();
    let error = bank.writing_all(&manager).run(|global| bank.pay(global)).unwrap_err();
    assert!(matches!(error, Error::Database(pagewise::Error::Closed(_))), "{error}");
    assert_eq!((bank.payments(), bank.leftovers()), (0, 0));
}
