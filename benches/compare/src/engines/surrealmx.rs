//! surrealmx, with no persistence and its `with_high_performance` preset.
//!
//! - Read-write transactions use serializable snapshot isolation, and retry after a conflict.
//! - Reads borrow the value through `with_value` and `scan_with`, with no copy or reference count.
//! - A lone read, a scan and a lone insert use the direct methods on `Database`, which skip the
//!   set-up of a transaction and are each still atomic. Several reads share a read-only
//!   transaction.
//!
//! [On disk](Surrealmx::open), a commit appends to the log before it returns. With
//! `FsyncMode::EveryAppend` it also syncs, and concurrent commits share one sync. No snapshot is
//! taken unless asked for, so the log is never trimmed on the clock. Snapshots are not compressed.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use surrealmx::{AolMode, Database, DatabaseOptions, Error, FsyncMode, PersistenceOptions};
use tempfile::TempDir;

use super::{Body, Engine, Transaction};
use crate::key::Key;
use crate::value::Value;

/// Sorts after every key, for scans, which need an upper bound.
const END: &[u8] = &[0xff; 9];

/// A shared surrealmx database.
#[derive(Clone)]
pub struct Surrealmx {
    database: Arc<Database>,
    _directory: Option<Arc<TempDir>>,
}

impl Surrealmx {
    /// Opens or creates a database with a log in `directory`.
    pub fn open(sync: FsyncMode, directory: Arc<TempDir>) -> Result<Self> {
        let persistence = PersistenceOptions::new(directory.path())
            .with_aol_mode(AolMode::SynchronousOnCommit)
            .with_fsync_mode(sync);
        let options = DatabaseOptions::new().with_high_performance();
        let database = Arc::new(Database::new_with_persistence(options, persistence)?);
        Ok(Self { database, _directory: Some(directory) })
    }

    /// Writes a snapshot, and drops the log behind it.
    pub fn checkpoint(&self) -> Result<()> {
        Ok(self.database.persistence().context("the database has no files")?.snapshot()?)
    }
}

impl<K: Key> Engine<K> for Surrealmx {
    fn create(_ram_disk: &Path) -> Result<Self> {
        let options = DatabaseOptions::new().with_high_performance();
        Ok(Self { database: Arc::new(Database::new_with_options(options)), _directory: None })
    }

    fn connect(&self) -> Result<Self> {
        Ok(self.clone())
    }

    fn read(&mut self, keys: &[K], mut visit: impl FnMut(&K, &[u8])) -> Result<()> {
        if let [key] = keys {
            self.database.with_value(key.as_bytes(), |value| visit(key, value))?;
            return Ok(());
        }
        let transaction = self.database.transaction(false);
        for key in keys {
            transaction.with_value(key.as_bytes(), |value| visit(key, value))?;
        }
        Ok(())
    }

    fn scan(
        &mut self,
        start: &K,
        limit: usize,
        mut visit: impl FnMut(Option<u64>, &[u8]),
    ) -> Result<()> {
        self.database.scan_with(start.as_bytes()..END, None, Some(limit), |key, value| {
            visit(K::decode(key), value);
            true
        })?;
        Ok(())
    }

    fn write(&mut self, body: &impl Body<K>) -> Result<bool> {
        loop {
            let mut writer =
                Writer(self.database.transaction(true).with_serializable_snapshot_isolation());
            let verdict = body.run(&mut writer)?;
            match writer.0.commit() {
                Ok(()) => return Ok(verdict),
                Err(Error::KeyReadConflict | Error::KeyWriteConflict) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn insert(&mut self, key: &K, value: &Value) -> Result<()> {
        Ok(self.database.set(key.as_bytes(), value)?)
    }
}

struct Writer(surrealmx::Transaction);

impl<K: Key> Transaction<K> for Writer {
    type Error = Error;

    fn get<T>(
        &mut self,
        key: &K,
        inspect: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        Ok(self.0.with_value(key.as_bytes(), inspect)?.flatten())
    }

    fn insert(&mut self, key: &K, value: &Value) -> Result<(), Error> {
        self.0.set(key.as_bytes(), value)
    }
}
