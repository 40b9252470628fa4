//! The tables of a database, by name.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::{Arc, OnceLock};

use super::claims::Blocker;
use super::{Engine, MAX_KEY_BYTES};
use crate::store::{Owner, Refusal, Store, Tree, Writing};
use crate::sync::Mutex;
use crate::{Error, Result};

/// Tells apart all databases that this process ever opens.
#[derive(Clone, Copy, PartialEq, Eq)]
struct DatabaseId(u64);

/// Never reused within a database. Committers take tables in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TableId(NonZeroU64);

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
    created: u64,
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

    /// The table of this name, which is created if there is none.
    pub(crate) fn open(
        &self,
        store: &Store,
        name: &str,
        key_type: String,
        value_type: String,
    ) -> Result<Arc<TableState>> {
        let longest = name.len().max(key_type.len()).max(value_type.len());
        if longest > MAX_KEY_BYTES {
            return Err(Error::name_too_long(longest));
        }
        let mut tables = self.tables.lock();
        if let Some(table) = tables.by_name.get(name) {
            let same = table.key_type == key_type && table.value_type == value_type;
            return if same {
                Ok(Arc::clone(table))
            } else {
                Err(Error::wrong_type(table, &key_type, &value_type))
            };
        }
        let tree = store.create_tree().map_err(|refusal| Error::refused(refusal, name))?;
        let id = TableId(NonZeroU64::MIN.saturating_add(tables.created));
        tables.created += 1;
        let table = Arc::new(TableState {
            database: self.database,
            id,
            tree,
            name: name.to_owned(),
            key_type,
            value_type,
            describe: OnceLock::new(),
        });
        tables.by_name.insert(name.to_owned(), Arc::clone(&table));
        Ok(table)
    }
}

/// Drops a table in a commit of its own, and returns whether there was one.
pub(crate) fn drop_table(owner: &Owner<Engine>, name: &str) -> Result<bool> {
    let engine = owner.host();
    let mut session = owner.begin::<Writing>();
    loop {
        let mut tables = engine.catalog.tables.lock();
        let Some(table) = tables.by_name.get(name).cloned() else {
            return Ok(false);
        };
        let blocker = session.commit(|batch, _| -> Result<Option<Blocker>> {
            batch.stage_drop(&table.tree).map_err(|refusal| table.refused(refusal))?;
            batch.draw();
            let blocker = engine.claims.on_table(&table);
            if blocker.is_none() {
                batch.install_drop(&table.tree);
            }
            Ok(blocker)
        })?;
        let Some(blocker) = blocker else {
            tables.by_name.remove(name);
            return Ok(true);
        };
        // The claimant may want the catalog before it finishes.
        drop(tables);
        engine.claims.wait_for(blocker, Some((&table, None)))?;
    }
}
