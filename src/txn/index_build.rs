//! Builds an index while others write, and drops one.
//!
//! The entries of a snapshot are sorted and loaded in bulk. Then the lock-check entries tell which
//! rows have been written since, and those are caught up with. Only the last, short round holds the
//! table's writers off. No commit knows of the index until it is complete, so one that fails to
//! build has disturbed nobody.

use std::ops::Bound;
use std::sync::Arc;

use super::derived::{difference, ensure_distinct, ensure_unique};
use super::index::{Entries, IndexDefinition, IndexState};
use super::{Engine, KeyBuffer, TableState, Terms, Txn};
use crate::store::{Owner, Reader, Writing};
use crate::sync::AtomicU64;
use crate::sync::Ordering::SeqCst;
use crate::{Durability, Error, Result, Timestamp};

const BATCH_ENTRIES: usize = 4096;
/// Catching up goes on without holding writers off until this few rows are left, or rounds run out.
const FEW_ROWS: usize = 1024;
const ROUNDS: usize = 4;
/// Entries are never logged, so there is nothing to wait for.
const TERMS: Terms = Terms { durability: Durability::Buffered, deadline: None };

struct Build<'a> {
    owner: &'a Owner<Engine>,
    table: &'a Arc<TableState>,
    /// Taken once the table has it.
    index: Option<Arc<IndexState>>,
}

/// Drops a tree that is not in the catalog, and so not in the log.
pub(super) fn drop_entries(owner: &Owner<Engine>, index: &IndexState) {
    owner.begin::<Writing>().committer().0.attempt(|batch| batch.discard_tree(&index.entries.tree));
}

impl Drop for Build<'_> {
    fn drop(&mut self) {
        // The build failed, or the user's function panicked.
        self.index.iter().for_each(|index| drop_entries(self.owner, index));
    }
}

impl Build<'_> {
    fn apply<'e>(
        &self,
        index: &IndexState,
        changes: impl Iterator<Item = (&'e [u8], Option<&'e [u8]>)>,
    ) -> Result<()> {
        let mut changes = changes.peekable();
        while changes.peek().is_some() {
            let mut txn = Txn::begin(self.owner, TERMS);
            changes
                .by_ref()
                .take(BATCH_ENTRIES)
                .try_for_each(|(entry, value)| txn.write(&index.entries, entry, value))?;
            txn.commit_uncounted()?;
        }
        Ok(())
    }

    fn load(&self, index: &IndexState, reader: Reader<'_>) -> Result<()> {
        let entries = index.all_entries(self.table, reader)?;
        if index.definition.unique {
            ensure_distinct(index, entries.iter())?;
        }
        self.apply(index, entries.iter().map(|entry| (entry, Some(&[][..]))))
    }

    /// Brings the index from the state that `old` sees to the one that `new` sees, and returns how
    /// many rows differed. A read-write transaction must be open at `old`.
    fn catch_up(&self, index: &IndexState, old: Reader<'_>, new: Reader<'_>) -> Result<usize> {
        let table = self.table;
        let refused = |refusal| table.refused(refusal);
        let (mut before, mut after) = (Entries::default(), Entries::default());
        let mut changes: Vec<(KeyBuffer, bool)> = Vec::new();
        let (mut start, mut rows) = (Bound::Unbounded, 0);
        while let Some(key) = new
            .first_written(&table.tree, (start, Bound::Unbounded), old.time())
            .map_err(refused)?
            .key
        {
            for (reader, entries) in [(old, &mut before), (new, &mut after)] {
                let value = reader.get(&table.tree, key).map_err(refused)?;
                index.entries_of(table, key, value, entries)?;
            }
            changes.extend(
                difference(&before, &after)
                    .map(|(entry, value)| (KeyBuffer::from_slice(entry), value.is_some())),
            );
            (start, rows) = (Bound::Excluded(key), rows + 1);
        }
        let changes = changes.iter().map(|(entry, adds)| (&entry[..], adds.then_some(&[][..])));
        if index.definition.unique {
            ensure_unique(
                self.owner.begin_at_present().reader(),
                index,
                changes.clone().collect(),
                drop,
            )?;
        }
        self.apply(index, changes).map(|()| rows)
    }

    /// Returns the timestamp from which the index is complete.
    fn run(&mut self, index: &Arc<IndexState>) -> Result<Timestamp> {
        let owner = self.owner;
        let mut loaded = owner.begin::<Writing>();
        self.load(index, loaded.reader())?;
        for _ in 0..ROUNDS {
            let next = owner.begin::<Writing>();
            let rows = self.catch_up(index, loaded.reader(), next.reader())?;
            loaded = next;
            if rows <= FEW_ROWS {
                break;
            }
        }

        let _turn = hold_writers_off(owner, self.table)?;
        self.catch_up(index, loaded.reader(), owner.begin_at_present().reader())?;
        ensure_name_is_free(self.table, &index.definition.name)?;
        let present = owner.begin_at_present();
        super::prepared::claim_entries(owner, self.table, index, present.reader())?;
        index.ready.store(present.snapshot().0, SeqCst);
        self.table.indexes.edit(|indexes| indexes.push(Arc::clone(index)));
        self.index = None;
        Ok(present.snapshot())
    }
}

/// Nothing is committed to `table`, and no last attempt runs, until the result is dropped.
fn hold_writers_off(owner: &Owner<Engine>, table: &Arc<TableState>) -> Result<Txn> {
    let turn = Txn::take_turn(owner, &TERMS)?;
    let txn = Txn::begin_with(owner, TERMS, Some(turn));
    owner.host().claims.claim_table(owner.store(), turn, table);
    Ok(txn)
}

fn ensure_name_is_free(table: &TableState, name: &str) -> Result<()> {
    let (_, indexes) = table.indexes.current();
    indexes
        .iter()
        .find(|index| index.definition.name == name)
        .map_or(Ok(()), |index| Err(Error::index_exists(index)))
}

pub(crate) fn build_index(
    owner: &Owner<Engine>,
    table: &Arc<TableState>,
    definition: IndexDefinition,
) -> Result<Arc<IndexState>> {
    let (engine, started) = (owner.host(), std::time::Instant::now());
    engine.catalog.ensure_owns(table)?;
    ensure_name_is_free(table, &definition.name)?;
    owner.store().ensure_room_for_tree().map_err(|refusal| table.refused(refusal))?;
    let entries = engine.catalog.new_index_tree(owner.store(), table, &definition)?;
    let index =
        Arc::new(IndexState { definition, entries, ready: AtomicU64::new(Timestamp::NEVER.0) });
    let ready = Build { owner, table, index: Some(Arc::clone(&index)) }.run(&index)?;
    tracing::info!(table = ?table.name, index = ?index.definition.name, took = ?started.elapsed(), "index built");
    // The caller's next snapshot must not be older than the index.
    engine.journal.await_visible(owner.store(), ready).map(|()| index)
}

/// Returns whether the table still had the index.
///
/// Whoever has read the index relies on later commits keeping it up. So none may come between its
/// leaving the table and the end of its tree, and it stays while anyone has claims on it.
pub(crate) fn drop_index(
    owner: &Owner<Engine>,
    table: &Arc<TableState>,
    index: &Arc<IndexState>,
) -> Result<bool> {
    let (engine, is_this) = (owner.host(), |other: &Arc<IndexState>| Arc::ptr_eq(other, index));
    while table.indexes.current().1.iter().any(is_this) {
        let turn = hold_writers_off(owner, table)?;
        // A transaction is prepared under this lock, so it has claimed or will find the tree gone.
        let catalog = engine.catalog.lock();
        let Some(blocker) = engine.claims.on_table(&index.entries) else {
            let removed = table.indexes.edit(|all| all.extract_if(.., |one| is_this(one)).next());
            return Ok(removed.inspect(|index| drop_entries(owner, index)).is_some());
        };
        drop((catalog, turn));
        engine.claims.wait_for(&blocker, None)?;
    }
    Ok(false)
}
