//! redb, on its in-memory backend. It has one writer at a time, so it is serializable.
//!
//! - Commits use `Durability::None`, and the cache is larger than the data.
//! - Short keys are `u64`, and text keys and values are fixed-width arrays, so pages store no
//!   lengths.
//! - Reads borrow the value from the page, and an update finds its row once, through `get_mut`.
//!
//! [Synced](Redb::synced), it is in a file, and commits use `Durability::Immediate`. Two-phase
//! commit and quick repair stay off, so a commit syncs once.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use redb::backends::InMemoryBackend;
use redb::{Database, Durability, ReadableDatabase, ReadableTable, StorageError, TableDefinition};
use tempfile::TempDir;

use super::{Body, Engine, Transaction, scratch_directory};
use crate::key::{Key, ShortKey, TextKey};
use crate::value::Value;

const CACHE_SIZE: usize = 8 << 30;

type View<'a, K> = <<K as RedbKey>::Stored as redb::Value>::SelfType<'a>;

/// How redb stores a kind of key.
pub trait RedbKey: Key {
    /// The table's key type.
    type Stored: redb::Key + 'static;

    /// The table.
    const TABLE: TableDefinition<'static, Self::Stored, &'static Value> =
        TableDefinition::new("records");

    /// The key to store.
    fn stored(&self) -> View<'_, Self>;

    /// The number that a stored key spells.
    fn restore(stored: View<'_, Self>) -> Option<u64>;
}

impl RedbKey for ShortKey {
    type Stored = u64;

    fn stored(&self) -> u64 {
        self.number()
    }

    fn restore(stored: u64) -> Option<u64> {
        Some(stored)
    }
}

impl RedbKey for TextKey {
    type Stored = &'static [u8; 40];

    fn stored(&self) -> &[u8; 40] {
        self.as_array()
    }

    fn restore(stored: &[u8; 40]) -> Option<u64> {
        Self::decode(stored)
    }
}

/// A shared redb database.
#[derive(Clone)]
pub struct Redb {
    database: Arc<Database>,
    durability: Durability,
    _directory: Option<Arc<TempDir>>,
}

impl Redb {
    /// Creates a database under `parent` that syncs every commit. The first write makes its table.
    pub fn synced(parent: &Path) -> Result<Self> {
        let directory = Arc::new(scratch_directory(parent)?);
        let path = directory.path().join("records.redb");
        let database = Arc::new(Database::builder().set_cache_size(CACHE_SIZE).create(path)?);
        Ok(Self { database, durability: Durability::Immediate, _directory: Some(directory) })
    }
}

impl<K: RedbKey> Engine<K> for Redb {
    fn create(_ram_disk: &Path) -> Result<Self> {
        let database = Database::builder()
            .set_cache_size(CACHE_SIZE)
            .create_with_backend(InMemoryBackend::new())?;
        let transaction = database.begin_write()?;
        transaction.open_table(K::TABLE)?;
        transaction.commit()?;
        Ok(Self { database: Arc::new(database), durability: Durability::None, _directory: None })
    }

    fn connect(&self) -> Result<Self> {
        Ok(self.clone())
    }

    fn read(&mut self, keys: &[K], mut visit: impl FnMut(&K, &[u8])) -> Result<()> {
        let table = self.database.begin_read()?.open_table(K::TABLE)?;
        for key in keys {
            if let Some(value) = table.get(key.stored())? {
                visit(key, value.value());
            }
        }
        Ok(())
    }

    fn scan(
        &mut self,
        start: &K,
        limit: usize,
        mut visit: impl FnMut(Option<u64>, &[u8]),
    ) -> Result<()> {
        let table = self.database.begin_read()?.open_table(K::TABLE)?;
        for row in table.range(start.stored()..)?.take(limit) {
            let (key, value) = row?;
            visit(K::restore(key.value()), value.value());
        }
        Ok(())
    }

    fn write(&mut self, body: &impl Body<K>) -> Result<bool> {
        let mut transaction = self.database.begin_write()?;
        transaction.set_durability(self.durability)?;
        let verdict = body.run(&mut Writer::<K>(transaction.open_table(K::TABLE)?))?;
        transaction.commit()?;
        Ok(verdict)
    }

    /// A durable commit empties redb's write buffer and its lists of pages that are not yet
    /// durable, which would otherwise slow later transactions down.
    fn settle(&mut self) -> Result<()> {
        Ok(self.database.begin_write()?.commit()?)
    }
}

struct Writer<'a, K: RedbKey>(redb::Table<'a, K::Stored, &'static Value>);

impl<K: RedbKey> Transaction<K> for Writer<'_, K> {
    type Error = StorageError;

    fn get<T>(
        &mut self,
        key: &K,
        inspect: impl FnOnce(&[u8]) -> Option<T>,
    ) -> redb::Result<Option<T>> {
        Ok(self.0.get(key.stored())?.and_then(|value| inspect(value.value())))
    }

    fn insert(&mut self, key: &K, value: &Value) -> redb::Result<()> {
        self.0.insert(key.stored(), value).map(drop)
    }

    fn update(
        &mut self,
        key: &K,
        change: impl FnOnce(&[u8]) -> Option<Value>,
    ) -> redb::Result<bool> {
        let Some(mut stored) = self.0.get_mut(key.stored())? else {
            return Ok(false);
        };
        match change(stored.value()) {
            Some(value) => stored.insert(&value).map(|()| true),
            None => Ok(false),
        }
    }
}
