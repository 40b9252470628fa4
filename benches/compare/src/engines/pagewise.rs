//! pagewise, through its public API and with its default options.
//!
//! Short keys go in a `Table<Vec<u8>, Vec<u8>>`, not an integer table, and text keys in a
//! `Table<String, Vec<u8>>`. Read-only work uses a snapshot and plain `get`, never `get_many`.
//! Writes go through `Database::write`, which retries by itself.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use pagewise::{Database, Options, Table};
use tempfile::TempDir;

use super::{Body, Engine, Transaction};
use crate::key::{Key, ShortKey, TextKey};
use crate::value::Value;

/// A database with one table of type `T`.
#[derive(Clone)]
pub struct Pagewise<T> {
    database: Database,
    table: T,
    _directory: Option<Arc<TempDir>>,
}

impl Pagewise<ByteTable> {
    /// Opens or creates a durable database in `directory`.
    pub fn open(options: &Options, directory: Arc<TempDir>) -> Result<Self> {
        let database = options.open(directory.path())?;
        let table = database.table("records")?;
        Ok(Self { database, table, _directory: Some(directory) })
    }

    /// The database itself.
    pub fn database(&self) -> &Database {
        &self.database
    }
}

/// The table for [`ShortKey`].
pub type ByteTable = Table<Vec<u8>, Vec<u8>>;

/// The table for [`TextKey`].
pub type StringTable = Table<String, Vec<u8>>;

struct Writer<'a, T> {
    transaction: &'a pagewise::Transaction,
    table: &'a T,
}

/// Adapts the table type `$table` to keys `$key`, whose method `$view` gives what the table takes.
macro_rules! adapt {
    ($key:ty, $table:ty, $view:ident) => {
        impl Engine<$key> for Pagewise<$table> {
            fn create(_ram_disk: &Path) -> Result<Self> {
                let database = Database::in_memory();
                let table = database.table("records")?;
                Ok(Self { database, table, _directory: None })
            }

            fn connect(&self) -> Result<Self> {
                Ok(self.clone())
            }

            #[inline]
            fn read(&mut self, keys: &[$key], mut visit: impl FnMut(&$key, &[u8])) -> Result<()> {
                let snapshot = self.database.snapshot();
                for key in keys {
                    if let Some(value) = snapshot.get(&self.table, key.$view())? {
                        visit(key, value);
                    }
                }
                Ok(())
            }

            #[inline]
            fn scan(
                &mut self,
                start: &$key,
                limit: usize,
                mut visit: impl FnMut(Option<u64>, &[u8]),
            ) -> Result<()> {
                let snapshot = self.database.snapshot();
                for row in snapshot.range(&self.table, start.$view()..).take(limit) {
                    let (key, value) = row?;
                    visit(<$key>::decode(key.as_ref()), value);
                }
                Ok(())
            }

            #[inline]
            fn write(&mut self, body: &impl Body<$key>) -> Result<bool> {
                let table = &self.table;
                let verdict = self
                    .database
                    .write(|transaction| body.run(&mut Writer { transaction, table }))?;
                Ok(verdict)
            }

            /// Leaves a durable database with a checkpoint and an empty log.
            fn finish_loading(&mut self) -> Result<()> {
                Ok(self.database.checkpoint()?)
            }
        }

        impl Transaction<$key> for Writer<'_, $table> {
            type Error = pagewise::Error;

            #[inline]
            fn get<T>(
                &mut self,
                key: &$key,
                inspect: impl FnOnce(&[u8]) -> Option<T>,
            ) -> Result<Option<T>, Self::Error> {
                let value = self.transaction.get(self.table, key.$view())?;
                Ok(value.and_then(inspect))
            }

            #[inline]
            fn insert(&mut self, key: &$key, value: &Value) -> Result<(), Self::Error> {
                self.transaction.insert(self.table, key.$view(), &value[..])
            }
        }
    };
}

adapt!(ShortKey, ByteTable, as_bytes);
adapt!(TextKey, StringTable, as_str);
