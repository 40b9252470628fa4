//! Checks that a table holds exactly what its committed transactions put there.

use std::hint::black_box;

use anyhow::{Result, ensure};

use super::workload::Dataset;
use crate::engines::Engine;
use crate::key::Key;
use crate::value;

/// A summary of amounts added to counters, which does not depend on their order.
#[derive(Clone, Copy, Default)]
pub struct Ledger {
    /// The number of increments. Transfers leave it at zero.
    total: i64,
    /// The sum of each amount times its key. Unlike the total, it shows a whole transfer lost.
    weighted: i64,
}

impl Ledger {
    /// Notes that `amount` was added to the counter of the key `number`.
    #[inline]
    pub fn record(&mut self, number: u64, amount: i64) {
        let weighted = amount.wrapping_mul(number.cast_signed());
        self.merge(Self { total: amount, weighted });
    }

    /// Notes everything in `other`.
    #[inline]
    pub fn merge(&mut self, other: Self) {
        self.total = self.total.wrapping_add(other.total);
        self.weighted = self.weighted.wrapping_add(other.weighted);
    }
}

/// What a scan found.
pub struct Scanned {
    /// The number of rows.
    pub rows: u64,
    /// The first key.
    pub first: Option<u64>,
}

/// Scans from `start`, and fails unless the keys ascend and each has its own value.
#[inline]
pub fn scan<K: Key>(engine: &mut impl Engine<K>, start: u64, limit: usize) -> Result<Scanned> {
    let (mut rows, mut first, mut previous) = (0, None, None);
    let (mut right, mut sum) = (true, 0_i64);
    engine.scan(&K::new(start), limit, |number, bytes| {
        let counter = number.and_then(|number| value::counter(number, bytes));
        right &= counter.is_some() && previous < number;
        sum = sum.wrapping_add(counter.unwrap_or(0));
        if rows == 0 {
            first = number;
        }
        previous = number;
        rows += 1;
    })?;
    black_box(sum);
    ensure!(right, "a scan gave a row out of order, or a wrong value");
    Ok(Scanned { rows, first })
}

/// Fails unless the table holds the first `rows` keys of `dataset` and no others, with counters
/// that match `expected`.
pub fn table<K: Key>(
    engine: &mut impl Engine<K>,
    dataset: Dataset,
    rows: u64,
    expected: Ledger,
) -> Result<()> {
    let (mut found, mut stored) = (0, Ledger::default());
    for index in 0..rows {
        engine.read(&[K::new(dataset.number(index))], |key, bytes| {
            if let Some(counter) = value::counter(key.number(), bytes) {
                found += 1;
                stored.record(key.number(), counter);
            }
        })?;
    }
    ensure!(found == rows, "found only {found} of {rows} records");
    let scanned = scan(engine, 0, usize::MAX)?.rows;
    ensure!(scanned == rows, "a scan of {rows} records gave {scanned}");
    ensure!(
        stored.total == expected.total,
        "the counters sum to {}, but the committed transactions added {}",
        stored.total,
        expected.total
    );
    ensure!(
        stored.weighted == expected.weighted,
        "the counters have the right sum, but not the amounts that were committed"
    );
    Ok(())
}
