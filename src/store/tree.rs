//! One table's B+tree: its creation, its claims and its end.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::frame::Frame;
use super::leaf::{Leaf, LeafHint};
use super::node::{Child, Node};
use super::{PageId, Refusal, Store, leaf_builder};
use crate::Timestamp;
use crate::sync::Ordering::{Acquire, Release};
use crate::sync::{AtomicU64, Mutex};

/// A tree in one [`Store`], and only to be used with that one.
pub(crate) struct Tree {
    /// Always an inner page. It keeps its id as the tree grows and shrinks.
    pub(super) root: PageId,
    dropped: AtomicU64,
    /// Held by a commit that splits or merges pages, from when it builds the new inner pages until
    /// it has installed them. Taken after the latches of this tree's leaves.
    pub(super) structure: CachePadded<Mutex<()>>,
}

impl Tree {
    /// When the tree was dropped, or [`Timestamp::NEVER`].
    #[inline(always)]
    pub(super) fn dropped(&self) -> Timestamp {
        Timestamp(self.dropped.load(Acquire))
    }

    pub(super) fn set_dropped(&self, committed: Timestamp) {
        self.dropped.store(committed.0, Release);
    }
}

impl Store {
    /// A new tree, which looks empty at every earlier timestamp too.
    pub(crate) fn create_tree(&self) -> Result<Arc<Tree>, Refusal> {
        let (leaf_page, leaf) = self.allocate_page()?;
        let (root, node) = self.allocate_page().inspect_err(|_| {
            self.directory.free(leaf_page);
            // SAFETY: nobody has seen the frame.
            unsafe { self.pool.free([leaf]) };
        })?;
        // SAFETY: both frames are fresh from the pool.
        unsafe {
            leaf_builder::build(leaf, &[], &self.directory.page(leaf_page).places, &self.geometry);
            Node::build(
                node,
                1,
                &[Child { lower_bound: &[], page: leaf_page, hint: LeafHint::of(Leaf::new(leaf)) }],
            );
        }
        self.directory.page(leaf_page).swing(leaf, Timestamp::ZERO);
        self.directory.page(root).swing(node, Timestamp::ZERO);
        let dropped = AtomicU64::new(Timestamp::NEVER.0);
        Ok(Arc::new(Tree { root, dropped, structure: CachePadded::default() }))
    }

    /// A page id and an unbuilt frame for it, or neither.
    pub(super) fn allocate_page(&self) -> Result<(PageId, Frame), Refusal> {
        let page = self.directory.allocate()?;
        let frame = self.pool.allocate().inspect_err(|_| self.directory.free(page))?;
        Ok((page, frame))
    }

    /// Whether any transaction holds a claim on an item of `tree`.
    #[inline]
    pub(crate) fn is_claimed(&self, tree: &Tree) -> bool {
        self.directory.page(tree.root).is_claimed()
    }

    /// Makes committers to `tree` look at the claims, until [`Self::remove_claim`].
    pub(crate) fn add_claim(&self, tree: &Tree) {
        self.directory.page(tree.root).add_claim();
    }

    /// Waits for the commits that have a timestamp. The caller must hold no latch.
    pub(crate) fn wait_for_drawn(&self) {
        self.commits.wait_for_drawn();
    }

    pub(crate) fn remove_claim(&self, tree: &Tree) {
        self.directory.page(tree.root).remove_claim();
    }
}
