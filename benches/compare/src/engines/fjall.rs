//! fjall, in a directory on a RAM disk.
//!
//! It has two serializable modes, one writer at a time and optimistic. Both run, and each cell
//! shows the faster. In both:
//!
//! - The journal is persisted manually, that is never, and nothing is compressed.
//! - The block cache is larger than the data, and index and filter blocks are pinned.
//! - Data blocks have a hash index, and the last level has no filter, as reads are expected to hit.
//! - Read-only work uses a snapshot.
//! - After loading, the tree is compacted into one run and read into the cache. Flushes and
//!   compactions that outlast a measurement finish off the clock.
//!
//! Synced, each transaction has the durability `PersistMode::SyncData`, the cheaper of the two that
//! survive a power cut.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use fjall::config::{CompressionPolicy, HashRatioPolicy, PartitioningPolicy, PinningPolicy};
use fjall::{
    CompressionType, KeyspaceCreateOptions, OptimisticTxDatabase, OptimisticTxKeyspace,
    OptimisticWriteTx, PersistMode, Readable, SingleWriterTxDatabase, SingleWriterTxKeyspace,
    SingleWriterWriteTx,
};
use tempfile::TempDir;

use super::{Body, Engine, Transaction, scratch_directory};
use crate::key::{Key, ShortKey};
use crate::value::Value;

const CACHE_SIZE: u64 = 4 << 30;

/// A handle on a fjall database of type `D`, with one keyspace of type `S`.
#[derive(Clone)]
pub struct Fjall<D, S> {
    database: D,
    keyspace: S,
    durability: Option<PersistMode>,
    _directory: Arc<TempDir>,
}

/// fjall with one writer at a time.
pub type FjallSingleWriter = Fjall<SingleWriterTxDatabase, SingleWriterTxKeyspace>;

/// fjall with concurrent writers, validated at commit.
pub type FjallOptimistic = Fjall<OptimisticTxDatabase, OptimisticTxKeyspace>;

struct Writer<'a, T, S> {
    transaction: T,
    keyspace: &'a S,
}

impl FjallSingleWriter {
    fn commit<K: Key>(&self, body: &impl Body<K>) -> Result<bool> {
        let transaction = self.database.write_tx().durability(self.durability);
        let mut writer = Writer { transaction, keyspace: &self.keyspace };
        let verdict = body.run(&mut writer)?;
        writer.transaction.commit()?;
        Ok(verdict)
    }
}

impl FjallOptimistic {
    fn commit<K: Key>(&self, body: &impl Body<K>) -> Result<bool> {
        loop {
            let transaction = self.database.write_tx()?.durability(self.durability);
            let mut writer = Writer { transaction, keyspace: &self.keyspace };
            let verdict = body.run(&mut writer)?;
            if writer.transaction.commit()?.is_ok() {
                return Ok(verdict);
            }
        }
    }
}

/// The two modes have methods of the same names, but no trait in common.
macro_rules! adapt {
    ($database:ty, $keyspace:ty, $transaction:ty) => {
        impl Fjall<$database, $keyspace> {
            /// Creates a database under `parent` that syncs every commit.
            pub fn synced(parent: &Path) -> Result<Self> {
                let unsynced = <Self as Engine<ShortKey>>::create(parent)?;
                Ok(Self { durability: Some(PersistMode::SyncData), ..unsynced })
            }
        }

        impl<K: Key> Engine<K> for Fjall<$database, $keyspace> {
            fn create(ram_disk: &Path) -> Result<Self> {
                let directory = scratch_directory(ram_disk)?;
                let database = <$database>::builder(&directory)
                    .cache_size(CACHE_SIZE)
                    .manual_journal_persist(true)
                    .journal_compression(CompressionType::None)
                    .open()?;
                let keyspace = database.keyspace("records", keyspace_options)?;
                Ok(Self { database, keyspace, durability: None, _directory: Arc::new(directory) })
            }

            fn connect(&self) -> Result<Self> {
                Ok(self.clone())
            }

            fn read(&mut self, keys: &[K], mut visit: impl FnMut(&K, &[u8])) -> Result<()> {
                let snapshot = self.database.read_tx();
                for key in keys {
                    if let Some(value) = snapshot.get(&self.keyspace, key.as_bytes())? {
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
                let snapshot = self.database.read_tx();
                for row in snapshot.range(&self.keyspace, start.as_bytes()..).take(limit) {
                    let (key, value) = row.into_inner()?;
                    visit(K::decode(&key), &value);
                }
                Ok(())
            }

            fn write(&mut self, body: &impl Body<K>) -> Result<bool> {
                self.commit(body)
            }

            fn finish_loading(&mut self) -> Result<()> {
                let keyspace = self.keyspace.inner();
                keyspace.rotate_memtable_and_wait()?;
                keyspace.major_compact()?;
                // Counting the rows brings every block into the cache.
                keyspace.len()?;
                Ok(())
            }

            fn settle(&mut self) -> Result<()> {
                while self.keyspace.inner().sealed_memtable_count() > 0
                    || self.database.inner().active_compactions() > 0
                {
                    thread::sleep(Duration::from_millis(5));
                }
                Ok(())
            }
        }

        impl<K: Key> Transaction<K> for Writer<'_, $transaction, $keyspace> {
            type Error = fjall::Error;

            fn get<T>(
                &mut self,
                key: &K,
                inspect: impl FnOnce(&[u8]) -> Option<T>,
            ) -> fjall::Result<Option<T>> {
                let value = self.transaction.get(self.keyspace, key.as_bytes())?;
                Ok(value.and_then(|value| inspect(&value)))
            }

            fn insert(&mut self, key: &K, value: &Value) -> fjall::Result<()> {
                self.transaction.insert(self.keyspace, key.as_bytes(), &value[..]);
                Ok(())
            }
        }
    };
}

adapt!(SingleWriterTxDatabase, SingleWriterTxKeyspace, SingleWriterWriteTx<'_>);
adapt!(OptimisticTxDatabase, OptimisticTxKeyspace, OptimisticWriteTx);

fn keyspace_options() -> KeyspaceCreateOptions {
    KeyspaceCreateOptions::default()
        .manual_journal_persist(true)
        .data_block_compression_policy(CompressionPolicy::disabled())
        .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
        .index_block_partitioning_policy(PartitioningPolicy::all(false))
        .filter_block_partitioning_policy(PartitioningPolicy::all(false))
        .index_block_pinning_policy(PinningPolicy::all(true))
        .filter_block_pinning_policy(PinningPolicy::all(true))
        .expect_point_read_hits(true)
}
