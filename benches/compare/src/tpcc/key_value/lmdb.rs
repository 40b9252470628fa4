//! LMDB, in a file on a RAM disk, with the flags of [the other adapter](crate::engines::lmdb).
//!
//! Each table is a named database with native integer keys, and rows are read in place in the map.
//! Writers take turns, so none aborts. Read-only transactions run beside them and take no lock.

use std::ops::{Bound, Range};
use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{
    CommitOrAbort, Comparator, Database, DefaultComparator, Env, IntegerComparator, RoTxn, RwTxn,
    WithTls,
};
use tempfile::TempDir;

use super::{Reader, Store, Writer, name_entry, named_customer};
use crate::engines::lmdb::{UNSYNCED, create_environment};
use crate::tpcc::keys::NAME_LENGTH;
use crate::tpcc::rows::{Row, TABLES};

type Table<Order> = Database<'static, Bytes, Bytes, Order>;

/// The environment and its tables.
pub struct Lmdb {
    environment: Env,
    tables: Vec<Table<IntegerComparator>>,
    names: Table<DefaultComparator>,
    _directory: TempDir,
}

impl Lmdb {
    /// Creates an empty database under `ram_disk`.
    pub fn new(ram_disk: &Path) -> Result<Self> {
        let (environment, directory) =
            create_environment(ram_disk, UNSYNCED, TABLES.len() as u32 + 1)?;
        let tables = TABLES.iter().map(|name| create(&environment, name)).collect::<Result<_>>()?;
        let names = create(&environment, "Names")?;
        Ok(Self { environment, tables, names, _directory: directory })
    }
}

fn create<Order: Comparator + 'static>(environment: &Env, name: &str) -> Result<Table<Order>> {
    let created = environment.create_databases_and_commit(
        environment.write_txn()?,
        |opener, transaction| {
            let mut options =
                opener.database_options().types::<Bytes, Bytes>().key_comparator::<Order>();
            options.name(name).create(transaction).map(CommitOrAbort::<_, ()>::Commit)
        },
    )?;
    Ok(created.unwrap_commit())
}

/// A transaction of either kind.
pub struct Access<'a, X> {
    store: &'a Lmdb,
    transaction: X,
}

impl Store for Lmdb {
    type Reader<'a> = Access<'a, RoTxn<'a, WithTls>>;
    type Writer<'a> = Access<'a, RwTxn<'a>>;

    fn read<T>(&self, work: impl FnOnce(&Self::Reader<'_>) -> Result<T>) -> Result<T> {
        work(&Access { store: self, transaction: self.environment.read_txn()? })
    }

    fn write<T>(
        &self,
        _aborts: &mut u64,
        mut work: impl FnMut(&mut Self::Writer<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut access = Access { store: self, transaction: self.environment.write_txn()? };
        let output = work(&mut access)?;
        access.transaction.commit()?;
        Ok(output)
    }
}

/// Either kind of transaction, as heed's reading methods take it.
pub trait Reading {
    /// Itself, for reading.
    fn reading(&self) -> &RoTxn<'_>;
}

impl Reading for RoTxn<'_, WithTls> {
    fn reading(&self) -> &RoTxn<'_> {
        self
    }
}

impl Reading for RwTxn<'_> {
    fn reading(&self) -> &RoTxn<'_> {
        self
    }
}

impl<X: Reading> Reader for Access<'_, X> {
    #[inline]
    fn find<R: Row, T>(&self, key: u64, inspect: impl FnOnce(&R) -> T) -> Result<Option<T>> {
        let value =
            self.store.tables[R::TABLE].get(self.transaction.reading(), &key.to_ne_bytes())?;
        value.map(|value| R::view(value).map(inspect)).transpose()
    }

    #[inline]
    fn scan<R: Row>(
        &self,
        range: Range<u64>,
        limit: usize,
        mut visit: impl FnMut(u64, &R),
    ) -> Result<()> {
        // heed would copy an upper bound to the heap.
        let start = range.start.to_ne_bytes();
        let bounds = (Bound::Included(&start[..]), Bound::Unbounded);
        for row in
            self.store.tables[R::TABLE].range(self.transaction.reading(), &bounds)?.take(limit)
        {
            let (key, value) = row?;
            let key = u64::from_ne_bytes(key.try_into()?);
            if key >= range.end {
                break;
            }
            visit(key, R::view(value)?);
        }
        Ok(())
    }

    fn customers_named(&self, prefix: &[u8]) -> Result<Vec<u16>> {
        let entries = self.store.names.prefix_iter(self.transaction.reading(), prefix)?;
        entries.map(|entry| Ok(named_customer(entry?.0))).collect()
    }
}

impl Writer for Access<'_, RwTxn<'_>> {
    #[inline]
    fn put<R: Row>(&mut self, key: u64, row: &R) -> Result<()> {
        let table = &self.store.tables[R::TABLE];
        Ok(table.put(&mut self.transaction, &key.to_ne_bytes(), row.as_bytes())?)
    }

    #[inline]
    fn remove<R: Row>(&mut self, key: u64) -> Result<()> {
        self.store.tables[R::TABLE].delete(&mut self.transaction, &key.to_ne_bytes())?;
        Ok(())
    }

    fn index_customer(&mut self, name: &[u8; NAME_LENGTH], customer: u16) -> Result<()> {
        Ok(self.store.names.put(&mut self.transaction, &name_entry(name, customer), &[])?)
    }
}
