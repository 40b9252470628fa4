//! Look-ups in the store as it was at one timestamp.

use std::ops::Bound;

use super::bytes::{self, SearchKey, Tag};
use super::cursor::{Cursor, Direction, Written};
use super::frame::Frame;
use super::leaf::{Layout, Leaf, NO_SLOT, Purpose, TAG_GROUP};
use super::lock_check_directory::LockCheckDirectory;
use super::node::Node;
use super::page_directory::Page;
use super::{PageId, Refusal, Store, Tree};
use crate::Timestamp;

/// The store at one pinned timestamp. It writes nothing, and waits only for a commit that is at
/// or before that timestamp and still installing.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'s> {
    pub(super) store: &'s Store,
    pub(super) time: Timestamp,
}

/// Where a session found a key, or would have. It saves a later write of the key its search.
#[derive(Clone, Copy)]
pub(crate) struct Spot {
    pub(crate) page: PageId,
    pub(super) slot: u8,
}

/// The outcome of a look-up.
#[derive(Clone, Copy)]
pub(crate) struct Found<'s> {
    pub(crate) value: Option<&'s [u8]>,
    pub(crate) spot: Spot,
}

impl<'s> Reader<'s> {
    /// How many look-ups [`Self::get_many`] overlaps. A core tracks about this many misses.
    pub(crate) const GROUP: usize = 16;

    /// # Safety
    /// `time` has been drawn or read from the clock, and stays pinned during `'s`.
    #[inline(always)]
    pub(super) unsafe fn new(store: &'s Store, time: Timestamp) -> Self {
        Self { store, time }
    }

    #[inline(always)]
    pub(crate) fn time(self) -> Timestamp {
        self.time
    }

    #[inline(always)]
    pub(crate) fn store(self) -> &'s Store {
        self.store
    }

    /// A page's entry, once every commit up to the reader's time has been installed in it.
    #[inline(always)]
    pub(super) fn settled(self, id: PageId) -> &'s Page {
        let page = self.store.directory.page(id);
        if page.holder().is_some() {
            self.store.commits.wait_for_earlier(page, self.time);
        }
        page
    }

    #[inline(always)]
    fn frame(self, id: PageId) -> Frame {
        self.store.directory.frame_at(id, self.settled(id), self.time)
    }

    /// Fails if the tree had been dropped by the reader's time.
    #[inline(always)]
    pub(crate) fn ensure_exists(self, tree: &Tree) -> Result<(), Refusal> {
        // A drop holds the root's latch. After it, the id may name another page, which is why
        // nothing but the latch is looked at before `dropped`.
        self.settled(tree.root);
        if tree.dropped() <= self.time { Err(Refusal::Dropped) } else { Ok(()) }
    }

    #[inline(always)]
    pub(super) fn root(self, tree: &Tree) -> Result<&'s Node, Refusal> {
        self.ensure_exists(tree)?;
        let directory = &self.store.directory;
        let frame = directory.frame_at(tree.root, directory.page(tree.root), self.time);
        // SAFETY: a root is a node, and the frame is the one for the pinned time.
        Ok(unsafe { Node::new(frame) })
    }

    /// A child of a node that this reader found, which must not be on the lowest level.
    #[inline(always)]
    pub(super) fn inner(self, parent: &'s Node, index: usize) -> &'s Node {
        assert!(parent.level() > 1);
        // SAFETY: the level says that it is a node, and the frame is the one for the pinned time.
        unsafe { Node::new(self.frame(parent.page(index))) }
    }

    /// # Safety
    /// `id` is a child of a lowest-level node that this reader found.
    #[inline(always)]
    pub(super) unsafe fn leaf(self, id: PageId) -> Leaf<'s> {
        // SAFETY: it is a leaf, and the frame is the one for the pinned time.
        unsafe { Leaf::new(self.frame(id)) }
    }

    /// The parent of the leaf that covers `key`, and the leaf's index in it.
    #[inline(always)]
    pub(super) fn descend(self, root: &'s Node, key: &[u8]) -> (&'s Node, usize) {
        let key = SearchKey::new(key);
        let mut node = root;
        loop {
            let index = node.route(key);
            if node.level() <= 1 {
                return (node, index);
            }
            node = self.inner(node, index);
        }
    }

    /// The leaf page that covers `key`, which starts to load.
    #[inline(always)]
    pub(super) fn locate(self, root: &'s Node, key: &[u8], purpose: Purpose) -> PageId {
        let (parent, index) = self.descend(root, key);
        parent.prefetch_leaf(index, purpose);
        parent.page(index)
    }

    #[inline]
    fn look_in(self, page: PageId, leaf: Leaf<'s>, key: &[u8], tag: Tag) -> Found<'s> {
        let Some((slot, newest)) = leaf.find(key, tag) else {
            return Found { value: None, spot: Spot { page, slot: NO_SLOT } };
        };
        let value =
            LockCheckDirectory::version_at(newest, self.time).and_then(|record| record.row().1);
        Found { value, spot: Spot { page, slot: slot.0 } }
    }

    /// The value of `key`.
    #[inline(always)]
    pub(crate) fn get(self, tree: &Tree, key: &[u8]) -> Result<Option<&'s [u8]>, Refusal> {
        match self.get_quickly(tree, key, Tag::of(key), |_| ()) {
            Some(value) => Ok(Some(value)),
            None => self.find_slowly(tree, key).map(|found| found.value),
        }
    }

    /// The same, and where the key is or would be.
    #[inline(always)]
    pub(crate) fn find(self, tree: &Tree, key: &[u8], tag: Tag) -> Result<Found<'s>, Refusal> {
        let mut spot = Spot { page: tree.root, slot: NO_SLOT };
        match self.get_quickly(tree, key, tag, |found| spot = found) {
            Some(value) => Ok(Found { value: Some(value), spot }),
            None => self.find_slowly(tree, key),
        }
    }

    #[inline(always)]
    #[cfg_attr(not(all(target_arch = "x86_64", not(miri))), expect(unused_variables))]
    fn get_quickly(
        self,
        tree: &Tree,
        key: &[u8],
        tag: Tag,
        note: impl FnMut(Spot),
    ) -> Option<&'s [u8]> {
        #[cfg(all(target_arch = "x86_64", not(miri)))]
        if self.store.has_quick_path {
            // SAFETY: the processor has the features, and the reader's time is pinned.
            return unsafe { super::quick::get(tree, self.time, key, tag, note) };
        }
        None
    }

    #[inline(never)]
    fn find_slowly(self, tree: &Tree, key: &[u8]) -> Result<Found<'s>, Refusal> {
        let (page, tag) = (self.locate(self.root(tree)?, key, Purpose::LookUp), Tag::of(key));
        let frame = self.frame(page);
        self.store.directory.page(page).places.prefetch(frame, tag);
        // SAFETY: `locate` returns a leaf, and the frame is the one for the pinned time.
        Ok(self.look_in(page, unsafe { Leaf::new(frame) }, key, tag))
    }

    /// Looks up to [`Self::GROUP`] keys up a stage at a time, so that their cache misses overlap,
    /// and passes each outcome on with the index of its key.
    #[inline]
    pub(crate) fn get_many(
        self,
        tree: &Tree,
        keys: &[(&[u8], Tag)],
        mut found: impl FnMut(usize, Found<'s>),
    ) -> Result<(), Refusal> {
        let root = self.root(tree)?;
        let mut parents = [(root, 0); Reader::GROUP];
        let parents = &mut parents[..keys.len()];
        for (parent, (key, _)) in parents.iter_mut().zip(keys) {
            *parent = self.descend(root, key);
        }
        // A prefetch holds the processor's window up until its address has been translated. In a
        // loop of their own, many are translated at once.
        let mut pages = [tree.root; Reader::GROUP];
        for (page, &(parent, index)) in pages.iter_mut().zip(&*parents) {
            parent.prefetch_leaf(index, Purpose::OneOfMany);
            *page = parent.page(index);
            bytes::stream(std::ptr::from_ref(self.store.directory.page(*page)).cast(), 1);
        }
        let mut leaves = [None; Reader::GROUP];
        for ((leaf, &page), &(_, tag)) in leaves.iter_mut().zip(&pages).zip(keys) {
            // SAFETY: `descend` leads to a leaf of this reader's tree.
            let found = unsafe { self.leaf(page) };
            *leaf = Some((found, found.prefetch_tagged(tag)));
        }
        for (at, ((leaf, &page), &(key, tag))) in leaves.iter().zip(&pages).zip(keys).enumerate() {
            let Some((leaf, likeliest)) = *leaf else { continue };
            if let Some(slot) = likeliest
                && let Some(value) = leaf.newest(slot).value_if_plain(key, self.time)
            {
                found(at, Found { value: Some(value), spot: Spot { page, slot: slot.0 } });
            } else {
                found(at, self.look_in(page, leaf, key, tag));
            }
        }
        Ok(())
    }

    /// Where `key` would be, for a write that has not read it. Its leaf starts to load for a seek.
    #[inline(never)]
    pub(crate) fn spot_for(self, tree: &Tree, key: &[u8]) -> Result<Spot, Refusal> {
        Ok(Spot { page: self.locate(self.root(tree)?, key, Purpose::Seek), slot: NO_SLOT })
    }

    /// Starts loading the place where a write to `spot` will put its record.
    #[inline(always)]
    pub(crate) fn prefetch_free_space(self, spot: Spot) {
        let page = self.store.directory.page(spot.page);
        page.newest_frame().inspect(|&frame| page.places.prefetch_free_space(frame));
    }

    /// Starts to take the lines that a commit to `spot` will write from the other cores, so that
    /// they move together and not one after another.
    #[inline(always)]
    pub(crate) fn prefetch_for_commit(self, spot: Spot) {
        let page = self.store.directory.page(spot.page);
        bytes::prefetch_for_writing(std::ptr::from_ref(page).cast());
        let Some(frame) = page.newest_frame() else { return };
        page.places.prefetch_free_space(frame);
        if spot.slot != NO_SLOT {
            // Where the offset is in most leaves. The frame is not pinned, so it cannot be asked.
            let offset = Layout::TAGS + TAG_GROUP + 2 * usize::from(spot.slot);
            bytes::prefetch_for_writing(frame.as_ptr());
            bytes::prefetch_for_writing(frame.as_ptr().wrapping_add(offset));
        }
    }

    /// Starts loading the leaf of `key` or, if that has had time to arrive, its `record`.
    pub(crate) fn prefetch(self, tree: &Tree, key: &[u8], record: bool) {
        let Ok(root) = self.root(tree) else { return };
        let page = self.locate(root, key, Purpose::LookUp);
        if record {
            // SAFETY: `locate` returns a leaf of this reader's tree.
            unsafe { self.leaf(page) }.prefetch_tagged(Tag::of(key));
        } else {
            self.prefetch_entry(page);
        }
    }

    #[inline(always)]
    pub(super) fn prefetch_entry(self, id: PageId) {
        bytes::prefetch(std::ptr::from_ref(self.store.directory.page(id)).cast(), 1);
    }

    /// A cursor at the first slot within `start`, going in `direction`.
    #[inline]
    pub(crate) fn cursor(
        self,
        tree: &Tree,
        start: Bound<&[u8]>,
        direction: Direction,
    ) -> Result<Cursor<'s>, Refusal> {
        Ok(Cursor::new(self, self.root(tree)?, start, direction))
    }

    /// The page check: whether any commit after `since` has touched the page.
    #[inline]
    pub(crate) fn page_changed(self, page: PageId, since: Timestamp) -> bool {
        self.settled(page).stamp() > since
    }

    /// The item check: whether a commit after `since`, up to the reader's time, wrote `key`.
    /// A read-write transaction that began no later than `since` must be running.
    pub(crate) fn key_written(
        self,
        tree: &Tree,
        key: &[u8],
        tag: Tag,
        since: Timestamp,
    ) -> Result<bool, Refusal> {
        // SAFETY: `locate` returns a leaf of this reader's tree.
        let leaf = unsafe { self.leaf(self.locate(self.root(tree)?, key, Purpose::LookUp)) };
        let entries = LockCheckDirectory::of(leaf);
        Ok(leaf
            .find(key, tag)
            .is_some_and(|(slot, _)| entries.written_between(slot, since, self.time)))
    }

    /// Both checks for a range: the first key in it that was written, as for [`Self::key_written`].
    pub(crate) fn first_written(
        self,
        tree: &Tree,
        (lower, upper): (Bound<&[u8]>, Bound<&[u8]>),
        since: Timestamp,
    ) -> Result<Written<'s>, Refusal> {
        Ok(self.cursor(tree, lower, Direction::Forward)?.first_written(upper, since))
    }
}
