//! A manager's process dies before and after each call that a commit makes, and again in recovery.

use std::path::Path;
use std::process::{self, Command};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, iter};

use pagewise::federation::Criterion;

use crate::bank::Bank;

const ORDERS: &str = "PAGEWISE_FEDERATION_VICTIM";
const KILLED: i32 = 77;

/// Runs this test binary as the victim, and returns whether it died.
fn kill(directory: &Path, names: &[&str], moment: &str) -> bool {
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", "kills::a_killed_manager_recovers", "--nocapture"])
        .env(ORDERS, format!("{moment}\n{}\n{}", names.join(" "), directory.display()))
        .output()
        .unwrap();
    assert!(matches!(output.status.code(), Some(0 | KILLED)), "{output:?}");
    !output.status.success()
}

/// No destructor runs, and nothing is flushed.
fn die_if(condition: bool) -> bool {
    if condition { process::exit(KILLED) } else { false }
}

/// Dies at a numbered moment of a payment or else midway through recovery.
fn be_the_victim(orders: &'static str) {
    let [moment, names, directory] = orders.lines().collect::<Vec<_>>()[..] else { panic!() };
    let bank = Bank::open(directory.as_ref(), &names.split(' ').collect::<Vec<_>>());
    let Ok(moment) = moment.parse::<usize>() else {
        bank.faults.set(|at| die_if(at.call == "resolve" && at.after));
        return drop(bank.manager(Criterion::Serializable));
    };
    let (manager, seen) = (bank.manager(Criterion::Serializable), AtomicUsize::new(0));
    bank.faults.set(move |at| {
        die_if(at.call != "begin" && seen.fetch_add(1, Ordering::Relaxed) == moment)
    });
    bank.writing_all(&manager).run(|global| bank.pay(global)).unwrap();
    manager.stop().unwrap();
}

pub fn check_every_kill(names: &[&'static str]) {
    let directory = tempfile::tempdir().unwrap();
    let (mut paid, mut outcomes) = (0, Vec::new());
    for moment in 0..100 {
        let died = kill(directory.path(), names, &moment.to_string());
        if moment % 2 == 1 {
            kill(directory.path(), names, "recovery");
        }
        let bank = Bank::open(directory.path(), names);
        let manager = bank.manager(Criterion::Serializable);
        assert_eq!(bank.leftovers(), 0, "{names:?} at moment {moment}");
        outcomes.push(bank.payments() - paid);
        paid = bank.payments();
        manager.stop().unwrap();
        if !died {
            break;
        }
    }
    // It is rolled back up to the decision, and committed from then on.
    let writers = names.iter().filter(|name| !name.contains("sqlite") && !name.contains("last"));
    let prepares = writers.count();
    let undecided = 2 * prepares + usize::from(prepares < names.len());
    let expected = iter::repeat_n(0, undecided).chain(iter::repeat(1)).take(outcomes.len());
    assert_eq!(outcomes, expected.collect::<Vec<_>>(), "{names:?}");
    assert!((4 * prepares + 1..100).contains(&outcomes.len()));
}

#[test]
fn a_killed_manager_recovers() {
    if let Ok(orders) = env::var(ORDERS) {
        return be_the_victim(orders.leak());
    }
    check_every_kill(&["hot", "cold"]);
    check_every_kill(&["hot", "cold", "sqlite"]);
}
