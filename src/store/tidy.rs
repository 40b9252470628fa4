//! Merges the pages that removals have left sparse.
//!
//! The commit that empties a page cannot also drop it, because running transactions still need
//! its lock-check entries. It queues the page instead. Once those transactions have ended, the
//! next writer to clean up merges it in a commit of its own, which changes no row.
//!
//! Leaves that were split only for being hot come the same way, once later ones take their place.

use std::collections::VecDeque;
use std::sync::Arc;

use super::batch::Swing;
use super::commit_check_table::{Slot, SlotId};
use super::leaf::Leaf;
use super::rebuild::gather;
use super::restructure::Splice;
use super::{Batch, Reader, Refusal, Store, Tree};
use crate::Timestamp;
use crate::sync::Mutex;
use crate::sync::Ordering::Relaxed;

/// The most leaves that one merge takes in.
const LONGEST_RUN: usize = 32;
/// A transaction that holds back this many pages is asked to merge them when it ends.
const BACKLOG: usize = 16;
/// How many hot leaves stay split, at a frame each.
pub(super) const SPREAD_LEAVES: usize = if cfg!(pagewise_shuttle) { 2 } else { 128 };

/// A sparse page, named by one of its keys because it may be split or merged in the meantime.
pub(super) struct Untidy {
    tree: Arc<Tree>,
    key: Box<[u8]>,
    /// Whether it is instead the first half of a hot leaf.
    spread: bool,
}

impl Untidy {
    /// Marks a latched or unpublished leaf as queued, if it weighs less than `sparse` and was not
    /// queued before.
    #[inline]
    pub(super) fn if_sparse(
        tree: &Arc<Tree>,
        leaf: Leaf<'_>,
        key: &[u8],
        sparse: usize,
    ) -> Option<Self> {
        (leaf.live_weight() < sparse && !leaf.meta().queued.swap(true, Relaxed)).then(|| Self {
            tree: Arc::clone(tree),
            key: key.into(),
            spread: false,
        })
    }

    pub(super) fn spread(tree: &Arc<Tree>, first_key: &[u8]) -> Self {
        Self { tree: Arc::clone(tree), key: first_key.into(), spread: true }
    }
}

#[derive(Default)]
pub(super) struct TidyQueue {
    /// Pages to merge, with the commits that queued them, roughly oldest first.
    sparse: Mutex<VecDeque<(Timestamp, Untidy)>>,
    /// The hot leaves that were split most recently.
    spread: Mutex<VecDeque<Untidy>>,
}

impl TidyQueue {
    pub(super) fn push(&self, pages: impl IntoIterator<Item = Untidy>, committed: Timestamp) {
        let due = pages.into_iter().filter_map(|page| self.defer_if_spread(page));
        self.sparse.lock().extend(due.map(|page| (committed, page)));
    }

    /// Returns the page that is to be merged: this one, or a spread one that it displaces.
    fn defer_if_spread(&self, page: Untidy) -> Option<Untidy> {
        if !page.spread {
            return Some(page);
        }
        let mut spread = self.spread.lock();
        spread.push_back(page);
        if spread.len() > SPREAD_LEAVES { spread.pop_front() } else { None }
    }

    pub(super) fn is_backed_up_behind(&self, snapshot: Timestamp) -> bool {
        let queue = self.sparse.lock();
        queue.len() >= BACKLOG && queue.back().is_some_and(|&(committed, _)| committed > snapshot)
    }

    fn take_due(&self, horizon: Timestamp) -> Vec<Untidy> {
        let mut queue = self.sparse.lock();
        let due = queue.iter().take_while(|&&(committed, _)| committed <= horizon).count();
        let due = queue.drain(..due).map(|(_, page)| page).collect();
        if queue.is_empty() {
            queue.shrink_to(BACKLOG);
        }
        due
    }
}

enum Outcome {
    Merged,
    Unneeded,
    /// A committer holds one of the pages.
    Busy,
}

impl Store {
    /// The weight below which a leaf that has shrunk is merged.
    pub(super) fn sparse_weight(&self) -> usize {
        if self.memory_is_tight() {
            self.geometry.tight_weight()
        } else {
            self.geometry.sparse_weight()
        }
    }

    /// Merges the queued pages whose removals nobody needs to know of any more. Returns whether
    /// it merged any.
    pub(super) fn tidy(&self, reader: Reader<'_>, id: SlotId, slot: &Slot) -> bool {
        let mut merged = false;
        for page in self.untidy.take_due(self.reclaimer.horizon()) {
            match merge_around(Batch::new(reader, id, slot), &page) {
                Ok(Outcome::Merged) => merged = true,
                Ok(Outcome::Unneeded) | Err(Refusal::Dropped) => {}
                Ok(Outcome::Busy) | Err(_) => {
                    self.untidy.sparse.lock().push_back((self.commits.now(), page))
                }
            }
        }
        merged
    }
}

fn merge_around<'s>(
    mut batch: Batch<'s>,
    Untidy { tree, key, spread }: &'s Untidy,
) -> Result<Outcome, Refusal> {
    batch.lock_structure(tree)?;
    // SAFETY: the structure lock is held.
    let (_, parent, index) = unsafe { batch.current_parent(tree, key) };
    if parent.len() == 1 {
        // The tree's only leaf stays marked, so that removals from it stop queueing it.
        return Ok(Outcome::Unneeded);
    }
    let Some(leaf) = batch.try_latch_leaf(parent, index) else {
        return Ok(Outcome::Busy);
    };
    let sparse =
        if *spread { batch.store.geometry.spread_weight() } else { batch.store.sparse_weight() };
    if leaf.live_weight() >= sparse {
        leaf.meta().queued.store(false, Relaxed);
        return Ok(Outcome::Unneeded);
    }

    // Take in neighbours until the result is no longer sparse.
    let mut run = index..index + 1;
    let mut leaves = VecDeque::from([leaf]);
    let mut weight = leaf.live_weight();
    while weight < sparse && run.len() < parent.len().min(LONGEST_RUN) {
        let rightwards = run.end < parent.len();
        let Some(leaf) =
            batch.try_latch_leaf(parent, if rightwards { run.end } else { run.start - 1 })
        else {
            return Ok(Outcome::Busy);
        };
        weight += leaf.live_weight();
        if rightwards {
            leaves.push_back(leaf);
            run.end += 1;
        } else {
            leaves.push_front(leaf);
            run.start -= 1;
        }
    }

    let mut rows = Vec::new();
    let horizon = batch.store.reclaimer.horizon();
    for leaf in leaves {
        gather(leaf, &[], horizon, &mut rows);
    }
    batch.reshaping().swings.extend(run.clone().map(|index| Swing::End(parent.page(index))));
    let added = batch.merge(tree, &rows, key)?;
    batch.restructure(
        tree,
        vec![Splice { key, neighbours: (index - run.start, run.end - index - 1), added }],
    )?;
    batch.draw();
    batch.install();
    Ok(Outcome::Merged)
}
