//! Range scans: stored rows merged with the transaction's own, from either end.

use std::ops::Bound;
use std::sync::Arc;

use super::read_set::ScanId;
use super::table_list::TableIndex;
use super::write_set::{Mark, OwnRow, WriteSet};
use super::{Engine, KeyRange, TableState, Txn, borrowed};
use crate::store::{Cursor, Direction, Reader, Reading, Session, Tag};
use crate::{Error, Result, Timestamp};

/// Something to read from: a snapshot or a read-write transaction.
pub(crate) trait Source {
    fn engine(&self) -> &Engine;

    fn reader(&self) -> Reader<'_>;

    /// Itself, if its reads have to be recorded and its writes seen.
    fn txn(&self) -> Option<&Txn>;

    fn read(&self, table: &Arc<TableState>, key: &[u8]) -> Result<Option<&[u8]>>;

    /// Reads up to [`Reader::GROUP`] keys at once.
    fn read_group<'a>(
        &'a self,
        table: &Arc<TableState>,
        keys: &[(&[u8], Tag)],
        values: &mut [Option<&'a [u8]>],
    ) -> Result<()>;
}

impl Source for Session<Engine, Reading> {
    #[inline(always)]
    fn engine(&self) -> &Engine {
        self.host()
    }

    #[inline(always)]
    fn reader(&self) -> Reader<'_> {
        self.reader()
    }

    #[inline(always)]
    fn txn(&self) -> Option<&Txn> {
        None
    }

    #[inline(always)]
    fn read(&self, table: &Arc<TableState>, key: &[u8]) -> Result<Option<&[u8]>> {
        self.reader().get(&table.tree, key).map_err(|refusal| table.refused(refusal))
    }

    fn read_group<'a>(
        &'a self,
        table: &Arc<TableState>,
        keys: &[(&[u8], Tag)],
        values: &mut [Option<&'a [u8]>],
    ) -> Result<()> {
        let outcome =
            self.reader().get_many(&table.tree, keys, |at, found| values[at] = found.value);
        outcome.map_err(|refusal| table.refused(refusal))
    }
}

type Row<'a> = (&'a [u8], &'a [u8]);

/// One end of a scan.
#[derive(Default)]
struct End<'a> {
    cursor: Option<Cursor<'a>>,
    /// The last key that was passed, which is where the other end stops.
    passed: Option<&'a [u8]>,
    recorded: Option<ScanId>,
    /// The next stored row and the next own row, once they have been looked for.
    stored: Option<Option<Row<'a>>>,
    own: Option<Option<OwnRow<'a>>>,
    /// [`WriteSet::undos`] when `own` was looked for.
    undos: u32,
}

/// A double-ended scan of a range. It covers only as much of the range as it has returned.
pub(crate) struct Scan<'a, 't, S> {
    source: &'a S,
    /// An error is reported by the first step.
    reader: Result<Reader<'a>>,
    pub(crate) table: &'t Arc<TableState>,
    range: KeyRange,
    /// The transaction's writes to merge in, if it has any in this table.
    own_writes: Option<(TableIndex, Mark)>,
    ends: [End<'a>; 2],
    finished: bool,
}

/// Where a walk in `direction` through `range` starts and stops.
#[inline(always)]
fn course(range: &KeyRange, direction: Direction) -> (Bound<&[u8]>, Bound<&[u8]>) {
    match direction {
        Direction::Forward => range.bounds(),
        Direction::Backward => (borrowed(&range.upper), borrowed(&range.lower)),
    }
}

#[inline(always)]
fn next_stored<'a>(
    cursor: &mut Cursor<'a>,
    direction: Direction,
    limit: Bound<&[u8]>,
) -> Option<Row<'a>> {
    loop {
        let (key, value) = cursor.next().filter(|&(key, _)| direction.reaches(key, limit))?;
        if let Some(value) = value {
            return Some((key, value));
        }
    }
}

impl<'a, 't, S: Source> Scan<'a, 't, S> {
    #[inline]
    pub(crate) fn new(source: &'a S, table: &'t Arc<TableState>, range: KeyRange) -> Self {
        let mut own_writes = None;
        let reader = source.engine().catalog.ensure_owns(table).and_then(|()| {
            let Some(txn) = source.txn() else { return Ok(source.reader()) };
            let (index, writes) =
                (txn.workspace().tables.index(table), txn.workspace().own_rows(table));
            own_writes = writes.sort_keys(index).then(|| (index, writes.mark()));
            txn.reader_for(table, &range)
        });
        Self { source, reader, table, range, own_writes, ends: Default::default(), finished: false }
    }

    /// The timestamp that it reads at, unless it cannot read at all.
    pub(super) fn time(&self) -> Timestamp {
        self.reader.as_ref().map_or(Timestamp::NEVER, |reader| reader.time())
    }

    /// The next row from one end. An error ends the scan.
    #[inline(always)]
    pub(crate) fn next(&mut self, direction: Direction) -> Option<Result<Row<'a>>> {
        if self.finished {
            return None;
        }
        if self.ends[direction as usize].cursor.is_none()
            && let Some(error) = self.open(direction)
        {
            return Some(Err(error));
        }
        let [front, back] = &mut self.ends;
        let (end, other) =
            if direction == Direction::Forward { (front, back) } else { (back, front) };
        let (start, limit) = course(&self.range, direction);
        let limit = other.passed.map_or(limit, Bound::Excluded);
        let row = match (self.source.txn(), self.own_writes) {
            (Some(txn), Some(own_writes)) => end.next_merged(
                txn.workspace().own_rows(self.table),
                own_writes,
                direction,
                (start, limit),
            ),
            _ => next_stored(end.cursor.as_mut()?, direction, limit),
        };
        if let (Some(txn), Some(scan)) = (self.source.txn(), end.recorded) {
            let reached = row.map_or(limit, |(key, _)| Bound::Included(key));
            txn.workspace().reads.borrow_mut().extend_scan(scan, direction, reached);
        }
        match row {
            Some((key, _)) => end.passed = Some(key),
            None => self.finished = true,
        }
        row.map(Ok)
    }

    /// A stored key that is likely to come `distance` places after the next, and its reader.
    pub(super) fn upcoming(
        &self,
        direction: Direction,
        distance: usize,
    ) -> Option<(&'a [u8], Reader<'a>)> {
        let key = self.ends[direction as usize].cursor.as_ref()?.upcoming(distance)?;
        direction
            .reaches(key, course(&self.range, direction).1)
            .then_some((key, *self.reader.as_ref().ok()?))
    }

    fn open(&mut self, direction: Direction) -> Option<Error> {
        let table = self.table;
        let cursor = self.reader.clone().and_then(|reader| {
            let start = course(&self.range, direction).0;
            reader.cursor(&table.tree, start, direction).map_err(|refusal| table.refused(refusal))
        });
        let end = &mut self.ends[direction as usize];
        match cursor {
            Ok(cursor) => end.cursor = Some(cursor),
            Err(error) => {
                self.finished = true;
                return Some(error);
            }
        }
        if let Some(workspace) = self.source.txn().map(Txn::workspace) {
            end.recorded = Some(
                workspace
                    .reads
                    .borrow_mut()
                    .add_scan(workspace.tables.index(table), self.range.clone()),
            );
        }
        None
    }
}

impl<'a> End<'a> {
    fn next_merged(
        &mut self,
        writes: &'a WriteSet,
        (table, mark): (TableIndex, Mark),
        direction: Direction,
        (start, limit): (Bound<&[u8]>, Bound<&[u8]>),
    ) -> Option<Row<'a>> {
        let cursor = self.cursor.as_mut()?;
        let mut start = self.passed.map_or(start, Bound::Excluded);
        if std::mem::replace(&mut self.undos, writes.undos()) != writes.undos() {
            self.own = None;
        }
        loop {
            // The other end may have come closer since these were looked for.
            let stored = self.stored.get_or_insert_with(|| next_stored(cursor, direction, limit));
            let stored = stored.filter(|&(key, _)| direction.reaches(key, limit));
            let own = self
                .own
                .get_or_insert_with(|| writes.next_row(table, direction, (start, limit), mark));
            let own = own.filter(|&(key, _)| direction.reaches(key, limit));
            let order = match (stored, own) {
                (Some((stored, _)), Some((own, _))) => direction.order(stored, own),
                (Some(_), None) => std::cmp::Ordering::Less,
                (None, _) => std::cmp::Ordering::Greater,
            };
            if order.is_le() {
                self.stored = None;
            }
            if order.is_lt() {
                return stored;
            }
            self.own = None;
            match own? {
                (key, Some(value)) => return Some((key, value)),
                (key, None) => start = Bound::Excluded(key),
            }
        }
    }
}
