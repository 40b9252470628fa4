//! Walks a tree's rows in either direction, at one timestamp.

use std::ops::Bound;

use super::bytes::{self, SearchKey, Tag};
use super::leaf::{Leaf, Purpose, Slot};
use super::lock_check_directory::LockCheckDirectory;
use super::node::Node;
use super::record::Record;
use super::{PageId, Reader};
use crate::Timestamp;

/// Rows are queued, and start to load, this many at a time. Up to twice as many are under way.
const BATCH: usize = 8;
const QUEUE: usize = 2 * BATCH;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// Whether a walk in this direction that stops at `limit` includes `key`.
    #[inline(always)]
    pub(crate) fn reaches(self, key: &[u8], limit: Bound<&[u8]>) -> bool {
        match limit {
            Bound::Unbounded => true,
            Bound::Included(limit) => self.order(key, limit).is_le(),
            Bound::Excluded(limit) => self.order(key, limit).is_lt(),
        }
    }

    /// The order in which a walk in this direction meets two keys.
    #[inline(always)]
    pub(crate) fn order(self, left: &[u8], right: &[u8]) -> std::cmp::Ordering {
        match self {
            Self::Forward => bytes::compare(left, right),
            Self::Backward => bytes::compare(right, left),
        }
    }
}

/// A leaf's place under its parent.
#[derive(Clone, Copy)]
struct Place<'s> {
    parent: &'s Node,
    index: usize,
    /// The separator between `parent` and the next node on its level, if there is one.
    fence: Option<&'s [u8]>,
}

/// A position among the slots of a tree.
pub(crate) struct Cursor<'s> {
    reader: Reader<'s>,
    root: &'s Node,
    direction: Direction,
    place: Place<'s>,
    leaf: Leaf<'s>,
    /// The first slot of `leaf` that has not been queued.
    next: Option<Slot>,
    /// A ring of the records that come next.
    queue: [*const u8; QUEUE],
    queued: usize,
    taken: usize,
    /// The value of `taken` at which to queue more.
    refill_at: usize,
}

// SAFETY: a cursor only reads frames that its session pins, as any thread may.
unsafe impl Send for Cursor<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Cursor<'_> {}

impl<'s> Place<'s> {
    /// The first leaf that a walk from `start` has to look at.
    fn find(reader: Reader<'s>, root: &'s Node, start: Bound<&[u8]>, direction: Direction) -> Self {
        let mut place = Self { parent: root, index: 0, fence: None };
        loop {
            let node = place.parent;
            place.index = match (start, direction) {
                (Bound::Unbounded, Direction::Forward) => 0,
                (Bound::Unbounded, Direction::Backward) => node.len() - 1,
                (Bound::Excluded(key), Direction::Backward) => {
                    let index = node.route(SearchKey::new(key));
                    index - usize::from(index > 0 && node.lower_bound(index) == key)
                }
                (Bound::Included(key) | Bound::Excluded(key), _) => node.route(SearchKey::new(key)),
            };
            if node.level() == 1 {
                return place;
            }
            place.fence = place.boundary(direction);
            place.parent = reader.inner(node, place.index);
        }
    }

    /// The index of the next child in `direction`.
    #[inline]
    fn sibling(&self, direction: Direction) -> Option<usize> {
        match direction {
            Direction::Forward => Some(self.index + 1).filter(|&next| next < self.parent.len()),
            Direction::Backward => self.index.checked_sub(1),
        }
    }

    /// The separator between this child and the next page on its level.
    fn boundary(&self, direction: Direction) -> Option<&'s [u8]> {
        self.sibling(direction)
            .map(|next| self.parent.lower_bound(next.max(self.index)))
            .or(self.fence)
    }

    #[inline]
    fn prefetch(&self, reader: Reader<'_>, index: usize) {
        reader.prefetch_entry(self.parent.page(index));
        self.parent.prefetch_leaf(index, Purpose::Seek);
    }

    fn page(&self) -> PageId {
        self.parent.page(self.index)
    }
}

impl<'s> Cursor<'s> {
    pub(super) fn new(
        reader: Reader<'s>,
        root: &'s Node,
        start: Bound<&[u8]>,
        direction: Direction,
    ) -> Self {
        let place = Place::find(reader, root, start, direction);
        place.prefetch(reader, place.index);
        place.sibling(direction).inspect(|&sibling| place.prefetch(reader, sibling));
        // SAFETY: a place is under a lowest-level node of this reader's tree.
        let leaf = unsafe { reader.leaf(place.page()) };
        let next = match start {
            Bound::Unbounded => leaf.step(None, direction),
            Bound::Included(key) | Bound::Excluded(key) => {
                reader.settled(place.page()).places.prefetch(leaf.frame(), Tag::of(key));
                let position = leaf.seek(key);
                match (direction, position.exact, start) {
                    (Direction::Forward, true, Bound::Excluded(_)) => {
                        leaf.step(position.from, direction)
                    }
                    (Direction::Forward, ..) | (_, true, Bound::Included(_)) => position.from,
                    (Direction::Backward, ..) => position.before,
                }
            }
        };
        Self {
            reader,
            root,
            direction,
            place,
            leaf,
            next,
            queue: [std::ptr::null(); _],
            queued: 0,
            taken: 0,
            refill_at: 0,
        }
    }

    /// The next key in the tree, and its value if the row exists at the reader's time. Rows that
    /// do not exist are reported so that the caller can stop at its bound without passing them.
    #[inline(always)]
    pub(crate) fn next(&mut self) -> Option<(&'s [u8], Option<&'s [u8]>)> {
        if self.taken == self.refill_at {
            self.refill()?;
        }
        // SAFETY: the queue holds published records of frames that the reader pins.
        let newest = unsafe { Record::at(self.queue[self.taken % QUEUE]) };
        self.taken += 1;
        Some(match LockCheckDirectory::version_at(newest, self.reader.time) {
            Some(record) => record.row(),
            None => (newest.key(), None),
        })
    }

    /// The key that comes `distance` places after the next, if it has been queued.
    #[inline]
    pub(crate) fn upcoming(&self, distance: usize) -> Option<&'s [u8]> {
        let place = self.taken + distance;
        // SAFETY: as in `next`.
        (place < self.queued).then(|| unsafe { Record::at(self.queue[place % QUEUE]) }.key())
    }

    /// Queues more rows. `None` if none is left.
    fn refill(&mut self) -> Option<()> {
        // A scan that stops within its first few rows loads no more.
        let starting = self.taken == 0;
        let wanted = self.taken + if starting { BATCH } else { QUEUE };
        while self.queued < wanted {
            if self.next.is_none() {
                if starting && self.queued > 0 || self.next_leaf().is_none() {
                    break;
                } else if !starting {
                    self.leaf.prefetch_records();
                }
            }
            let (leaf, direction, mut next, mut queued) =
                (self.leaf, self.direction, self.next, self.queued);
            while let Some(slot) = next
                && queued < wanted
            {
                let address = leaf.address(slot);
                bytes::prefetch(address, 3);
                self.queue[queued % QUEUE] = address;
                queued += 1;
                next = leaf.step(Some(slot), direction);
            }
            (self.next, self.queued) = (next, queued);
        }
        self.refill_at = self.queued.min(self.taken + if starting { BATCH / 2 } else { BATCH });
        (self.taken < self.queued).then_some(())
    }

    fn next_leaf(&mut self) -> Option<()> {
        match self.place.sibling(self.direction) {
            Some(sibling) => self.place.index = sibling,
            None => {
                let fence = self.place.fence?;
                let start = match self.direction {
                    Direction::Forward => Bound::Included(fence),
                    Direction::Backward => Bound::Excluded(fence),
                };
                self.place = Place::find(self.reader, self.root, start, self.direction);
            }
        }
        // SAFETY: a place is under a lowest-level node of this reader's tree.
        self.leaf = unsafe { self.reader.leaf(self.place.page()) };
        self.next = self.leaf.step(None, self.direction);
        self.place.sibling(self.direction).inspect(|&next| self.place.prefetch(self.reader, next));
        Some(())
    }

    /// The first key up to `limit` that was written after `since`. Only pages that have changed
    /// are looked into.
    pub(super) fn first_written(mut self, limit: Bound<&[u8]>, since: Timestamp) -> Written<'s> {
        let mut written = Written { key: None, page_changed: false };
        loop {
            if self.reader.page_changed(self.place.page(), since) {
                written.page_changed = true;
                let entries = LockCheckDirectory::of(self.leaf);
                while let Some(slot) = self.next {
                    let key = self.leaf.newest(slot).key();
                    if !self.direction.reaches(key, limit) {
                        return written;
                    }
                    if entries.written_between(slot, since, self.reader.time) {
                        return Written { key: Some(key), ..written };
                    }
                    self.next = self.leaf.step(Some(slot), self.direction);
                }
            }
            let boundary = self.place.boundary(self.direction);
            if !boundary.is_some_and(|key| self.direction.reaches(key, limit))
                || self.next_leaf().is_none()
            {
                return written;
            }
        }
    }
}

/// What the check of a range found.
pub(crate) struct Written<'s> {
    pub(crate) key: Option<&'s [u8]>,
    pub(crate) page_changed: bool,
}
