//! The running transactions: who commits before whom, and what can be reclaimed.
//!
//! Each transaction and snapshot owns one [`Slot`], on cache lines of its own. A thread finds the
//! same slot free again and again, so beginning and ending write no line that another core uses.

use std::cell::Cell;
use std::num::NonZeroU32;
use std::time::Instant;

use crossbeam_utils::CachePadded;

use super::clock::Clock;
use super::page_directory::Page;
use super::segments::Segments;
use crate::Timestamp;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicBool, AtomicU32, AtomicU64, Condvar, Mutex, SPINS, spin_loop, thread};

// A slot's state is its snapshot, shifted left over these flags.
const FREE: u64 = 0;
const BUSY: u64 = 1;
/// The snapshot is only a lower bound, because the owner is reading the clock.
const OPENING: u64 = 2;
/// The owner will validate, so it needs the lock-check entries written since its snapshot.
const VALIDATES: u64 = 4;
/// Much is waiting for the owner to end, so it should clean up when it does.
const CHORES: u64 = 8;
/// The database handles are gone, and the slot holds a count on the engine.
const ORPHAN: u64 = 16;
const FLAG_BITS: u32 = 5;

const NEAR_SLOTS: u32 = 64;

const NOT_COMMITTING: u64 = 0;
/// The owner is taking a timestamp, which may already be behind the clock.
const DRAWING: u64 = Timestamp::NEVER.0;

thread_local! {
    static LAST_SLOT: Cell<SlotId> = const { Cell::new(SlotId(NonZeroU32::MIN)) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SlotId(NonZeroU32);

impl SlotId {
    #[inline(always)]
    pub(super) fn from_raw(raw: u32) -> Option<Self> {
        NonZeroU32::new(raw).map(Self)
    }

    #[inline(always)]
    pub(super) fn into_raw(self) -> u32 {
        self.0.get()
    }
}

/// Something that sessions count.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Commits,
    Conflicts,
    Retries,
    LastAttempts,
    ValidationsByPage,
    ValidationsByItem,
}

/// One running transaction or snapshot.
#[derive(Default)]
#[repr(C, align(128))]
pub(super) struct Slot {
    state: AtomicU64,
    /// The latest time, beyond its snapshot, at which the owner has read.
    reach: AtomicU64,
    /// The owner's commit timestamp, for as long as it holds latches.
    commit: AtomicU64,
    /// What its owners have done. Only the owner writes them.
    counters: [AtomicU64; Counter::ValidationsByItem as usize + 1],
    has_waiters: AtomicBool,
    waiters: Mutex<()>,
    unlatched: Condvar,
}

/// The timestamps at which one slot's owner may be reading, both ends included.
#[derive(Clone, Copy)]
pub(super) struct Pin {
    pub(super) from: Timestamp,
    pub(super) to: Timestamp,
    /// `None` for the time at which snapshots are being held.
    slot: Option<SlotId>,
    state: u64,
}

impl Pin {
    pub(super) fn is_a_session(&self) -> bool {
        self.slot.is_some()
    }

    pub(super) fn validates(&self) -> bool {
        self.state & VALIDATES != 0
    }
}

/// What a slot's owner must do as it leaves.
pub(super) enum Departure {
    Done,
    /// It is still there, and has been asked to clean up first.
    Chores,
    /// It has left, and must drop the slot's count on the engine.
    Orphan,
}

/// A slot's state alone. Another thread may free the store the moment that the slot is free, and a
/// reference to anything but an atomic must not be an argument of a call that is still running then.
pub(super) struct Exit<'a>(&'a AtomicU64);

impl Exit<'_> {
    /// Frees the slot, unless its owner has been asked to clean up and `heed_chores` is set.
    #[inline(always)]
    pub(super) fn leave(self, heed_chores: bool) -> Departure {
        let stay = if heed_chores { CHORES } else { 0 };
        match self.0.fetch_update(AcqRel, Acquire, |state| (state & stay == 0).then_some(FREE)) {
            Ok(state) if state & ORPHAN != 0 => Departure::Orphan,
            Ok(_) => Departure::Done,
            Err(_) => Departure::Chores,
        }
    }
}

/// The commit clock, and a slot for each running transaction.
pub(super) struct CommitCheckTable {
    pub(super) clock: CachePadded<Clock>,
    /// The first slots, which take no search to find.
    near: [Slot; NEAR_SLOTS as usize],
    far: Segments<Slot>,
    /// How many slots may be in use.
    length: AtomicU32,
}

impl CommitCheckTable {
    pub(super) fn new() -> Self {
        Self {
            clock: CachePadded::default(),
            near: std::array::from_fn(|_| Slot::default()),
            far: Segments::new(),
            length: AtomicU32::new(1),
        }
    }

    /// The latest timestamp drawn. Its commit may still be installing.
    #[inline(always)]
    pub(super) fn now(&self) -> Timestamp {
        self.clock.now()
    }

    #[inline(always)]
    pub(super) fn slot(&self, id: SlotId) -> &Slot {
        self.slot_at(id.0.get() - 1)
    }

    #[inline(always)]
    fn slot_at(&self, index: u32) -> &Slot {
        self.near.get(index as usize).unwrap_or_else(|| self.far_slot(index))
    }

    #[cold]
    fn far_slot(&self, index: u32) -> &Slot {
        self.far.get(index - NEAR_SLOTS)
    }

    #[inline(always)]
    pub(super) fn len(&self) -> u32 {
        self.length.load(SeqCst)
    }

    /// Takes a slot and pins the present in it, or if `gated` the latest time that may be seen.
    ///
    /// The slot is announced before the snapshot is read from the clock. A reclaimer that misses
    /// the announcement therefore frees only frames that died before the snapshot.
    #[inline(always)]
    pub(super) fn enter(&self, validates: bool, gated: bool) -> (SlotId, &Slot, Timestamp) {
        let flags = BUSY | if validates { VALIDATES } else { 0 };
        let read_clock = || if gated { self.clock.visible() } else { self.now() };
        let earliest = read_clock();
        let opening = earliest.0 << FLAG_BITS | flags | OPENING;
        let last = LAST_SLOT.get();
        let (id, slot) = match self.near.get(last.0.get() as usize - 1) {
            Some(slot) if last.0.get() <= self.len() && slot.try_take(opening) => (last, slot),
            _ => self.take_another(opening),
        };
        let snapshot = read_clock().max(earliest);
        slot.state.store(snapshot.0 << FLAG_BITS | flags, Release);
        (id, slot, snapshot)
    }

    #[cold]
    fn take_another(&self, state: u64) -> (SlotId, &Slot) {
        let mut start = LAST_SLOT.get().0.get() - 1;
        loop {
            let length = self.len();
            let free = (0..length).map(|step| (start + step) % length).find(|&index| {
                let slot = self.slot_at(index);
                slot.state.load(Relaxed) == FREE && slot.try_take(state)
            });
            if let Some(index) = free {
                LAST_SLOT.set(SlotId(NonZeroU32::MIN.saturating_add(index)));
                return (LAST_SLOT.get(), self.slot_at(index));
            }
            // Growing by a fraction keeps the searches linear when very many snapshots are opened.
            let _ = self.length.compare_exchange(length, length + 1 + length / 8, SeqCst, SeqCst);
            start = length;
        }
    }

    /// Moves a slot's pin to the present, as a reader that will not validate.
    pub(super) fn refresh(&self, slot: &Slot) -> Timestamp {
        slot.state.fetch_or(OPENING, SeqCst);
        slot.reach.store(0, Release);
        let snapshot = self.now();
        let moved = |state| Some(snapshot.0 << FLAG_BITS | BUSY | state & ORPHAN);
        let _ = slot.state.fetch_update(SeqCst, SeqCst, moved);
        snapshot
    }

    /// Stretches a slot's pin to the present, which it returns.
    pub(super) fn reach_present(&self, slot: &Slot) -> Timestamp {
        slot.reach.store(Timestamp::NEVER.0, SeqCst);
        let now = self.now();
        slot.reach.store(now.0, Release);
        now
    }

    /// Calls `look` with the present, which is pinned only for that long.
    pub(super) fn peek_present<T>(&self, slot: &Slot, look: impl FnOnce(Timestamp) -> T) -> T {
        let before = slot.reach.load(Relaxed);
        let seen = look(self.reach_present(slot));
        slot.reach.store(before, Release);
        seen
    }

    /// Gives a committer, which holds all its latches, its place in the serial order. The instant
    /// before that place stays pinned until [`Slot::finish_commit`].
    #[inline(always)]
    pub(super) fn draw(&self, slot: &Slot) -> Timestamp {
        // Whoever reads this timestamp or a later one from the clock also sees this store and the
        // latches.
        slot.commit.store(DRAWING, Release);
        let drawn = self.clock.tick();
        slot.commit.store(drawn.0, Release);
        drawn
    }

    /// Waits until no commit at or before `time` is in progress on a latched page. A commit that
    /// is later, or has no timestamp yet, is not waited for; so two validators never wait for
    /// each other.
    #[cold]
    pub(super) fn wait_for_earlier(&self, page: &Page, time: Timestamp) {
        let mut spins = 0;
        while let Some(holder) = page.holder() {
            match self.slot(holder).commit.load(Acquire) {
                DRAWING if spins < SPINS => {
                    spins += 1;
                    spin_loop();
                }
                // The holder was descheduled between two instructions, and nobody will signal.
                DRAWING => thread::yield_now(),
                drawn if drawn == NOT_COMMITTING || drawn > time.0 => return,
                drawn => self.wait_while(holder, None, |slot| {
                    page.holder() == Some(holder) && slot.commit.load(Acquire) == drawn
                }),
            }
        }
    }

    /// Waits until every commit that already has a timestamp has been installed or given up.
    #[cold]
    pub(super) fn wait_for_drawn(&self) {
        let now = self.now();
        for id in (1..=self.len()).filter_map(SlotId::from_raw) {
            loop {
                match self.slot(id).commit.load(Acquire) {
                    DRAWING => thread::yield_now(),
                    drawn if drawn == NOT_COMMITTING || drawn > now.0 => break,
                    drawn => self.wait_while(id, None, |slot| slot.commit.load(Acquire) == drawn),
                }
            }
        }
    }

    /// Waits until `holder` has let go of `page`, or for less.
    #[cold]
    pub(super) fn wait_for_latch(&self, page: &Page, holder: SlotId, deadline: Option<Instant>) {
        self.wait_while(holder, deadline, |_| page.holder() == Some(holder));
    }

    /// Spins briefly and then sleeps, until `holder` finishes its commit or `blocked` is false.
    fn wait_while(
        &self,
        holder: SlotId,
        deadline: Option<Instant>,
        blocked: impl Fn(&Slot) -> bool,
    ) {
        let slot = self.slot(holder);
        for _ in 0..SPINS {
            if !blocked(slot) {
                return;
            }
            spin_loop();
        }
        let mut guard = slot.waiters.lock();
        // Both sides swap, so either the holder sees this or this sees the holder's unlatching.
        slot.has_waiters.swap(true, AcqRel);
        if blocked(slot) {
            match deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
                Some(left) => _ = slot.unlatched.wait_for(&mut guard, left),
                None => slot.unlatched.wait(&mut guard),
            }
        }
    }

    /// What the running transactions pin. Any that is missed began after this call.
    pub(super) fn pins(&self) -> impl Iterator<Item = Pin> {
        // This comes first: a snapshot that began further back has taken its slot by then.
        let held = self.clock.floor().map(|from| Pin {
            from,
            to: Timestamp::NEVER,
            slot: None,
            state: BUSY,
        });
        held.into_iter().chain((0..self.len()).filter_map(|index| {
            let slot = self.slot_at(index);
            let state = slot.state.load(SeqCst);
            (state != FREE).then(|| {
                let from = Timestamp(state >> FLAG_BITS);
                let latest = if state & OPENING == 0 { from } else { Timestamp::NEVER };
                let reach = Timestamp(slot.reach.load(SeqCst).max(slot.commit.load(SeqCst)));
                Pin { from, to: latest.max(reach), slot: SlotId::from_raw(index + 1), state }
            })
        }))
    }

    /// Asks a pin's owner to clean up when it leaves. False if it has moved on, or is about to.
    pub(super) fn request_chores(&self, pin: &Pin) -> bool {
        let Some(slot) = pin.slot else { return true };
        pin.state & CHORES != 0
            || pin.state & OPENING == 0
                && self
                    .slot(slot)
                    .state
                    .compare_exchange(pin.state, pin.state | CHORES, AcqRel, Acquire)
                    .is_ok()
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = &Slot> {
        (0..self.len()).map(|index| self.slot_at(index))
    }
}

impl Slot {
    #[inline(always)]
    fn try_take(&self, state: u64) -> bool {
        self.state.compare_exchange(FREE, state, SeqCst, Relaxed).is_ok()
    }

    #[inline(always)]
    pub(super) fn count(&self, counter: Counter) {
        self.counters[counter as usize].store(self.counted(counter) + 1, Relaxed);
    }

    #[inline(always)]
    pub(super) fn counted(&self, counter: Counter) -> u64 {
        self.counters[counter as usize].load(Relaxed)
    }

    /// Called when a committer has let go of all its latches.
    #[inline(always)]
    pub(super) fn finish_commit(&self) {
        self.commit.store(NOT_COMMITTING, Release);
        if self.has_waiters.swap(false, AcqRel) {
            self.wake_waiters();
        }
    }

    #[cold]
    fn wake_waiters(&self) {
        let _guard = self.waiters.lock();
        self.unlatched.notify_all();
    }

    /// Gives up all that is pinned but the snapshot, on the way out.
    #[inline(always)]
    pub(super) fn exit(&self, may_have_reached: bool) -> Exit<'_> {
        if may_have_reached {
            self.reach.store(0, Release);
        }
        Exit(&self.state)
    }

    /// Tells the owner that it now holds a count on the engine. False if there is no owner.
    pub(super) fn orphan(&self) -> bool {
        self.state
            .fetch_update(AcqRel, Acquire, |state| (state != FREE).then_some(state | ORPHAN))
            .is_ok()
    }
}
