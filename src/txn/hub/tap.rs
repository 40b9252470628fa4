//! A keys-only form of the change feed, for a reader that works from one snapshot to the next.
//!
//! A committer holds the taps' lock from before it draws its timestamp until it has copied its
//! keys to the end of a buffer. So whoever takes a snapshot and then the lock finds every commit in
//! that snapshot. Nobody is woken, and listing writes allocates nothing.
#![allow(dead_code, reason = "only optional features open a tap")]

use std::ops::Bound;
use std::sync::Arc;

use crate::sync::Ordering::SeqCst;
use crate::sync::{AtomicU64, Mutex, MutexGuard, thread};
use crate::txn::claims::ClaimSet;
use crate::txn::commit::{Footprint, by_table};
use crate::txn::read_set::ReadSet;
use crate::txn::{TableId, TableState};
use crate::{Database, Error, Feed, Result, Snapshot, Timestamp};

/// In a mask of tables: reads are wanted too.
const READS: u64 = 1 << 63;
/// How often to look for a moment with no read-write transaction open.
const LOOKS_FOR_QUIET: u32 = 16;

// A record is a timestamp, a length, and items: a kind, a table, a length and a key.
const RECORD_HEAD: usize = 16;
const WROTE: u8 = 0;
const READ: u8 = 1;
/// The inclusive ends of a range. An empty upper end of the last kind means that it has none.
const READ_FROM: u8 = 2;
const READ_THROUGH: u8 = 3;
const READ_ONWARDS: u8 = 4;
const READ_ANYTHING: u8 = 5;

fn bit(table: TableId) -> u64 {
    1 << (table.0 % 63)
}

/// Something that a transaction did. Reads may be overstated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access<'a> {
    Wrote(TableId, &'a [u8]),
    Read(TableId, &'a [u8]),
    /// Both ends are included.
    ReadRange(TableId, &'a [u8], Option<&'a [u8]>),
    ReadAnything,
}

struct Buffer {
    id: u64,
    mask: u64,
    capacity: usize,
    bytes: Vec<u8>,
    /// The newest record that is missing.
    lost: Timestamp,
}

#[derive(Default)]
pub(in crate::txn) struct Buffers {
    list: Vec<Buffer>,
    opened: u64,
}

#[derive(Default)]
pub(in crate::txn) struct Taps {
    /// The union of the buffers' masks.
    mask: AtomicU64,
    buffers: crossbeam_utils::CachePadded<Mutex<Buffers>>,
}

/// What a transaction read, or `None` if that was not recorded.
type Reads<'a> = Option<(&'a ReadSet, &'a [Arc<TableState>])>;

impl Buffer {
    fn record(&mut self, time: Timestamp, items: impl FnOnce(&mut Self) -> Option<()>) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&(u128::from(time.0)).to_le_bytes());
        if items(self).is_none() {
            self.lost = self.lost.max(time);
            self.bytes.truncate(start + RECORD_HEAD);
        }
        match self.bytes.len() - start - RECORD_HEAD {
            0 => self.bytes.truncate(start),
            length => self.bytes[start + 8..][..8].copy_from_slice(&(length as u64).to_le_bytes()),
        }
    }

    fn item(&mut self, kind: u8, table: TableId, key: &[u8]) -> Option<()> {
        let length = u32::try_from(key.len()).ok()?;
        (self.bytes.len() + 13 + key.len() <= self.capacity).then_some(())?;
        self.bytes.try_reserve(13 + key.len()).ok()?;
        self.bytes.push(kind);
        self.bytes.extend_from_slice(&table.0.to_le_bytes());
        self.bytes.extend_from_slice(&length.to_le_bytes());
        self.bytes.extend_from_slice(key);
        Some(())
    }

    fn range(&mut self, table: TableId, from: &[u8], through: Option<&[u8]>) -> Option<()> {
        self.item(READ_FROM, table, from)?;
        self.item(through.map_or(READ_ONWARDS, |_| READ_THROUGH), table, through.unwrap_or(&[]))
    }

    fn reads(&mut self, reads: Reads<'_>) -> Option<()> {
        fn end(bound: Bound<&[u8]>) -> Option<&[u8]> {
            match bound {
                Bound::Included(key) | Bound::Excluded(key) => Some(key),
                Bound::Unbounded => None,
            }
        }
        let Some((reads, tables)) = reads else { return self.item(READ_ANYTHING, TableId(0), &[]) };
        let mut listed = ClaimSet::default();
        reads.claim(tables, &mut listed);
        for listed in listed.0.values() {
            if let Some((indexed, _)) = listed.table.indexed {
                self.range(indexed, &[], None)?;
                continue;
            }
            let table = listed.table.id;
            listed.read_keys.iter().try_for_each(|key| self.item(READ, table, key))?;
            for (lower, upper) in listed.read_ranges.iter().map(|range| range.bounds()) {
                self.range(table, end(lower).unwrap_or(&[]), end(upper))?;
            }
        }
        Some(())
    }
}

impl Buffers {
    pub(in crate::txn) fn record(&mut self, footprint: &Footprint<'_>, committed: Timestamp) {
        for buffer in &mut self.list {
            buffer.record(committed, |buffer| {
                for (table, changes) in by_table(footprint.tables, footprint.changes) {
                    if buffer.mask & bit(table.id) != 0 && table.indexed.is_none() {
                        let mut keys = changes.iter().map(|change| change.key());
                        keys.try_for_each(|key| buffer.item(WROTE, table.id, key))?;
                    }
                    // Keeping an index unique reads other rows.
                    if buffer.mask & READS != 0 && table.has_indexes() {
                        buffer.range(table.id, &[], None)?;
                    }
                }
                if buffer.mask & READS != 0 {
                    let reads = footprint.reads.filter(|_| !footprint.promised);
                    buffer.reads(reads.map(|(reads, _)| (reads, footprint.tables)))?;
                }
                Some(())
            });
        }
    }
}

impl Taps {
    /// Takes the lock if a tap may want this commit. The hub's version must have been read first.
    #[inline]
    pub(in crate::txn) fn lock_for(
        &self,
        footprint: &Footprint<'_>,
    ) -> Option<MutexGuard<'_, Buffers>> {
        let mask = self.mask.load(SeqCst);
        let mut written = by_table(footprint.tables, footprint.changes);
        let wanted = mask & READS != 0 || written.any(|(table, _)| mask & bit(table.id) != 0);
        wanted.then(|| self.buffers.lock())
    }

    #[inline(always)]
    pub(in crate::txn) fn want_reads(&self) -> bool {
        self.mask.load(SeqCst) & READS != 0
    }

    /// Lists a transaction that wrote nothing, and has its place just after `time`.
    #[cold]
    pub(in crate::txn) fn record_reads(&self, reads: Reads<'_>, time: Timestamp) {
        for buffer in self.buffers.lock().list.iter_mut().filter(|buffer| buffer.mask & READS != 0)
        {
            buffer.record(time, |buffer| buffer.reads(reads));
        }
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut Buffers) -> T) -> T {
        let mut buffers = self.buffers.lock();
        let output = edit(&mut buffers);
        self.mask.store(buffers.list.iter().fold(0, |mask, buffer| mask | buffer.mask), SeqCst);
        output
    }
}

/// The reading end.
pub(crate) struct Tap {
    database: Database,
    id: u64,
    wants_reads: bool,
    /// Follows no table. It makes committers heed the hub, and tells when the database closes.
    feed: Option<Feed>,
    /// The timestamp of the last snapshot.
    through: Timestamp,
    /// Records taken from the buffer, some of which may be later than the last snapshot.
    taken: Vec<u8>,
    spare: Vec<u8>,
}

/// The transactions between two snapshots.
pub(crate) struct Drained<'a> {
    pub(crate) snapshot: Snapshot,
    /// In serial order, or `None` if some were lost.
    pub(crate) records: Option<Vec<Record<'a>>>,
    /// Whether a transaction that is still open may yet take a place among them, by committing
    /// without a write. Known only to a tap that lists reads.
    pub(crate) unsettled: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    pub(crate) timestamp: Timestamp,
    items: &'a [u8],
}

fn records(mut bytes: &[u8]) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || {
        let head = u128::from_le_bytes(bytes.split_off(..RECORD_HEAD)?.try_into().ok()?);
        let items = bytes.split_off(..(head >> 64) as usize)?;
        Some(Record { timestamp: Timestamp(head as u64), items })
    })
}

impl<'a> Record<'a> {
    /// Writes come first.
    pub(crate) fn accesses(self) -> impl Iterator<Item = Access<'a>> {
        let mut bytes = self.items;
        let mut item = move || {
            let kind = *bytes.split_off_first()?;
            let table = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?);
            let length = u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?);
            Some((kind, TableId(table), bytes.split_off(..length as usize)?))
        };
        std::iter::from_fn(move || {
            Some(match item()? {
                (WROTE, table, key) => Access::Wrote(table, key),
                (READ, table, key) => Access::Read(table, key),
                (READ_FROM, table, from) => {
                    let (kind, _, through) = item()?;
                    Access::ReadRange(table, from, (kind == READ_THROUGH).then_some(through))
                }
                _ => Access::ReadAnything,
            })
        })
    }

    pub(crate) fn wrote(self) -> bool {
        self.items.first() == Some(&WROTE)
    }
}

impl Tap {
    /// Lists the writes to `tables`, and perhaps to others. With `None`, it lists the writes and
    /// the reads of all. At most `capacity` bytes wait to be drained.
    pub(crate) fn open(
        database: &Database,
        tables: Option<&[TableId]>,
        capacity: usize,
    ) -> Result<Self> {
        let mask = tables.map_or(u64::MAX, |ids| ids.iter().fold(0, |mask, &id| mask | bit(id)));
        let taps = &database.owner.host().hub.taps;
        let id = taps.edit(|buffers| {
            buffers.opened += 1;
            let (id, lost) = (buffers.opened, Timestamp::ZERO);
            buffers.list.push(Buffer { id, mask, capacity, bytes: Vec::new(), lost });
            id
        });
        let mut tap = Self {
            database: database.clone(),
            id,
            wants_reads: tables.is_none(),
            feed: None,
            through: Timestamp::ZERO,
            taken: Vec::new(),
            spare: Vec::new(),
        };
        // A commit that has not seen the mask either precedes this snapshot or starts again.
        let (snapshot, feed) = database.feed().no_tables().subscribe()?;
        (tap.feed, tap.through) = (Some(feed), snapshot.timestamp());
        Ok(tap)
    }

    /// Takes a snapshot, waits until all of it is as durable as it asked to be, and lists the
    /// transactions since the one before.
    pub(crate) fn drain(&mut self) -> Result<Drained<'_>> {
        self.feed.as_mut().map(Feed::try_recv).transpose()?;
        let (engine, store) = (self.database.owner.host(), self.database.owner.store());
        let snapshot = self.database.snapshot();
        let (after, through) = (self.through, snapshot.timestamp());
        let unsettled = self.wants_reads
            && through > after
            && (0..LOOKS_FOR_QUIET).all(|_| store.has_writers().then(thread::yield_now).is_some());

        self.spare.clear();
        let mut lost = Timestamp::ZERO;
        if let Some(buffer) =
            engine.hub.taps.buffers.lock().list.iter_mut().find(|buffer| buffer.id == self.id)
        {
            std::mem::swap(&mut buffer.bytes, &mut self.spare);
            lost = buffer.lost;
        }
        let mut kept = Vec::with_capacity(self.spare.len());
        for Record { timestamp, items } in records(&self.taken).filter(|old| old.timestamp > after)
        {
            kept.extend_from_slice(&timestamp.0.to_le_bytes());
            kept.extend_from_slice(&(items.len() as u64).to_le_bytes());
            kept.extend_from_slice(items);
        }
        kept.extend_from_slice(&self.spare);
        (self.taken, self.through) = (kept, through);

        // A buffered commit shows snapshots the synced ones before it, which may still be waiting.
        match engine.journal.log() {
            Ok(Some(log)) => {
                let awaited = log.lock().awaiting_sync();
                log.sync_to(awaited.map_or(Timestamp::ZERO, |awaited| awaited.min(through)))?;
            }
            Ok(None) | Err(Error::ReadOnly(_)) => {}
            Err(error) => return Err(error),
        }
        let records = (lost <= after).then(|| {
            let within =
                |record: &Record<'_>| after < record.timestamp && record.timestamp <= through;
            let mut records: Vec<_> = records(&self.taken).filter(within).collect();
            records.sort_by_key(|record| (record.timestamp, !record.wrote()));
            records
        });
        Ok(Drained { snapshot, records, unsettled })
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let taps = &self.database.owner.host().hub.taps;
        taps.edit(|buffers| buffers.list.retain(|buffer| buffer.id != self.id));
    }
}
