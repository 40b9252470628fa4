//! What every frame starts with: its place in its page's chain of versions.

use std::ptr::{self, NonNull};

use super::bytes::CACHE_LINE;
use super::leaf::Leaf;
use super::node::Node;
use crate::Timestamp;
use crate::sync::{AtomicPtr, AtomicU8, AtomicU32, AtomicU64, Ordering};

/// 8 KiB and one cache line. At exactly 8 KiB the headers of all frames would compete for the
/// same few cache sets.
pub(super) const FRAME_BYTES: usize = 8192 + CACHE_LINE;
pub(super) const HEADER_BYTES: usize = size_of::<Header>();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Leaf,
    Node,
}

/// Only ever accessed atomically, whatever the frame is used for, so it is safe to read at any
/// time.
#[repr(C, align(32))]
struct Header {
    born: AtomicU64,
    older: Link,
    newer: Link,
    /// How many frames the pool had handed out before this one.
    serial: AtomicU32,
    kind: AtomicU8,
}

/// The address of a frame in the pool. Holding one says nothing about who may use its contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Frame(NonNull<u8>);

// SAFETY: the safe methods touch only the atomic header.
unsafe impl Send for Frame {}
// SAFETY: as for `Send`.
unsafe impl Sync for Frame {}

/// An atomic `Option<Frame>`.
#[derive(Default)]
#[repr(transparent)]
pub(super) struct Link(AtomicPtr<u8>);

impl Link {
    #[inline(always)]
    pub(super) fn get(&self) -> Option<Frame> {
        NonNull::new(self.address()).map(Frame)
    }

    #[inline(always)]
    pub(super) fn address(&self) -> *mut u8 {
        self.0.load(Ordering::Acquire)
    }

    pub(super) fn set(&self, frame: Option<Frame>) {
        self.0.store(frame.map_or(ptr::null_mut(), Frame::as_ptr), Ordering::Release);
    }
}

impl Frame {
    /// # Safety
    /// `address` starts [`FRAME_BYTES`] of line-aligned memory, which stays mapped for as long as
    /// the frame is used.
    #[inline(always)]
    pub(super) unsafe fn from_raw(address: NonNull<u8>) -> Self {
        Self(address)
    }

    #[inline(always)]
    pub(super) fn as_ptr(self) -> *mut u8 {
        self.0.as_ptr()
    }

    #[inline(always)]
    fn header(&self) -> &Header {
        // SAFETY: the memory is mapped and aligned, and any bits are a valid header.
        unsafe { self.0.cast().as_ref() }
    }

    /// The timestamp of the commit that built the frame.
    #[inline]
    pub(super) fn born(self) -> Timestamp {
        Timestamp(self.header().born.load(Ordering::Acquire))
    }

    pub(super) fn older(self) -> Option<Frame> {
        self.header().older.get()
    }

    pub(super) fn newer(self) -> Option<Frame> {
        self.header().newer.get()
    }

    pub(super) fn kind(self) -> Kind {
        if self.header().kind.load(Ordering::Relaxed) == Kind::Leaf as u8 {
            Kind::Leaf
        } else {
            Kind::Node
        }
    }

    pub(super) fn set_kind(self, kind: Kind) {
        self.header().kind.store(kind as u8, Ordering::Relaxed);
    }

    pub(super) fn set_serial(self, serial: u32) {
        self.header().serial.store(serial, Ordering::Relaxed);
    }

    /// How many frames the pool handed out from `earlier` to this one.
    pub(super) fn frames_since(self, earlier: Frame) -> u32 {
        let serial = |frame: Frame| frame.header().serial.load(Ordering::Relaxed);
        serial(self).wrapping_sub(serial(earlier))
    }

    /// Puts a new frame in front of `older`.
    pub(super) fn link(self, born: Timestamp, older: Option<Frame>) {
        let header = self.header();
        header.born.store(born.0, Ordering::Release);
        header.older.set(older);
        header.newer.set(None);
        if let Some(older) = older {
            older.header().newer.set(Some(self));
        }
    }

    /// Joins the frame's neighbours to each other.
    pub(super) fn unlink(self) {
        let (older, newer) = (self.older(), self.newer());
        if let Some(newer) = newer {
            newer.header().older.set(older);
        }
        if let Some(older) = older {
            older.header().newer.set(newer);
        }
    }

    /// Releases what the frame owns on the heap.
    ///
    /// # Safety
    /// The frame has been built, and nobody will look at its contents again.
    pub(super) unsafe fn drop_contents(self) {
        // SAFETY: the builder recorded which of the two it made.
        unsafe {
            match self.kind() {
                Kind::Leaf => Leaf::new(self).release_blobs(),
                Kind::Node => Node::address(self).drop_in_place(),
            }
        }
    }
}
