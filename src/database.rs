//! The database handle.

use std::fmt;
use std::sync::Arc;

use crate::store::{Census, Owner, Writing};
use crate::sync::{spin_loop, thread};
use crate::txn::{self, Engine, Txn};
use crate::{Error, Key, Options, Result, Snapshot, Table, TableInfo, Transaction, Value};

/// How often [`Database::write`] runs its closure at the most.
const ATTEMPTS: u32 = 8;

/// A handle to a database. Clones are cheap and share it.
///
/// The database lives until its last handle, snapshot and transaction have gone.
///
/// ```
/// use pagewise::{Database, Table};
///
/// let db = Database::in_memory();
/// let visits: Table<String, u64> = db.table("visits")?;
/// std::thread::scope(|threads| {
///     for _ in 0..4 {
///         threads.spawn(|| {
///             db.write(|tx| tx.insert(&visits, "/", tx.get(&visits, "/")?.unwrap_or(0) + 1))
///         });
///     }
/// });
/// assert_eq!(db.snapshot().get(&visits, "/")?, Some(4));
/// # Ok::<(), pagewise::Error>(())
/// ```
#[derive(Clone)]
pub struct Database {
    owner: Arc<Owner<Engine>>,
}

impl Database {
    /// Creates an empty database in memory, with the default [`Options`].
    pub fn in_memory() -> Self {
        Options::new().in_memory()
    }

    pub(crate) fn new(options: &Options) -> Self {
        Self { owner: Arc::new(Owner::new(options.geometry, Engine::new(options.claim_timeout))) }
    }

    /// Opens the table called `name`, and creates it if there is none.
    ///
    /// Creating a table is not part of any transaction. To a snapshot or transaction that began
    /// earlier, the table is empty.
    ///
    /// # Errors
    ///
    /// [`Error::WrongType`] if the table was created with other types.
    pub fn table<K: Key, V: Value>(&self, name: &str) -> Result<Table<K, V>> {
        self.owner
            .host()
            .catalog
            .open(self.owner.store(), name, K::type_name(), V::type_name())
            .map(Table::new)
    }

    /// All tables, in the order of their names.
    pub fn tables(&self) -> Vec<TableInfo> {
        let tables = self.owner.host().catalog.list().into_iter();
        tables
            .map(|table| TableInfo {
                name: table.name.clone(),
                key_type: table.key_type.clone(),
                value_type: table.value_type.clone(),
            })
            .collect()
    }

    /// Drops a table with all its rows, and returns whether there was one of that name.
    ///
    /// Snapshots that are open go on seeing it. Any other use of its handles, and the commit of a
    /// transaction that has used it and written something, gives [`Error::TableDropped`].
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        txn::drop_table(&self.owner, name)
    }

    /// Begins a read-only transaction.
    #[inline]
    pub fn snapshot(&self) -> Snapshot {
        Snapshot(self.owner.begin())
    }

    /// Begins a read-write transaction, which the caller commits and, after a conflict, repeats.
    #[inline]
    pub fn begin(&self) -> Transaction {
        Transaction(Txn::begin(&self.owner))
    }

    /// Runs `work` in a transaction and commits it. An error or a panic in `work` rolls it back.
    ///
    /// After a conflict `work` runs again, so it should have no effects outside the transaction.
    /// It runs at most 8 times: on the last attempt, commits that would overwrite what it has read
    /// wait for it instead.
    #[inline]
    pub fn write<T>(&self, work: impl FnMut(&Transaction) -> Result<T>) -> Result<T> {
        self.try_write(work)
    }

    /// Like [`write`](Self::write), with the caller's own error type.
    ///
    /// ```
    /// # let db = pagewise::Database::in_memory();
    /// let stock = db.table::<String, u32>("stock")?;
    /// let sale = db.try_write(|tx| -> Result<(), Box<dyn std::error::Error>> {
    ///     let left = tx.get(&stock, "pears")?.unwrap_or(0).checked_sub(1).ok_or("sold out")?;
    ///     Ok(tx.insert(&stock, "pears", left)?)
    /// });
    /// assert_eq!(sale.unwrap_err().to_string(), "sold out");
    /// # Ok::<(), pagewise::Error>(())
    /// ```
    #[inline]
    pub fn try_write<T, E: From<Error>>(
        &self,
        mut work: impl FnMut(&Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempt = 1;
        loop {
            let tx = if attempt < ATTEMPTS {
                self.begin()
            } else {
                Transaction(Txn::begin_claiming(&self.owner)?)
            };
            let output = work(&tx)?;
            match tx.commit() {
                Ok(_) => return Ok(output),
                Err(Error::Conflict(_)) if attempt < ATTEMPTS => back_off(attempt),
                Err(error) => return Err(error.into()),
            }
            attempt += 1;
        }
    }

    /// Checks the structure of every table, as of one snapshot. Others may go on writing.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] names the first table and invariant that fail.
    pub fn check(&self) -> Result<()> {
        self.check_tables(false).map(drop)
    }

    /// Cleans up, and checks for leaks as well. Nothing else may use the database meanwhile. For
    /// this crate's own tests, and not part of its API.
    #[doc(hidden)]
    pub fn check_idle(&self) -> Result<Census> {
        self.owner.begin::<Writing>().clean_up();
        let mut census = self.check_tables(true)?;
        self.owner
            .store()
            .check_for_leaks(&mut census)
            .map_err(|problem| Error::broken_invariant(None, problem))?;
        Ok(census)
    }

    fn check_tables(&self, idle: bool) -> Result<Census> {
        let tables = self.owner.host().catalog.list();
        let snapshot = self.snapshot();
        let mut census = Census::default();
        for table in tables {
            let checked = snapshot.0.reader().check(&table.tree, idle, &mut census);
            checked.map_err(|problem| Error::broken_invariant(Some(&table.name), problem))?;
        }
        Ok(census)
    }
}

/// Gives the winner of a conflict time to get out of the way.
#[cold]
fn back_off(attempt: u32) {
    const SPINNING_ATTEMPTS: u32 = 5;
    if attempt > SPINNING_ATTEMPTS {
        thread::yield_now();
    } else if attempt > 1 {
        (0..4 << attempt).for_each(|_| spin_loop());
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Database").finish_non_exhaustive()
    }
}
