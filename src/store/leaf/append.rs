//! What the holder of a leaf's latch does to it: makes sure of room, and adds versions and slots.

use std::num::NonZeroU16;

use super::{Leaf, NO_SLOT, Position, Slot, TAG_GROUP};
use crate::Timestamp;
use crate::store::bytes::{self, Head};
use crate::store::cursor::Direction::{Backward, Forward};
use crate::store::frame::FRAME_BYTES;
use crate::store::geometry::Geometry;
use crate::store::lock_check_directory::Entry;
use crate::store::places::Places;
use crate::store::record::{Age, Record};
use crate::store::{Change, Store};
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// What a leaf can still take, by a quick count that treats every change as a new key.
#[derive(Default)]
pub(in crate::store) struct Room {
    bytes: isize,
    slots: isize,
}

impl Room {
    #[inline(always)]
    pub(in crate::store) fn take(&mut self, change: &Change<'_>) {
        self.bytes -= (change.record.bytes() + Entry::BYTES) as isize;
        self.slots -= 1;
    }

    /// Whether there was enough for all that has been taken.
    #[inline(always)]
    pub(in crate::store) fn sufficed(&self) -> bool {
        self.bytes | self.slots >= 0
    }
}

impl<'a> Leaf<'a> {
    /// A leaf with blobs shows no slots, since only an exact count can tell what it will take.
    #[inline(always)]
    pub(in crate::store) fn room(self) -> Room {
        let slots = if self.blob_bytes() == 0 { self.free_slots() } else { 0 };
        let bytes = self.meta().end - self.meta().top.load(Relaxed);
        Room { bytes: bytes as isize, slots: slots as isize }
    }

    #[inline(always)]
    fn free_slots(self) -> usize {
        self.layout.capacity() - usize::from(self.meta().slots.load(Relaxed))
    }

    /// Like [`Self::find`], but first tries the slot in which the transaction read the key.
    #[inline(always)]
    fn find_changed(self, change: &Change<'_>) -> Option<(Slot, Record<'a>)> {
        if change.slot < self.meta().slots.load(Acquire) {
            let record = self.newest(Slot(change.slot));
            if bytes::equal(record.key(), change.key()) {
                return Some((Slot(change.slot), record));
            }
        }
        self.find_elsewhere(change)
    }

    pub(in crate::store) fn has_slot_for(self, change: &Change<'_>) -> bool {
        self.find_changed(change).is_some()
    }

    #[inline(never)]
    fn find_elsewhere(self, change: &Change<'_>) -> Option<(Slot, Record<'a>)> {
        self.find(change.key(), change.tag)
    }

    /// Whether `changes` can be appended. They cannot if room or slots run out, or if the frame
    /// would keep too much in dead blobs alive.
    pub(in crate::store) fn can_append(self, changes: &[Change<'_>], store: &Store) -> bool {
        let mut room = self.room();
        changes.iter().for_each(|change| room.take(change));
        if room.sufficed() || room.bytes < 0 {
            return room.sufficed();
        }
        let mut dead = u64::from(self.meta().dead_blob_bytes.load(Relaxed));
        let mut new_keys = 0;
        for change in changes {
            match self.find(change.key(), change.tag) {
                Some((_, old)) => dead += old.blob_bytes(),
                None => new_keys += 1,
            }
        }
        let tolerated =
            if store.memory_is_tight() { 0 } else { FRAME_BYTES as u64 + self.blob_bytes() / 4 };
        new_keys <= self.free_slots() && dead <= tolerated.min(u32::MAX.into())
    }

    /// Installs one change, and returns whether the page's live weight failed to keep up. It needs
    /// no timestamp in a frame that the same commit has built.
    ///
    /// # Safety
    /// The caller holds the page's latch, and [`Self::can_append`] has allowed the change.
    #[inline(always)]
    pub(in crate::store) unsafe fn append(
        self,
        change: &Change<'_>,
        committed: Option<Timestamp>,
        places: &Places,
        geometry: &Geometry,
    ) -> bool {
        let meta = self.meta();
        let old = self.find_changed(change);
        let offset = meta.top.load(Relaxed);
        let previous =
            old.and_then(|(slot, _)| NonZeroU16::new(offset - self.offset(slot).load(Relaxed)));
        let age =
            committed.map_or(Age::Fresh, |committed| Age::Recent(Entry { committed, previous }));
        // SAFETY: there is room above `top`, where no reader looks and only the latch holder writes.
        unsafe { change.record.copy(age, self.frame.as_ptr().add(offset.into())) };
        let top = offset + (change.record.bytes() + age.bytes()) as u16;
        meta.top.store(top, Release);
        match old {
            Some((slot, _)) => self.offset(slot).store(offset, Release),
            // SAFETY: the caller holds the latch, and has checked that a slot is free.
            None => unsafe { self.add_slot(change, offset) },
        }

        places.set(change.tag, offset.into());
        places.set_free(top.into());
        let old = old.map(|(_, record)| record);
        !old.is_some_and(|old| old.is_plain_like(change.record))
            && self.count(change, old, geometry)
    }

    /// Brings the page's totals up to date, and returns what [`Self::append`] does.
    #[inline(never)]
    fn count(self, change: &Change<'_>, old: Option<Record<'a>>, geometry: &Geometry) -> bool {
        let meta = self.meta();
        let (gained, lost) =
            (geometry.live_weight(change.record), old.map_or(0, |old| geometry.live_weight(old)));
        meta.live_weight.store((self.live_weight() + gained - lost) as u16, Relaxed);
        meta.rows
            .store(meta.rows.load(Relaxed) + u8::from(gained > 0) - u8::from(lost > 0), Relaxed);
        let (new_blob, old_blob) = (change.record.blob_bytes(), old.map_or(0, Record::blob_bytes));
        if new_blob + old_blob > 0 {
            meta.blob_bytes.fetch_add(new_blob, Relaxed);
            meta.dead_blob_bytes.fetch_add(old_blob as u32, Relaxed);
        }
        gained < lost || change.record.is_removal()
    }

    /// # Safety
    /// The caller holds the page's latch, a slot is free, and the record at `offset` is whole.
    #[inline(never)]
    unsafe fn add_slot(self, change: &Change<'_>, offset: u16) {
        let meta = self.meta();
        let Position { before, from: after, head, .. } = self.seek(change.key());
        let slot = Slot(meta.slots.load(Relaxed));
        let heads = self.frame.as_ptr().wrapping_add(self.layout.heads()).cast::<Head>();
        // SAFETY: the slot is below the capacity, and no reader knows of it yet.
        unsafe { heads.add(slot.index()).write(head) };
        self.offset(slot).store(offset, Relaxed);
        self.link(Some(slot), Forward).store(after.map_or(NO_SLOT, |slot| slot.0), Relaxed);
        self.link(Some(slot), Backward).store(before.map_or(NO_SLOT, |slot| slot.0), Relaxed);
        let word = &self.tag_words(slot.index() / TAG_GROUP)[slot.index() % TAG_GROUP / 8];
        let shift = slot.index() % 8 * 8;
        let tags =
            u64::from_le(word.load(Relaxed)) & !(0xff << shift) | u64::from(change.tag.0) << shift;
        word.store(tags.to_le(), Relaxed);

        // Each of these publishes the slot to a different kind of search.
        meta.slots.store(slot.0 + 1, Release);
        self.link(before, Forward).store(slot.0, Release);
        self.link(after, Backward).store(slot.0, Release);
        if after.is_none() && meta.sorted.load(Relaxed) == slot.0 {
            meta.sorted.store(slot.0 + 1, Release);
        }
    }
}
