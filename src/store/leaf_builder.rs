//! Lays sorted rows out in a fresh frame.

use super::bytes::{self, CACHE_LINE, Head, Tag};
use super::frame::{FRAME_BYTES, Frame, HEADER_BYTES, Kind};
use super::geometry::Geometry;
use super::leaf::{self, Layout, MAX_SLOTS, Meta, NO_SLOT, SLOT_BYTES};
use super::lock_check_directory::Entry;
use super::record::{Age, Change, Record};
use crate::sync::{AtomicBool, AtomicU8, AtomicU16, AtomicU64};

/// What a row is expected to take in a leaf that has none to judge by.
const GUESSED_RECORD_BYTES: usize = 64;

#[derive(Clone, Copy)]
enum Source<'a> {
    Kept(Record<'a>),
    New(&'a Change<'a>),
}

/// A row on its way into a fresh frame.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub(super) key: &'a [u8],
    source: Source<'a>,
    age: Age,
    tag: Tag,
    /// The size of its record, without an entry.
    bytes: u16,
}

impl<'a> Row<'a> {
    #[inline]
    pub(super) fn kept(record: Record<'a>, age: Age, tag: Tag) -> Self {
        Self {
            key: record.key(),
            source: Source::Kept(record),
            age,
            tag,
            bytes: record.bytes() as u16,
        }
    }

    #[inline]
    pub(super) fn new(change: &'a Change<'a>) -> Self {
        let bytes = u16::try_from(change.record_bytes()).expect("a large record is in a blob");
        Self {
            key: change.key,
            source: Source::New(change),
            age: Age::Fresh,
            tag: change.tag,
            bytes,
        }
    }

    #[inline]
    fn stored_bytes(&self) -> usize {
        usize::from(self.bytes) + self.age.bytes()
    }

    #[inline]
    pub(super) fn weight(&self, geometry: &Geometry) -> usize {
        geometry.weight(self.stored_bytes())
    }
}

/// As many slots as there would be rows if the free space filled up with more like these.
fn capacity(rows: usize, record_bytes: usize, prefix_bytes: usize, geometry: &Geometry) -> usize {
    let typical = record_bytes.checked_div(rows).unwrap_or(GUESSED_RECORD_BYTES);
    let free = geometry.leaf_bytes.saturating_sub(record_bytes + rows * SLOT_BYTES + prefix_bytes);
    (rows + (free / (typical + Entry::BYTES + SLOT_BYTES)).max(1)).min(MAX_SLOTS)
}

/// Builds a leaf. The rows must be in key order, and weigh no more than a leaf holds.
///
/// # Safety
/// The caller has just taken `frame` from the pool.
pub(super) unsafe fn build(frame: Frame, rows: &[Row<'_>], geometry: &Geometry) {
    let prefix = match (rows.first(), rows.last()) {
        (Some(first), Some(last)) => bytes::page_prefix(first.key, last.key),
        _ => &[],
    };
    let record_bytes: usize = rows.iter().map(Row::stored_bytes).sum();
    let capacity = capacity(rows.len(), record_bytes, prefix.len(), geometry);
    let layout = Layout::new(capacity);
    let start = layout.prefix + prefix.len();
    let room = geometry.leaf_bytes.saturating_sub(capacity * SLOT_BYTES).max(record_bytes);
    let end = (start + room).min(FRAME_BYTES);
    assert!(rows.len() <= capacity && start + record_bytes <= end, "the rows overflow their leaf");

    let base = frame.as_ptr();
    let last = rows.len().checked_sub(1).map_or(NO_SLOT, |last| last as u8);
    let (mut top, mut live_weight, mut blob_bytes) = (start, 0, 0);
    // SAFETY: the frame is the caller's alone, and the assertion keeps every write inside it.
    unsafe {
        bytes::prefetch(base, (start + record_bytes).div_ceil(CACHE_LINE));
        base.add(layout.prefix).copy_from_nonoverlapping(prefix.as_ptr(), prefix.len());
        for (slot, row) in rows.iter().enumerate() {
            let next = if slot as u8 == last { NO_SLOT } else { slot as u8 + 1 };
            let previous = slot.checked_sub(1).map_or(NO_SLOT, |previous| previous as u8);
            let head = Head::after_prefix(&row.key[prefix.len()..]);
            base.add(Layout::TAGS + slot).write(row.tag.0);
            base.add(layout.offsets).cast::<u16>().add(slot).write(top as u16);
            base.add(layout.links).cast::<[u8; 2]>().add(slot).write([next, previous]);
            base.add(layout.heads).cast::<Head>().add(slot).write(head);
            let (exists, blob) = match row.source {
                Source::Kept(record) => {
                    record.copy(row.age, base.add(top));
                    (!record.is_removal(), record.blob())
                }
                Source::New(change) => {
                    change.write(row.age, base.add(top));
                    (change.value.is_some(), change.blob)
                }
            };
            top += row.stored_bytes();
            live_weight += if exists { geometry.weight(row.bytes.into()) } else { 0 };
            blob_bytes += leaf::blob_bytes(blob);
        }
        base.add(HEADER_BYTES).cast::<Meta>().write(Meta {
            capacity: capacity as u8,
            prefix_length: prefix.len() as u8,
            end: end as u16,
            slots: AtomicU8::new(rows.len() as u8),
            sorted: AtomicU8::new(rows.len() as u8),
            first: [if rows.is_empty() { NO_SLOT } else { 0 }, last].map(AtomicU8::new),
            top: AtomicU16::new(top as u16),
            live_weight: AtomicU16::new(live_weight as u16),
            queued: AtomicBool::new(false),
            blob_bytes: AtomicU64::new(blob_bytes),
            dead_blob_bytes: AtomicU64::new(0),
        });
    }
    frame.set_kind(Kind::Leaf);
}
