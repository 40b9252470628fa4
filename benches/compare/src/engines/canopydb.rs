//! canopydb, with its write-ahead log synced by every commit. Only `durable` runs it.
//!
//! It has two kinds of write transaction, and both run. Exclusive ones are serializable. Concurrent
//! ones give only snapshot isolation, which comes to the same for a read-modify-write of one key,
//! and retry after a conflict. In both:
//!
//! - Keys and values have fixed lengths, so pages store no lengths.
//! - Page checksums stay off, and the default cache of 1 GB is larger than the data.
//! - A checkpoint after loading leaves the log empty.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use canopydb::{Database, DbOptions, EnvOptions, Error, Tree, TreeOptions};
use tempfile::TempDir;

use super::{Body, Engine, Transaction, scratch_directory};
use crate::key::Key;
use crate::value::{self, Value};

const TREE: &[u8] = b"records";
const NO_TREE: &str = "the tree is missing";

/// A shared canopydb database, whose write transactions are `CONCURRENT` or exclusive.
#[derive(Clone)]
pub struct Canopydb<const CONCURRENT: bool> {
    database: Arc<Database>,
    _directory: Arc<TempDir>,
}

impl<K: Key, const CONCURRENT: bool> Engine<K> for Canopydb<CONCURRENT> {
    fn create(parent: &Path) -> Result<Self> {
        let directory = scratch_directory(parent)?;
        let mut options = DbOptions::default();
        options.default_commit_sync = true;
        let database = Database::with_options(EnvOptions::new(&directory), options)?;
        let mut tree = TreeOptions::default();
        tree.fixed_key_len = K::new(0).as_bytes().len().try_into()?;
        tree.fixed_value_len = value::LENGTH.try_into()?;
        let transaction = database.begin_write()?;
        transaction.get_or_create_tree_with(TREE, tree)?;
        transaction.commit()?;
        Ok(Self { database: Arc::new(database), _directory: Arc::new(directory) })
    }

    fn connect(&self) -> Result<Self> {
        Ok(self.clone())
    }

    fn read(&mut self, keys: &[K], mut visit: impl FnMut(&K, &[u8])) -> Result<()> {
        let transaction = self.database.begin_read()?;
        let tree = transaction.get_tree(TREE)?.context(NO_TREE)?;
        for key in keys {
            if let Some(value) = tree.get(key.as_bytes())? {
                visit(key, &value);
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
        let transaction = self.database.begin_read()?;
        let tree = transaction.get_tree(TREE)?.context(NO_TREE)?;
        for row in tree.range(start.as_bytes()..)?.take(limit) {
            let (key, value) = row?;
            visit(K::decode(&key), &value);
        }
        Ok(())
    }

    fn write(&mut self, body: &impl Body<K>) -> Result<bool> {
        loop {
            let transaction = self.database.begin_write_with(CONCURRENT)?;
            let verdict = body.run(&mut Writer(transaction.get_tree(TREE)?.context(NO_TREE)?))?;
            match transaction.commit() {
                Ok(_) => return Ok(verdict),
                Err(Error::WriteConflict) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn finish_loading(&mut self) -> Result<()> {
        Ok(self.database.checkpoint()?)
    }
}

struct Writer<'a>(Tree<'a>);

impl<K: Key> Transaction<K> for Writer<'_> {
    type Error = Error;

    fn get<T>(
        &mut self,
        key: &K,
        inspect: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        Ok(self.0.get(key.as_bytes())?.and_then(|value| inspect(&value)))
    }

    fn insert(&mut self, key: &K, value: &Value) -> Result<(), Error> {
        self.0.insert(key.as_bytes(), value)
    }
}
