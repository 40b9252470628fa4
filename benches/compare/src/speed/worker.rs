//! One thread's loop: it draws transactions, runs them and checks what they read.
//!
//! A worker allocates nothing, reads no clock and writes to nothing that another thread sees.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::audit::Ledger;
use super::workload::{Dataset, Workload};
use crate::engines::{Body, Engine, Transaction};
use crate::key::{Key, scramble};
use crate::value;
use crate::zipf::Zipf;

/// The number of rows in a scan.
pub const SCAN_LENGTH: usize = 100;

/// The number of operations in the larger transactions.
const OPERATIONS: usize = 16;

const WRONG_READ: &str = "a read found no record, or the wrong one";

/// One thread's share of a measurement.
pub struct Job<'a> {
    /// What to run.
    pub workload: Workload,
    /// Seeds the choice of keys.
    pub seed: u64,
    /// The rows in the table as the measurement starts.
    pub rows: u64,
    /// The highest key from which a scan still finds [`SCAN_LENGTH`] rows.
    pub last_scan_start: u64,
    /// The position of this thread among the `threads`.
    pub thread: u64,
    /// The number of threads.
    pub threads: u64,
    /// The job ends when it has done its share of this many transactions...
    pub limit: u64,
    /// ...or when this is set.
    pub stop: &'a AtomicBool,
}

/// What a job did.
pub struct Outcome {
    /// The transactions that committed.
    pub transactions: u64,
    /// What they added to the counters.
    pub ledger: Ledger,
}

impl Job<'_> {
    /// Runs the job, and fails at the first wrong result.
    pub fn run<K: Key>(&self, engine: &mut impl Engine<K>) -> Result<Outcome> {
        let mut worker = Worker {
            engine,
            random: Rng::with_seed(self.seed),
            rows: self.rows,
            ledger: Ledger::default(),
        };
        let zipf = Zipf::new(self.rows.max(1));
        let dataset = self.workload.dataset();
        let transactions = match self.workload {
            Workload::Read | Workload::ReadText => self.repeat(|_| worker.uniform_reads::<K, 1>()),
            Workload::Read16 => self.repeat(|_| worker.uniform_reads::<K, OPERATIONS>()),
            Workload::Update => self.repeat(|_| worker.update()),
            Workload::Zipf50 => self.repeat(|_| worker.skewed(&zipf, 50)),
            Workload::Zipf5 => self.repeat(|_| worker.skewed(&zipf, 5)),
            Workload::Transfer => self.repeat(|_| worker.transfer()),
            Workload::Scan => self.repeat(|_| worker.scan(self.last_scan_start)),
            Workload::Insert | Workload::Append => self.repeat(|turn| worker.insert(dataset, turn)),
        }?;
        Ok(Outcome { transactions, ledger: worker.ledger })
    }

    /// Calls `transaction` with this thread's turns. The threads' turns interleave, and together
    /// they are `0..limit`. Each loop is its own function, so that it stands out in a profile.
    #[inline(never)]
    fn repeat(&self, mut transaction: impl FnMut(u64) -> Result<()>) -> Result<u64> {
        let mut turn = self.thread;
        while turn < self.limit {
            transaction(turn)?;
            turn += self.threads;
            if self.stop.load(Ordering::Relaxed) {
                break;
            }
        }
        Ok(turn / self.threads)
    }
}

struct Worker<'a, E> {
    engine: &'a mut E,
    random: Rng,
    rows: u64,
    ledger: Ledger,
}

impl<E> Worker<'_, E> {
    #[inline]
    fn uniform(&mut self) -> u64 {
        scramble(self.random.u64(..self.rows))
    }

    fn uniform_reads<K: Key, const N: usize>(&mut self) -> Result<()>
    where
        E: Engine<K>,
    {
        let keys: [K; N] = std::array::from_fn(|_| K::new(self.uniform()));
        self.read(&keys)
    }

    fn update<K: Key>(&mut self) -> Result<()>
    where
        E: Engine<K>,
    {
        let keys = [K::new(self.uniform())];
        self.write(&Operations { keys, amounts: [1] })
    }

    fn skewed<K: Key>(&mut self, zipf: &Zipf, write_percent: u32) -> Result<()>
    where
        E: Engine<K>,
    {
        let keys: [K; OPERATIONS] =
            std::array::from_fn(|_| K::new(scramble(zipf.index(self.random.f64()))));
        let amounts = std::array::from_fn(|_| i64::from(self.random.u32(..100) < write_percent));
        if amounts == [0; OPERATIONS] {
            self.read(&keys)
        } else {
            self.write(&Operations { keys, amounts })
        }
    }

    fn transfer<K: Key>(&mut self) -> Result<()>
    where
        E: Engine<K>,
    {
        let payer = self.random.u64(..self.rows);
        let other = self.random.u64(..self.rows - 1);
        let payee = other + u64::from(other >= payer);
        let amount = self.random.i64(1..=100);
        let keys = [payer, payee].map(|index| K::new(scramble(index)));
        self.write(&Operations { keys, amounts: [-amount, amount] })
    }

    fn scan<K: Key>(&mut self, last_start: u64) -> Result<()>
    where
        E: Engine<K>,
    {
        let mut start = self.uniform();
        while start > last_start {
            start = self.uniform();
        }
        let scanned = super::audit::scan(self.engine, start, SCAN_LENGTH)?;
        ensure!(scanned.first == Some(start), "a scan began at the wrong key");
        ensure!(
            scanned.rows == SCAN_LENGTH as u64,
            "a scan of {SCAN_LENGTH} rows gave {}",
            scanned.rows
        );
        Ok(())
    }

    fn insert<K: Key>(&mut self, dataset: Dataset, turn: u64) -> Result<()>
    where
        E: Engine<K>,
    {
        let number = dataset.number(self.rows + turn);
        self.engine.insert(&K::new(number), &value::new(number))
    }

    #[inline]
    fn read<K: Key>(&mut self, keys: &[K]) -> Result<()>
    where
        E: Engine<K>,
    {
        let mut found = 0;
        self.engine.read(keys, |key, bytes| {
            found += usize::from(black_box(value::counter(key.number(), bytes)).is_some());
        })?;
        ensure!(found == keys.len(), WRONG_READ);
        Ok(())
    }

    #[inline]
    fn write<K: Key, const N: usize>(&mut self, operations: &Operations<K, N>) -> Result<()>
    where
        E: Engine<K>,
    {
        ensure!(self.engine.write(operations)?, WRONG_READ);
        for (key, &amount) in operations.keys.iter().zip(&operations.amounts) {
            self.ledger.record(key.number(), amount);
        }
        Ok(())
    }
}

/// Adds each amount to its key's counter, or just reads the key where the amount is zero. They
/// are drawn before the transaction begins, so a retry does the same work.
struct Operations<K, const N: usize> {
    keys: [K; N],
    amounts: [i64; N],
}

impl<K: Key, const N: usize> Body<K> for Operations<K, N> {
    #[inline]
    fn run<T: Transaction<K>>(&self, transaction: &mut T) -> Result<bool, T::Error> {
        let mut right = true;
        for (key, &amount) in self.keys.iter().zip(&self.amounts) {
            let number = key.number();
            right &= if amount == 0 {
                black_box(transaction.get(key, |bytes| value::counter(number, bytes))?).is_some()
            } else {
                transaction.update(key, |bytes| value::add(number, bytes, amount))?
            };
        }
        Ok(right)
    }
}
