//! A transaction's writes, which nobody else sees before it commits.
//!
//! They are kept as a list that only grows, so views of them stay valid and a scan can tell which
//! came before it. The indexes over the list are built on demand: a transaction that only writes
//! never pays for them.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::ops::Bound;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::KeyBuffer;
use super::table_list::{TableIndex, TableList};
use crate::store::{self, Change, ChangeList, Direction, Refusal, Spot, Store, Tag};

/// Up to this many writes, a look-up goes through the list.
const UNINDEXED: usize = 32;

/// How many writes had been made at some moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mark(usize);

impl Mark {
    pub(crate) fn is_start(self) -> bool {
        self.0 == 0
    }
}

impl Mark {
    pub(super) const START: Self = Self(0);
}

/// A key that the transaction wrote, and its value unless it removed it.
pub(super) type OwnRow<'a> = (&'a [u8], Option<&'a [u8]>);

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
    list: ChangeList,
    /// A bit for each tag that a written key has, so that most look-ups skip the list.
    tags: [std::cell::Cell<u64>; 4],
    by_key: RefCell<Option<Box<ByKey>>>,
    in_order: RefCell<Vec<InOrder>>,
    undos: std::cell::Cell<u32>,
}

#[inline(always)]
fn is_of(change: &Change<'_>, table: TableIndex, key: &[u8]) -> bool {
    change.table == table.0 && store::equal(change.key(), key)
}

impl WriteSet {
    #[inline(always)]
    pub(super) fn mark(&self) -> Mark {
        Mark(self.list.all().len())
    }

    #[inline(always)]
    fn tag_bit(&self, tag: Tag) -> (&std::cell::Cell<u64>, u64) {
        (&self.tags[usize::from(tag.0 / 64)], 1 << (tag.0 % 64))
    }

    #[inline(always)]
    pub(super) fn add(
        &self,
        store: &Store,
        table: TableIndex,
        row: OwnRow<'_>,
        tag: Tag,
        spot: Option<Spot>,
    ) -> Result<(), Refusal> {
        let (word, bit) = self.tag_bit(tag);
        word.set(word.get() | bit);
        self.list.push(store, table.0, row, tag, spot)
    }

    /// Takes back the writes made since `mark`.
    pub(super) fn undo(&self, Mark(mark): Mark) {
        self.list.undo(mark);
        self.undos.set(self.undos.get().wrapping_add(1));
    }

    /// Changes whenever writes are taken back.
    pub(super) fn undos(&self) -> u32 {
        self.undos.get()
    }

    /// The last write of `key`.
    #[inline(always)]
    pub(super) fn get(&self, table: TableIndex, key: &[u8], tag: Tag) -> Option<OwnRow<'_>> {
        let (word, bit) = self.tag_bit(tag);
        if word.get() & bit == 0 { None } else { self.get_before(table, key, self.mark()) }
    }

    /// The last write of `key` that was made before `mark`.
    #[inline(never)]
    pub(super) fn get_before(
        &self,
        table: TableIndex,
        key: &[u8],
        Mark(mark): Mark,
    ) -> Option<OwnRow<'_>> {
        let writes = self.list.all();
        if mark <= UNINDEXED {
            return writes[..mark]
                .iter()
                .rfind(|write| !write.undone && is_of(write, table, key))
                .map(Change::row);
        }
        let mut by_key = self.by_key.borrow_mut();
        let ByKey { latest, earlier, hasher } = &mut **by_key.get_or_insert_default();
        for (index, write) in writes.iter().enumerate().skip(earlier.len()) {
            let (table, key) = (TableIndex(write.table), write.key());
            let hash = hasher.hash_one((table, key));
            let same =
                |&(other, at): &(u64, usize)| other == hash && is_of(&writes[at], table, key);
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
        let &(_, newest) =
            latest.find(hash, |&(other, at)| other == hash && is_of(&writes[at], table, key))?;
        let mut versions = std::iter::successors(Some(newest), |&index| earlier[index]);
        versions
            .find(|&index| index < mark && !writes[index].undone)
            .map(|index| writes[index].row())
    }

    /// Prepares for [`Self::next_row`], and returns whether `table` has been written at all.
    #[inline]
    pub(super) fn sort_keys(&self, table: TableIndex) -> bool {
        let writes = self.list.all();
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
            .filter(|write| write.table == table.0);
        keys.extend(new.map(|write| KeyBuffer::from_slice(write.key())));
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
        let row = |key: &KeyBuffer| self.get_before(table, key, mark);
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

    /// The final write of each key, in the order in which a commit must latch them. After this
    /// the set can only be cleared.
    #[inline(always)]
    pub(super) fn finish(&mut self, tables: &TableList) -> &[Change<'_>] {
        self.list.finish(|a, b| tables.order(a, b))
    }

    #[inline(always)]
    pub(super) fn finished(&mut self) -> &[Change<'_>] {
        self.list.finished()
    }

    /// The writes to `table` from `mark` on.
    pub(super) fn rows_since(
        &self,
        table: TableIndex,
        Mark(mark): Mark,
    ) -> impl Iterator<Item = OwnRow<'_>> {
        let writes = (mark..self.mark().0).map(|index| self.list.all()[index].clone());
        writes.filter(move |write| write.table == table.0 && !write.undone).map(|write| write.row())
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.list.clear();
        self.tags = Default::default();
        if self.by_key.get_mut().is_some() || !self.in_order.get_mut().is_empty() {
            *self.by_key.get_mut() = None;
            self.in_order.get_mut().clear();
        }
    }
}
