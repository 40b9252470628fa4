//! How much memory the store uses, and its limit.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::frame::FRAME_BYTES;
use super::node::Node;
use super::record::Blob;
use super::{Reader, Refusal, Store, Tree};
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

const UNLIMITED: u64 = u64::MAX;

pub(super) struct Memory {
    /// The bytes of all blobs, which count themselves out as they go.
    pub(super) blob_bytes: Arc<CachePadded<AtomicU64>>,
    limit: AtomicU64,
}

impl Default for Memory {
    fn default() -> Self {
        Self { blob_bytes: Arc::default(), limit: AtomicU64::new(UNLIMITED) }
    }
}

impl Store {
    /// The bytes of the frames and large values in use, old versions included.
    pub(crate) fn memory_used(&self) -> u64 {
        (self.pool.frames_in_use() * FRAME_BYTES) as u64 + self.memory.blob_bytes.load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn memory_limit(&self) -> Option<u64> {
        Some(self.memory.limit.load(Relaxed)).filter(|&limit| limit != UNLIMITED)
    }

    pub(crate) fn set_memory_limit(&self, limit: Option<u64>) {
        self.memory.limit.store(limit.unwrap_or(UNLIMITED), Relaxed);
    }

    /// Whether removals should give memory back sooner than is otherwise worth the copying.
    #[inline]
    pub(super) fn memory_is_tight(&self) -> bool {
        self.memory_limit().is_some_and(|limit| self.memory_used() > limit - limit / 8)
    }

    /// Fails unless the limit would hold with `added` bytes more and `released` bytes fewer.
    pub(super) fn ensure_room(&self, added: u64, released: u64) -> Result<(), Refusal> {
        let Some(limit) = self.memory_limit() else { return Ok(()) };
        let fits = || self.memory_used().saturating_add(added).saturating_sub(released) <= limit;
        if !fits() {
            self.reclaim();
        }
        if fits() { Ok(()) } else { Err(Refusal::OverLimit(limit)) }
    }

    pub(crate) fn ensure_room_for_tree(&self) -> Result<(), Refusal> {
        self.ensure_room(2 * FRAME_BYTES as u64, 0)
    }

    /// Whether a transaction that holds `held` bytes of writes may add a record of `bytes`.
    #[cold]
    pub(crate) fn admit(&self, held: u64, bytes: usize) -> Result<(), Refusal> {
        match self.memory_limit() {
            Some(limit) if held + bytes as u64 > limit => Err(Refusal::OverLimit(limit)),
            _ if bytes > self.geometry.inline_bytes => self.ensure_room(Blob::cost(bytes), 0),
            _ => Ok(()),
        }
    }
}

/// The size of a tree.
#[derive(Clone, Copy, Default)]
pub(crate) struct Size {
    pub(crate) rows: u64,
    /// The memory that it takes.
    pub(crate) bytes: u64,
    /// What it would take with no free space in its pages.
    pub(crate) packed_bytes: u64,
}

impl<'s> Reader<'s> {
    /// Sums the headers of a tree's pages, which later commits may already have changed.
    pub(crate) fn measure(self, tree: &Tree) -> Size {
        let mut size = Size::default();
        let mut nodes: Vec<&'s Node> = self.root(tree).into_iter().collect();
        while let Some(node) = nodes.pop() {
            size.bytes += FRAME_BYTES as u64;
            if node.level() > 1 {
                nodes.extend((0..node.len()).map(|index| self.inner(node, index)));
                continue;
            }
            for child in node.children() {
                // SAFETY: it is a child of a lowest-level node that this reader found.
                let leaf = unsafe { self.leaf(child.page) };
                size.rows += u64::from(leaf.meta().rows.load(Relaxed));
                size.bytes += FRAME_BYTES as u64 + leaf.blob_bytes();
                size.packed_bytes += leaf.live_weight() as u64
                    + leaf
                        .blob_bytes()
                        .saturating_sub(leaf.meta().dead_blob_bytes.load(Relaxed).into());
            }
        }
        size
    }
}
