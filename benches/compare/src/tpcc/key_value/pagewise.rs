//! pagewise in memory, with its default options.
//!
//! Each table is a `Table<u64, Vec<u8>>`, and customers have a secondary index by name. Read-only
//! work uses a snapshot and keys that are known together are read with `get_many`.
//! Writes go through `Database::try_write`, which retries.

use std::ops::Range;

use anyhow::Result;
use pagewise::{Database, Index, IndexKeys, Readable, Snapshot, Table, Transaction};

use super::{Reader, Store, Writer};
use crate::tpcc::keys::{self, NAME_LENGTH};
use crate::tpcc::rows::{Customer, Row, TABLES};

type Name = [u8; NAME_LENGTH];

/// The database, its tables and its index.
pub struct Pagewise {
    database: Database,
    tables: Vec<Table<u64, Vec<u8>>>,
    by_name: Index<u64, Vec<u8>, Name>,
}

impl Pagewise {
    /// Creates an empty database.
    pub fn new() -> Result<Self> {
        let database = Database::in_memory();
        let tables: Vec<Table<u64, Vec<u8>>> =
            TABLES.iter().map(|name| database.table(name)).collect::<Result<_, _>>()?;
        let name = |key: u64, value: &[u8], names: &mut IndexKeys<Name>| {
            if let Ok(customer) = Customer::view(value) {
                names.add(keys::name(key, customer));
            }
        };
        let by_name = database.index(&tables[Customer::TABLE], "by_name", name)?;
        Ok(Self { database, tables, by_name })
    }
}

/// A snapshot or a transaction.
pub struct Access<'a, X> {
    store: &'a Pagewise,
    transaction: &'a X,
}

impl Store for Pagewise {
    type Reader<'a> = Access<'a, Snapshot>;
    type Writer<'a> = Access<'a, Transaction>;

    fn read<T>(&self, work: impl FnOnce(&Self::Reader<'_>) -> Result<T>) -> Result<T> {
        work(&Access { store: self, transaction: &self.database.snapshot() })
    }

    fn write<T>(
        &self,
        aborts: &mut u64,
        mut work: impl FnMut(&mut Self::Writer<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut again = false;
        self.database.try_write(|transaction| {
            *aborts += u64::from(std::mem::replace(&mut again, true));
            work(&mut Access { store: self, transaction })
        })
    }
}

impl<X: Readable> Reader for Access<'_, X> {
    #[inline]
    fn find<R: Row, T>(&self, key: u64, inspect: impl FnOnce(&R) -> T) -> Result<Option<T>> {
        let value = self.transaction.get(&self.store.tables[R::TABLE], key)?;
        value.map(|value| R::view(value).map(inspect)).transpose()
    }

    #[inline]
    fn find_each<R: Row>(
        &self,
        keys: impl Iterator<Item = u64>,
        mut inspect: impl FnMut(Option<&R>),
    ) -> Result<()> {
        for value in self.transaction.get_many(&self.store.tables[R::TABLE], keys)? {
            inspect(value.map(R::view).transpose()?);
        }
        Ok(())
    }

    #[inline]
    fn scan<R: Row>(
        &self,
        range: Range<u64>,
        limit: usize,
        mut visit: impl FnMut(u64, &R),
    ) -> Result<()> {
        for row in self.transaction.range(&self.store.tables[R::TABLE], range).take(limit) {
            let (key, value) = row?;
            visit(key, R::view(value)?);
        }
        Ok(())
    }

    fn customers_named(&self, prefix: &[u8]) -> Result<Vec<u16>> {
        let rows = self.transaction.index_prefix(&self.store.by_name, prefix);
        rows.map(|row| Ok(keys::customer_of(row?.0))).collect()
    }
}

impl Writer for Access<'_, Transaction> {
    #[inline]
    fn put<R: Row>(&mut self, key: u64, row: &R) -> Result<()> {
        Ok(self.transaction.insert(&self.store.tables[R::TABLE], key, row.as_bytes())?)
    }

    #[inline]
    fn remove<R: Row>(&mut self, key: u64) -> Result<()> {
        Ok(self.transaction.remove(&self.store.tables[R::TABLE], key)?)
    }

    fn index_customer(&mut self, _name: &Name, _customer: u16) -> Result<()> {
        Ok(())
    }
}
