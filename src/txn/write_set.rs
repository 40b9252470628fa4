//! A transaction's writes, which nobody else sees before it commits.
//!
//! They are kept as a list that only grows, so views of them stay valid and a scan can tell which
//! came before it. The indexes over the list are built on demand: a transaction that only writes
//! never pays for them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::ops::Bound;
use std::sync::Arc;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use smallvec::SmallVec;

use super::read_set::KEPT_ITEMS;
use super::state::TableIndex;
use super::{KeyBuffer, TableState};
use crate::store::{self, Arena, Change, Direction, PageId, Refusal, Span, Store, Tag};

/// Up to this many writes, a look-up goes through the list.
const UNINDEXED: usize = 32;

/// How many writes had been made at some moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Mark(usize);

/// A key that the transaction wrote, and its value unless it removed it.
pub(super) type OwnRow<'a> = (&'a [u8], Option<&'a [u8]>);

#[derive(Clone, Copy)]
struct Write {
    span: Span,
    table: TableIndex,
    page: Option<PageId>,
    tag: Tag,
    removes: bool,
    undone: bool,
}

/// Finds the latest write of a key.
#[derive(Default)]
struct ByKey {
    latest: HashTable<(u64, usize)>,
    /// For each write that has been indexed, the one before it of the same key.
    earlier: Vec<Option<usize>>,
    hasher: foldhash::fast::RandomState,
}

/// The written keys of one table, in order.
#[derive(Default)]
struct InOrder {
    keys: BTreeSet<KeyBuffer>,
    indexed: usize,
}

#[derive(Default)]
pub(super) struct WriteSet {
    arena: Arena,
    writes: RefCell<Vec<Write>>,
    by_key: RefCell<Option<Box<ByKey>>>,
    in_order: RefCell<Vec<InOrder>>,
}

/// The final write of each key, in the order in which a commit must latch them.
#[derive(Default)]
pub(super) struct Changes<'a> {
    pub(super) changes: SmallVec<[Change<'a>; 16]>,
    /// Each table, and where its changes end.
    pub(super) tables: SmallVec<[(&'a Arc<TableState>, usize); 8]>,
}

impl WriteSet {
    #[inline]
    pub(super) fn mark(&self) -> Mark {
        Mark(self.writes.borrow().len())
    }

    #[inline]
    pub(super) fn add(
        &self,
        store: &Store,
        table: TableIndex,
        (key, value): OwnRow<'_>,
        tag: Tag,
        page: Option<PageId>,
    ) -> Result<(), Refusal> {
        let bytes = value.unwrap_or_default();
        let span = if store.needs_blob(key.len() + bytes.len()) {
            self.arena.push_blob(key, bytes)
        } else {
            self.arena.push(key, bytes)
        }?;
        let mut writes = self.writes.borrow_mut();
        writes.try_reserve(1).map_err(|_| Refusal::OutOfMemory)?;
        writes.push(Write { span, table, page, tag, removes: value.is_none(), undone: false });
        Ok(())
    }

    /// Takes back the writes made since `mark`.
    pub(super) fn undo(&self, Mark(mark): Mark) {
        self.writes.borrow_mut()[mark..].iter_mut().for_each(|write| write.undone = true);
    }

    #[inline]
    fn row(&self, write: &Write) -> OwnRow<'_> {
        let (key, value, _) = self.arena.get(write.span);
        (key, (!write.removes).then_some(value))
    }

    #[inline]
    fn is_of(&self, write: &Write, table: TableIndex, key: &[u8]) -> bool {
        write.table == table && store::equal(self.row(write).0, key)
    }

    /// The last write of `key` that was made before `mark`.
    #[inline]
    pub(super) fn get(
        &self,
        table: TableIndex,
        key: &[u8],
        tag: Tag,
        Mark(mark): Mark,
    ) -> Option<OwnRow<'_>> {
        if mark > UNINDEXED {
            return self.get_indexed(table, key, mark);
        }
        let writes = self.writes.borrow();
        let mut candidates = writes[..mark].iter().rev();
        candidates
            .find(|write| write.tag == tag && !write.undone && self.is_of(write, table, key))
            .map(|write| self.row(write))
    }

    fn get_indexed(&self, table: TableIndex, key: &[u8], mark: usize) -> Option<OwnRow<'_>> {
        let writes = self.writes.borrow();
        let mut by_key = self.by_key.borrow_mut();
        let ByKey { latest, earlier, hasher } = &mut **by_key.get_or_insert_default();
        for (index, write) in writes.iter().enumerate().skip(earlier.len()) {
            let key = self.row(write).0;
            let hash = hasher.hash_one((write.table, key));
            let same = |&(other, at): &(u64, usize)| {
                other == hash && self.is_of(&writes[at], write.table, key)
            };
            earlier.push(match latest.entry(hash, same, |&(hash, _)| hash) {
                Entry::Occupied(mut entry) => {
                    Some(std::mem::replace(&mut entry.get_mut().1, index))
                }
                Entry::Vacant(entry) => {
                    entry.insert((hash, index));
                    None
                }
            });
        }
        let hash = hasher.hash_one((table, key));
        let &(_, newest) = latest
            .find(hash, |&(other, at)| other == hash && self.is_of(&writes[at], table, key))?;
        let mut versions = std::iter::successors(Some(newest), |&index| earlier[index]);
        versions
            .find(|&index| index < mark && !writes[index].undone)
            .map(|index| self.row(&writes[index]))
    }

    /// Prepares for [`Self::next_row`], and returns whether `table` has been written at all.
    #[inline]
    pub(super) fn sort_keys(&self, table: TableIndex) -> bool {
        let writes = self.writes.borrow();
        if writes.is_empty() {
            return false;
        }
        let mut tables = self.in_order.borrow_mut();
        if tables.len() <= table.position() {
            tables.resize_with(table.position() + 1, InOrder::default);
        }
        let InOrder { keys, indexed } = &mut tables[table.position()];
        let new = writes[std::mem::replace(indexed, writes.len())..]
            .iter()
            .filter(|write| write.table == table);
        keys.extend(new.map(|write| KeyBuffer::from_slice(self.row(write).0)));
        !keys.is_empty()
    }

    /// The first row from `start` to `limit` that was written before `mark`.
    pub(super) fn next_row(
        &self,
        table: TableIndex,
        direction: Direction,
        (start, limit): (Bound<&[u8]>, Bound<&[u8]>),
        mark: Mark,
    ) -> Option<OwnRow<'_>> {
        let tables = self.in_order.borrow();
        let keys = &tables[table.position()].keys;
        let within = |key: &&KeyBuffer| direction.reaches(key, limit);
        let row = |key: &KeyBuffer| self.get(table, key, Tag::of(key), mark);
        match direction {
            Direction::Forward => {
                keys.range::<[u8], _>((start, Bound::Unbounded)).take_while(within).find_map(row)
            }
            Direction::Backward => keys
                .range::<[u8], _>((Bound::Unbounded, start))
                .rev()
                .take_while(within)
                .find_map(row),
        }
    }

    /// Fills `out`, which is too large to return cheaply.
    #[inline]
    pub(super) fn collect_changes<'a>(
        &'a self,
        tables: &'a [Arc<TableState>],
        out: &mut Changes<'a>,
    ) {
        let writes = self.writes.borrow();
        let mut push = |write: &Write| {
            let (key, value, blob) = self.arena.get(write.span);
            let value = (!write.removes).then_some(value);
            out.changes.push(Change {
                key,
                value,
                blob,
                tag: write.tag,
                page: Cell::new(write.page),
            });
            let table = write.table.of(tables);
            match out.tables.last_mut() {
                Some((last, end)) if Arc::ptr_eq(last, table) => *end += 1,
                _ => out.tables.push((table, out.changes.len())),
            }
        };
        if let [only] = writes.as_slice()
            && !only.undone
        {
            return push(only);
        }
        let mut order = SmallVec::<[_; 16]>::with_capacity(writes.len());
        for (index, write) in writes.iter().enumerate().filter(|(_, write)| !write.undone) {
            order.push((write.table.of(tables).id, self.row(write).0, index));
        }
        order.sort_unstable_by(|a, b| {
            a.0.cmp(&b.0).then_with(|| store::compare(a.1, b.1)).then(a.2.cmp(&b.2))
        });
        for same_key in order.chunk_by(|a, b| a.0 == b.0 && store::equal(a.1, b.1)) {
            push(&writes[same_key[same_key.len() - 1].2]);
        }
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        let writes = self.writes.get_mut();
        if writes.len() > KEPT_ITEMS {
            *writes = Vec::new();
        }
        writes.clear();
        self.arena.clear();
        *self.by_key.get_mut() = None;
        self.in_order.get_mut().clear();
    }
}
