//! Ordered byte strings in multi-version pages: everything below types and read sets.
//!
//! ```text
//!  Tree ──root──▶ PageDirectory entry ──▶ frame (born 90) ──older──▶ frame (born 41)
//!                 latch, stamp, claims    Node: separators and child page ids, or
//!                                         Leaf: slots, records and lock-check entries
//! ```
//!
//! A *page* covers a fixed range of keys, and a *frame* holds its contents from the commit that
//! built the frame (`born`) until the commit that replaced it (`died`). Inner pages are versioned
//! like leaves, so a reader at one timestamp walks exactly the tree of that timestamp.
//!
//! All of the crate's page memory is handled here, and its safety rests on three rules.
//!
//! 1. **Published bytes never change.** A leaf only gains records, and then moves atomic slots.
//! 2. **A reader at `t` touches only frames with `born <= t < died`.** The one exception is the
//!    search for such a frame, which reads two atomic words of memory that stays mapped.
//! 3. **A frame is freed only when no running [`Session`] pins a timestamp in its lifetime.**
//!    References into frames borrow the session, so they cannot outlive the pin.
#![allow(unsafe_code)]

mod batch;
mod bytes;
mod change_list;
mod check;
mod clock;
mod commit_check_table;
mod cursor;
mod drop_tree;
mod frame;
mod geometry;
mod leaf;
mod leaf_builder;
mod lock_check_directory;
mod memory;
mod node;
mod page_directory;
mod places;
mod pool;
#[cfg(all(target_arch = "x86_64", not(miri)))]
mod quick;
mod reader;
mod rebuild;
mod reclaim;
mod record;
mod restructure;
mod segments;
mod session;
mod tidy;
mod tree;
mod warmer;

pub(crate) use batch::Batch;
pub(crate) use bytes::{Tag, compare, equal};
pub(crate) use change_list::{Change, ChangeList};
pub use check::Census;
pub(crate) use commit_check_table::Counter;
pub(crate) use cursor::{Cursor, Direction};
pub(crate) use geometry::Geometry;
pub(crate) use memory::Size;
pub(crate) use reader::{Found, Reader, Spot};
pub(crate) use session::{Owner, Reading, Session, Writing};
pub(crate) use tree::Tree;

use commit_check_table::CommitCheckTable;
use memory::Memory;
use page_directory::{PageDirectory, PageId};
use pool::Pool;
use reclaim::Reclaimer;
use tidy::TidyQueue;

/// The pages of one database and the structures that order access to them.
pub(crate) struct Store {
    geometry: Geometry,
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    has_quick_path: bool,
    directory: PageDirectory,
    commits: CommitCheckTable,
    pool: Pool,
    memory: Memory,
    reclaimer: Reclaimer,
    untidy: TidyQueue,
}

/// Why the store would not do what it was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The tree has been dropped.
    Dropped,
    /// The operating system would not give more memory.
    OutOfMemory,
    /// It would pass this memory limit.
    OverLimit(u64),
    /// The deadline passed while it waited for a latch.
    Late,
}

impl Store {
    fn new(geometry: Geometry) -> Self {
        Self {
            geometry,
            #[cfg(all(target_arch = "x86_64", not(miri)))]
            has_quick_path: quick::is_supported(),
            directory: PageDirectory::new(),
            commits: CommitCheckTable::new(),
            pool: Pool::new(),
            memory: Memory::default(),
            reclaimer: Reclaimer::new(),
            untidy: TidyQueue::default(),
        }
    }

    /// The sum of a counter over all sessions so far.
    pub(crate) fn total(&self, counter: Counter) -> u64 {
        self.commits.slots().map(|slot| slot.counted(counter)).sum()
    }

    /// Whether any read-write transaction is running.
    pub(crate) fn has_writers(&self) -> bool {
        self.commits.pins().any(|pin| pin.validates())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // The pool unmaps the frames, but what they own on the heap has to go first.
        for page in self.directory.pages() {
            let mut next = page.newest_frame();
            while let Some(frame) = next {
                next = frame.older();
                // SAFETY: no session is left, and each frame is in exactly one page's chain.
                unsafe { frame.drop_contents() };
            }
        }
    }
}
