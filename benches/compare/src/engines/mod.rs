//! One interface over all the engines, and an adapter for each.
//!
//! Everything here is generic, so a workload is compiled once for each engine and pays for no
//! dynamic call, copy or allocation that the engine does not ask for. Each adapter's page says
//! how its engine is configured. All are serializable and use the system allocator. None waits for
//! a disk when made by [`Engine::create`]; each has a constructor of its own for that.

pub mod btree;
pub mod canopydb;
pub mod fjall;
pub mod lmdb;
pub mod pagewise;
pub mod redb;
pub mod sqlite;
pub mod surrealmx;

use std::path::Path;

use anyhow::{Context, Result};
use clap::ValueEnum;
use tempfile::TempDir;

use crate::key::Key;
use crate::value::Value;

/// The engines, in the order of the report's columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum EngineName {
    Pagewise,
    Surrealmx,
    Lmdb,
    Redb,
    Fjall,
    Sqlite,
    Btree,
}

impl EngineName {
    /// The name shown in reports.
    pub fn label(self) -> &'static str {
        match self {
            Self::Pagewise => "pagewise",
            Self::Surrealmx => "surrealmx",
            Self::Lmdb => "LMDB",
            Self::Redb => "redb",
            Self::Fjall => "fjall",
            Self::Sqlite => "SQLite",
            Self::Btree => "locked map",
        }
    }

    /// Whether this is another transactional engine. The locked map is only a baseline.
    pub fn is_peer(self) -> bool {
        !matches!(self, Self::Pagewise | Self::Btree)
    }
}

/// One thread's handle on a database of one table, with keys of type `K`.
pub trait Engine<K: Key>: Send + Sized + 'static {
    /// How many records to load in one transaction.
    const LOAD_BATCH: usize = 1_000;

    /// Creates an empty database. Any files go under `ram_disk`, and go with the last handle.
    fn create(ram_disk: &Path) -> Result<Self>;

    /// A handle on the same database for another thread.
    fn connect(&self) -> Result<Self>;

    /// Looks `keys` up one after another in a read-only transaction, and visits those it finds.
    fn read(&mut self, keys: &[K], visit: impl FnMut(&K, &[u8])) -> Result<()>;

    /// Visits up to `limit` rows from `start` on, in a read-only transaction. A row comes with
    /// its key's number, or `None` if the stored key is malformed.
    fn scan(
        &mut self,
        start: &K,
        limit: usize,
        visit: impl FnMut(Option<u64>, &[u8]),
    ) -> Result<()>;

    /// Runs `body` in a transaction, again after each conflict, and returns the verdict of the
    /// run that committed.
    fn write(&mut self, body: &impl Body<K>) -> Result<bool>;

    /// Stores one new record in a transaction of its own.
    #[inline]
    fn insert(&mut self, key: &K, value: &Value) -> Result<()> {
        self.write(&Insert(key, value)).map(drop)
    }

    /// Brings a database that was just loaded into its fastest shape, off the clock.
    fn finish_loading(&mut self) -> Result<()> {
        self.settle()
    }

    /// Waits for background work, which would otherwise take a core from the next engine.
    fn settle(&mut self) -> Result<()> {
        Ok(())
    }
}

/// An open read-write transaction.
pub trait Transaction<K> {
    /// The engine's own error, so that its retry loop can recognize a conflict.
    type Error;

    /// Shows the value of `key` to `inspect`. `None` if it is missing or `inspect` refuses it.
    fn get<T>(
        &mut self,
        key: &K,
        inspect: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<Option<T>, Self::Error>;

    /// Stores a new record.
    fn insert(&mut self, key: &K, value: &Value) -> Result<(), Self::Error>;

    /// Replaces the value of `key` with what `change` makes of it, and says whether it did.
    ///
    /// An engine whose `insert` does not overwrite, or that has a faster way, overrides this.
    #[inline]
    fn update(
        &mut self,
        key: &K,
        change: impl FnOnce(&[u8]) -> Option<Value>,
    ) -> Result<bool, Self::Error> {
        match self.get(key, change)? {
            Some(value) => self.insert(key, &value).map(|()| true),
            None => Ok(false),
        }
    }
}

/// The work of a read-write transaction. It is a trait because a closure cannot be generic.
pub trait Body<K> {
    /// Does the work, and says whether every read found the right record.
    fn run<T: Transaction<K>>(&self, transaction: &mut T) -> Result<bool, T::Error>;
}

struct Insert<'a, K>(&'a K, &'a Value);

impl<K> Body<K> for Insert<'_, K> {
    #[inline]
    fn run<T: Transaction<K>>(&self, transaction: &mut T) -> Result<bool, T::Error> {
        transaction.insert(self.0, self.1).map(|()| true)
    }
}

/// A new directory under `parent` that is removed when dropped.
pub fn scratch_directory(parent: &Path) -> Result<TempDir> {
    TempDir::with_prefix_in("pagewise-compare-", parent).with_context(|| {
        let path = parent.display();
        format!("cannot create a directory in {path}; see --help for how to name another")
    })
}
