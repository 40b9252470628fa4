//! A commit lets go of each page as soon as it has written it, while it still holds the others.

use std::time::Instant;

use pagewise::Error;

use crate::explore::explore;
use crate::{Fixture, join};

/// Three leaves, which start at 0, 6 and 12. Each has three rows, and room for two more writes.
fn roomy_leaves() -> Fixture {
    let fixture = Fixture::new(0..17);
    fixture.remove((0..17).filter(|key| key % 6 > 2));
    // With the removals settled, this rebuilds each leaf without them.
    fixture.db.check_idle().unwrap();
    fixture.set((0..17).filter(|key| key % 6 <= 2), 0);
    assert_eq!(fixture.db.check_idle().unwrap().leaves, 3);
    fixture
}

#[test]
fn whoever_follows_a_commit_into_one_page_sees_the_rest_of_it() {
    explore(1600, || {
        let fixture = roomy_leaves();
        // It appends twice to the first leaf and once to the second, and splits the third.
        let keys = || [0, 1, 6].into_iter().chain(12..20);
        let [on_first, on_last] = [(0, 7), (12, 2)].map(|(read, written)| {
            let tx = fixture.db.begin();
            tx.insert(&fixture.table, written, fixture.get(&tx, read) + 2).unwrap();
            fixture.spawn(|_| match tx.commit() {
                Err(Error::Conflict(_)) => None,
                outcome => Some(outcome.unwrap()),
            })
        });
        let leader = fixture.spawn(move |f| f.set(keys(), 1));
        let reader = fixture.spawn(|f| {
            for _ in 0..2 {
                let snapshot = f.db.snapshot();
                let seen = [0, 1, 6, 12].map(|key| f.get(&snapshot, key));
                assert_eq!(seen, [seen[0]; 4], "a torn view");
            }
        });
        let led = leader.join().unwrap();
        let followers = join([on_first, on_last]);
        assert!(followers.iter().flatten().all(|&committed| committed < led), "a missed conflict");
        join([reader]);
        let rows = fixture.finish();
        assert!(keys().all(|key| rows.contains(&(key, 1))));
        for (key, committed) in [7, 2].into_iter().zip(followers) {
            assert_eq!(rows.contains(&(key, 2)), committed.is_some());
        }
    });
}

#[test]
fn a_late_commit_lets_go_of_the_pages_that_it_has_and_no_others() {
    explore(960, || {
        let fixture = roomy_leaves();
        // Its deadline has passed, so it gives up at the first latch that it finds taken.
        let late = fixture.spawn(|f| {
            let tx = f.db.transaction().deadline(Instant::now()).begin();
            for key in [0, 1, 6].into_iter().chain(12..20) {
                tx.insert(&f.table, key, 9).unwrap();
            }
            assert!(matches!(tx.commit(), Err(Error::DeadlineExceeded(_))));
        });
        let counters = [(); 2].map(|()| {
            fixture.spawn(|f| {
                f.db.write(|tx| {
                    [6, 12].iter().try_for_each(|&key| tx.insert(&f.table, key, f.get(tx, key) + 1))
                })
                .unwrap();
            })
        });
        join(counters.into_iter().chain([late]));
        let written = fixture.finish().into_iter().filter(|row| row.1 != 0);
        assert_eq!(Vec::from_iter(written), [(6, 2), (12, 2)]);
    });
}
