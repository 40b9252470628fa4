//! One commit's hold on the pages it writes.
//!
//! ```text
//! stage ─▶ draw ─▶ (the caller validates) ─▶ install
//! ```
//!
//! Staging latches the pages and does everything that can fail, out of sight: it checks that the
//! changes fit, and builds fresh frames where they do not. Installing cannot fail. Dropping the
//! batch at any earlier point leaves no trace.
//!
//! Committers cannot deadlock. They take trees in one agreed order and, within a tree, the leaves
//! in key order and then the structure lock; once they have a timestamp they wait only for
//! earlier ones.

use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::commit_check_table::{Counter, Slot, SlotId};
use super::frame::{FRAME_BYTES, Frame};
use super::leaf::{Leaf, Purpose, Room};
use super::node::Node;
use super::page_directory::Page;
use super::reclaim::Retired;
use super::tidy::Untidy;
use super::{Change, PageId, Reader, Refusal, Store, Tree};
use crate::Timestamp;
use crate::sync::MutexGuard;

/// Changes to one tree, whose pages are latched.
#[derive(Clone, Copy)]
struct Staged<'s> {
    tree: &'s Arc<Tree>,
    changes: &'s [Change<'s>],
}

/// A change to the page directory.
pub(super) enum Swing {
    /// A new page, which only this batch's other frames refer to.
    Create(PageId, Frame),
    Replace(PageId, Frame),
    End(PageId),
}

/// What few commits need, kept apart so that the rest do not pay to set it up and drop it.
#[derive(Default)]
pub(super) struct Reshaping<'s> {
    pub(super) swings: SmallVec<[Swing; 8]>,
    pub(super) untidy: Vec<Untidy>,
    /// All latches but those of leaves that are only appended to.
    latched: SmallVec<[&'s Page; 8]>,
    structures: SmallVec<[MutexGuard<'s, ()>; 2]>,
}

/// The writes of one commit, from latching to installing.
pub(crate) struct Batch<'s> {
    pub(super) store: &'s Store,
    /// Finds the pages of keys. It starts at the snapshot, and moves on when that is out of date.
    pub(super) router: Reader<'s>,
    id: SlotId,
    slot: &'s Slot,
    staged: SmallVec<[Staged<'s>; 8]>,
    reshaping: Option<Box<Reshaping<'s>>>,
    pub(super) drawn: Option<Timestamp>,
    deadline: Option<Instant>,
    pub(super) left_chores: bool,
}

impl<'s> Batch<'s> {
    #[inline(always)]
    pub(super) fn new(router: Reader<'s>, id: SlotId, slot: &'s Slot) -> Self {
        Self {
            store: router.store,
            router,
            id,
            slot,
            staged: SmallVec::new(),
            reshaping: None,
            drawn: None,
            deadline: None,
            left_chores: false,
        }
    }

    #[inline(always)]
    pub(crate) fn store(&self) -> &'s Store {
        self.store
    }

    pub(super) fn reshaping(&mut self) -> &mut Reshaping<'s> {
        self.reshaping.get_or_insert_default()
    }

    /// When to stop waiting for the latches of leaves.
    #[inline(always)]
    pub(crate) fn set_deadline(&mut self, deadline: Option<Instant>) {
        self.deadline = deadline;
    }

    #[inline(always)]
    pub(crate) fn count(&self, counter: Counter) {
        self.slot.count(counter);
    }

    /// The value that a staged change replaces.
    pub(crate) fn current_value(&self, change: &Change<'_>) -> Option<&[u8]> {
        let page = self.store.directory.page(change.page.get()?);
        assert_eq!(page.holder(), Some(self.id), "the change has been staged");
        // SAFETY: the leaf is latched until the batch is next borrowed mutably.
        unsafe { current_leaf(page) }.find(change.key(), change.tag)?.1.row().1
    }

    /// Fails if what has been staged leaves the store over its memory limit. Writes that fit in
    /// their pages take no memory, and always pass.
    pub(crate) fn ensure_room(&self) -> Result<(), Refusal> {
        let replaced = self
            .reshaping
            .iter()
            .flat_map(|reshaping| &reshaping.swings)
            .filter(|swing| !matches!(swing, Swing::Create(..)))
            .count();
        if replaced == 0 {
            Ok(())
        } else {
            self.store.ensure_room(0, (replaced * FRAME_BYTES) as u64)
        }
    }

    /// Latches the pages of `changes` and prepares them. The keys must be distinct and in order,
    /// and every committer must stage its trees in the same order, once each.
    #[inline(always)]
    pub(crate) fn stage(
        &mut self,
        tree: &'s Arc<Tree>,
        changes: &'s [Change<'s>],
    ) -> Result<(), Refusal> {
        debug_assert!(self.drawn.is_none() && changes.is_sorted_by(|a, b| a.key() < b.key()));
        let (mut held, mut room, mut fits) = (None, Room::default(), true);
        for (index, change) in changes.iter().enumerate() {
            change.built_in.set(false);
            match self.latch_next(tree, &changes[index..], &mut held) {
                Ok(None) => {}
                Ok(Some(leaf)) => room = leaf.room(),
                Err(refusal) => {
                    self.staged.push(Staged { tree, changes: &changes[..index] });
                    return Err(refusal);
                }
            }
            room.take(change);
            fits &= room.sufficed();
        }
        self.staged.push(Staged { tree, changes });
        if fits { Ok(()) } else { self.stage_reshaping(tree, changes) }
    }

    /// Builds fresh frames for the latched pages that are too full for their changes.
    #[inline(never)]
    fn stage_reshaping(
        &mut self,
        tree: &'s Arc<Tree>,
        changes: &'s [Change<'s>],
    ) -> Result<(), Refusal> {
        let mut splices = Vec::new();
        for changes in changes.chunk_by(|a, b| a.page == b.page) {
            let id = changes[0].page.get().expect("every change has been routed");
            let page = self.store.directory.page(id);
            // SAFETY: routing leads to leaves, and this one is latched and has not ended.
            let leaf = unsafe { current_leaf(page) };
            if leaf.can_append(changes, self.store) {
                continue;
            }
            changes.iter().for_each(|change| change.built_in.set(true));
            self.reshaping().latched.push(page);
            if !self.compact(tree, id, leaf, changes)? {
                splices.extend(self.rebuild(tree, id, leaf, changes)?);
            }
        }
        if !splices.is_empty() {
            self.lock_structure(tree)?;
            self.restructure(tree, splices)?;
        }
        Ok(())
    }

    /// Latches the leaf of the first of `changes` and returns it, unless it is the one last `held`.
    #[inline(always)]
    fn latch_next(
        &mut self,
        tree: &Tree,
        changes: &[Change<'_>],
        held: &mut Option<PageId>,
    ) -> Result<Option<Leaf<'s>>, Refusal> {
        loop {
            match changes[0].page.get() {
                None => self.route_group(tree, changes)?,
                id if id == *held => return Ok(None),
                Some(id) if self.latch_unless_ended(id, false)? => {
                    *held = Some(id);
                    let page = self.store.directory.page(id);
                    // SAFETY: routing leads to leaves, and this one is latched and has not ended.
                    let leaf = unsafe { current_leaf(page) };
                    page.places.prefetch_free_space(leaf.frame());
                    return Ok(Some(leaf));
                }
                Some(_) => self.reroute(tree, &changes[0])?,
            }
        }
    }

    /// Finds the pages of a few changes before any is latched, which keeps latches short.
    pub(crate) fn route_ahead(&self, tree: &Tree, changes: &[Change<'_>]) {
        // Staging will meet the same refusal, and report it.
        let _ = self.route_group(tree, changes);
    }

    /// Routes the first few of `changes`, so that their cache misses overlap and are still warm
    /// when used.
    fn route_group(&self, tree: &Tree, changes: &[Change<'_>]) -> Result<(), Refusal> {
        if let Some(group @ [first, .., last]) = changes.first_chunk::<{ Reader::GROUP }>() {
            self.route(tree, first)?;
            self.route(tree, last)?;
            // In a bulk load, both ends and so all between are in one page.
            if first.page == last.page {
                group.iter().for_each(|change| change.page.set(first.page.get()));
            }
        }
        let mut unrouted =
            changes.iter().take(Reader::GROUP).filter(|change| change.page.get().is_none());
        unrouted.try_for_each(|change| self.route(tree, change))
    }

    #[inline]
    fn route(&self, tree: &Tree, change: &Change<'_>) -> Result<(), Refusal> {
        let page = self.router.locate(self.router.root(tree)?, change.key(), Purpose::Seek);
        self.router.prefetch_entry(page);
        change.page.set(Some(page));
        Ok(())
    }

    /// Finds the page that took over from one that was split or merged.
    #[cold]
    fn reroute(&mut self, tree: &Tree, change: &Change<'_>) -> Result<(), Refusal> {
        let now = self.store.commits.reach_present(self.slot);
        // SAFETY: the slot pins `now` until its session is refreshed or ends, which is after `'s`.
        self.router = unsafe { Reader::new(self.store, now) };
        self.route(tree, change)
    }

    #[inline(always)]
    fn latch_unless_ended(&self, id: PageId, patiently: bool) -> Result<bool, Refusal> {
        let page = self.store.directory.page(id);
        while let Err(holder) = page.try_latch(self.id) {
            std::hint::cold_path();
            let deadline = self.deadline.filter(|_| !patiently);
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Err(Refusal::Late);
            }
            self.store.commits.wait_for_latch(page, holder, deadline);
        }
        let ended = page.has_ended();
        if ended {
            page.unlatch();
            self.slot.finish_commit();
        }
        Ok(!ended)
    }

    /// Latches a page that is known not to have ended.
    pub(super) fn latch(&mut self, id: PageId) {
        assert_eq!(self.latch_unless_ended(id, true), Ok(true), "a page of the tree has ended");
        let page = self.store.directory.page(id);
        self.reshaping().latched.push(page);
    }

    /// Latches a leaf of the current tree if that needs no waiting. The caller holds the
    /// structure lock, so waiting could deadlock.
    pub(super) fn try_latch_leaf(&mut self, parent: &'s Node, index: usize) -> Option<Leaf<'s>> {
        assert_eq!(parent.level(), 1);
        let page = self.store.directory.page(parent.page(index));
        page.try_latch(self.id).ok()?;
        self.reshaping().latched.push(page);
        // SAFETY: it is a latched leaf, and no page ends while the structure lock is held.
        Some(unsafe { current_leaf(page) })
    }

    /// Freezes the inner pages of `tree` until the batch ends.
    pub(super) fn lock_structure(&mut self, tree: &'s Tree) -> Result<(), Refusal> {
        self.reshaping().structures.push(tree.structure.lock());
        if tree.dropped() == Timestamp::NEVER { Ok(()) } else { Err(Refusal::Dropped) }
    }

    /// # Safety
    /// `id` is an inner page of the current version of a tree whose structure lock is held.
    pub(super) unsafe fn current_node(&self, id: PageId) -> &'s Node {
        let frame = self.store.directory.page(id).newest_frame().expect("a live page has a frame");
        // SAFETY: only the holder of the structure lock replaces the frame, and it is not used
        // after the batch has been installed.
        unsafe { Node::new(frame) }
    }

    /// Takes the commit's place in the serial order.
    #[inline(always)]
    pub(crate) fn draw(&mut self) -> Timestamp {
        assert!(self.drawn.is_none());
        *self.drawn.insert(self.store.commits.draw(self.slot))
    }

    /// The store as all earlier commits leave it, and as this one has not yet changed it.
    #[inline]
    pub(crate) fn predecessor(&self) -> Reader<'_> {
        let drawn = self.drawn.expect("the batch has a timestamp");
        // SAFETY: drawing pins the instant before until the batch is released, through `&mut`.
        unsafe { Reader::new(self.store, drawn.previous()) }
    }

    /// Makes the staged changes part of the store, and lets go of the pages.
    #[inline(always)]
    pub(crate) fn install(&mut self) {
        let committed = self.drawn.expect("the batch has a timestamp");
        let store = self.store;
        for &Staged { tree, changes } in &self.staged {
            let mut shrank = false;
            for (change, page, is_last) in appends(store, changes) {
                // SAFETY: the leaf is latched, and staging found room for all of its changes.
                let leaf = unsafe {
                    let leaf = current_leaf(page);
                    shrank |= leaf.append(change, Some(committed), &page.places, &store.geometry);
                    leaf
                };
                if is_last {
                    if std::mem::take(&mut shrank)
                        && let Some(sparse) =
                            Untidy::if_sparse(tree, leaf, change.key(), store.sparse_weight())
                    {
                        self.reshaping.get_or_insert_default().untidy.push(sparse);
                    }
                    page.set_stamp(committed);
                    // Whoever goes on to a page that is still to come waits at its latch.
                    page.unlatch();
                }
            }
        }
        self.staged.clear();
        match self.reshaping.take() {
            None => self.finish(),
            Some(reshaping) => self.install_swings(*reshaping, committed),
        }
    }

    fn install_swings(
        &mut self,
        Reshaping { swings, untidy, latched, structures }: Reshaping<'s>,
        committed: Timestamp,
    ) {
        let mut retired = SmallVec::<[Retired; 8]>::new();
        for swing in swings {
            let page = |id| self.store.directory.page(id);
            let (id, old) = match swing {
                Swing::Create(id, frame) | Swing::Replace(id, frame) => {
                    (id, page(id).swing(frame, committed))
                }
                Swing::End(id) => (id, page(id).end(committed)),
            };
            // SAFETY: until it is handed to the reclaimer, the old frame cannot be freed.
            retired.extend(old.map(|frame| unsafe { Retired::new(id, frame, committed) }));
        }
        latched.into_iter().for_each(Page::unlatch);
        self.finish();
        drop(structures);
        self.left_chores |= self.store.reclaimer.retire(retired, self.store.commits.len());
        if !untidy.is_empty() {
            self.store.untidy.push(untidy, committed);
            self.left_chores = true;
        }
    }

    /// Whether the session should clean up when it ends.
    #[inline(always)]
    pub(super) fn left_chores(&self) -> bool {
        self.left_chores
    }

    /// Lets go of all latches and of the timestamp, without installing anything.
    pub(super) fn release(&mut self) {
        for Staged { changes, .. } in self.staged.drain(..) {
            for (_, page, _) in appends(self.store, changes).filter(|&(.., is_last)| is_last) {
                page.unlatch();
            }
        }
        if let Some(reshaping) = &mut self.reshaping {
            reshaping.latched.drain(..).for_each(Page::unlatch);
        }
        self.finish();
    }

    #[inline(always)]
    fn finish(&mut self) {
        self.drawn = None;
        self.slot.finish_commit();
    }

    #[cold]
    fn discard(&mut self) {
        self.release();
        for swing in self.reshaping.take().into_iter().flat_map(|reshaping| reshaping.swings) {
            if let Swing::Create(id, _) = swing {
                self.store.directory.free(id);
            }
            if let Swing::Create(_, frame) | Swing::Replace(_, frame) = swing {
                // SAFETY: the frame was built by this batch and never published.
                unsafe {
                    frame.drop_contents();
                    self.store.pool.free([frame]);
                }
            }
        }
    }
}

impl Drop for Batch<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.staged.is_empty() || self.reshaping.is_some() || self.drawn.is_some() {
            self.discard();
        }
    }
}

/// The staged changes that go into their page's current frame, each with that page and whether it
/// is the last to go there.
#[inline(always)]
fn appends<'s>(
    store: &'s Store,
    mut rest: &'s [Change<'s>],
) -> impl Iterator<Item = (&'s Change<'s>, &'s Page, bool)> {
    std::iter::from_fn(
        #[inline(always)]
        move || loop {
            let change = rest.split_off_first()?;
            if !change.built_in.get() {
                let id = change.page.get().expect("every change has been routed");
                let is_last = rest.first().is_none_or(|next| next.page != change.page);
                return Some((change, store.directory.page(id), is_last));
            }
        },
    )
}

/// # Safety
/// `page` is a leaf that has not ended, and the result is used only while its latch is held.
#[inline]
unsafe fn current_leaf<'s>(page: &Page) -> Leaf<'s> {
    // SAFETY: only the latch holder replaces the frame.
    unsafe { Leaf::new(page.newest_frame().expect("a live page has a frame")) }
}
