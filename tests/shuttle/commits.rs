//! Racing commits conflict when they must, and only then.

use pagewise::{Error, Result, Timestamp};

use crate::explore::explore;
use crate::{Fixture, join};

fn committed(outcome: Result<Timestamp>) -> bool {
    match outcome {
        Ok(_) => true,
        Err(Error::Conflict(_)) => false,
        Err(other) => panic!("{other}"),
    }
}

#[test]
fn no_update_is_lost() {
    explore(1200, || {
        let fixture = Fixture::new(0..12);
        // Opposite orders, so that latching in the order of the writes would deadlock.
        join([[0, 11], [11, 0], [0, 11]].map(|keys| {
            fixture.spawn(move |f| {
                f.db.write(|tx| {
                    keys.iter().try_for_each(|&key| tx.insert(&f.table, key, f.get(tx, key) + 1))
                })
                .unwrap();
            })
        }));
        let rows = fixture.finish();
        assert_eq!((rows[0], rows[11]), ((0, 3), (11, 3)));
    });
}

#[test]
fn one_of_two_skewed_writes_to_keys_commits() {
    explore(1800, || {
        let fixture = Fixture::new(0..12);
        // In different pages, so that no latch orders the two.
        let commits = [(0, 11), (11, 0)].map(|(read, written)| {
            let tx = fixture.db.begin();
            tx.insert(&fixture.table, written, fixture.get(&tx, read) + 1).unwrap();
            fixture.spawn(|_| committed(tx.commit()))
        });
        let outcomes = join(commits);
        assert_ne!(outcomes[0], outcomes[1]);
        assert_eq!(fixture.finish().iter().map(|row| row.1).sum::<u32>(), 1);
    });
}

#[test]
fn one_of_two_inserts_into_each_others_empty_range_commits() {
    explore(1800, || {
        let fixture = Fixture::new((0..12).map(|key| key * 100));
        // One insert fits its page, and the other splits it.
        let commits = [(1..100, 1001..1009), (1001..1100, 1..2)].map(|(read, written)| {
            let tx = fixture.db.begin();
            assert_eq!(tx.range(&fixture.table, read).count(), 0);
            written.for_each(|key| tx.insert(&fixture.table, key, 1).unwrap());
            fixture.spawn(|_| committed(tx.commit()))
        });
        let outcomes = join(commits);
        assert_ne!(outcomes[0], outcomes[1]);
        assert_eq!(fixture.finish().len(), if outcomes[0] { 20 } else { 13 });
    });
}

#[test]
fn splits_and_merges_around_a_row_cause_no_conflict() {
    explore(720, || {
        let fixture = Fixture::new([10, 20]);
        let neighbours = || (5..25).filter(|key| key % 10 != 0);
        let churn = fixture.spawn(move |f| {
            f.set(neighbours(), 0);
            f.remove(neighbours());
        });
        let counters = [10, 20].map(|key| {
            fixture.spawn(move |f| {
                for _ in 0..2 {
                    let tx = f.db.begin();
                    assert_eq!(tx.range(&f.table, key..=key).count(), 1);
                    tx.insert(&f.table, key, f.get(&tx, key) + 1).unwrap();
                    tx.commit().unwrap();
                }
            })
        });
        join(counters.into_iter().chain([churn]));
        assert_eq!(fixture.finish(), [(10, 2), (20, 2)]);
    });
}

#[test]
fn a_removal_conflicts_even_after_its_page_is_merged() {
    explore(720, || {
        let fixture = Fixture::new(0..12);
        let remover = fixture.spawn(|f| f.remove(1..11));
        let copier = fixture.spawn(|f| {
            let tx = f.db.begin();
            let seen = tx.contains_key(&f.table, 5).unwrap();
            let removed_since = seen && !f.db.snapshot().contains_key(&f.table, 5).unwrap();
            tx.insert(&f.table, 11, 1).unwrap();
            assert!(!(committed(tx.commit()) && removed_since));
        });
        join([remover, copier]);
        assert_eq!(fixture.finish().len(), 2);
    });
}

#[test]
fn validation_keeps_the_frames_that_are_newer_than_its_snapshot() {
    explore(720, || {
        let fixture = Fixture::new(0..12);
        let tx = fixture.db.begin();
        tx.insert(&fixture.table, 11, fixture.get(&tx, 0)).unwrap();
        // Rebuilds the page, so that only frames which the snapshot does not pin know of the write.
        fixture.set(0..4, 1);
        let loser = fixture.spawn(|_| assert!(!committed(tx.commit())));
        let writer = fixture.spawn(|f| {
            for round in 2..5 {
                f.set(1..4, round);
            }
        });
        join([loser, writer]);
        fixture.finish();
    });
}
