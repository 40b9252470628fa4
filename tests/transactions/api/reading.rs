//! Views, iterators, prefixes and `get_many`.

use pagewise::{Readable, Result, Table};

use crate::common::*;

#[test]
fn reads_copy_nothing() {
    on_both_page_sizes(|db| {
        let table: Table<u64, String> = db.table("items")?;
        db.write(|tx| tx.insert(&table, 0, "stored once"))?;
        let (snapshot, tx) = (db.snapshot(), db.begin());
        let (_, scanned) = snapshot.range(&table, ..).next().expect("there is a row")?;
        assert_eq!(snapshot.get(&table, 0)?.map(str::as_ptr), Some(scanned.as_ptr()));
        assert_eq!(tx.get(&table, 0)?.map(str::as_ptr), Some(scanned.as_ptr()));
        Ok(())
    });
}

#[test]
fn keys_that_differ_in_any_one_byte_are_told_apart() {
    // Inner pages skip the bytes that their keys share, and a look-up may trust them to.
    for length in [3, 4, 7, 8, 9, 16, 17, 40] {
        on_both_page_sizes(|db| {
            let table: Table<Vec<u8>, u16> = db.table("items")?;
            let key = |n: u16| [&vec![0x55; length - 2], &n.to_be_bytes()[..]].concat();
            db.write(|tx| (0..1000).try_for_each(|n| tx.insert(&table, &key(n), n)))?;
            let (snapshot, tx) = (db.snapshot(), db.begin());
            for n in 0..1000 {
                assert_eq!(snapshot.get(&table, &key(n))?, Some(n));
                let mut other = key(n);
                other[usize::from(n) % (length - 2)] ^= 1 << (n % 8);
                assert_eq!((snapshot.get(&table, &other)?, tx.get(&table, &other)?), (None, None));
            }
            Ok(())
        });
    }
}

#[test]
fn views_stay_unchanged_until_their_transaction_ends() {
    // Long values are stored outside their page, and are freed in another way.
    for length in [3, 2000] {
        on_both_page_sizes(|db| {
            let table: Table<String, String> = db.table("items")?;
            let [old, own, new] = ["a", "b", "c"].map(|letter| letter.repeat(length));
            db.write(|tx| tx.insert(&table, "stored", &old))?;
            let tx = db.begin();
            tx.insert(&table, "written", &own)?;
            let views = tx.range(&table, ..).collect::<Result<Vec<_>>>()?;
            for _ in 0..2000 {
                tx.insert(&table, "written", &new)?;
                db.write(|other| other.insert(&table, "stored", &new))?;
            }
            tx.remove_range(&table, ..)?;
            db.drop_table("items")?;
            check(db);
            filled(db, "takes over the freed frames", 0..2000, u64::MAX)?;
            assert_eq!(views, [("stored", &*old), ("written", &*own)]);
            Ok(())
        });
    }
}

#[test]
fn a_last_attempt_keeps_its_views_of_rows_written_after_it_began() {
    on_both_page_sizes(|db| {
        let table: Table<u64, String> = db.table("items")?;
        let churn =
            || (0..3000).try_for_each(|n| db.write(|tx| tx.insert(&table, 1 + n % 3, "churn")));
        on_attempt(db, ATTEMPTS, |tx| {
            churn()?;
            db.write(|other| other.insert(&table, 0, "kept"))?;
            let view = tx.get(&table, 0)?;
            churn()?;
            check(db);
            filled(db, "takes over the freed frames", 0..2000, u64::MAX)?;
            assert_eq!(view, Some("kept"));
            Ok(())
        })
    });
}

#[test]
fn an_iterator_sees_the_writes_before_it_and_none_after() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", [1, 3, 5], 0)?;
        let tx = db.begin();
        let earliest = tx.range(&table, ..);
        tx.insert(&table, 2, 1)?;
        tx.remove(&table, 3)?;
        let middle = tx.range(&table, ..);
        tx.insert(&table, 2, 2)?;
        tx.insert(&table, 3, 2)?;
        tx.insert(&table, 4, 2)?;
        tx.remove(&table, 5)?;
        assert_eq!(rows(&tx, &table)?, [(1, 0), (2, 2), (3, 2), (4, 2)]);
        assert_eq!(middle.rev().collect::<Result<Vec<_>>>()?, [(5, 0), (2, 1), (1, 0)]);
        assert_eq!(earliest.collect::<Result<Vec<_>>>()?, [(1, 0), (3, 0), (5, 0)]);
        Ok(())
    });
}

#[test]
fn the_two_ends_of_an_iterator_meet_and_stay_finished() {
    on_both_page_sizes(|db| {
        let table = filled(db, "items", (0..30).step_by(2), 0)?;
        let tx = db.begin();
        (1..30).step_by(2).try_for_each(|key| tx.insert(&table, key, 0))?;
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut scan, mut expected) = (tx.range(&table, ..), (0..30).map(|key| (key, 0)));
            for _ in 0..35 {
                if random.bool() {
                    assert_eq!(scan.next().transpose()?, expected.next());
                } else {
                    assert_eq!(scan.next_back().transpose()?, expected.next_back());
                }
            }
        }
        Ok(())
    });
}

#[test]
fn prefixes_of_strings_and_bytes() {
    on_both_page_sizes(|db| {
        let (words, bytes) = (db.table::<String, ()>("words")?, db.table::<Vec<u8>, ()>("bytes")?);
        let all_words = ["", "a", "ab", "ab\0", "abc", "ac", "é", "ê"];
        let all_bytes: [&[u8]; 7] =
            [b"", b"\0", b"a\xff", b"a\xff\xff", b"b", b"\xff", b"\xff\xff\0"];
        db.write(|tx| all_words.iter().try_for_each(|word| tx.insert(&words, word, ())))?;
        db.write(|tx| all_bytes.iter().try_for_each(|key| tx.insert(&bytes, key, ())))?;
        let snapshot = db.snapshot();
        for prefix in all_words.into_iter().chain(["b"]) {
            let expected =
                Vec::from_iter(all_words.into_iter().filter(|word| word.starts_with(prefix)));
            assert_eq!(keys(snapshot.prefix(&words, prefix))?, expected);
        }
        for prefix in all_bytes {
            let expected =
                Vec::from_iter(all_bytes.into_iter().rev().filter(|key| key.starts_with(prefix)));
            assert_eq!(keys(snapshot.prefix(&bytes, prefix).rev())?, expected);
        }
        Ok(())
    });
}

#[test]
fn a_tuple_prefix_matches_whole_fields_and_reads_only_those() {
    on_both_page_sizes(|db| {
        let table: Table<(String, u8, u8), ()> = db.table("items")?;
        let all = [("a", 0, 0), ("a", 255, 0), ("a", 255, 255), ("a\0", 0, 0), ("ab", 0, 0)];
        db.write(|tx| all.iter().try_for_each(|&key| tx.insert(&table, key, ())))?;
        for (written, conflicts) in [(("a\0", 1, 1), false), (("a", 1, 1), true)] {
            let tx = db.begin();
            assert_eq!(keys(tx.prefix(&table, ("a",)))?, all[..3]);
            assert_eq!(keys(tx.prefix(&table, ("a", 255)))?, all[1..3]);
            tx.insert(&table, ("z", 0, 0), ())?;
            db.write(|other| other.insert(&table, written, ()))?;
            assert_eq!(matches!(tx.commit(), Err(pagewise::Error::Conflict(_))), conflicts);
        }
        Ok(())
    });
}

#[test]
fn get_many_and_contains_key_agree_with_get_on_either_kind_of_reader() {
    fn assert_agree(reader: &impl Readable, table: &Numbers) -> Result<()> {
        let mut random = fastrand::Rng::with_seed(1);
        for count in (0..40).chain([1000]) {
            let wanted = Vec::from_iter((0..count).map(|_| random.u64(..600)));
            let values = reader.get_many(table, wanted.iter().copied())?;
            assert_eq!(values.len(), count);
            for (key, value) in wanted.into_iter().zip(values) {
                assert_eq!(reader.get(table, key)?, value);
                assert_eq!(reader.contains_key(table, key)?, value.is_some());
            }
        }
        Ok(())
    }

    on_both_page_sizes(|db| {
        let table = db.table("items")?;
        db.write(|tx| (0..600).step_by(2).try_for_each(|key| tx.insert(&table, key, key)))?;
        let tx = db.begin();
        (0..600).step_by(3).try_for_each(|key| tx.insert(&table, key, key + 1000))?;
        (0..600).step_by(5).try_for_each(|key| tx.remove(&table, key))?;
        assert_eq!(
            tx.get_many(&table, [6, 2, 10, 1, 2])?,
            [Some(1006), Some(2), None, None, Some(2)]
        );
        assert_agree(&tx, &table)?;
        assert_agree(&db.snapshot(), &table)
    });
}
