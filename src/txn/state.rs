//! A running read-write transaction.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::read_set::ReadSet;
use super::write_set::WriteSet;
use super::{Engine, KeyRange, Scan, Source, TableState, Terms};
use crate::durable::Payload;
use crate::store::{ChangeList, Direction, Found, Owner, Reader, Session, Tag, Writing};
use crate::{Result, Timestamp};

/// The most table handles that a workspace keeps for the next transaction.
const KEPT_TABLES: usize = 16;
/// A transaction's first reads are the likeliest to be followed by a write of the same row.
const READS_BEFORE_WRITES: usize = 2;

/// A table's position in one workspace.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct TableIndex(pub(super) u32);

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

/// A transaction's buffers. The thread's next one reuses them, so most allocate nothing.
#[derive(Default)]
pub(super) struct Workspace {
    /// Kept across transactions, because counting a reference writes a line that all threads read.
    pub(super) tables: RefCell<Vec<Arc<TableState>>>,
    /// The address of the table that was used last.
    last_table: Cell<(usize, TableIndex)>,
    pub(super) reads: RefCell<ReadSet>,
    pub(super) writes: WriteSet,
    /// The values that a claimant has read.
    copies: ChangeList,
    pub(super) record: Payload,
}

thread_local! {
    static SPARE: Cell<Option<Box<Workspace>>> = const { Cell::new(None) };
}

impl Workspace {
    #[inline(always)]
    pub(super) fn index(&self, table: &Arc<TableState>) -> TableIndex {
        match self.last_table.get() {
            (address, index) if address == Arc::as_ptr(table).addr() => index,
            _ => self.find_or_add(table),
        }
    }

    fn find_or_add(&self, table: &Arc<TableState>) -> TableIndex {
        let mut tables = self.tables.borrow_mut();
        let position =
            tables.iter().rposition(|known| Arc::ptr_eq(known, table)).unwrap_or_else(|| {
                tables.push(Arc::clone(table));
                tables.len() - 1
            });
        self.last_table.set((Arc::as_ptr(table).addr(), TableIndex(position as u32)));
        TableIndex(position as u32)
    }

    #[inline(always)]
    fn clear(&mut self) {
        self.reads.get_mut().clear();
        self.writes.clear();
        self.record.shrink();
        if self.tables.get_mut().len() > KEPT_TABLES {
            *self.tables.get_mut() = Vec::new();
            self.last_table.take();
        }
    }
}

/// A read-write transaction over bytes. Callers check that tables belong to its database, and
/// that keys and values are within their limits.
pub(crate) struct Txn {
    pub(super) session: Session<Engine, Writing>,
    /// Present until the transaction is dropped.
    pub(super) workspace: Option<Box<Workspace>>,
    pub(super) terms: Terms,
    /// Whether it is this transaction's turn to claim what it reads.
    pub(super) claims: bool,
}

impl Txn {
    #[inline(always)]
    pub(crate) fn begin(owner: &Owner<Engine>, terms: Terms) -> Self {
        let session = owner.begin();
        let workspace = Some(SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default());
        Self { session, workspace, terms, claims: false }
    }

    /// Begins a transaction that cannot conflict, once it is the caller's turn.
    #[cold]
    pub(crate) fn begin_claiming(owner: &Owner<Engine>, terms: Terms) -> Result<Self> {
        owner.host().claims.take_turn()?;
        let mut txn = Self::begin(owner, terms);
        txn.claims = true;
        Ok(txn)
    }

    /// Gives up the claims, if it has any.
    #[inline(always)]
    pub(super) fn end_turn(&mut self) {
        if std::mem::take(&mut self.claims) {
            self.engine().claims.end_turn(self.session.store());
            self.workspace
                .iter_mut()
                .for_each(|workspace| workspace.copies = ChangeList::default());
        }
    }

    pub(crate) fn snapshot(&self) -> Timestamp {
        self.session.snapshot()
    }

    #[inline(always)]
    pub(super) fn workspace(&self) -> &Workspace {
        self.workspace.as_deref().expect("the transaction has not been dropped")
    }

    /// Claims `key`, and reads it as it will stay.
    ///
    /// The value is copied, because pinning each instant at which a long attempt reads would keep
    /// every frame that others replace meanwhile.
    #[cold]
    fn read_claiming(
        &self,
        table: &Arc<TableState>,
        key: &[u8],
        tag: Tag,
    ) -> Result<Option<&[u8]>> {
        let (store, copies) = (self.session.store(), &self.workspace().copies);
        self.engine().claims.claim_key(store, table, key);
        let copied = self.session.peek_present(|present| {
            copies.push(store, 0, (&[], present.get(&table.tree, key, tag)?.value), tag, None)
        });
        copied.map_err(|refusal| table.refused(refusal))?;
        Ok(copies.all().last().and_then(|copy| copy.row().1))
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
        reads.add_key(table, key, tag, found.spot);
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
        let spot = workspace.reads.borrow().recent_spot(index, key, tag);
        workspace.writes.add(self.session.store(), index, (key, value), tag, spot).map_err(refused)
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
        if let Some((_, value)) = workspace.writes.get(index, key, tag) {
            return Ok(value);
        }
        if self.claims {
            return self.read_claiming(table, key, tag);
        }
        let found =
            self.reader().get(&table.tree, key, tag).map_err(|refusal| table.refused(refusal))?;
        Ok(self.note_read(index, key, tag, found))
    }

    fn read_group<'a>(
        &'a self,
        table: &Arc<TableState>,
        keys: &[(&[u8], Tag)],
        values: &mut [Option<&'a [u8]>],
    ) -> Result<()> {
        let workspace = self.workspace();
        let index = workspace.index(table);
        if self.claims {
            return keys.iter().zip(values).try_for_each(|(&(key, _), value)| {
                self.read(table, key).map(|read| *value = read)
            });
        }
        let outcome = self.reader().get_many(&table.tree, keys, |at, found| {
            let (key, tag) = keys[at];
            values[at] = match workspace.writes.get(index, key, tag) {
                Some((_, value)) => value,
                None => self.note_read(index, key, tag, found),
            };
        });
        outcome.map_err(|refusal| table.refused(refusal))
    }
}

impl Drop for Txn {
    #[inline(always)]
    fn drop(&mut self) {
        self.end_turn();
        if let Some(mut workspace) = self.workspace.take() {
            workspace.clear();
            // This fails only while the thread is exiting.
            let _ = SPARE.try_with(|spare| spare.set(Some(workspace)));
        }
    }
}
