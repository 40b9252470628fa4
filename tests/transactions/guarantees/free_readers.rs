//! A snapshot never aborts, and it and the writers do not wait for each other to finish.

use crate::common::*;

#[test]
fn every_snapshot_keeps_its_state_whatever_is_written() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", 0..300, 0)?;
        let mut random = fastrand::Rng::with_seed(1);
        let mut model = std::collections::BTreeMap::from_iter((0..300).map(|key| (key, 0)));
        let mut snapshots = Vec::new();
        for value in 0..5000 {
            if value % 25 == 0 {
                snapshots.push((db.snapshot(), Vec::from_iter(model.clone())));
            }
            let key = random.u64(..600);
            if random.bool() {
                put(db, &table, key, value)?;
                model.insert(key, value);
            } else {
                db.write(|tx| tx.remove(&table, key))?;
                model.remove(&key);
            }
        }
        db.drop_table("items")?;
        check(db);
        for (snapshot, expected) in snapshots {
            assert_eq!(rows(&snapshot, &table)?, expected);
        }
        Ok(())
    });
}

#[test]
fn a_snapshot_in_the_middle_of_a_page_does_not_hold_its_writer_up() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", 0..3, 0)?;
        let snapshot = db.snapshot();
        let mut scan = snapshot.range(&table, ..);
        assert_eq!(scan.next().transpose()?, Some((0, 0)));
        in_parallel(1, |_| (0..1000).try_for_each(|key| put(db, &table, key, 1)))?;
        assert_eq!(scan.collect::<Result<Vec<_>, _>>()?, [(1, 0), (2, 0)]);
        Ok(())
    });
}

#[test]
fn a_last_attempt_does_not_hold_a_snapshot_up() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [0], 0)?;
        let seen = on_attempt(db, ATTEMPTS, |tx| {
            increment(tx, &table, 0)?;
            in_parallel(1, |_| rows(&db.snapshot(), &table))
        })?;
        assert_eq!(seen, [[(0, 0)]]);
        Ok(())
    });
}
