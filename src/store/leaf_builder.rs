//! Lays sorted rows out in a fresh frame.

use super::Change;
use super::bytes::{self, Head, Tag};
use super::frame::{FRAME_BYTES, Frame, HEADER_BYTES, Kind};
use super::geometry::Geometry;
use super::leaf::{Layout, Leaf, MAX_SLOTS, Meta, NO_SLOT, SLOT_BYTES, Slot, TAG_GROUP};
use super::lock_check_directory::{Entry, LockCheckDirectory};
use super::record::{Age, Record};
use crate::Timestamp;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64};

/// What a row is expected to take in a leaf that has none to judge by.
const GUESSED_RECORD_BYTES: usize = 64;

/// A row on its way into a fresh frame.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub(super) record: Record<'a>,
    /// Zero if that no longer matters, and [`Timestamp::NEVER`] if it is being committed now.
    committed: Timestamp,
    tag: Tag,
    /// The size that its record will have.
    bytes: u16,
}

impl<'a> Row<'a> {
    #[inline(always)]
    pub(super) fn kept(record: Record<'a>, committed: Timestamp, tag: Tag) -> Self {
        let entry_bytes = if committed == Timestamp::ZERO { 0 } else { Entry::BYTES };
        Self { record, committed, tag, bytes: (record.bytes() + entry_bytes) as u16 }
    }

    #[inline(always)]
    pub(super) fn new(change: &Change<'a>) -> Self {
        Self {
            record: change.record,
            committed: Timestamp::NEVER,
            tag: change.tag,
            bytes: change.record.bytes() as u16,
        }
    }

    #[inline(always)]
    fn age(&self) -> Age {
        match self.committed {
            Timestamp::ZERO => Age::Settled,
            Timestamp::NEVER => Age::Fresh,
            committed => Age::Recent(Entry { committed, previous: None }),
        }
    }

    #[inline(always)]
    pub(super) fn weight(&self, geometry: &Geometry) -> usize {
        geometry.weight(self.bytes.into())
    }
}

/// As many slots as there would be rows if the free space filled up with more like these.
fn capacity(rows: usize, record_bytes: usize, prefix_bytes: usize, geometry: &Geometry) -> usize {
    let typical = record_bytes.checked_div(rows).unwrap_or(GUESSED_RECORD_BYTES);
    let free = geometry.leaf_bytes.saturating_sub(record_bytes + rows * SLOT_BYTES + prefix_bytes);
    let wanted = rows + (free / (typical + Entry::BYTES + SLOT_BYTES)).max(1);
    // A second group of tags is not worth having for the sake of a few slots.
    let one_group_will_do = rows < TAG_GROUP && wanted <= TAG_GROUP + TAG_GROUP / 8;
    wanted.min(if one_group_will_do { TAG_GROUP } else { MAX_SLOTS })
}

/// Builds a leaf. The rows must be in key order, and weigh no more than a leaf holds.
///
/// # Safety
/// The caller has just taken `frame` from the pool.
pub(super) unsafe fn build(frame: Frame, rows: &[Row<'_>], geometry: &Geometry) {
    let prefix = match (rows.first(), rows.last()) {
        (Some(first), Some(last)) => bytes::page_prefix(first.record.key(), last.record.key()),
        _ => &[],
    };
    let record_bytes: usize = rows.iter().map(|row| usize::from(row.bytes)).sum();
    let capacity = capacity(rows.len(), record_bytes, prefix.len(), geometry);
    let layout = Layout::new(capacity);
    let start = layout.prefix() + prefix.len();
    let room = geometry.leaf_bytes.saturating_sub(capacity * SLOT_BYTES).max(record_bytes);
    let end = (start + room).min(FRAME_BYTES);
    assert!(rows.len() <= capacity && start + record_bytes <= end, "the rows overflow their leaf");

    let base = frame.as_ptr();
    let last = rows.len().checked_sub(1).map_or(NO_SLOT, |last| last as u8);
    let (mut top, mut live_weight, mut blob_bytes, mut existing) = (start, 0, 0, 0);
    // SAFETY: the frame is the caller's alone, and the assertion keeps every write inside it.
    unsafe {
        base.add(layout.prefix()).copy_from_nonoverlapping(prefix.as_ptr(), prefix.len());
        for (slot, row) in rows.iter().enumerate() {
            let next = if slot as u8 == last { NO_SLOT } else { slot as u8 + 1 };
            let previous = slot.checked_sub(1).map_or(NO_SLOT, |previous| previous as u8);
            let head = Head::after_prefix(&row.record.key()[prefix.len()..]);
            base.add(Layout::TAGS + slot).write(row.tag.0);
            base.add(layout.offsets()).cast::<u16>().add(slot).write(top as u16);
            base.add(layout.links()).cast::<[u8; 2]>().add(slot).write([next, previous]);
            base.add(layout.heads()).cast::<Head>().add(slot).write(head);
            row.record.copy(row.age(), base.add(top));
            top += usize::from(row.bytes);
            live_weight += geometry.live_weight(row.record);
            existing += u8::from(!row.record.is_removal());
            blob_bytes += row.record.blob_bytes();
        }
        base.add(HEADER_BYTES).cast::<Meta>().write(Meta {
            layout,
            prefix_length: prefix.len() as u8,
            end: end as u16,
            slots: AtomicU8::new(rows.len() as u8),
            sorted: AtomicU8::new(rows.len() as u8),
            first: [if rows.is_empty() { NO_SLOT } else { 0 }, last].map(AtomicU8::new),
            top: AtomicU16::new(top as u16),
            live_weight: AtomicU16::new(live_weight as u16),
            queued: AtomicBool::new(false),
            blob_bytes: AtomicU64::new(blob_bytes),
            dead_blob_bytes: AtomicU32::new(0),
            rows: AtomicU8::new(existing),
        });
    }
    frame.set_kind(Kind::Leaf);
}

/// Whether [`copy`] does as well as a rebuild would: there is no removal to drop, no slot to put in
/// order, and no blob.
pub(super) fn can_copy(leaf: Leaf<'_>) -> bool {
    let meta = leaf.meta();
    let slots = meta.slots.load(Relaxed);
    meta.rows.load(Relaxed) == slots && meta.sorted.load(Relaxed) == slots && leaf.blob_bytes() == 0
}

/// Copies a leaf's slots as they are, and the newest record of each. Entries at or before `horizon`
/// are left behind.
///
/// # Safety
/// The caller has just taken `frame` from the pool, holds the latch of `old`, and has asked
/// [`can_copy`].
pub(super) unsafe fn copy<'a>(frame: Frame, old: Leaf<'a>, horizon: Timestamp) -> Leaf<'a> {
    let (meta, entries) = (old.meta(), LockCheckDirectory::of(old));
    let slots = (0..meta.slots.load(Relaxed)).map(Slot);
    slots.clone().for_each(|slot| old.prefetch_record(slot));
    let (base, mut top) = (frame.as_ptr(), meta.layout.prefix() + old.prefix().len());
    // SAFETY: only the latch holder writes to `old`, and the frame is the caller's alone.
    let leaf = unsafe {
        base.add(HEADER_BYTES)
            .copy_from_nonoverlapping(old.frame().as_ptr().add(HEADER_BYTES), top - HEADER_BYTES);
        frame.set_kind(Kind::Leaf);
        Leaf::new(frame)
    };
    for slot in slots {
        let record = old.newest(slot);
        let committed = entries.committed(record);
        let age = if committed > horizon {
            Age::Recent(Entry { committed, previous: None })
        } else {
            Age::Settled
        };
        let end = top + record.bytes() + age.bytes();
        if end > meta.end.into() {
            // Fresh records that need entries can outgrow the frame. Nothing can be appended to
            // it now, so it will not be used.
            top = meta.end.into();
            break;
        }
        // SAFETY: the record ends within the frame, and the slot is below the capacity.
        unsafe {
            record.copy(age, base.add(top));
            base.add(meta.layout.offsets()).cast::<u16>().add(slot.0.into()).write(top as u16);
        }
        top = end;
    }
    leaf.meta().top.store(top as u16, Relaxed);
    leaf
}
