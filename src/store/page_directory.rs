//! Where each page is, who is committing to it, and when it last changed.

use std::ptr::NonNull;

use crossbeam_utils::CachePadded;

use super::Refusal;
use super::commit_check_table::SlotId;
use super::frame::{Frame, Link};
use super::places::Places;
use super::segments::Segments;
use crate::Timestamp;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU32, AtomicU64, Mutex};

const UNLATCHED: u32 = 0;
const UNLINK_COUNTERS: usize = 64;

/// Names a page, and so a fixed range of one tree's keys: a split or a merge ends the old pages
/// and makes new ones. An id is reused only after its last frame has been freed.
///
/// It is the address of the page's entry, and may be used only with the directory that issued it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PageId(NonNull<Page>);

impl PageId {
    /// # Safety
    /// The directory that issued the id outlives `'a`.
    #[inline(always)]
    pub(super) unsafe fn entry<'a>(self) -> &'a Page {
        // SAFETY: a directory's entries neither move nor go.
        unsafe { self.0.as_ref() }
    }
}

// SAFETY: it stands for a shared reference to a `Page`, which is all atomics.
unsafe impl Send for PageId {}
// SAFETY: as for `Send`.
unsafe impl Sync for PageId {}

/// One page's entry in the directory.
#[derive(Default)]
#[repr(C, align(128))]
pub(super) struct Page {
    /// The committer that holds the page. Readers look at it and never write it.
    latch: AtomicU32,
    /// How many transactions hold claims on items under this page. Kept on a tree's root, which
    /// is the one page that never splits.
    claims: AtomicU32,
    /// The last commit that changed the page.
    stamp: AtomicU64,
    /// A copy of the newest frame's birth, so that a reader need not touch a frame it has not
    /// pinned. [`Timestamp::NEVER`] once the page has ended.
    born: AtomicU64,
    frame: Link,
    pub(super) places: Places,
}

const _: () = assert!(size_of::<Page>() == align_of::<Page>());

/// Answers "has this page changed since I began?", and leads from a page id to its frames.
pub(super) struct PageDirectory {
    pages: Segments<Page>,
    ids: CachePadded<Mutex<Ids>>,
    /// Advanced whenever a frame leaves a chain, so that a search which may have stepped on it
    /// starts again.
    unlinks: CachePadded<[AtomicU64; UNLINK_COUNTERS]>,
}

#[derive(Default)]
struct Ids {
    issued: u32,
    free: Vec<PageId>,
}

impl Page {
    #[inline(always)]
    pub(super) fn holder(&self) -> Option<SlotId> {
        SlotId::from_raw(self.latch.load(Acquire))
    }

    /// Takes the latch, or says who has it.
    #[inline]
    pub(super) fn try_latch(&self, committer: SlotId) -> Result<(), SlotId> {
        let holder = self.latch.compare_exchange(UNLATCHED, committer.into_raw(), Acquire, Acquire);
        SlotId::from_raw(holder.unwrap_or_else(|holder| holder)).map_or(Ok(()), Err)
    }

    #[inline]
    pub(super) fn unlatch(&self) {
        self.latch.store(UNLATCHED, Release);
    }

    #[inline]
    pub(super) fn stamp(&self) -> Timestamp {
        Timestamp(self.stamp.load(Acquire))
    }

    #[inline]
    pub(super) fn set_stamp(&self, committed: Timestamp) {
        self.stamp.store(committed.0, Release);
    }

    #[inline(always)]
    pub(super) fn born(&self) -> Timestamp {
        Timestamp(self.born.load(Acquire))
    }

    #[inline]
    pub(super) fn has_ended(&self) -> bool {
        self.born() == Timestamp::NEVER
    }

    #[inline(always)]
    pub(super) fn newest_frame(&self) -> Option<Frame> {
        self.frame.get()
    }

    /// The page's frame at `time`, if that is its newest and nobody is committing to it. It is null
    /// if the page does not exist at `time`.
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    #[inline(always)]
    pub(super) fn quiet_frame_at(&self, time: Timestamp) -> Option<*mut u8> {
        if self.holder().is_some() {
            return None;
        }
        let frame = self.frame.address();
        (self.born() <= time).then_some(frame)
    }

    /// Makes `frame` the current one, and returns the one it replaces.
    pub(super) fn swing(&self, frame: Frame, committed: Timestamp) -> Option<Frame> {
        let older = self.frame.get();
        frame.link(committed, older);
        // In this order, a reader that sees the new frame also sees that it is too new.
        self.born.store(committed.0, Release);
        self.frame.set(Some(frame));
        self.set_stamp(committed);
        older
    }

    /// Ends the page, and returns its last frame. Older readers still find their frames.
    pub(super) fn end(&self, committed: Timestamp) -> Option<Frame> {
        self.born.store(Timestamp::NEVER.0, Release);
        self.set_stamp(committed);
        self.frame.get()
    }

    /// Sequentially consistent, like the clock: a committer that draws its timestamp after a
    /// claimant has read the clock is sure to see the claim.
    #[inline]
    pub(super) fn is_claimed(&self) -> bool {
        self.claims.load(SeqCst) != 0
    }

    pub(super) fn add_claim(&self) {
        self.claims.fetch_add(1, SeqCst);
    }

    pub(super) fn remove_claim(&self) {
        self.claims.fetch_sub(1, Relaxed);
    }
}

impl PageDirectory {
    pub(super) fn new() -> Self {
        Self {
            pages: Segments::new(),
            ids: CachePadded::default(),
            unlinks: CachePadded::new(std::array::from_fn(|_| AtomicU64::new(0))),
        }
    }

    #[inline(always)]
    pub(super) fn page(&self, id: PageId) -> &Page {
        // SAFETY: this directory issued the id.
        unsafe { id.entry() }
    }

    /// Every entry that has ever been handed out.
    pub(super) fn pages(&self) -> impl Iterator<Item = &Page> {
        (0..self.ids.lock().issued).map(|id| self.pages.get(id))
    }

    pub(super) fn pages_in_use(&self) -> usize {
        let ids = self.ids.lock();
        ids.issued as usize - ids.free.len()
    }

    /// The id of a page that has no frame yet.
    pub(super) fn allocate(&self) -> Result<PageId, Refusal> {
        let mut ids = self.ids.lock();
        if let Some(id) = ids.free.pop() {
            return Ok(id);
        }
        ids.issued = ids.issued.checked_add(1).ok_or(Refusal::OutOfMemory)?;
        Ok(PageId(self.pages.get(ids.issued - 1).into()))
    }

    /// Takes back the id of a page that has no frame.
    pub(super) fn free(&self, id: PageId) {
        self.ids.lock().free.push(id);
    }

    /// The frame that held the page at `time`, which the caller has pinned. Every commit to the
    /// page up to `time` must have been installed.
    #[inline(always)]
    pub(super) fn frame_at(&self, id: PageId, page: &Page, time: Timestamp) -> Frame {
        match page.newest_frame() {
            Some(frame) if page.born() <= time => frame,
            _ => self.older_frame_at(id, time),
        }
    }

    /// Walks past frames that are too new. They are not pinned and may be freed underfoot, so each
    /// step is trusted only if no frame has left the chain since the walk began.
    #[cold]
    fn older_frame_at(&self, id: PageId, time: Timestamp) -> Frame {
        let unlinks = self.unlinks(id);
        'search: loop {
            let before = unlinks.load(Acquire);
            let mut next = self.page(id).newest_frame();
            loop {
                let frame = next.expect("a pinned frame stays in its page's chain");
                let born = frame.born();
                next = frame.older();
                if unlinks.load(Acquire) != before {
                    continue 'search;
                }
                if born <= time {
                    return frame;
                }
            }
        }
    }

    fn unlinks(&self, id: PageId) -> &AtomicU64 {
        &self.unlinks[id.0.addr().get() / size_of::<Page>() % UNLINK_COUNTERS]
    }

    /// Takes a replaced frame out of its page's chain, and frees the page with its last frame.
    /// Only one thread at a time may do this.
    pub(super) fn unlink(&self, id: PageId, frame: Frame) {
        frame.unlink();
        if frame.newer().is_none() {
            self.page(id).frame.set(frame.older());
            if frame.older().is_none() {
                self.free(id);
            }
        }
        let unlinks = self.unlinks(id);
        unlinks.store(unlinks.load(Relaxed) + 1, Release);
    }
}
