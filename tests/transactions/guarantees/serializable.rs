//! Transactions are strictly serializable, range scans and absent keys included.

use crate::common::*;

#[test]
fn a_limit_on_a_range_holds_under_racing_inserts() {
    const LIMIT: u64 = 3;
    const ROOMS: u64 = 1000;
    on_both_page_sizes(|db| {
        let seats: Numbers = db.table("seats")?;
        let room = |number| number * 10..number * 10 + 10;
        // Each thread writes a key of its own, so only the scan can make them conflict.
        in_parallel(6, |guest| {
            (0..ROOMS).map(room).try_for_each(|room| {
                db.write(|tx| {
                    if sum(tx, &seats, room.clone())? < LIMIT {
                        tx.insert(&seats, room.start + guest, 1)?;
                    }
                    Ok(())
                })
            })
        })?;
        for number in 0..ROOMS {
            assert_eq!(sum(&db.snapshot(), &seats, room(number))?, LIMIT, "room {number}");
        }
        Ok(())
    });
}

#[test]
fn a_conflict_outlasts_the_splits_and_merges_of_its_page() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [1000], 0)?;
        let (by_key, by_range) = (db.begin(), db.begin());
        increment(&by_key, &table, 1000)?;
        by_range.insert(&table, 0, sum(&by_range, &table, 1000..1001)?)?;

        db.write(|tx| tx.remove(&table, 1000))?;
        (0..2000).filter(|&key| key != 1000).try_for_each(|key| put(db, &table, key, 1))?;
        db.write(|tx| tx.remove_range(&table, ..))?;
        check(db);

        assert_eq!(conflict_of(by_key)?, Some(1000));
        assert_eq!(conflict_of(by_range)?, Some(1000));
        Ok(())
    });
}

#[test]
fn every_way_of_reading_is_validated() {
    type Read = fn(&pagewise::Transaction, &Numbers) -> pagewise::Result<()>;
    let reads: [Read; 5] = [
        |tx, table| tx.get(table, 7).map(drop),
        |tx, table| tx.contains_key(table, 7).map(drop),
        |tx, table| tx.get_many(table, (0..40).rev()).map(drop),
        |tx, table| keys(tx.range(table, 7..=7)).map(drop),
        |tx, table| tx.remove_range(table, 5..10).map(drop),
    ];
    on_both_page_sizes(|db| {
        let other = db.table::<u64, u64>("other")?;
        for (read, present) in reads.iter().flat_map(|read| [(read, true), (read, false)]) {
            let table = filled(db, "items", present.then_some(7), 0)?;
            let tx = db.begin();
            read(&tx, &table)?;
            tx.insert(&other, 0, 0)?;
            put(db, &table, 7, 1)?;
            assert_eq!(conflict_of(tx)?, Some(7));
            db.drop_table("items")?;
        }
        Ok(())
    });
}
