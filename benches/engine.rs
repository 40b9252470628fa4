//! The engine's main paths, on one thread. Each iteration is one whole transaction.
//!
//! Tables have 8-byte scrambled keys and 100-byte values, and every read touches its value.
//! `cargo bench` loads a million rows; `cargo test --bench engine` runs each path once on a few.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use fastrand::Rng;
use pagewise::{Database, Result, Table};

const VALUE: [u8; 100] = [1; 100];
const ACCOUNTS: u64 = 1000;
const READS: usize = 16;
const SCANNED: usize = 100;

type KeyOf = fn(u64) -> [u8; 8];

/// An odd multiplier sends different numbers to different keys.
fn scrambled(number: u64) -> [u8; 8] {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes()
}

fn row_count() -> u64 {
    if std::env::args().any(|argument| argument == "--bench") { 1_000_000 } else { 2000 }
}

fn touch(value: Option<&[u8]>) -> u64 {
    value.expect("the row was loaded")[0].into()
}

struct Loaded {
    db: Database,
    table: Table<Vec<u8>, Vec<u8>>,
    rows: u64,
}

impl Loaded {
    fn new(rows: u64, key_of: KeyOf) -> Self {
        const BATCH: u64 = 1000;
        let db = Database::in_memory();
        let table: Table<Vec<u8>, Vec<u8>> = db.table("records").expect("the table is new");
        for first in (0..rows).step_by(BATCH as usize) {
            let batch = || first..rows.min(first + BATCH);
            db.write(|tx| {
                batch().try_for_each(|number| tx.insert(&table, &key_of(number), &VALUE))
            })
            .expect("the rows fit in memory");
        }
        Self { db, table, rows }
    }

    fn key(&self, random: &mut Rng) -> [u8; 8] {
        scrambled(random.u64(..self.rows))
    }
}

fn measure<T>(
    criterion: &mut Criterion,
    name: &str,
    mut transaction: impl FnMut(&mut Rng) -> Result<T>,
) {
    // Outside the samples, or each would find the keys of the one before in the cache.
    let mut random = Rng::with_seed(1);
    criterion.bench_function(name, |bencher| {
        bencher.iter(|| transaction(&mut random).expect("nothing else uses the database"));
    });
}

fn empty(criterion: &mut Criterion) {
    let db = Database::in_memory();
    measure(criterion, "empty snapshot", |_| Ok(black_box(db.snapshot()).timestamp()));
    measure(criterion, "empty transaction", |_| black_box(db.begin()).commit());
}

fn reads_and_updates(criterion: &mut Criterion) {
    let loaded = Loaded::new(row_count(), scrambled);
    let Loaded { db, table, .. } = &loaded;
    measure(criterion, "point read", |random| {
        Ok(touch(db.snapshot().get(table, &loaded.key(random))?))
    });
    measure(criterion, "16 reads", |random| {
        let snapshot = db.snapshot();
        (0..READS).map(|_| snapshot.get(table, &loaded.key(random)).map(touch)).sum::<Result<u64>>()
    });
    measure(criterion, "get_many of 16", |random| {
        let keys: [_; READS] = std::array::from_fn(|_| loaded.key(random));
        let snapshot = db.snapshot();
        let values = snapshot.get_many(table, keys.iter().map(|key| &key[..]))?;
        Ok(values.into_iter().map(touch).sum::<u64>())
    });
    measure(criterion, "scan of 100", |random| {
        let (snapshot, start) = (db.snapshot(), loaded.key(random));
        let rows = snapshot.range(table, &start[..]..).take(SCANNED);
        rows.map(|row| Ok(touch(Some(row?.1)))).sum::<Result<u64>>()
    });
    measure(criterion, "read-modify-write", |random| {
        let key = loaded.key(random);
        db.write(|tx| {
            let mut value = VALUE;
            value.copy_from_slice(tx.get(table, &key)?.expect("the row was loaded"));
            value[0] = value[0].wrapping_add(1);
            tx.insert(table, &key, &value)
        })
    });
}

fn transfer(criterion: &mut Criterion) {
    let db = Database::in_memory();
    let accounts: Table<u64, i64> = db.table("accounts").expect("the table is new");
    db.write(|tx| (0..ACCOUNTS).try_for_each(|id| tx.insert(&accounts, id, 0)))
        .expect("the rows fit in memory");
    measure(criterion, "transfer", |random| {
        let from = random.u64(..ACCOUNTS);
        let to = (from + random.u64(1..ACCOUNTS)) % ACCOUNTS;
        db.write(|tx| {
            let (source, target) = (tx.get(&accounts, from)?, tx.get(&accounts, to)?);
            tx.insert(&accounts, from, source.unwrap_or(0) - 1)?;
            tx.insert(&accounts, to, target.unwrap_or(0) + 1)
        })
    });
}

/// The table starts over, untimed, whenever it has doubled. Otherwise a faster engine would be
/// measured on a larger table.
fn insert(criterion: &mut Criterion, name: &str, key_of: KeyOf) {
    let rows = row_count();
    let (mut loaded, mut next) = (None, rows);
    criterion.bench_function(name, |bencher| {
        bencher.iter_custom(|mut left| {
            let mut elapsed = Duration::ZERO;
            while left > 0 {
                let Loaded { db, table, .. } =
                    loaded.get_or_insert_with(|| Loaded::new(rows, key_of));
                let count = left.min(2 * rows - next);
                let start = Instant::now();
                for key in (next..next + count).map(key_of) {
                    db.write(|tx| tx.insert(table, &key, &VALUE)).expect("the rows fit in memory");
                }
                elapsed += start.elapsed();
                (left, next) = (left - count, next + count);
                if next == 2 * rows {
                    (loaded, next) = (None, rows);
                }
            }
            elapsed
        });
    });
}

fn inserts(criterion: &mut Criterion) {
    insert(criterion, "random insert", scrambled);
    insert(criterion, "ascending insert", u64::to_be_bytes);
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(Duration::from_secs(1))
        .measurement_time(Duration::from_secs(3));
    targets = empty, reads_and_updates, transfer, inserts
}
criterion_main!(benches);
