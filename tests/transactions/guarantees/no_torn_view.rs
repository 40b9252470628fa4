//! Even a transaction that will fail to commit reads one consistent state.

use pagewise::{Readable, Result};

use crate::common::*;

#[test]
fn a_doomed_transaction_goes_on_reading_its_own_state() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", 0..1000, 1)?;
        let tx = db.begin();
        increment(&tx, &table, 0)?;
        let mut scan = tx.range(&table, 1..);
        assert_eq!(keys(scan.by_ref().take(499))?, Vec::from_iter(1..500));

        db.write(|other| other.remove_range(&table, ..))?;
        filled(db, "items", 500..2000, 2)?;

        assert_eq!(
            scan.collect::<Result<Vec<_>>>()?,
            Vec::from_iter((500..1000).map(|key| (key, 1)))
        );
        assert_eq!(tx.get_many(&table, [1, 999, 1000])?, [Some(1), Some(1), None]);
        assert_eq!(conflict_of(tx)?, Some(0));
        Ok(())
    });
}

#[test]
fn nobody_sees_part_of_a_commit() {
    // Wide commits take long to install, so that many readers begin in the middle of one.
    const ROWS: u64 = 200;

    fn assert_whole(reader: &impl Readable, tables: &[Numbers; 2]) -> Result<u64> {
        let generation = reader.get(&tables[1], ROWS - 1)?.expect("rows are never removed");
        for table in tables {
            assert_eq!(
                rows(reader, table)?,
                Vec::from_iter((0..ROWS).map(|key| (key, generation)))
            );
        }
        Ok(generation)
    }

    on_both_page_sizes(|db| {
        let tables = [filled(db, "left", 0..ROWS, 0)?, filled(db, "right", 0..ROWS, 0)?];
        let advance = || {
            db.write(|tx| {
                let next = assert_whole(tx, &tables)? + 1;
                let rewrite = |table| (0..ROWS).try_for_each(|key| tx.insert(table, key, next));
                tables.iter().try_for_each(rewrite)
            })
        };
        while_repeating(
            2,
            |_| assert_whole(&db.snapshot(), &tables).map(drop),
            || in_parallel(2, |_| (0..100).try_for_each(|_| advance())),
        )?;
        assert_eq!(assert_whole(&db.snapshot(), &tables)?, 200);
        Ok(())
    });
}
