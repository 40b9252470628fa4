//! Lays sorted rows out in a fresh frame.

use std::ops::Range;
use std::slice;

use super::Change;
use super::bytes::{self, Head, Tag};
use super::frame::{FRAME_BYTES, Frame, HEADER_BYTES, Kind};
use super::geometry::Geometry;
use super::leaf::{Layout, Leaf, MAX_SLOTS, Meta, NO_SLOT, SLOT_BYTES, TAG_GROUP};
use super::lock_check_directory::{Entry, LockCheckDirectory};
use super::places::Places;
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
pub(super) unsafe fn build(frame: Frame, rows: &[Row<'_>], places: &Places, geometry: &Geometry) {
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

    places.set_typical(record_bytes.checked_div(rows.len()).unwrap_or(0));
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
            places.set(row.tag, top);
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
            heat: AtomicU8::new(0),
        });
    }
    places.set_free(top);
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
/// are left behind. `None` if they do not fit.
///
/// # Safety
/// The caller has just taken `frame` from the pool, holds the latch of `old`, and has asked
/// [`can_copy`].
pub(super) unsafe fn copy<'a>(
    frame: Frame,
    old: Leaf<'a>,
    places: &Places,
    horizon: Timestamp,
) -> Option<Leaf<'a>> {
    let (meta, entries) = (old.meta(), LockCheckDirectory::of(old));
    let slots = usize::from(meta.slots.load(Relaxed));
    old.prefetch_records();
    let (base, mut top) = (frame.as_ptr(), meta.layout.prefix() + old.prefix().len());
    // SAFETY: only the latch holder writes to `old`, and the frame is the caller's alone.
    let leaf = unsafe {
        base.add(HEADER_BYTES)
            .copy_from_nonoverlapping(old.frame().as_ptr().add(HEADER_BYTES), top - HEADER_BYTES);
        frame.set_kind(Kind::Leaf);
        Leaf::new(frame)
    };
    // SAFETY: both arrays have just been copied, and nobody else can see them.
    let (tags, offsets) = unsafe {
        let offsets = base.add(meta.layout.offsets()).cast::<u16>();
        (
            slice::from_raw_parts(base.add(Layout::TAGS), slots),
            slice::from_raw_parts_mut(offsets, slots),
        )
    };
    let (source, limit) = (old.frame().as_ptr(), usize::from(meta.end));
    // Records that stay as they are and lie back to back are copied together, once the run ends.
    let mut run = 0..0;
    // SAFETY: a run lies within both frames, and ends at `top` in the new one.
    let flush = |run: &Range<usize>, top: usize| unsafe {
        base.add(top - run.len()).copy_from_nonoverlapping(source.add(run.start), run.len());
    };
    for (offset, &tag) in offsets.iter_mut().zip(tags) {
        let from = usize::from(*offset);
        // SAFETY: it is the offset of a published record.
        let record = unsafe { Record::at(source.add(from)) };
        let committed = entries.committed(record);
        let age = if committed > horizon {
            Age::Recent(Entry { committed, previous: None })
        } else {
            Age::Settled
        };
        let end = top + record.bytes() + age.bytes();
        if end > limit {
            // Fresh records that need entries can outgrow the frame.
            return None;
        }
        let stays = matches!(record.age(), Age::Settled);
        if !stays || from != run.end {
            flush(&run, top);
            run = from..from;
        }
        if stays {
            run.end += record.bytes();
        } else {
            // SAFETY: the record ends within the frame.
            unsafe { record.copy(age, base.add(top)) };
        }
        *offset = top as u16;
        places.set(Tag(tag), top);
        top = end;
    }
    flush(&run, top);
    leaf.meta().top.store(top as u16, Relaxed);
    Some(leaf)
}
