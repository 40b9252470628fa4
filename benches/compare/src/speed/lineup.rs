//! Which adapters stand for each engine.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};

use super::contender::{Contender, Loaded};
use super::workload::Dataset;
use crate::engines::btree::LockedMap;
use crate::engines::fjall::{FjallOptimistic, FjallSingleWriter};
use crate::engines::lmdb::{Lmdb, LmdbKey};
use crate::engines::pagewise::{ByteTable, Pagewise, StringTable};
use crate::engines::redb::{Redb, RedbKey};
use crate::engines::sqlite::{SqliteMemory, SqliteWal};
use crate::engines::surrealmx::Surrealmx;
use crate::engines::{Engine, EngineName};
use crate::key::{Key, ShortKey, TextKey};

/// One configuration of an engine, loaded and ready.
pub struct Entry {
    /// The engine.
    pub engine: EngineName,
    /// The engine and its configuration, for messages.
    pub name: String,
    /// Its database.
    pub contender: Box<dyn Contender>,
}

/// Loads `rows` rows of `dataset` into every configuration of the `engines`.
pub fn load(
    engines: &[EngineName],
    dataset: Dataset,
    rows: u64,
    ram_disk: &Path,
) -> Result<Vec<Entry>> {
    let mut lineup = Lineup { dataset, rows, ram_disk, entries: Vec::new() };
    for &engine in engines {
        match dataset {
            Dataset::Text => lineup.add_engine::<TextKey, Pagewise<StringTable>>(engine)?,
            _ => lineup.add_engine::<ShortKey, Pagewise<ByteTable>>(engine)?,
        }
    }
    Ok(lineup.entries)
}

struct Lineup<'a> {
    dataset: Dataset,
    rows: u64,
    ram_disk: &'a Path,
    entries: Vec<Entry>,
}

impl Lineup<'_> {
    fn add_engine<K: LmdbKey + RedbKey, Ours: Engine<K>>(
        &mut self,
        engine: EngineName,
    ) -> Result<()> {
        match engine {
            EngineName::Pagewise => self.add::<K, Ours>(engine, ""),
            EngineName::Surrealmx => self.add::<K, Surrealmx>(engine, ""),
            EngineName::Lmdb => self.add::<K, Lmdb<K>>(engine, ""),
            EngineName::Redb => self.add::<K, Redb>(engine, ""),
            EngineName::Fjall => {
                self.add::<K, FjallSingleWriter>(engine, " (single writer)")?;
                self.add::<K, FjallOptimistic>(engine, " (optimistic)")
            }
            EngineName::Sqlite => {
                self.add::<K, SqliteMemory>(engine, " (memory)")?;
                self.add::<K, SqliteWal>(engine, " (WAL)")
            }
            EngineName::Btree => self.add::<K, LockedMap>(engine, ""),
        }
    }

    fn add<K: Key, E: Engine<K>>(&mut self, engine: EngineName, suffix: &str) -> Result<()> {
        let name = format!("{}{suffix}", engine.label());
        let began = Instant::now();
        let loaded = Loaded::<K, E>::new(self.dataset, self.rows, self.ram_disk)
            .with_context(|| format!("{name} failed to load"))?;
        eprintln!("  {name}: {:.1} s", began.elapsed().as_secs_f64());
        self.entries.push(Entry { engine, name, contender: Box::new(loaded) });
        Ok(())
    }
}
