//! What each criterion allows, on real sites.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};
use std::thread;

use pagewise::Database;
use pagewise::federation::{Criterion, Error, ManagerOptions, PagewiseSite, SiteHandle};

use crate::bank::Bank;
use crate::{CRITERIA, eventually, soon};

#[test]
fn transfers_and_audits_beside_local_transactions() {
    for criterion in CRITERIA {
        let bank = Bank::new(&["hot", "cold", "sqlite"]);
        let manager = bank.manager(criterion);
        bank.trade(&[&manager; 3], 30, || {});
        manager.stop().unwrap();
        bank.assert_balanced_and_clean();
    }
}

/// Two transactions copy `a` to `x`. The first reads `a` before a local write, and writes `x` last.
fn copy_after_a_race(criterion: Criterion) -> Option<i64> {
    let (one, two) = (Database::in_memory(), Database::in_memory());
    let (a, x) = (one.table::<u8, i64>("a").unwrap(), two.table::<u8, i64>("x").unwrap());
    let first = SiteHandle::new("one", PagewiseSite::new(&one));
    let second = SiteHandle::new("two", PagewiseSite::new(&two));
    let options = ManagerOptions::new().criterion(criterion).site(&first).site(&second);
    let manager = options.open(&Database::in_memory()).unwrap();
    let copy = |meanwhile: &mut dyn FnMut()| {
        let declared = manager.transaction().reads(&first).overwrites(&second, ["x"]);
        let copied = declared.run(|global| {
            let value = global.at(&first)?.get(&a, 0)?.unwrap_or(0);
            meanwhile();
            Ok(global.at(&second)?.insert(&x, 0, value)?)
        });
        copied.unwrap();
    };
    let mut race = Some(|| {
        one.write(|tx| tx.insert(&a, 0, 1)).unwrap();
        copy(&mut || {});
    });
    copy(&mut || race.take().into_iter().for_each(|race| race()));
    two.snapshot().get(&x, 0).unwrap()
}

#[test]
fn only_influence_allows_the_stale_copy() {
    assert_eq!(copy_after_a_race(Criterion::Serializable), Some(1));
    assert_eq!(copy_after_a_race(Criterion::Influence), Some(0));
}

/// While one transaction reads `names[0]` and writes `names[1]`, another does the opposite.
pub fn check_that_there_is_no_write_skew(names: [&'static str; 2]) {
    for criterion in CRITERIA {
        let bank = Bank::new(&names);
        let manager = bank.manager(criterion);
        let claim = |from: usize, meanwhile: &mut dyn FnMut()| {
            let (read, written) = (&bank.branches[from], &bank.branches[1 - from]);
            let declared = read.reads(written.writes(manager.transaction()));
            let declared = if from == 1 { declared.deadline(soon()) } else { declared };
            declared.run(|global| {
                let free = read.total(global)? == 0;
                meanwhile();
                if free { written.add(global, 0, 1).map(|()| 1) } else { Ok(0) }
            })
        };
        let mut inner = None;
        let outer = claim(0, &mut || _ = inner.get_or_insert_with(|| claim(1, &mut || {})));
        let inner = match inner.unwrap() {
            Err(Error::DeadlineExceeded { .. }) => 0,
            claimed => claimed.unwrap(),
        };
        let claims = [inner, outer.unwrap()];
        assert_eq!(claims.iter().sum::<i64>(), 1, "{names:?} under {criterion:?}");
        let undo = bank.writing_all(&manager).run(|global| {
            bank.branches.iter().zip(claims).try_for_each(|(at, claim)| at.add(global, 0, -claim))
        });
        undo.unwrap();
    }
}

#[test]
fn there_is_no_write_skew_across_sites() {
    check_that_there_is_no_write_skew(["hot", "cold"]);
    check_that_there_is_no_write_skew(["sqlite", "hot"]);
}

#[test]
fn influence_runs_a_writer_beside_a_reader_and_makes_a_second_link_wait() {
    let bank = Bank::new(&["hot", "sqlite"]);
    let (hot, sqlite) = (&bank.branches[0], &bank.branches[1]);
    let manager = bank.manager(Criterion::Influence);
    let (inside, leave) = (Barrier::new(2), Barrier::new(2));
    thread::scope(|threads| {
        threads.spawn(|| {
            let reader = hot.reads(sqlite.reads(manager.transaction()));
            reader.run(|_| Ok((inside.wait(), leave.wait()))).unwrap();
        });
        inside.wait();
        hot.reads(sqlite.writes(manager.transaction())).run(|g| sqlite.add(g, 1, 0)).unwrap();
        let late = bank.writing_all(&manager).deadline(soon()).run(|global| bank.pay(global));
        threads.spawn(|| bank.writing_all(&manager).run(|global| bank.pay(global)).unwrap());
        eventually("the payment waits", || manager.statistics().waiting == 1);
        leave.wait();
        assert!(matches!(late, Err(Error::DeadlineExceeded { .. })), "{late:?}");
    });
    assert_eq!((bank.payments(), manager.statistics().retries), (1, 0));
}

/// Runs `meanwhile` when a transaction over all sites has been decided, and "hot" not yet told.
fn before_hot_is_told<T>(
    bank: &Bank,
    first: impl FnOnce() + Send,
    meanwhile: impl FnOnce() -> T,
) -> T {
    let (barrier, armed) = (Arc::new(Barrier::new(2)), AtomicBool::new(true));
    let inside = Arc::clone(&barrier);
    bank.faults.set(move |at| {
        if (at.site, at.call) == ("hot", "resolve") && armed.swap(false, Ordering::Relaxed) {
            inside.wait();
            inside.wait();
        }
        false
    });
    thread::scope(|threads| {
        threads.spawn(first);
        barrier.wait();
        let value = meanwhile();
        barrier.wait();
        value
    })
}

/// The other site has the first before the second. If the second could finish, a local transaction
/// at "hot" could come after it and still miss the first, though the two share no row.
#[test]
fn nothing_overtakes_a_writer_at_a_pagewise_site_and_readers_share_it() {
    for names in [["hot", "cold"], ["hot", "sqlite"]] {
        let bank = Bank::new(&names);
        let (hot, other) = (&bank.branches[0], &bank.branches[1]);
        let manager = bank.manager(Criterion::Serializable);
        let (writer, reader) =
            (bank.writing_all(&manager), hot.reads(other.reads(manager.transaction())));
        let pay = || writer.run(|global| bank.pay(global)).unwrap();
        let late = before_hot_is_told(&bank, pay, || {
            let write = writer.clone().deadline(soon()).run(|global| hot.add(global, 1, 0));
            [write, reader.clone().deadline(soon()).run(|_| Ok(()))]
        });
        let waited = |late: &_| matches!(late, Err(Error::DeadlineExceeded { .. }));
        assert!(late.iter().all(waited), "{names:?}: {late:?}");

        let read = || reader.run(|global| hot.total(global));
        let total = before_hot_is_told(&bank, || _ = read().unwrap(), read);
        assert_eq!(total.unwrap(), -1);
    }
}

#[test]
fn a_stream_of_readers_or_of_writers_does_not_keep_the_ticket_from_the_other_kind() {
    let bank = Bank::new(&["hot", "cold"]);
    let manager = bank.manager(Criterion::Serializable);
    let reader = bank.branches.iter().fold(manager.transaction(), |all, one| one.reads(all));
    let writer = bank.writing_all(&manager);
    for (stream, lone) in [(&reader, &writer), (&writer, &reader)] {
        let done = AtomicBool::new(false);
        let passed = thread::scope(|threads| {
            for _ in 0..6 {
                threads.spawn(|| {
                    let rounds = (0..1_000_000).take_while(|_| !done.load(Ordering::Relaxed));
                    rounds.for_each(|_| stream.run(|_| Ok(())).unwrap());
                });
            }
            let passed = (0..10).try_for_each(|_| lone.run(|_| Ok(())));
            done.store(true, Ordering::Relaxed);
            passed
        });
        assert!(passed.is_ok(), "{passed:?}");
    }
}
