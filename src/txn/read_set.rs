//! What a transaction has read, and whether any of it has been written since.

use std::ops::Bound;
use std::sync::Arc;

use super::claims::ClaimSet;
use super::table_list::TableIndex;
use super::{KeyBuffer, KeyRange, TableState};
use crate::store::{self, Direction, Reader, Spot, Tag};
use crate::{Error, Result, Timestamp};

/// A write usually follows the read of the same key by no more than this many others.
const RECENT: usize = 16;
/// Buffers for more items than this are not kept for the next transaction.
const KEPT_ITEMS: usize = 256;

/// A key that was looked up, whether or not it was there.
struct KeyRead {
    start: usize,
    table: TableIndex,
    spot: Spot,
    length: u16,
    tag: Tag,
}

/// Names one end of one scan.
#[derive(Clone, Copy)]
pub(super) struct ScanId(usize);

#[derive(Default)]
pub(super) struct ReadSet {
    keys: Vec<KeyRead>,
    key_bytes: Vec<u8>,
    ranges: Vec<(TableIndex, KeyRange)>,
}

impl ReadSet {
    #[inline(always)]
    pub(super) fn add_key(&mut self, table: TableIndex, key: &[u8], tag: Tag, spot: Spot) {
        self.keys.push(KeyRead {
            start: self.key_bytes.len(),
            table,
            spot,
            length: key.len() as u16,
            tag,
        });
        self.key_bytes.extend_from_slice(key);
    }

    #[inline(always)]
    pub(super) fn key_count(&self) -> usize {
        self.keys.len()
    }

    #[inline(always)]
    fn key(&self, read: &KeyRead) -> &[u8] {
        &self.key_bytes[read.start..][..read.length.into()]
    }

    /// Where `key` was just looked up, which saves its write a descent.
    #[inline(always)]
    pub(super) fn recent_spot(&self, table: TableIndex, key: &[u8], tag: Tag) -> Option<Spot> {
        for read in self.keys[self.keys.len().saturating_sub(RECENT)..].iter().rev() {
            if read.tag == tag && read.table == table && store::equal(self.key(read), key) {
                return Some(read.spot);
            }
        }
        None
    }

    pub(super) fn add_scan(&mut self, table: TableIndex, range: KeyRange) -> ScanId {
        self.ranges.push((table, range));
        ScanId(self.ranges.len() - 1)
    }

    /// Records how far a scan has got.
    #[inline]
    pub(super) fn extend_scan(
        &mut self,
        ScanId(index): ScanId,
        direction: Direction,
        reached: Bound<&[u8]>,
    ) {
        let range = &mut self.ranges[index].1;
        let end = if direction == Direction::Forward { &mut range.upper } else { &mut range.lower };
        match (end, reached) {
            (Bound::Included(end), Bound::Included(key)) if end.len() == key.len() => {
                end.copy_from_slice(key)
            }
            (end, _) => *end = reached.map(KeyBuffer::from_slice),
        }
    }

    /// Fails if a commit after `snapshot`, up to the time of `present`, wrote anything in the set.
    /// Otherwise says whether it had to look at items, because a page had changed.
    #[inline(always)]
    pub(super) fn validate(
        &self,
        tables: &[Arc<TableState>],
        snapshot: Timestamp,
        present: Reader<'_>,
    ) -> Result<bool> {
        // With no commit in between, there is nothing to check against.
        if present.time() == snapshot { Ok(false) } else { self.check(tables, snapshot, present) }
    }

    fn check(
        &self,
        tables: &[Arc<TableState>],
        snapshot: Timestamp,
        present: Reader<'_>,
    ) -> Result<bool> {
        let (mut exists, mut by_item) = (None, false);
        for read in &self.keys {
            let table = read.table.of(tables);
            let refused = |refusal| table.refused(refusal);
            if exists.replace(read.table) != Some(read.table) {
                present.ensure_exists(&table.tree).map_err(refused)?;
            }
            if present.page_changed(read.spot.page, snapshot) {
                by_item = true;
                if present
                    .key_written(&table.tree, self.key(read), read.tag, snapshot)
                    .map_err(refused)?
                {
                    return Err(Error::conflict(table, self.key(read)));
                }
            }
        }
        for (table, range) in &self.ranges {
            let table = table.of(tables);
            let written = present
                .first_written(&table.tree, range.bounds(), snapshot)
                .map_err(|refusal| table.refused(refusal))?;
            by_item |= written.page_changed;
            written.key.map_or(Ok(()), |key| Err(Error::conflict(table, key)))?;
        }
        Ok(by_item)
    }

    /// Adds everything in the set to `claims`.
    pub(super) fn claim(&self, tables: &[Arc<TableState>], claims: &mut ClaimSet) {
        for read in &self.keys {
            claims.of(read.table.of(tables)).read_keys.insert(self.key(read).into());
        }
        for (table, range) in &self.ranges {
            claims.of(table.of(tables)).read_ranges.push(range.clone());
        }
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        if self.keys.len() + self.ranges.len() + self.key_bytes.len() / 64 > KEPT_ITEMS {
            *self = Self::default();
        }
        self.keys.clear();
        self.key_bytes.clear();
        self.ranges.clear();
    }
}
