//! What a snapshot sees while pages are compacted, split, merged and freed around it.

use crate::explore::explore;
use crate::{Fixture, join};

#[test]
fn a_snapshot_sees_a_commit_whole_or_not_at_all() {
    explore(960, || {
        let fixture = Fixture::new(0..12);
        // The first commit appends, the second rebuilds, and the third splits.
        let commits: [&[u32]; 3] = [&[0, 11], &[0, 1, 2, 3, 11], &[0, 11, 12, 13, 14, 15, 16, 17]];
        let writer = fixture.spawn(move |f| {
            for (round, keys) in (1..).zip(commits) {
                f.set(keys.iter().copied(), round);
            }
        });
        let reader = fixture.spawn(move |f| {
            let mut latest = 0;
            for _ in 0..3 {
                let snapshot = f.db.snapshot();
                let round = f.get(&snapshot, 0);
                assert!(round >= latest, "time ran backwards");
                latest = round;
                let backward = snapshot.range(&f.table, ..).rev().map(Result::unwrap);
                let newest: Vec<_> = backward.filter(|row| row.1 >= round).collect();
                match round.checked_sub(1) {
                    Some(index) => {
                        let keys = commits[index as usize].iter().rev();
                        assert_eq!(newest, Vec::from_iter(keys.map(|&key| (key, round))));
                    }
                    None => assert_eq!(newest, Vec::from_iter((0..12).rev().map(|key| (key, 0)))),
                }
            }
        });
        join([writer, reader]);
        fixture.finish();
    });
}

#[test]
fn views_outlast_the_pages_that_they_came_from() {
    // Short values lie in the frame, and long ones in blobs that the frame holds.
    fn text(key: u32, round: u32) -> String {
        format!("{key}:{round}").repeat(if key.is_multiple_of(3) { 8 } else { 1 })
    }

    explore(480, || {
        let fixture = Fixture::new([]);
        let texts = fixture.db.table::<u32, String>("texts").unwrap();
        let table = texts.clone();
        let rewrite = move |f: &Fixture, round: u32, rows: u32| {
            f.db.write(|tx| {
                tx.remove_range(&table, rows..)?;
                (0..rows).try_for_each(|key| tx.insert(&table, key, &text(key, round)))
            })
            .unwrap();
        };
        const ROWS: [u32; 5] = [4, 4, 20, 1, 6];
        rewrite(&fixture, 0, ROWS[0]);
        let writer = fixture
            .spawn(move |f| (1..).zip(&ROWS[1..]).for_each(|(round, &n)| rewrite(f, round, n)));
        let readers = [(); 2].map(|()| {
            let texts = texts.clone();
            fixture.spawn(move |f| {
                let snapshot = f.db.snapshot();
                let scan = || Vec::from_iter(snapshot.range(&texts, ..).map(Result::unwrap));
                let views = scan();
                shuttle::thread::yield_now();
                assert_eq!(views, scan());
                let round = (0..5).find(|&round| views[0].1 == text(0, round)).unwrap();
                assert_eq!(views.len(), ROWS[round as usize] as usize);
                assert!(views.iter().all(|&(key, view)| view == text(key, round)));
            })
        });
        join(readers.into_iter().chain([writer]));
        fixture.finish();
    });
}

#[test]
fn the_search_for_an_old_frame_survives_the_reuse_of_newer_ones() {
    explore(720, || {
        let fixture = Fixture::new(0..10);
        let snapshot = fixture.db.snapshot();
        fixture.set(0..10, 1);
        // The two pages take turns, so that a frame freed by one goes to the other.
        let writer = fixture.spawn(|f| {
            for round in 2..6 {
                f.set(0..4, round);
                f.set(6..10, round);
            }
        });
        let reader = fixture.spawn(move |f| {
            for key in [0, 9].repeat(8) {
                assert_eq!(f.get(&snapshot, key), 0);
            }
        });
        join([writer, reader]);
        fixture.finish();
    });
}

#[test]
fn a_snapshot_that_is_just_beginning_keeps_its_frames() {
    explore(2400, || {
        let fixture = Fixture::new(0..4);
        let writer = fixture.spawn(|f| [1, 2, 3, 4].map(|round| f.set(0..4, round)));
        let reader = fixture.spawn(|f| {
            [(); 6].map(|()| {
                let snapshot = f.db.snapshot();
                (snapshot.timestamp(), f.get(&snapshot, 0))
            })
        });
        let commits = writer.join().unwrap();
        for (time, round) in reader.join().unwrap() {
            assert_eq!(round as usize, commits.partition_point(|&commit| commit <= time));
        }
        fixture.finish();
    });
}
