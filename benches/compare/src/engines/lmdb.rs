//! LMDB, through heed, in a file on a RAM disk. It has one writer at a time, so it is serializable.
//!
//! - `NO_SYNC` and `NO_META_SYNC`: a commit never syncs.
//! - `WRITE_MAP` and `NO_MEM_INIT`: pages are changed in the map, with no `write` call or zeroing.
//! - Read-only transactions keep their reader slot in thread-local storage, so they take no lock.
//! - The table is the unnamed database, which a transaction need not look up or write back.
//! - Short keys are native integers (`MDB_INTEGERKEY`), which compare faster than bytes.
//! - Values are read in place in the map.
//! - The data is loaded in one transaction. Batches would leave a long list of free pages, which
//!   every later commit would have to write out again.
//!
//! [Synced](Lmdb::synced), it runs both with and without `WRITE_MAP`, and syncs the data and then
//! the meta page. `NO_META_SYNC` would save the second, but a power cut could undo the last commit.

use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use heed::types::Bytes;
use heed::{
    CommitOrAbort, Comparator, Database, DefaultComparator, Env, EnvFlags, EnvOpenOptions,
    IntegerComparator, RwTxn,
};
use tempfile::TempDir;

use super::{Body, Engine, Transaction, scratch_directory};
use crate::key::{Key, ShortKey, TextKey};
use crate::value::Value;

/// The file is sparse, so this reserves only addresses.
const MAP_SIZE: usize = 64 << 30;

/// How LMDB stores a kind of key.
pub trait LmdbKey: Key {
    /// The order of the stored keys.
    type Order: Comparator + Send + 'static;

    /// The bytes to store.
    fn stored(&self) -> impl AsRef<[u8]>;

    /// The number that stored bytes spell.
    fn restore(bytes: &[u8]) -> Option<u64>;
}

impl LmdbKey for ShortKey {
    type Order = IntegerComparator;

    fn stored(&self) -> impl AsRef<[u8]> {
        self.number().to_ne_bytes()
    }

    fn restore(bytes: &[u8]) -> Option<u64> {
        bytes.try_into().ok().map(u64::from_ne_bytes)
    }
}

impl LmdbKey for TextKey {
    type Order = DefaultComparator;

    fn stored(&self) -> impl AsRef<[u8]> {
        self.as_bytes()
    }

    fn restore(bytes: &[u8]) -> Option<u64> {
        Self::decode(bytes)
    }
}

type Table<K> = Database<'static, Bytes, Bytes, <K as LmdbKey>::Order>;

/// A handle on an LMDB environment.
#[derive(Clone)]
pub struct Lmdb<K: LmdbKey> {
    environment: Env,
    table: Table<K>,
    _directory: Arc<TempDir>,
}

impl<K: LmdbKey> Lmdb<K> {
    /// Creates a database under `parent` that syncs every commit, with or without `WRITE_MAP`.
    pub fn synced(parent: &Path, write_map: bool) -> Result<Self> {
        let map = if write_map { EnvFlags::WRITE_MAP } else { EnvFlags::empty() };
        Self::with_flags(parent, map | EnvFlags::NO_MEM_INIT)
    }

    fn with_flags(parent: &Path, flags: EnvFlags) -> Result<Self> {
        let (environment, directory) = create_environment(parent, flags, 0)?;
        let table = environment
            .create_databases_and_commit(environment.write_txn()?, |opener, transaction| {
                let options = opener.database_options().types::<Bytes, Bytes>();
                let table = options.key_comparator::<K::Order>().create(transaction);
                table.map(CommitOrAbort::<_, ()>::Commit)
            })?
            .unwrap_commit();
        Ok(Self { environment, table, _directory: Arc::new(directory) })
    }
}

/// The flags of an environment that never waits for a disk.
pub const UNSYNCED: EnvFlags = EnvFlags::NO_SYNC
    .union(EnvFlags::NO_META_SYNC)
    .union(EnvFlags::WRITE_MAP)
    .union(EnvFlags::NO_MEM_INIT);

/// Creates an environment in a new directory under `parent`, with room for `named_tables`.
#[expect(unsafe_code, reason = "heed cannot map a file without it")]
pub fn create_environment(
    parent: &Path,
    flags: EnvFlags,
    named_tables: u32,
) -> Result<(Env, TempDir)> {
    let directory = scratch_directory(parent)?;
    let mut options = EnvOpenOptions::new().read_txn_with_tls();
    options.map_size(MAP_SIZE).max_dbs(named_tables);
    // SAFETY: the directory is new and ours alone, so nothing else changes the mapped file. The
    // flags in use give up only durability, and the file is never opened again.
    let environment = unsafe { options.flags(flags).open(&directory)? };
    Ok((environment, directory))
}

impl<K: LmdbKey> Engine<K> for Lmdb<K> {
    const LOAD_BATCH: usize = usize::MAX;

    fn create(ram_disk: &Path) -> Result<Self> {
        Self::with_flags(ram_disk, UNSYNCED)
    }

    fn connect(&self) -> Result<Self> {
        Ok(self.clone())
    }

    fn read(&mut self, keys: &[K], mut visit: impl FnMut(&K, &[u8])) -> Result<()> {
        let transaction = self.environment.read_txn()?;
        for key in keys {
            if let Some(value) = self.table.get(&transaction, key.stored().as_ref())? {
                visit(key, value);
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
        let transaction = self.environment.read_txn()?;
        let start = start.stored();
        let bounds = (Bound::Included(start.as_ref()), Bound::Unbounded);
        for row in self.table.range(&transaction, &bounds)?.take(limit) {
            let (key, value) = row?;
            visit(K::restore(key), value);
        }
        Ok(())
    }

    fn write(&mut self, body: &impl Body<K>) -> Result<bool> {
        let mut writer =
            Writer::<K> { transaction: self.environment.write_txn()?, table: &self.table };
        let verdict = body.run(&mut writer)?;
        writer.transaction.commit()?;
        Ok(verdict)
    }
}

struct Writer<'a, K: LmdbKey> {
    transaction: RwTxn<'a>,
    table: &'a Table<K>,
}

impl<K: LmdbKey> Transaction<K> for Writer<'_, K> {
    type Error = heed::Error;

    fn get<T>(
        &mut self,
        key: &K,
        inspect: impl FnOnce(&[u8]) -> Option<T>,
    ) -> heed::Result<Option<T>> {
        let value = self.table.get(&self.transaction, key.stored().as_ref())?;
        Ok(value.and_then(inspect))
    }

    fn insert(&mut self, key: &K, value: &Value) -> heed::Result<()> {
        self.table.put(&mut self.transaction, key.stored().as_ref(), value)
    }
}
