//! A running read-write transaction.

use std::cell::RefCell;
use std::sync::Arc;

use super::read_set::ReadSet;
use super::write_set::WriteSet;
use super::{Engine, KeyRange, Scan, Source, TableState};
use crate::store::{Direction, Found, Owner, Reader, Session, Tag, Writing};
use crate::{Result, Timestamp};

/// The most table handles that a workspace keeps for the next transaction.
const KEPT_TABLES: usize = 16;
/// A transaction's first reads are the likeliest to be followed by a write of the same row.
const READS_BEFORE_WRITES: usize = 2;

/// A table's position in one workspace.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct TableIndex(u32);

impl TableIndex {
    #[inline(always)]
    pub(super) fn position(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    pub(super) fn of(self, tables: &[Arc<TableState>]) -> &Arc<TableState> {
        &tables[self.position()]
    }
}

/// A transaction's buffers. The next one in the same slot reuses them, so most allocate nothing.
#[derive(Default)]
pub(super) struct Workspace {
    /// Kept across transactions, because counting a reference writes a line that all threads read.
    pub(super) tables: RefCell<Vec<Arc<TableState>>>,
    pub(super) reads: RefCell<ReadSet>,
    pub(super) writes: WriteSet,
}

impl Workspace {
    #[inline]
    pub(super) fn index(&self, table: &Arc<TableState>) -> TableIndex {
        let mut tables = self.tables.borrow_mut();
        let position =
            tables.iter().rposition(|known| Arc::ptr_eq(known, table)).unwrap_or_else(|| {
                tables.push(Arc::clone(table));
                tables.len() - 1
            });
        TableIndex(position as u32)
    }

    #[inline]
    fn clear(&mut self) {
        self.reads.get_mut().clear();
        self.writes.clear();
        if self.tables.get_mut().len() > KEPT_TABLES {
            *self.tables.get_mut() = Vec::new();
        }
    }
}

/// A read-write transaction over bytes. Callers check that tables belong to its database, and
/// that keys and values are within their limits.
pub(crate) struct Txn {
    pub(super) session: Session<Engine, Writing>,
    /// Present until the transaction is dropped.
    pub(super) workspace: Option<Box<Workspace>>,
    /// Whether it is this transaction's turn to claim what it reads.
    pub(super) claims: bool,
}

impl Txn {
    #[inline]
    pub(crate) fn begin(owner: &Owner<Engine>) -> Self {
        let mut session = owner.begin();
        let workspace = Some(session.take_spare().unwrap_or_default());
        Self { session, workspace, claims: false }
    }

    /// Begins a transaction that cannot conflict, once it is the caller's turn.
    #[cold]
    pub(crate) fn begin_claiming(owner: &Owner<Engine>) -> Result<Self> {
        owner.host().claims.take_turn()?;
        let mut txn = Self::begin(owner);
        txn.claims = true;
        Ok(txn)
    }

    pub(crate) fn snapshot(&self) -> Timestamp {
        self.session.snapshot()
    }

    #[inline(always)]
    pub(super) fn workspace(&self) -> &Workspace {
        self.workspace.as_deref().expect("the transaction has not been dropped")
    }

    /// Claims `keys`, and returns a reader that sees them as they will stay.
    #[cold]
    fn claim_keys<'k>(
        &self,
        table: &Arc<TableState>,
        keys: impl IntoIterator<Item = &'k [u8]>,
    ) -> Reader<'_> {
        for key in keys {
            self.engine().claims.claim_key(self.session.store(), table, key);
        }
        self.session.reader_at_present()
    }

    /// The reader for a scan of `range`.
    #[inline]
    pub(super) fn reader_for(&self, table: &Arc<TableState>, range: &KeyRange) -> Reader<'_> {
        if !self.claims {
            return self.session.reader();
        }
        self.engine().claims.claim_range(self.session.store(), table, range);
        self.session.reader_at_present()
    }

    #[inline(always)]
    fn note_read<'a>(
        &'a self,
        table: TableIndex,
        key: &[u8],
        tag: Tag,
        found: Found<'a>,
    ) -> Option<&'a [u8]> {
        let mut reads = self.workspace().reads.borrow_mut();
        if reads.key_count() < READS_BEFORE_WRITES {
            found.prefetch_for_write();
        }
        reads.add_key(table, key, tag, found.page);
        found.value
    }

    /// Sets `key` to `value`, or removes it.
    #[inline]
    pub(crate) fn write(
        &self,
        table: &Arc<TableState>,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        let refused = |refusal| table.refused(refusal);
        self.session.reader().ensure_exists(&table.tree).map_err(refused)?;
        let workspace = self.workspace();
        let (index, tag) = (workspace.index(table), Tag::of(key));
        let page = workspace.reads.borrow().recent_page(index, key, tag);
        workspace.writes.add(self.session.store(), index, (key, value), tag, page).map_err(refused)
    }

    /// Removes the rows in `range`, or none of them, and returns how many there were.
    pub(crate) fn remove_range(&self, table: &Arc<TableState>, range: KeyRange) -> Result<usize> {
        let writes = &self.workspace().writes;
        let start = writes.mark();
        let mut scan = Scan::new(self, table, range);
        let mut rows = std::iter::from_fn(|| scan.next(Direction::Forward));
        let removed =
            rows.try_fold(0, |removed, row| self.write(table, row?.0, None).map(|()| removed + 1));
        removed.inspect_err(|_| writes.undo(start))
    }
}

impl Source for Txn {
    #[inline(always)]
    fn engine(&self) -> &Engine {
        self.session.host()
    }

    #[inline(always)]
    fn reader(&self) -> Reader<'_> {
        self.session.reader()
    }

    #[inline(always)]
    fn txn(&self) -> Option<&Txn> {
        Some(self)
    }

    #[inline]
    fn read(&self, table: &Arc<TableState>, key: &[u8]) -> Result<Option<&[u8]>> {
        let workspace = self.workspace();
        let (index, tag) = (workspace.index(table), Tag::of(key));
        if let Some((_, value)) = workspace.writes.get(index, key, tag, workspace.writes.mark()) {
            return Ok(value);
        }
        let reader = if self.claims { self.claim_keys(table, [key]) } else { self.reader() };
        let found = reader.get(&table.tree, key, tag).map_err(|refusal| table.refused(refusal))?;
        Ok(self.note_read(index, key, tag, found))
    }

    fn read_group<'a>(
        &'a self,
        table: &Arc<TableState>,
        keys: &[(&[u8], Tag)],
        values: &mut [Option<&'a [u8]>],
    ) -> Result<()> {
        let workspace = self.workspace();
        let (index, mark) = (workspace.index(table), workspace.writes.mark());
        let reader = if self.claims {
            self.claim_keys(table, keys.iter().map(|&(key, _)| key))
        } else {
            self.reader()
        };
        let outcome = reader.get_many(&table.tree, keys, |at, found| {
            let (key, tag) = keys[at];
            values[at] = match workspace.writes.get(index, key, tag, mark) {
                Some((_, value)) => value,
                None => self.note_read(index, key, tag, found),
            };
        });
        outcome.map_err(|refusal| table.refused(refusal))
    }
}

impl Drop for Txn {
    #[inline]
    fn drop(&mut self) {
        if self.claims {
            self.engine().claims.end_turn(self.session.store());
        }
        if let Some(mut workspace) = self.workspace.take() {
            workspace.clear();
            self.session.leave_spare(workspace);
        }
    }
}
