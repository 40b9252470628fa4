//! Scans of an index, which lead to rows and see the transaction's own writes.
//!
//! A transaction's index changes are not known before it commits. So when it reads an index, the
//! entries of the rows that it has written are merged in as candidates, and every entry is then
//! checked against its row. Nothing has to be taken back when a write is overwritten or undone.

use std::sync::Arc;

use super::index::{Entries, IndexState};
use super::write_set::Mark;
use super::{KeyRange, Scan, Source, TableState, Txn};
use crate::store::{Direction, Tag};
use crate::{Error, Result};

/// The value of a candidate. A stored entry's is empty.
const CANDIDATE: &[u8] = &[1];

pub(crate) struct IndexScan<'a, 't, S> {
    source: &'a S,
    pub(crate) table: &'t Arc<TableState>,
    index: &'t IndexState,
    /// Its error is taken when it is reported.
    entries: Result<Scan<'a, 't, S>, Option<Error>>,
    /// The writes to see, if any are to this table.
    own_writes: Option<Mark>,
    scratch: Entries,
}

impl Txn {
    /// Makes candidates of the entries of the rows written so far, and says if there are any rows.
    fn add_candidates(
        &self,
        table: &Arc<TableState>,
        index: &IndexState,
        scratch: &mut Entries,
    ) -> Result<bool> {
        let workspace = self.workspace();
        let (position, target) =
            (workspace.tables.index(table), workspace.tables.index(&index.entries));
        let mut covered = workspace.candidates_cover.borrow_mut();
        let known = covered.iter().position(|&(other, ..)| other == target).unwrap_or_else(|| {
            covered.push((target, Mark::START, false));
            covered.len() - 1
        });
        let (_, start, any) = &mut covered[known];
        let mut end = workspace.writes.mark();
        for (key, value) in workspace.writes.rows_since(position, *start) {
            *any = true;
            if let Err(error) = index.entries_of(table, key, value, scratch) {
                if workspace.writes.get(position, key, Tag::of(key)) == Some((key, value)) {
                    return Err(error);
                }
                // It has been overwritten, and matters again only if a rollback uncovers it.
                end = *start;
                continue;
            }
            for entry in scratch.iter() {
                let added = workspace.candidates.add(
                    self.session.store(),
                    target,
                    (entry, Some(CANDIDATE)),
                    Tag::of(entry),
                    None,
                );
                added.map_err(|refusal| table.refused(refusal))?;
            }
        }
        *start = end;
        Ok(*any)
    }
}

impl<'a, 't, S: Source> IndexScan<'a, 't, S> {
    pub(crate) fn new(
        source: &'a S,
        table: &'t Arc<TableState>,
        index: &'t IndexState,
        range: KeyRange,
    ) -> Self {
        let (mut scratch, mut own_writes) = (Entries::default(), None);
        let entries = source.engine().catalog.ensure_owns(table).and_then(|()| {
            if let Some(txn) = source.txn() {
                own_writes = txn
                    .add_candidates(table, index, &mut scratch)?
                    .then(|| txn.workspace().writes.mark());
            }
            let scan = Scan::new(source, &index.entries, range);
            if index.is_ready_at(scan.time()) { Ok(scan) } else { Err(Error::index_too_new(index)) }
        });
        Self { source, table, index, entries: entries.map_err(Some), own_writes, scratch }
    }

    /// The next row from one end.
    pub(crate) fn next(&mut self, direction: Direction) -> Option<Result<(&'a [u8], &'a [u8])>> {
        loop {
            let entry = match &mut self.entries {
                Ok(entries) => {
                    let entry = entries.next(direction)?;
                    // Rows lie anywhere, so their two misses each are started a few entries early.
                    for (distance, record) in [(2, false), (0, true)] {
                        if let Some((ahead, reader)) = entries.upcoming(direction, distance) {
                            reader.prefetch(
                                &self.table.tree,
                                self.index.definition.shape.split(ahead).1,
                                record,
                            );
                        }
                    }
                    entry
                }
                Err(error) => return error.take().map(Err),
            };
            if let Some(row) = entry.and_then(|entry| self.row_of(entry)).transpose() {
                return Some(row);
            }
        }
    }

    /// `None` if the entry no longer belongs to a row.
    fn row_of(&mut self, (entry, kind): (&'a [u8], &[u8])) -> Result<Option<(&'a [u8], &'a [u8])>> {
        let (_, key) = self.index.definition.shape.split(entry);
        let value = match (self.source.txn(), self.own_writes) {
            (Some(txn), Some(mark)) if self.is_outdated(txn, mark, entry, kind)? => None,
            (Some(txn), mark) => txn.read_before(self.table, key, mark.unwrap_or(Mark::START))?,
            (None, _) => self.source.read(self.table, key)?,
        };
        Ok(value.map(|value| (key, value)))
    }

    /// Whether the row, as the writes before `mark` leave it, does not have this entry.
    fn is_outdated(&mut self, txn: &Txn, mark: Mark, entry: &[u8], kind: &[u8]) -> Result<bool> {
        let (table, (_, key)) = (self.table, self.index.definition.shape.split(entry));
        let position = txn.workspace().tables.index(table);
        let value = match txn.workspace().writes.get_before(position, key, mark) {
            Some((_, value)) => value,
            None if kind != CANDIDATE => return Ok(false),
            None if txn.claims => txn.read_before(table, key, mark)?,
            // Its write was undone. That is no reason to count the row as read: a commit that gives
            // it this entry writes into the range.
            None => txn.reader().get(&table.tree, key).map_err(|refusal| table.refused(refusal))?,
        };
        self.index.entries_of(table, key, value, &mut self.scratch)?;
        Ok(!self.scratch.contains(entry))
    }
}
