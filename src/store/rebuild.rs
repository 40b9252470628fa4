//! Turns full or sparse leaves into fresh ones: compaction, splitting and merging.

use std::cmp::Ordering;
use std::sync::Arc;

use smallvec::SmallVec;

use super::batch::Swing;
use super::bytes::{self, Head};
use super::geometry::Geometry;
use super::leaf::{Leaf, LeafHint};
use super::leaf_builder::{self, Row};
use super::lock_check_directory::LockCheckDirectory;
use super::node::Child;
use super::restructure::Splice;
use super::tidy::{SPREAD_LEAVES, Untidy};
use super::{Batch, Change, PageId, Refusal, Tree};
use crate::Timestamp;
use crate::sync::Ordering::Relaxed;

/// A leaf is hot if this many of its frames in a row were each among the last [`HOT_FRAMES`].
const HOT: u8 = 4;
/// Fewer than the leaves that may stay spread, so that all hot ones can be at once.
const HOT_FRAMES: u32 = SPREAD_LEAVES as u32 / 2;

/// A series of inserts in key order, of which a leaf's changes look like the next step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Run {
    /// With the index of the row after the changes.
    Ascending(usize),
    /// At the start of the leaf.
    Descending,
}

/// Appends the rows of `leaf` that the next frame needs to `rows`, with `changes` applied.
pub(super) fn gather<'s>(
    leaf: Leaf<'s>,
    changes: &'s [Change<'s>],
    horizon: Timestamp,
    rows: &mut Vec<Row<'s>>,
) -> Option<Run> {
    leaf.prefetch_records();
    rows.reserve(usize::from(leaf.meta().slots.load(Relaxed)) + changes.len());
    let entries = LockCheckDirectory::of(leaf);
    let mut pending = changes.iter().peekable();
    let head_of = |change: Option<&&Change<'_>>| {
        change.map_or(Head::MAX, |change| Head::of(change.key(), leaf.prefix()))
    };
    let mut pending_head = head_of(pending.peek());
    let mut previous = None;
    let mut run = None;
    for slot in leaf.slots() {
        let record = leaf.newest(slot);
        let mut replaced = false;
        while pending_head <= leaf.head(slot)
            && let Some(change) = pending.peek()
        {
            match bytes::compare(change.key(), record.key()) {
                Ordering::Less if previous.is_none() => {
                    run = leaf.is_latest(Some(slot)).then_some(Run::Descending)
                }
                Ordering::Less => {
                    run = leaf.is_latest(previous).then_some(Run::Ascending(rows.len() + 1))
                }
                Ordering::Equal => replaced = true,
                Ordering::Greater => break,
            }
            rows.extend(pending.next().map(Row::new));
            pending_head = head_of(pending.peek());
        }
        if !replaced && let Some(committed) = entries.carried(record, horizon) {
            rows.push(Row::kept(record, committed, leaf.tag(slot)));
        }
        previous = Some(slot);
    }
    if pending.peek().is_some() {
        rows.extend(pending.map(Row::new));
        run = (leaf.is_latest(previous) || rows.len() == changes.len())
            .then_some(Run::Ascending(rows.len()));
    }
    run
}

/// Where each new leaf ends among `rows`.
///
/// Rows are shared out evenly, except behind a run: nothing more will be inserted
/// there, so half-empty pages would stay half empty.
fn cuts(
    rows: &[Row<'_>],
    run: Option<Run>,
    spread: bool,
    geometry: &Geometry,
) -> SmallVec<[usize; 4]> {
    let total: usize = rows.iter().map(|row| row.weight(geometry)).sum();
    let mut cuts = SmallVec::new();
    if total > if spread { geometry.spread_weight() } else { geometry.split_weight() } {
        let leaves = total.div_ceil(geometry.fill_weight()).max(2);
        let share = if run.is_some() { geometry.fill_weight() } else { total.div_ceil(leaves) };
        let first_share =
            if run == Some(Run::Descending) { total - (leaves - 1) * share } else { share };
        let (mut filled, mut boundary) = (0, first_share);
        for (index, row) in rows.iter().enumerate() {
            let weight = row.weight(geometry);
            // Ending a leaf with the run keeps later rows from riding along ahead of it.
            let ends_run = run == Some(Run::Ascending(index))
                && cuts.is_empty()
                && filled >= geometry.sparse_weight();
            if ends_run {
                cuts.push(index);
                boundary = filled + share;
            } else if index > 0 && filled + weight / 2 > boundary {
                cuts.push(index);
                boundary += share;
            }
            filled += weight;
        }
    }
    cuts.push(rows.len());
    cuts
}

impl<'s> Batch<'s> {
    /// Stages a latched leaf's replacement. If that takes several pages, returns what their
    /// parent has to change.
    pub(super) fn rebuild(
        &mut self,
        tree: &Arc<Tree>,
        id: PageId,
        leaf: Leaf<'s>,
        changes: &'s [Change<'s>],
    ) -> Result<Option<Splice<'s>>, Refusal> {
        let geometry = &self.store.geometry;
        let mut rows = Vec::new();
        let run = gather(leaf, changes, self.store.reclaimer.horizon(), &mut rows);
        let spread = run.is_none() && self.should_spread(leaf);
        let cuts = cuts(&rows, run, spread, geometry);
        // A leaf that only grew is not merged, however small: it may be the tip of a run.
        let watch = leaf.meta().queued.load(Relaxed)
            || run.is_none()
            || changes.iter().any(|change| change.record.is_removal());
        let watched = watch.then_some(tree);
        if cuts.len() > 1 {
            self.reshaping().swings.push(Swing::End(id));
            self.reshaping()
                .untidy
                .extend(spread.then(|| Untidy::spread(tree, rows[0].record.key())));
            let added = self.create_leaves(watched, &rows, &cuts, changes[0].key())?;
            return Ok(Some(Splice { key: changes[0].key(), neighbours: (0, 0), added }));
        }
        let frame = self.store.pool.allocate()?;
        // SAFETY: the frame is fresh from the pool, and stays this batch's until it is installed.
        let leaf = unsafe {
            leaf_builder::build(frame, &rows, &self.store.directory.page(id).places, geometry);
            Leaf::new(frame)
        };
        self.replace_leaf(tree, id, leaf, changes[0].key())?;
        let sparse = watched.and_then(|tree| {
            Untidy::if_sparse(tree, leaf, changes[0].key(), self.store.sparse_weight())
        });
        self.reshaping().untidy.extend(sparse);
        Ok(None)
    }

    /// Whether to split a leaf that takes a large share of all writes, though its rows would fit.
    /// Its halves are compacted about a sixth as much, and fewer committers meet at their latches.
    fn should_spread(&self, leaf: Leaf<'_>) -> bool {
        leaf.meta().heat.load(Relaxed) >= HOT
            && leaf.live_weight() > self.store.geometry.spread_weight()
            && self.store.memory_limit().is_none()
    }

    /// The quick way to make room in a leaf that is merely full of old versions: stages a copy of
    /// it without them and with `changes`, or returns false.
    pub(super) fn compact(
        &mut self,
        tree: &Arc<Tree>,
        id: PageId,
        leaf: Leaf<'s>,
        changes: &[Change<'_>],
    ) -> Result<bool, Refusal> {
        let (store, key) = (self.store, changes[0].key());
        if leaf.live_weight() > store.geometry.split_weight()
            || self.should_spread(leaf)
            || !leaf_builder::can_copy(leaf)
            || !changes.iter().all(|change| leaf.has_slot_for(change))
        {
            return Ok(false);
        }
        let (frame, places) = (store.pool.allocate()?, &store.directory.page(id).places);
        // SAFETY: the frame is fresh from the pool, and the leaf is latched.
        let copy = unsafe { leaf_builder::copy(frame, leaf, places, store.reclaimer.horizon()) };
        let Some(copy) = copy.filter(|copy| copy.can_append(changes, store)) else {
            // SAFETY: nobody has seen the copy, and it holds no blobs.
            unsafe { store.pool.free([frame]) };
            return Ok(false);
        };
        let heat = leaf.meta().heat.load(Relaxed).saturating_add(1);
        let is_recent = frame.frames_since(leaf.frame()) <= HOT_FRAMES;
        copy.meta().heat.store(if is_recent { heat } else { 0 }, Relaxed);
        let mut shrank = false;
        for change in changes {
            // SAFETY: the copy is this batch's alone, and has room.
            shrank |= unsafe { copy.append(change, None, places, &store.geometry) };
        }
        if shrank {
            self.reshaping().untidy.extend(Untidy::if_sparse(
                tree,
                copy,
                key,
                store.sparse_weight(),
            ));
        }
        self.replace_leaf(tree, id, copy, key).map(|()| true)
    }

    fn replace_leaf(
        &mut self,
        tree: &Tree,
        id: PageId,
        leaf: Leaf<'s>,
        key: &[u8],
    ) -> Result<(), Refusal> {
        self.reshaping().swings.push(Swing::Replace(id, leaf.frame()));
        let (parent, index) = self.router.descend(self.router.root(tree)?, key);
        parent.set_hint(index, leaf);
        Ok(())
    }

    /// Stages new leaves in place of several, whose range includes `key`.
    pub(super) fn merge(
        &mut self,
        tree: &Arc<Tree>,
        rows: &[Row<'s>],
        key: &[u8],
    ) -> Result<Vec<Child<'s>>, Refusal> {
        self.create_leaves(Some(tree), rows, &cuts(rows, None, false, &self.store.geometry), key)
    }

    /// Stages a new page for each cut. Sparse ones are queued for merging if `watched` is given.
    fn create_leaves(
        &mut self,
        watched: Option<&Arc<Tree>>,
        rows: &[Row<'s>],
        cuts: &[usize],
        key: &[u8],
    ) -> Result<Vec<Child<'s>>, Refusal> {
        let geometry = &self.store.geometry;
        let mut children = Vec::with_capacity(cuts.len());
        let mut start = 0;
        for &end in cuts {
            let (page, frame) = self.store.allocate_page()?;
            // SAFETY: the frame is fresh from the pool, and stays this batch's until it is installed.
            let leaf = unsafe {
                leaf_builder::build(
                    frame,
                    &rows[start..end],
                    &self.store.directory.page(page).places,
                    geometry,
                );
                Leaf::new(frame)
            };
            self.reshaping().swings.push(Swing::Create(page, frame));
            let key = rows.get(start).map_or(key, |row| row.record.key());
            self.reshaping().untidy.extend(
                watched
                    .and_then(|tree| Untidy::if_sparse(tree, leaf, key, geometry.sparse_weight())),
            );
            let lower_bound = if start == 0 {
                &[]
            } else {
                bytes::separator(rows[start - 1].record.key(), rows[start].record.key())
            };
            children.push(Child { lower_bound, page, hint: LeafHint::of(leaf) });
            start = end;
        }
        Ok(children)
    }
}
