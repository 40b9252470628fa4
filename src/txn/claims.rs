//! The right not to lose, for a transaction that has used up its optimistic attempts.
//!
//! Such transactions take turns. The one whose turn it is *claims* each key and range before it
//! reads it, and then reads the present. A committer that would write a claimed item lets go of
//! its latches and waits. So the claimant's reads stay true, and it has nothing to validate.
//!
//! No latch is needed to close the race between the two. The claimant registers and then reads
//! the clock; a committer draws from the clock and then looks for claims. Either the claimant sees
//! the write, or the committer sees the claim.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::catalog::TableId;
use super::{KeyBuffer, KeyRange, TableState};
use crate::store::{Change, Store};
use crate::sync::{Condvar, Mutex, MutexGuard, thread};
use crate::{Error, Result};

/// A place in the queue for turns, which also names the turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

/// The turn that stands in a committer's way.
#[derive(Clone, Copy)]
pub(super) struct Blocker(Ticket);

struct TableClaims {
    table: Arc<TableState>,
    keys: HashSet<KeyBuffer>,
    ranges: Vec<KeyRange>,
}

struct Turn {
    ticket: Ticket,
    /// The thread that runs the claimant's closure, and so must never wait for it.
    thread: thread::ThreadId,
    tables: HashMap<TableId, TableClaims>,
}

#[derive(Default)]
struct State {
    turn: Option<Turn>,
    queue: BTreeSet<Ticket>,
    issued: u64,
}

pub(super) struct Claims {
    state: Mutex<State>,
    turn_ended: Condvar,
    timeout: Duration,
}

impl Claims {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { state: Mutex::default(), turn_ended: Condvar::new(), timeout }
    }

    /// Waits for the caller's turn, which lasts until [`Self::end_turn`].
    pub(super) fn take_turn(&self) -> Result<Ticket> {
        let mut state = self.state.lock();
        state.issued += 1;
        let ticket = Ticket(state.issued);
        state.queue.insert(ticket);
        while state.turn.is_some() || state.queue.first() != Some(&ticket) {
            match &state.turn {
                Some(turn) => {
                    let blocker = Blocker(turn.ticket);
                    if let Err(waited) = self.outwait(&mut state, blocker) {
                        state.queue.remove(&ticket);
                        return Err(Error::busy(None, waited));
                    }
                }
                // The head of the queue has been woken, and will start its turn or find none.
                None => self.turn_ended.wait(&mut state),
            }
        }
        state.queue.remove(&ticket);
        state.turn = Some(Turn { ticket, thread: thread::current().id(), tables: HashMap::new() });
        // Those behind now have a turn to wait for, with a time limit.
        self.turn_ended.notify_all();
        Ok(ticket)
    }

    pub(super) fn end_turn(&self, store: &Store) {
        // A committer that is earlier than the claimant may not have looked for claims yet.
        store.wait_for_drawn();
        let mut state = self.state.lock();
        let turn = state.turn.take();
        for claims in turn.iter().flat_map(|turn| turn.tables.values()) {
            store.remove_claim(&claims.table.tree);
        }
        drop(state);
        self.turn_ended.notify_all();
    }

    pub(super) fn claim_key(&self, store: &Store, table: &Arc<TableState>, key: &[u8]) {
        self.claim(store, table, |claims| {
            claims.keys.insert(KeyBuffer::from_slice(key));
        });
    }

    pub(super) fn claim_range(&self, store: &Store, table: &Arc<TableState>, range: &KeyRange) {
        self.claim(store, table, |claims| claims.ranges.push(range.clone()));
    }

    fn claim(&self, store: &Store, table: &Arc<TableState>, add: impl FnOnce(&mut TableClaims)) {
        let mut state = self.state.lock();
        let turn = state.turn.as_mut().expect("only the holder of the turn claims");
        add(turn.tables.entry(table.id).or_insert_with(|| {
            store.add_claim(&table.tree);
            TableClaims { table: Arc::clone(table), keys: HashSet::new(), ranges: Vec::new() }
        }));
    }

    /// The first of `changes` that writes a claimed item, and whose claim it is.
    #[cold]
    pub(super) fn on_changes<'c>(
        &self,
        table: &TableState,
        changes: &[Change<'c>],
    ) -> Option<(Blocker, &'c [u8])> {
        let state = self.state.lock();
        let turn = state.turn.as_ref()?;
        let claims = turn.tables.get(&table.id)?;
        let mut keys = changes.iter().map(|change| change.key());
        let key = keys.find(|&key| {
            claims.keys.contains(key) || claims.ranges.iter().any(|range| range.contains(key))
        })?;
        Some((Blocker(turn.ticket), key))
    }

    /// Whose claim, if anyone's, is on anything in `table`.
    pub(super) fn on_table(&self, table: &TableState) -> Option<Blocker> {
        let state = self.state.lock();
        state
            .turn
            .as_ref()
            .filter(|turn| turn.tables.contains_key(&table.id))
            .map(|turn| Blocker(turn.ticket))
    }

    /// Waits until a claim has gone. The caller must hold no latch.
    #[cold]
    pub(super) fn wait_for(
        &self,
        blocker: Blocker,
        item: Option<(&TableState, Option<&[u8]>)>,
    ) -> Result<()> {
        let outcome = self.outwait(&mut self.state.lock(), blocker);
        outcome.map_err(|waited| Error::busy(item, waited))
    }

    /// On failure, says how long it waited: not at all for the calling thread's own turn.
    fn outwait(
        &self,
        state: &mut MutexGuard<'_, State>,
        Blocker(ticket): Blocker,
    ) -> Result<(), Option<Duration>> {
        let start = Instant::now();
        while let Some(turn) = state.turn.as_ref().filter(|turn| turn.ticket == ticket) {
            if turn.thread == thread::current().id() {
                return Err(None);
            }
            let left = self.timeout.saturating_sub(start.elapsed());
            if left.is_zero() {
                return Err(Some(self.timeout));
            }
            self.turn_ended.wait_for(state, left);
        }
        Ok(())
    }
}
