//! The tables of a database, by name.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use super::commit::{Logged, Setback, decide};
use super::journal::Receipt;
use super::{Engine, MAX_KEY_BYTES};
use crate::durable::Entry;
use crate::store::{Batch, Owner, Reader, Refusal, Store, Tree, Writing};
use crate::sync::Mutex;
use crate::{Error, Result};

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
}

impl TableState {
    /// A key as it appears in messages: escaped, and cut short if it is long.
    pub(crate) fn describe(&self, key: &[u8]) -> String {
        const LONGEST: usize = 200;
        let typed = self.describe.get().and_then(|describe| describe(key));
        let mut text = typed.unwrap_or_else(|| format!("b\"{}\"", key.escape_ascii()));
        if text.len() > LONGEST {
            text.truncate(text.floor_char_boundary(LONGEST));
            text.push('…');
        }
        text
    }

    #[cold]
    pub(crate) fn refused(&self, refusal: Refusal) -> Error {
        Error::refused(refusal, &self.name)
    }
}

pub(crate) struct Catalog {
    database: DatabaseId,
    tables: Mutex<Tables>,
}

#[derive(Default)]
struct Tables {
    by_name: BTreeMap<String, Arc<TableState>>,
    last_id: u64,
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
        self.list_with(|| ()).0
    }

    /// All tables, and the result of `meanwhile`, during which none is created or dropped.
    pub(crate) fn list_with<T>(&self, meanwhile: impl FnOnce() -> T) -> (Vec<Arc<TableState>>, T) {
        let tables = self.tables.lock();
        (tables.by_name.values().cloned().collect(), meanwhile())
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
        let table = self.new_table(store, id, name, key_type, value_type)?;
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
    ) -> Result<Arc<TableState>> {
        Ok(Arc::new(TableState {
            database: self.database,
            id,
            tree: store.create_tree().map_err(|refusal| Error::refused(refusal, name))?,
            name: name.to_owned(),
            key_type: key_type.to_owned(),
            value_type: value_type.to_owned(),
            describe: OnceLock::new(),
        }))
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
                receipt
                    .map(|receipt| engine.journal.await_commit(owner.store(), receipt))
                    .transpose()?;
                return Ok(output);
            }
            Err(setback) => setback.overcome(engine)?,
        }
    }
}

/// [`decide`] for a change to the catalog.
fn decide_entry(
    engine: &Engine,
    batch: &mut Batch<'_>,
    entry: Entry<'_>,
    check: impl FnOnce(Reader<'_>) -> Result<(), Setback>,
) -> Result<Receipt, Setback> {
    let (record, durability) = (&mut entry.encode(), engine.terms.durability);
    decide(
        batch,
        engine.journal.log()?.map(|log| Logged { log, record, durability }).as_mut(),
        check,
    )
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
        let mut created = None;
        let receipt = decide_entry(
            engine,
            batch,
            Entry::CreateTable { id, name, key_type, value_type },
            |_| {
                created = Some(engine.catalog.new_table(
                    owner.store(),
                    id,
                    name,
                    key_type,
                    value_type,
                )?);
                Ok(())
            },
        )?;
        let table = created.expect("the check has run");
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
    alter(owner, |tables, batch| {
        let Some(table) = tables.by_name.get(name).cloned() else {
            return Ok((false, None));
        };
        let receipt = batch.drop_tree(&table.tree, |batch| {
            decide_entry(engine, batch, Entry::DropTable(table.id), |_| {
                match engine.claims.on_table(&table) {
                    Some(blocker) => Err(Setback::blocked(blocker, &table, None)),
                    None => Ok(()),
                }
            })
        })?;
        tables.by_name.remove(name);
        Ok((true, Some(receipt)))
    })
}
