//! A loaded database: starts its threads, times them, and remembers what it should now hold.

use std::collections::BinaryHeap;
use std::marker::PhantomData;
use std::ops::Range;
use std::path::Path;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};

use super::audit::{self, Ledger};
use super::worker::{Job, Outcome, SCAN_LENGTH};
use super::workload::{Cell, Dataset, Phase};
use crate::engines::{Body, Engine, Transaction};
use crate::key::{Key, scramble};
use crate::value;

/// When a measurement ends.
#[derive(Clone, Copy)]
pub enum Budget {
    /// After this long. Not for inserts, whose keys would then have gaps.
    Time(Duration),
    /// After this many transactions over all threads.
    Transactions(u64),
}

/// A [`Loaded`] engine with its types erased. The dynamic call is made once a measurement.
pub trait Contender {
    /// Runs `cell`, and returns its transactions a second.
    fn measure(&mut self, cell: Cell, budget: Budget, seed: u64) -> Result<f64>;

    /// Checks the whole table against everything that was committed.
    fn audit(&mut self) -> Result<()>;
}

/// An engine with a dataset in it.
pub struct Loaded<K, E> {
    /// One for each thread, kept between measurements so that their caches stay warm.
    handles: Vec<E>,
    dataset: Dataset,
    rows: u64,
    last_scan_start: u64,
    ledger: Ledger,
    key: PhantomData<K>,
}

impl<K: Key, E: Engine<K>> Loaded<K, E> {
    /// Creates a database with the first `rows` rows of `dataset`.
    pub fn new(dataset: Dataset, rows: u64, ram_disk: &Path) -> Result<Self> {
        Self::fill(E::create(ram_disk)?, dataset, rows)
    }

    /// Puts the first `rows` rows of `dataset` into an empty database.
    pub fn fill(mut engine: E, dataset: Dataset, rows: u64) -> Result<Self> {
        load(&mut engine, dataset, rows)?;
        engine.finish_loading()?;
        Ok(Self {
            handles: vec![engine],
            dataset,
            rows,
            last_scan_start: last_scan_start(dataset, rows),
            ledger: Ledger::default(),
            key: PhantomData,
        })
    }

    /// The handles of all the threads that have run.
    pub fn handles(&mut self) -> &mut [E] {
        &mut self.handles
    }

    /// Runs the threads, and returns when each began and ended, and what it did.
    fn race(
        &mut self,
        cell: Cell,
        budget: Budget,
        seed: u64,
    ) -> Result<Vec<(Range<Instant>, Outcome)>> {
        let threads = usize::from(cell.threads);
        let (start, stop) = (&Barrier::new(threads + 1), &StopFlag::default().0);
        let limit = match budget {
            Budget::Time(_) => u64::MAX,
            Budget::Transactions(count) => count,
        };
        thread::scope(|scope| {
            let mut workers = Vec::new();
            for (thread, engine) in (0..).zip(&mut self.handles[..threads]) {
                let job = Job {
                    workload: cell.workload,
                    seed: scramble(scramble(seed) ^ thread),
                    rows: self.rows,
                    last_scan_start: self.last_scan_start,
                    thread,
                    threads: cell.threads.into(),
                    limit,
                    stop,
                };
                workers.push(scope.spawn(move || {
                    start.wait();
                    let began = Instant::now();
                    let outcome = job.run(engine)?;
                    Ok((began..Instant::now(), outcome))
                }));
            }
            start.wait();
            if let Budget::Time(duration) = budget {
                thread::sleep(duration);
                stop.store(true, Ordering::Relaxed);
            }
            let joined = workers.into_iter().map(|worker| worker.join());
            joined.map(|result| result.map_err(|_| anyhow!("a thread panicked"))?).collect()
        })
    }
}

impl<K: Key, E: Engine<K>> Contender for Loaded<K, E> {
    fn measure(&mut self, cell: Cell, budget: Budget, seed: u64) -> Result<f64> {
        while self.handles.len() < cell.threads.into() {
            self.handles.push(self.handles[0].connect()?);
        }
        let runs = self.race(cell, budget, seed)?;
        let began = runs.iter().map(|(span, _)| span.start).min();
        let ended = runs.iter().map(|(span, _)| span.end).max();
        let (began, ended) = began.zip(ended).context("no thread ran")?;
        let mut transactions = 0;
        for (_, outcome) in runs {
            transactions += outcome.transactions;
            self.ledger.merge(outcome.ledger);
        }
        if cell.workload.phase() == Phase::Inserts {
            self.rows += transactions;
        }
        if cell.workload.phase() != Phase::Reads {
            self.handles[0].settle()?;
        }
        Ok(transactions as f64 / (ended - began).as_secs_f64())
    }

    fn audit(&mut self) -> Result<()> {
        audit::table(&mut self.handles[0], self.dataset, self.rows, self.ledger)
    }
}

/// Every worker polls this, so it has its cache lines to itself.
#[derive(Default)]
#[repr(align(128))]
struct StopFlag(AtomicBool);

/// Inserts the first `rows` rows of `dataset` by index, so scrambled keys arrive in random order.
pub fn load<K: Key, E: Engine<K>>(engine: &mut E, dataset: Dataset, rows: u64) -> Result<()> {
    for first in (0..rows).step_by(E::LOAD_BATCH) {
        let length = (rows - first).min(E::LOAD_BATCH as u64);
        engine.write(&Batch(dataset, first..first + length))?;
    }
    Ok(())
}

struct Batch(Dataset, Range<u64>);

impl<K: Key> Body<K> for Batch {
    fn run<T: Transaction<K>>(&self, transaction: &mut T) -> Result<bool, T::Error> {
        for number in self.1.clone().map(|index| self.0.number(index)) {
            transaction.insert(&K::new(number), &value::new(number))?;
        }
        Ok(true)
    }
}

/// The key that is [`SCAN_LENGTH`] rows from the end.
fn last_scan_start(dataset: Dataset, rows: u64) -> u64 {
    let mut keys: BinaryHeap<u64> = (0..rows).map(|index| dataset.number(index)).collect();
    std::iter::from_fn(|| keys.pop()).nth(SCAN_LENGTH - 1).unwrap_or(u64::MAX)
}
