//! A running read-write transaction.

use std::cell::{Cell, RefCell};
use std::ops::Bound;
use std::sync::Arc;

use super::claims::Ticket;
use super::derived::Derived;
use super::read_set::ReadSet;
use super::table_list::{TableIndex, TableList};
use super::write_set::{Mark, WriteSet};
use super::{Engine, KeyRange, Scan, Source, TableState, Terms};
use crate::durable::Payload;
use crate::store::{
    ChangeList, Counter, Direction, Found, Owner, Reader, Refusal, Session, Tag, Writing,
};
use crate::{Result, Timestamp};

/// A transaction's first reads are the likeliest to be followed by a write of the same row.
const READS_BEFORE_WRITES: usize = 2;

/// A transaction's buffers. The thread's next one reuses them, so most allocate nothing.
#[derive(Default)]
pub(super) struct Workspace {
    pub(super) tables: TableList,
    pub(super) reads: RefCell<ReadSet>,
    pub(super) writes: WriteSet,
    /// The values that a claimant has read.
    copies: ChangeList,
    pub(super) record: Payload,
    /// The bytes of the writes, counted only under a memory limit.
    held: Cell<u64>,
    /// Index entries of rows that the transaction has written, for its own scans to consider.
    pub(super) candidates: WriteSet,
    /// For each index with candidates: the writes covered, and whether any was to its table.
    pub(super) candidates_cover: RefCell<Vec<(TableIndex, Mark, bool)>>,
    pub(super) derived: Option<Box<Derived>>,
}

thread_local! {
    static SPARE: Cell<Option<Box<Workspace>>> = const { Cell::new(None) };
}

impl Workspace {
    /// The transaction's own version of `table`.
    #[inline(always)]
    pub(super) fn own_rows(&self, table: &TableState) -> &WriteSet {
        if table.indexed.is_some() { &self.candidates } else { &self.writes }
    }

    #[inline(always)]
    fn clear(&mut self) {
        self.reads.get_mut().clear();
        self.writes.clear();
        self.record.shrink();
        self.held.set(0);
        let forgot_tables = self.tables.trim();
        if let Some(derived) = &mut self.derived {
            derived.clear(forgot_tables);
        }
        if !self.candidates_cover.get_mut().is_empty() {
            self.candidates_cover.get_mut().clear();
            self.candidates.clear();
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
    /// Present while it is this transaction's turn not to lose.
    pub(super) turn: Option<Ticket>,
    /// Whether it has had the turn from its start, and so claims all that it reads.
    pub(super) claims: bool,
    /// The prepared transaction that it is or stands for.
    pub(super) prepared: Option<Ticket>,
    /// Whether the claims of `prepared` go when it does.
    pub(super) enrolled: bool,
}

impl Txn {
    #[inline(always)]
    pub(crate) fn begin(owner: &Owner<Engine>, terms: Terms) -> Self {
        Self::begin_with(owner, terms, None)
    }

    /// With a `turn`, it cannot conflict.
    #[inline(always)]
    pub(crate) fn begin_with(owner: &Owner<Engine>, terms: Terms, turn: Option<Ticket>) -> Self {
        let session = owner.begin();
        let workspace = Some(SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default());
        Self {
            session,
            workspace,
            terms,
            turn,
            claims: turn.is_some(),
            prepared: None,
            enrolled: false,
        }
    }

    #[cold]
    pub(crate) fn take_turn(owner: &Owner<Engine>, terms: &Terms) -> Result<Ticket> {
        owner.host().claims.take_turn(terms.deadline)
    }

    /// Gives up the claims, if it has any.
    #[inline(always)]
    pub(super) fn end_turn(&mut self) {
        if let Some(turn) = self.turn.take() {
            self.engine().claims.release(self.session.store(), turn);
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
        self.claim(table, (Bound::Included(key), Bound::Included(key)))?;
        let copied = self.session.peek_present(|present| {
            copies.push(store, 0, (&[], present.get(&table.tree, key)?), tag, None)
        });
        copied.map_err(|refusal| table.refused(refusal))?;
        Ok(copies.all().last().and_then(|copy| copy.row().1))
    }

    #[cold]
    fn claim(&self, table: &Arc<TableState>, bounds: (Bound<&[u8]>, Bound<&[u8]>)) -> Result<()> {
        let turn = self.turn.expect("a claimant has the turn");
        self.engine().claims.claim(self.session.store(), turn, table, bounds, self.terms.deadline)
    }

    /// The reader for a scan of `range`.
    #[inline]
    pub(super) fn reader_for(
        &self,
        table: &Arc<TableState>,
        range: &KeyRange,
    ) -> Result<Reader<'_>> {
        if !self.claims {
            return Ok(self.session.reader());
        }
        self.claim(table, range.bounds()).map(|()| self.session.reader_at_present())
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
            self.reader().prefetch_free_space(found.spot);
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
        if let (Some(value), Some(_)) = (value, self.session.store().memory_limit()) {
            self.admit(key.len() + value.len()).map_err(refused)?;
        }
        let (index, tag) = (workspace.tables.index(table), Tag::of(key));
        self.session.store().prefetch_clock();
        let (reader, mut spot) =
            (self.session.reader(), workspace.reads.borrow().recent_spot(index, key, tag));
        if spot.is_none() && workspace.writes.mark() == Mark::START {
            // Many transactions write one row, and its page can load until they commit.
            spot = Some(reader.spot_for(&table.tree, key).map_err(refused)?);
        }
        spot.inspect(|&spot| reader.prefetch_for_commit(spot));
        workspace.writes.add(self.session.store(), index, (key, value), tag, spot).map_err(refused)
    }

    /// Refuses a write early if the transaction could never fit in the memory limit.
    #[cold]
    fn admit(&self, bytes: usize) -> Result<(), Refusal> {
        let held = &self.workspace().held;
        if self.prepared.is_none() {
            self.session.store().admit(held.get(), bytes)?;
        }
        held.set(held.get() + bytes as u64);
        Ok(())
    }

    /// Marks the writes so far, for [`Self::undo`].
    pub(crate) fn mark(&self) -> Mark {
        self.workspace().writes.mark()
    }

    /// Takes back the writes since `mark`. What was read since stays read.
    pub(crate) fn undo(&self, mark: Mark) {
        self.workspace().writes.undo(mark);
    }

    pub(super) fn finish_writes(&mut self) {
        self.workspace
            .iter_mut()
            .for_each(|workspace| _ = workspace.writes.finish(&workspace.tables));
    }

    /// Counts a repeat of a `write` closure.
    #[cold]
    pub(crate) fn count_retry(&self) {
        self.session.count(Counter::Retries);
        if self.claims {
            self.session.count(Counter::LastAttempts);
        }
    }

    /// Reads `key` as the writes before `mark` left it.
    pub(super) fn read_before(
        &self,
        table: &Arc<TableState>,
        key: &[u8],
        mark: Mark,
    ) -> Result<Option<&[u8]>> {
        let index = self.workspace().tables.index(table);
        match self.workspace().writes.get_before(index, key, mark) {
            Some((_, value)) => Ok(value),
            None => self.read_stored(table, index, key, Tag::of(key)),
        }
    }

    #[inline(always)]
    fn read_stored(
        &self,
        table: &Arc<TableState>,
        index: TableIndex,
        key: &[u8],
        tag: Tag,
    ) -> Result<Option<&[u8]>> {
        if self.claims {
            return self.read_claiming(table, key, tag);
        }
        let found =
            self.reader().find(&table.tree, key, tag).map_err(|refusal| table.refused(refusal))?;
        Ok(self.note_read(index, key, tag, found))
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

    #[inline(always)]
    fn read(&self, table: &Arc<TableState>, key: &[u8]) -> Result<Option<&[u8]>> {
        let workspace = self.workspace();
        let (index, tag) = (workspace.tables.index(table), Tag::of(key));
        match workspace.writes.get(index, key, tag) {
            Some((_, value)) => Ok(value),
            None => self.read_stored(table, index, key, tag),
        }
    }

    fn read_group<'a>(
        &'a self,
        table: &Arc<TableState>,
        keys: &[(&[u8], Tag)],
        values: &mut [Option<&'a [u8]>],
    ) -> Result<()> {
        let workspace = self.workspace();
        let index = workspace.tables.index(table);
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
        if self.enrolled
            && let Some(ticket) = self.prepared
        {
            self.engine().claims.release(self.session.store(), ticket);
        }
        if let Some(mut workspace) = self.workspace.take() {
            workspace.clear();
            // This fails only while the thread is exiting.
            let _ = SPARE.try_with(|spare| spare.set(Some(workspace)));
        }
    }
}
