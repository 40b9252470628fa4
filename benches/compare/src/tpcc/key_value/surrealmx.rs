//! surrealmx, with no persistence and its `with_high_performance` preset.
//!
//! - It has one key space, so a key starts with a byte for its table.
//! - Read-write transactions use serializable snapshot isolation, and retry after a conflict.
//!   Read-only ones track nothing.
//! - Reads borrow the value through `with_value` and `scan_with`.
//! - Old versions are collected between rounds, off the clock.

use std::ops::Range;

use anyhow::Result;
use surrealmx::{Database, DatabaseOptions, Error, Transaction};

use super::{Reader, Store, Writer, name_entry, named_customer};
use crate::tpcc::keys::NAME_LENGTH;
use crate::tpcc::rows::{Row, TABLES};

/// The first byte of the keys in the table of names.
const NAMES: &[u8] = &[TABLES.len() as u8];

/// The database.
pub struct Surrealmx(Database);

impl Surrealmx {
    /// Creates an empty database.
    pub fn new() -> Self {
        Self(Database::new_with_options(DatabaseOptions::new().with_high_performance()))
    }
}

impl Store for Surrealmx {
    type Reader<'a> = Transaction;
    type Writer<'a> = Transaction;

    fn read<T>(&self, work: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        work(&self.0.transaction(false))
    }

    fn write<T>(
        &self,
        aborts: &mut u64,
        mut work: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        loop {
            let mut transaction = self.0.transaction(true).with_serializable_snapshot_isolation();
            let output = work(&mut transaction)?;
            match transaction.commit() {
                Ok(()) => return Ok(output),
                Err(Error::KeyReadConflict | Error::KeyWriteConflict) => *aborts += 1,
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn settle(&self) {
        self.0.run_cleanup();
        self.0.run_gc_tracked();
    }
}

#[inline]
fn stored<R: Row>(key: u64) -> [u8; 9] {
    let mut stored = [R::TABLE as u8; 9];
    stored[1..].copy_from_slice(&key.to_be_bytes());
    stored
}

impl Reader for Transaction {
    #[inline]
    fn find<R: Row, T>(&self, key: u64, inspect: impl FnOnce(&R) -> T) -> Result<Option<T>> {
        self.with_value(&stored::<R>(key)[..], |value| R::view(value).map(inspect))?.transpose()
    }

    #[inline]
    fn scan<R: Row>(
        &self,
        range: Range<u64>,
        limit: usize,
        mut visit: impl FnMut(u64, &R),
    ) -> Result<()> {
        let (start, end) = (stored::<R>(range.start), stored::<R>(range.end));
        let mut result = Ok(());
        self.scan_with(&start[..]..&end[..], None, Some(limit), |key, value| {
            let key = key.last_chunk().copied().map_or(0, u64::from_be_bytes);
            result = R::view(value).map(|row| visit(key, row));
            result.is_ok()
        })?;
        result
    }

    fn customers_named(&self, prefix: &[u8]) -> Result<Vec<u16>> {
        // First names are ASCII, so all sort before this end.
        let end = [NAMES, prefix, &[0xff]].concat();
        let mut customers = Vec::new();
        self.scan_with(&end[..end.len() - 1]..&end[..], None, None, |entry, _| {
            customers.push(named_customer(entry));
            true
        })?;
        Ok(customers)
    }
}

impl Writer for Transaction {
    #[inline]
    fn put<R: Row>(&mut self, key: u64, row: &R) -> Result<()> {
        Ok(self.set(&stored::<R>(key)[..], row.as_bytes())?)
    }

    #[inline]
    fn remove<R: Row>(&mut self, key: u64) -> Result<()> {
        Ok(self.del(&stored::<R>(key)[..])?)
    }

    fn index_customer(&mut self, name: &[u8; NAME_LENGTH], customer: u16) -> Result<()> {
        Ok(self.set([NAMES, &name_entry(name, customer)].concat(), &[0_u8; 0][..])?)
    }
}
