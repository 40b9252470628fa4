//! The tables of a database, by name.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use super::decide::{Receipt, Setback, Trace, decide};
use super::hub::Event;
use super::index::{EntryShape, IndexDefinition, IndexVersion, Indexes};
use super::index_build::drop_entries;
use super::prepared::Prepared;
use super::{Engine, MAX_KEY_BYTES};
use crate::durable::{Entry, Payload};
use crate::store::{Batch, Owner, Reader, Refusal, Store, Tree, Writing};
use crate::sync::{AtomicU32, Mutex, MutexGuard};
use crate::{Durability, Error, Result};

/// Tells apart all databases that this process ever opens.
#[derive(Clone, Copy, PartialEq, Eq)]
struct DatabaseId(u64);

/// Never reused within a database. Committers take tables in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TableId(pub(crate) u64);

/// Shows an encoded key as its type would, if it can be decoded.
type Describe = fn(&[u8]) -> Option<String>;

/// What all handles of one table share. It does not keep the table's rows alive.
pub(crate) struct TableState {
    database: DatabaseId,
    pub(crate) id: TableId,
    pub(crate) tree: Arc<Tree>,
    pub(crate) name: String,
    pub(crate) key_type: String,
    pub(crate) value_type: String,
    /// Set by the first typed handle.
    pub(crate) describe: OnceLock<Describe>,
    pub(crate) indexes: Indexes,
    /// How many feeds follow it by name.
    pub(super) watchers: AtomicU32,
    /// If this is really the tree of an index: its table, and the shape of its entries.
    pub(crate) indexed: Option<(TableId, EntryShape)>,
    /// The name of that index.
    pub(crate) index_name: Option<String>,
}

/// A key as it appears in messages: escaped, and cut short if it is long.
pub(crate) fn describe_with(describe: Option<Describe>, key: &[u8]) -> String {
    const LONGEST: usize = 200;
    let typed = describe.and_then(|describe| describe(key));
    let mut text = typed.unwrap_or_else(|| format!("b\"{}\"", key.escape_ascii()));
    if text.len() > LONGEST {
        text.truncate(text.floor_char_boundary(LONGEST));
        text.push('…');
    }
    text
}

impl TableState {
    /// The key of the row that a stored key belongs to, which differs only in an index.
    pub(crate) fn row_key<'k>(&self, key: &'k [u8]) -> &'k [u8] {
        self.indexed.map_or(key, |(_, shape)| shape.split(key).1)
    }

    /// A row's key as it appears in messages.
    pub(crate) fn describe(&self, key: &[u8]) -> String {
        describe_with(self.describe.get().copied(), key)
    }

    #[inline(always)]
    pub(super) fn has_indexes(&self) -> bool {
        self.indexes.version() != IndexVersion::NO_INDEXES
    }

    #[cold]
    pub(crate) fn refused(&self, refusal: Refusal) -> Error {
        match (&self.index_name, refusal) {
            (Some(index), Refusal::Dropped) => Error::index_dropped(index, &self.name),
            _ => Error::refused(refusal, &self.name),
        }
    }
}

pub(crate) struct Catalog {
    database: DatabaseId,
    tables: Mutex<Tables>,
}

#[derive(Default)]
pub(super) struct Tables {
    by_name: BTreeMap<String, Arc<TableState>>,
    last_id: u64,
    indexes_built: u64,
    /// They are kept here so that a checkpoint sees them, the tables and the rows at one instant.
    pub(super) prepared: BTreeMap<String, Prepared>,
}

impl Catalog {
    pub(super) fn new() -> Self {
        static OPENED: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        let database = DatabaseId(OPENED.fetch_add(1, crate::sync::Ordering::Relaxed));
        Self { database, tables: Mutex::default() }
    }

    /// Must pass before a table's tree is used with this catalog's store.
    #[inline(always)]
    pub(crate) fn ensure_owns(&self, table: &TableState) -> Result<()> {
        if table.database == self.database {
            Ok(())
        } else {
            Err(Error::wrong_database(&table.name))
        }
    }

    /// All tables, in the order of their names.
    pub(crate) fn list(&self) -> Vec<Arc<TableState>> {
        self.tables.lock().by_name.values().cloned().collect()
    }

    /// All tables, the records of the prepared transactions, and the result of `meanwhile`, during
    /// which neither list changes.
    pub(crate) fn image_with<T>(
        &self,
        meanwhile: impl FnOnce() -> T,
    ) -> (Vec<Arc<TableState>>, Vec<Arc<Payload>>, T) {
        let tables = self.tables.lock();
        let prepared =
            tables.prepared.values().map(|prepared| Arc::clone(&prepared.record)).collect();
        (tables.by_name.values().cloned().collect(), prepared, meanwhile())
    }

    pub(crate) fn prepared_ids(&self) -> Vec<String> {
        self.tables.lock().prepared.keys().cloned().collect()
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock()
    }

    /// A tree for the entries of an index of `table`.
    pub(super) fn new_index_tree(
        &self,
        store: &Store,
        table: &TableState,
        index: &IndexDefinition,
    ) -> Result<Arc<TableState>> {
        /// Above any table's, so that a commit latches its rows before their entries.
        const FIRST_ID: u64 = 1 << 62;
        let mut tables = self.tables.lock();
        tables.indexes_built += 1;
        let id = TableId(FIRST_ID + tables.indexes_built);
        drop(tables);
        let entries = self.new_table(store, id, &table.name, "", "")?;
        let (indexed, index_name) = (Some((table.id, index.shape)), Some(index.name.clone()));
        Ok(Arc::new(TableState {
            describe: table.describe.clone(),
            indexed,
            index_name,
            ..entries
        }))
    }

    pub(crate) fn find(&self, name: &str) -> Option<Arc<TableState>> {
        self.tables.lock().by_name.get(name).cloned()
    }

    /// Brings back a table that the files name.
    pub(crate) fn restore(
        &self,
        store: &Store,
        id: TableId,
        name: &str,
        key_type: &str,
        value_type: &str,
    ) -> Result<Arc<TableState>> {
        let table = Arc::new(self.new_table(store, id, name, key_type, value_type)?);
        self.tables.lock().add(&table);
        Ok(table)
    }

    fn new_table(
        &self,
        store: &Store,
        id: TableId,
        name: &str,
        key_type: &str,
        value_type: &str,
    ) -> Result<TableState> {
        Ok(TableState {
            database: self.database,
            id,
            tree: store.create_tree().map_err(|refusal| Error::refused(refusal, name))?,
            name: name.to_owned(),
            key_type: key_type.to_owned(),
            value_type: value_type.to_owned(),
            describe: OnceLock::new(),
            indexes: Indexes::default(),
            watchers: AtomicU32::new(0),
            indexed: None,
            index_name: None,
        })
    }
}

impl Tables {
    fn add(&mut self, table: &Arc<TableState>) {
        self.last_id = self.last_id.max(table.id.0);
        self.by_name.insert(table.name.clone(), Arc::clone(table));
    }
}

/// Runs `attempt` with the catalog locked until it gets through, and waits for its commit if it
/// made one. Nothing is waited for under the lock, which a claimant or a checkpoint may need.
fn alter<T>(
    owner: &Owner<Engine>,
    attempt: impl Fn(&mut Tables, &mut Batch<'_>) -> Result<(T, Option<Receipt>), Setback>,
) -> Result<T> {
    let mut session = owner.begin::<Writing>();
    let (mut committer, engine) = session.committer();
    loop {
        let outcome = committer.attempt(|batch| attempt(&mut engine.catalog.tables.lock(), batch));
        match outcome {
            Ok((output, receipt)) => {
                receipt.map(|receipt| receipt.redeem(engine, owner.store())).transpose()?;
                return Ok(output);
            }
            Err(setback) => setback.overcome(engine, None)?,
        }
    }
}

/// [`decide`] for a change to the catalog. Subscribers hear of a `dropped` table.
fn decide_entry(
    engine: &Engine,
    batch: &mut Batch<'_>,
    (entry, dropped): (Entry<'_>, Option<&Arc<TableState>>),
    check: impl FnOnce(Reader<'_>) -> Result<(), Setback>,
) -> Result<Receipt, Setback> {
    let event = engine
        .hub
        .version()
        .map(|version| (version, Box::new(dropped.map(Event::dropping).unwrap_or_default())));
    decide(batch, engine, &engine.terms, Trace { record: Some(&mut entry.encode()), event }, check)
}

/// The table of this name, which is created in a commit of its own if there is none.
pub(crate) fn open_table(
    owner: &Owner<Engine>,
    name: &str,
    key_type: &str,
    value_type: &str,
) -> Result<Arc<TableState>> {
    let longest = name.len().max(key_type.len()).max(value_type.len());
    if longest > MAX_KEY_BYTES {
        return Err(Error::name_too_long(longest));
    }
    let engine = owner.host();
    let table = alter(owner, |tables, batch| {
        if let Some(table) = tables.by_name.get(name) {
            return Ok((Arc::clone(table), None));
        }
        let id = TableId(tables.last_id + 1);
        engine.journal.log()?;
        owner.store().ensure_room_for_tree().map_err(|refusal| Error::refused(refusal, name))?;
        let table =
            Arc::new(engine.catalog.new_table(owner.store(), id, name, key_type, value_type)?);
        let entry = Entry::CreateTable { id, name, key_type, value_type };
        let decided = decide_entry(engine, batch, (entry, None), |_| Ok(()));
        let receipt = decided.inspect_err(|_| batch.discard_tree(&table.tree))?;
        tables.add(&table);
        Ok((table, Some(receipt)))
    })?;
    if table.key_type == key_type && table.value_type == value_type {
        Ok(table)
    } else {
        Err(Error::wrong_type(&table, key_type, value_type))
    }
}

/// Drops a table in a commit of its own, and returns whether there was one.
pub(crate) fn drop_table(owner: &Owner<Engine>, name: &str) -> Result<bool> {
    let engine = owner.host();
    let dropped = alter(owner, |tables, batch| {
        let Some(table) = tables.by_name.get(name).cloned() else {
            return Ok((None, None));
        };
        let receipt = batch.drop_tree(&table.tree, |batch| {
            decide_entry(engine, batch, (Entry::DropTable(table.id), Some(&table)), |_| {
                let (_, indexes) = table.indexes.current();
                let mut trees = indexes.iter().map(|index| &index.entries).chain([&table]);
                trees
                    .find_map(|tree| engine.claims.on_table(tree))
                    .map_or(Ok(()), |blocker| Err(blocker.into()))
            })
        })?;
        tables.by_name.remove(name);
        Ok((Some(table), Some(receipt)))
    })?;
    let indexes = dropped.iter().flat_map(|table| table.indexes.edit(std::mem::take));
    indexes.for_each(|index| drop_entries(owner, &index));
    if dropped.is_none() && engine.terms.durability == Durability::Synced {
        // It may be missing because of another's drop that is not yet synced.
        engine.journal.await_visible(owner.store(), owner.begin_at_present().snapshot())?;
    }
    Ok(dropped.is_some())
}
