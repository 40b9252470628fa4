//! A running transaction's hold on the store.
//!
//! A session must keep the engine alive, but counting sessions in an `Arc` would make every
//! thread write one cache line twice for each transaction. Its slot in the commit check table
//! does the job instead: when the [`Owner`] goes, it hands a count to each slot that is in use.

use std::cell::Cell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;

use super::commit_check_table::{Counter, Departure, Slot, SlotId};
use super::{Batch, Geometry, Reader, Store};
use crate::Timestamp;

struct Shared<Host> {
    store: Store,
    host: Host,
}

/// Owns a store and the state of the layers above it, and starts sessions.
pub(crate) struct Owner<Host: Send + Sync>(Arc<Shared<Host>>);

/// What a session is for.
pub(crate) trait Role {
    const WRITES: bool;
}

/// The role of a snapshot.
pub(crate) struct Reading;

/// The role of a read-write transaction, which only one thread at a time may use.
pub(crate) struct Writing(PhantomData<Cell<()>>);

impl Role for Reading {
    const WRITES: bool = false;
}

impl Role for Writing {
    const WRITES: bool = true;
}

/// Pins one timestamp, so that everything visible at it stays in memory, and keeps the engine
/// alive. Leaking a session leaks both, and is otherwise harmless.
pub(crate) struct Session<Host: Send + Sync, R: Role> {
    shared: NonNull<Shared<Host>>,
    slot: NonNull<Slot>,
    id: SlotId,
    snapshot: Timestamp,
    /// Whether this session's commits have left enough behind to clean up.
    chores: bool,
    role: PhantomData<R>,
}

// SAFETY: a session is a shared reference to `Shared`, which is `Sync`, plus its own slot.
unsafe impl<Host: Send + Sync, R: Role> Send for Session<Host, R> {}
// SAFETY: through `&self`, a reading session only reads.
unsafe impl<Host: Send + Sync> Sync for Session<Host, Reading> {}

impl<Host: Send + Sync> Owner<Host> {
    pub(crate) fn new(geometry: Geometry, host: Host) -> Self {
        Self(Arc::new(Shared { store: Store::new(geometry), host }))
    }

    #[inline]
    pub(crate) fn store(&self) -> &Store {
        &self.0.store
    }

    #[inline]
    pub(crate) fn host(&self) -> &Host {
        &self.0.host
    }

    /// A writer begins at the present. So does a reader, unless snapshots are being held back.
    #[inline(always)]
    pub(crate) fn begin<R: Role>(&self) -> Session<Host, R> {
        self.session(self.0.store.commits.enter(R::WRITES, !R::WRITES))
    }

    /// A reader that sees even what snapshots are being held back from.
    pub(crate) fn begin_at_present(&self) -> Session<Host, Reading> {
        self.session(self.0.store.commits.enter(false, false))
    }

    #[inline(always)]
    fn session<R: Role>(
        &self,
        (id, slot, snapshot): (SlotId, &Slot, Timestamp),
    ) -> Session<Host, R> {
        // SAFETY: an `Arc` is never null.
        let shared = unsafe { NonNull::new_unchecked(Arc::as_ptr(&self.0).cast_mut()) };
        Session { shared, slot: slot.into(), id, snapshot, chores: false, role: PhantomData }
    }
}

impl<Host: Send + Sync> Drop for Owner<Host> {
    fn drop(&mut self) {
        // No session can begin any more, since that takes a reference to the owner.
        for slot in self.0.store.commits.slots() {
            let count = Arc::clone(&self.0);
            if slot.orphan() {
                _ = Arc::into_raw(count);
            }
        }
    }
}

impl<Host: Send + Sync, R: Role> Session<Host, R> {
    #[inline(always)]
    fn shared(&self) -> &Shared<Host> {
        // SAFETY: while the slot is in use, either the owner or the slot holds a count.
        unsafe { self.shared.as_ref() }
    }

    #[inline(always)]
    fn slot(&self) -> &Slot {
        // SAFETY: slots live as long as the store.
        unsafe { self.slot.as_ref() }
    }

    #[inline(always)]
    pub(crate) fn store(&self) -> &Store {
        &self.shared().store
    }

    #[inline(always)]
    pub(crate) fn host(&self) -> &Host {
        &self.shared().host
    }

    #[inline(always)]
    pub(crate) fn snapshot(&self) -> Timestamp {
        self.snapshot
    }

    /// Reads the store as of the session's snapshot.
    #[inline(always)]
    pub(crate) fn reader(&self) -> Reader<'_> {
        // SAFETY: the slot pins the snapshot until the session is next borrowed mutably.
        unsafe { Reader::new(self.store(), self.snapshot) }
    }

    #[cold]
    fn finish_leaving(&mut self, mut departure: Departure) {
        if let Departure::Chores = departure {
            departure = self.clean_up_and_leave();
        }
        if let Departure::Orphan = departure {
            // SAFETY: the owner gave this slot a count, and the session is not used again.
            unsafe { Arc::decrement_strong_count(self.shared.as_ptr()) };
        }
    }

    fn clean_up_and_leave(&mut self) -> Departure {
        // More may have come to wait for this session while it was cleaning up.
        for last_try in [false, false, true] {
            self.clean_up();
            match self.slot().exit(R::WRITES).leave(!last_try) {
                Departure::Chores => {}
                departure => return departure,
            }
        }
        unreachable!("the last try heeds no chores")
    }

    /// Frees what nobody can see any more and, for a writer, merges sparse pages.
    #[cold]
    pub(crate) fn clean_up(&mut self) {
        // Each round can make work for the next; the limit keeps others' work from holding us.
        const ROUNDS: usize = 16;
        self.chores = false;
        for _ in 0..ROUNDS {
            self.snapshot = self.store().commits.refresh(self.slot());
            self.store().reclaim();
            if !R::WRITES || !self.store().tidy(self.reader(), self.id, self.slot()) {
                return;
            }
        }
    }
}

impl<Host: Send + Sync> Session<Host, Writing> {
    #[inline(always)]
    pub(crate) fn count(&self, counter: Counter) {
        self.slot().count(counter);
    }

    /// Reads the store as of now, keeping everything read so far pinned too.
    pub(crate) fn reader_at_present(&self) -> Reader<'_> {
        let now = self.store().commits.reach_present(self.slot());
        // SAFETY: the slot now pins this time as well, until the session is borrowed mutably.
        unsafe { Reader::new(self.store(), now) }
    }

    /// Reads the store as of now, without keeping that pinned. `look` must not use the session.
    pub(crate) fn peek_present<T>(&self, look: impl FnOnce(Reader<'_>) -> T) -> T {
        // SAFETY: the time is pinned during the call, which nothing that it reads can outlive.
        self.store()
            .commits
            .peek_present(self.slot(), |now| look(unsafe { Reader::new(self.store(), now) }))
    }

    /// Lends out the right to commit, and the host with it.
    #[inline(always)]
    pub(crate) fn committer(&mut self) -> (Committer<'_>, &Host) {
        // SAFETY: as in `shared` and `slot`; taken from the pointers so that `chores` stays free.
        let (shared, slot) = unsafe { (self.shared.as_ref(), self.slot.as_ref()) };
        // SAFETY: the slot pins the snapshot for as long as the session is borrowed.
        let reader = unsafe { Reader::new(&shared.store, self.snapshot) };
        (Committer { reader, id: self.id, slot, chores: &mut self.chores }, &shared.host)
    }
}

/// A session's right to make one commit at a time.
pub(crate) struct Committer<'s> {
    reader: Reader<'s>,
    id: SlotId,
    slot: &'s Slot,
    chores: &'s mut bool,
}

impl Committer<'_> {
    /// Runs one attempt. Whatever it staged and did not install is undone.
    #[inline(always)]
    pub(crate) fn attempt<'b, T>(&'b mut self, attempt: impl FnOnce(&mut Batch<'b>) -> T) -> T {
        let mut batch = Batch::new(self.reader, self.id, self.slot);
        let result = attempt(&mut batch);
        *self.chores |= batch.left_chores();
        result
    }
}

impl<Host: Send + Sync, R: Role> Drop for Session<Host, R> {
    #[inline(always)]
    fn drop(&mut self) {
        let departure =
            if self.chores { Departure::Chores } else { self.slot().exit(R::WRITES).leave(true) };
        if !matches!(departure, Departure::Done) {
            // With a copy, the session's address is never taken and it can live in registers.
            ManuallyDrop::new(Self { ..*self }).finish_leaving(departure);
        }
    }
}
