//! Threads run random transactions and record what they saw. The record must be what running them
//! one at a time, in timestamp order, would have given, and that order must agree with real time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use pagewise::{Database, Error, Options, Readable, Result, Timestamp, Transaction};

use crate::common::*;

const THREADS: u64 = 4;
const TRANSACTIONS_PER_THREAD: usize = 4000;
const LONGEST_RANGE: u64 = 24;

/// An operation with its result.
#[derive(Debug)]
enum Event {
    Get { keys: Vec<u64>, values: Vec<Option<u64>> },
    Scan { range: Range<u64>, backward: bool, limit: usize, rows: Vec<(u64, u64)> },
    Insert { key: u64, value: u64 },
    Remove { key: u64 },
    RemoveRange { range: Range<u64>, removed: usize },
}

/// A snapshot, or a transaction that committed.
#[derive(Debug)]
struct Record {
    events: Vec<Event>,
    timestamp: Timestamp,
    /// Ticks of a shared counter, taken before it began and after it ended.
    real_time: Range<u64>,
}

impl Record {
    fn wrote(&self) -> bool {
        self.events.iter().any(|event| {
            matches!(
                event,
                Event::Insert { .. }
                    | Event::Remove { .. }
                    | Event::RemoveRange { removed: 1.., .. }
            )
        })
    }

    /// A reader comes after the writer whose timestamp it shares.
    fn position(&self) -> (Timestamp, bool) {
        (self.timestamp, !self.wrote())
    }
}

struct Client<'a> {
    db: &'a Database,
    table: &'a Numbers,
    ticks: &'a AtomicU64,
    key_count: u64,
    random: Rng,
    records: Vec<Record>,
    conflicts: usize,
}

impl Client<'_> {
    fn tick(&self) -> u64 {
        self.ticks.fetch_add(1, SeqCst)
    }

    fn key(&mut self) -> u64 {
        self.random.u64(..self.key_count)
    }

    fn range(&mut self, longest: u64) -> Range<u64> {
        let start = self.key();
        start..start + self.random.u64(..=longest)
    }

    fn read(&mut self, reader: &impl Readable) -> Result<Event> {
        Ok(match self.random.u8(..5) {
            0 | 1 => {
                let key = self.key();
                Event::Get { keys: vec![key], values: vec![reader.get(self.table, key)?] }
            }
            2 => {
                let keys = vec![self.key(), self.key(), self.key()];
                Event::Get { values: reader.get_many(self.table, keys.iter().copied())?, keys }
            }
            _ => {
                let range = self.range(LONGEST_RANGE);
                let (backward, limit) = (self.random.bool(), self.random.usize(1..16));
                let rows = first(reader.range(self.table, range.clone()), backward, limit);
                Event::Scan {
                    range,
                    backward,
                    limit,
                    rows: rows.into_iter().collect::<Result<_>>()?,
                }
            }
        })
    }

    fn read_or_write(&mut self, tx: &Transaction) -> Result<Event> {
        // Random values tell all the versions of a row apart.
        let (key, value) = (self.key(), self.random.u64(..));
        match self.random.u8(..16) {
            0..5 => tx.insert(self.table, key, value).map(|()| Event::Insert { key, value }),
            5..7 => tx.remove(self.table, key).map(|()| Event::Remove { key }),
            7 => {
                let range = self.range(LONGEST_RANGE / 3);
                Ok(Event::RemoveRange {
                    removed: tx.remove_range(self.table, range.clone())?,
                    range,
                })
            }
            _ => self.read(tx),
        }
    }

    fn run_snapshot(&mut self) -> Result<()> {
        let (began, snapshot) = (self.tick(), self.db.snapshot());
        let events = (0..4).map(|_| self.read(&snapshot)).collect::<Result<_>>()?;
        let real_time = began..self.tick();
        self.records.push(Record { events, timestamp: snapshot.timestamp(), real_time });
        Ok(())
    }

    fn run_transaction(&mut self) -> Result<()> {
        let (began, tx) = (self.tick(), self.db.begin());
        let mut events = Vec::new();
        for _ in 0..self.random.u8(1..8) {
            events.push(self.read_or_write(&tx)?);
            // Transactions then overlap even if the threads never run at the same time.
            if self.random.u8(..32) == 0 {
                self.run_transaction()?;
            }
        }
        match tx.commit() {
            Ok(timestamp) => {
                self.records.push(Record { events, timestamp, real_time: began..self.tick() })
            }
            Err(Error::Conflict(_)) => self.conflicts += 1,
            Err(other) => return Err(other),
        }
        Ok(())
    }
}

fn first<T>(rows: impl DoubleEndedIterator<Item = T>, backward: bool, limit: usize) -> Vec<T> {
    if backward { rows.rev().take(limit).collect() } else { rows.take(limit).collect() }
}

/// Runs the records one at a time, and returns the rows that they leave.
fn replay(records: &[Record]) -> BTreeMap<u64, u64> {
    let mut model = BTreeMap::new();
    for record in records {
        for event in &record.events {
            match event {
                Event::Get { keys, values } => {
                    let serial = Vec::from_iter(keys.iter().map(|key| model.get(key).copied()));
                    assert_eq!(*values, serial, "{record:?}");
                }
                Event::Scan { range, backward, limit, rows } => {
                    let serial = model.range(range.clone()).map(|(&key, &value)| (key, value));
                    assert_eq!(*rows, first(serial, *backward, *limit), "{record:?}");
                }
                Event::Insert { key, value } => _ = model.insert(*key, *value),
                Event::Remove { key } => _ = model.remove(key),
                Event::RemoveRange { range, removed } => {
                    let serial = range.clone().filter_map(|key| model.remove(&key)).count();
                    assert_eq!(*removed, serial, "{record:?}");
                }
            }
        }
    }
    model
}

/// Nothing may be ordered before a transaction that had ended when it began.
fn assert_strict(records: &[Record]) {
    let mut latest_to_begin = &records[0];
    for record in records {
        assert!(
            latest_to_begin.real_time.start < record.real_time.end,
            "{latest_to_begin:?} is ordered before {record:?}, which had already ended"
        );
        if record.real_time.start > latest_to_begin.real_time.start {
            latest_to_begin = record;
        }
    }
}

fn check_history(options: Options, key_count: u64) {
    with_database(options, |db| {
        let (table, ticks) = (&db.table("items")?, &AtomicU64::new(0));
        let clients = in_parallel(THREADS, |seed| {
            let random = Rng::with_seed(seed);
            let mut client =
                Client { db, table, ticks, key_count, random, records: Vec::new(), conflicts: 0 };
            for _ in 0..TRANSACTIONS_PER_THREAD {
                match client.random.u8(..4) {
                    0 => client.run_snapshot()?,
                    _ => client.run_transaction()?,
                }
            }
            Ok(client)
        })?;
        let conflicts: usize = clients.iter().map(|client| client.conflicts).sum();
        let mut records = Vec::from_iter(clients.into_iter().flat_map(|client| client.records));
        // Readers that share a timestamp may go in any order, so they go in that of real time.
        records.sort_by_key(|record| (record.position(), record.real_time.start));

        let writers = Vec::from_iter(records.iter().filter(|record| record.wrote()));
        assert!(
            writers.is_sorted_by(|a, b| a.timestamp < b.timestamp),
            "writers share a timestamp"
        );
        assert_eq!(rows(&db.snapshot(), table)?, Vec::from_iter(replay(&records)));
        assert_strict(&records);
        assert!(conflicts > 0 && writers.len() > TRANSACTIONS_PER_THREAD, "the run proved little");
        Ok(())
    });
}

#[test]
fn few_keys_on_tiny_pages() {
    check_history(Options::new().tiny_pages(), 40);
}

#[test]
fn many_keys_on_tiny_pages() {
    check_history(Options::new().tiny_pages(), 500);
}

#[test]
fn few_keys_on_standard_pages() {
    check_history(Options::new(), 40);
}

#[test]
fn many_keys_on_standard_pages() {
    check_history(Options::new(), 2000);
}
