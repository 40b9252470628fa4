//! Claims: how a transaction that must not lose keeps others from invalidating it.
//!
//! Transactions that have used up their optimistic attempts take turns. The one whose turn it is
//! claims each key and range before it reads it, and then reads the present. A prepared transaction
//! claims all that it read and wrote. A committer that would write a claimed item lets go of its
//! latches and waits, so a claimant's reads stay true.
//!
//! No latch is needed to close the race between the two. The claimant registers and then reads
//! the clock; a committer draws from the clock and then looks for claims. Either the claimant sees
//! the write, or the committer sees the claim.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Engine, KeyBuffer, KeyRange, TableId, TableState};
use crate::store::{Change, Direction, Store};
use crate::sync::{Condvar, Mutex, MutexGuard, thread};
use crate::{Error, Result};

/// Names one holder of claims.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

/// The claim that stands in someone's way.
pub(crate) struct Blocker {
    ticket: Ticket,
    table: Arc<TableState>,
    key: Option<KeyBuffer>,
}

/// Who a caller waited for in vain.
pub(crate) enum Holder {
    /// The `write` closure that the caller is running in.
    OwnClosure,
    LastAttempt(Duration),
    Prepared(String, Duration),
}

/// Why a wait ended with the claim still there.
enum Impatience {
    Late,
    Busy(Holder),
}

impl Impatience {
    /// This runs the user's `Key::decode`, which may use the database, so no lock may be held if
    /// there is a `blocker`.
    fn into_error(self, blocker: Option<&Blocker>) -> Error {
        let item = blocker.map(|blocker| (&*blocker.table, blocker.key.as_deref()));
        match self {
            Self::Late => Error::late(),
            Self::Busy(holder) => Error::busy(item, &holder),
        }
    }
}

/// What one transaction claims in one table.
pub(crate) struct TableClaims {
    pub(crate) table: Arc<TableState>,
    pub(crate) read_keys: BTreeSet<KeyBuffer>,
    pub(crate) read_ranges: Vec<KeyRange>,
    pub(crate) written: BTreeSet<KeyBuffer>,
}

/// What one transaction claims.
#[derive(Default)]
pub(crate) struct ClaimSet(pub(crate) BTreeMap<TableId, TableClaims>);

enum Claimant {
    /// With the thread that runs its closure, and so must never wait for it.
    Turn(thread::ThreadId),
    Prepared(String),
}

/// A place in the queue for turns: the earliest deadline first, then those without one.
type Place = (bool, Option<Instant>, Ticket);

#[derive(Default)]
struct State {
    holders: BTreeMap<Ticket, (Claimant, ClaimSet)>,
    turn: Option<Ticket>,
    queue: BTreeSet<Place>,
    issued: u64,
}

pub(crate) struct Claims {
    state: Mutex<State>,
    changed: Condvar,
    timeout: Duration,
}

impl TableClaims {
    fn covers(&self, key: &[u8]) -> bool {
        self.written.contains(key)
            || self.read_keys.contains(key)
            || self.read_ranges.iter().any(|range| range.contains(key))
    }

    fn first_written_in(&self, (lower, upper): (Bound<&[u8]>, Bound<&[u8]>)) -> Option<&KeyBuffer> {
        let first = self.written.range::<[u8], _>((lower, Bound::Unbounded)).next();
        first.filter(|key| Direction::Forward.reaches(key, upper))
    }

    /// A key that one of the two writes and the other claims.
    fn clash<'a>(&'a self, other: &'a Self) -> Option<&'a KeyBuffer> {
        let overwritten = self.written.iter().find(|key| other.covers(key));
        overwritten.or_else(|| other.written.iter().find(|key| self.covers(key)))
    }
}

impl ClaimSet {
    pub(crate) fn of(&mut self, table: &Arc<TableState>) -> &mut TableClaims {
        self.0.entry(table.id).or_insert_with(|| TableClaims {
            table: Arc::clone(table),
            read_keys: BTreeSet::new(),
            read_ranges: Vec::new(),
            written: BTreeSet::new(),
        })
    }
}

impl State {
    fn issue(&mut self) -> Ticket {
        self.issued += 1;
        Ticket(self.issued)
    }

    /// The first holder that `counts`, for whose claims on `table` `find` gives something.
    fn blocker<'a>(
        &'a self,
        counts: impl Fn(Ticket) -> bool,
        table: &Arc<TableState>,
        find: impl Fn(&'a TableClaims) -> Option<Option<&'a [u8]>>,
    ) -> Option<Blocker> {
        self.holders.iter().filter(|&(&ticket, _)| counts(ticket)).find_map(
            |(&ticket, (_, set))| {
                let key = find(set.0.get(&table.id)?)?;
                Some(Blocker {
                    ticket,
                    table: Arc::clone(table),
                    key: key.map(KeyBuffer::from_slice),
                })
            },
        )
    }

    fn add(&mut self, store: &Store, ticket: Ticket, set: &ClaimSet) {
        for new in set.0.values() {
            let claims = self.claims_of(store, ticket, &new.table);
            claims.read_keys.extend(new.read_keys.iter().cloned());
            claims.read_ranges.extend(new.read_ranges.iter().cloned());
            claims.written.extend(new.written.iter().cloned());
        }
    }

    /// A holder's claims on `table`, which committers to it will look at from now on.
    fn claims_of(
        &mut self,
        store: &Store,
        ticket: Ticket,
        table: &Arc<TableState>,
    ) -> &mut TableClaims {
        let (_, set) = self.holders.get_mut(&ticket).expect("only a holder claims");
        if !set.0.contains_key(&table.id) {
            store.add_claim(&table.tree);
        }
        set.of(table)
    }
}

impl Engine {
    pub(crate) fn queued_attempts(&self) -> u64 {
        self.claims.state.lock().queue.len() as u64
    }
}

impl Claims {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { state: Mutex::default(), changed: Condvar::new(), timeout }
    }

    /// Waits for the caller's turn, which lasts until it is [released](Self::release).
    pub(super) fn take_turn(&self, deadline: Option<Instant>) -> Result<Ticket> {
        let mut state = self.state.lock();
        let ticket = state.issue();
        let place = (deadline.is_none(), deadline, ticket);
        state.queue.insert(place);
        let outcome = loop {
            match state.turn {
                None if state.queue.first() == Some(&place) => break Ok(ticket),
                // The head of the queue has been woken, and will start its turn or leave.
                None => self.changed.wait(&mut state),
                Some(turn) => {
                    if let Err(impatience) = self.outwait(&mut state, turn, deadline) {
                        break Err(impatience.into_error(None));
                    }
                }
            }
        };
        state.queue.remove(&place);
        if outcome.is_ok() {
            state.turn = Some(ticket);
            state
                .holders
                .insert(ticket, (Claimant::Turn(thread::current().id()), ClaimSet::default()));
        }
        self.changed.notify_all();
        outcome
    }

    /// Registers a prepared transaction that claims nothing yet.
    pub(super) fn enrol(&self, id: &str) -> Ticket {
        let mut state = self.state.lock();
        let ticket = state.issue();
        state.holders.insert(ticket, (Claimant::Prepared(id.to_owned()), ClaimSet::default()));
        ticket
    }

    /// Adds all of `set` to a holder's claims, or none if another's are in the way.
    pub(super) fn add_all(
        &self,
        store: &Store,
        ticket: Ticket,
        set: &ClaimSet,
    ) -> Result<(), Blocker> {
        let mut state = self.state.lock();
        for new in set.0.values() {
            state
                .blocker(
                    |other| other != ticket,
                    &new.table,
                    |held| held.clash(new).map(|key| Some(&**key)),
                )
                .map_or(Ok(()), Err)?;
        }
        state.add(store, ticket, set);
        Ok(())
    }

    /// Adds claims that cannot be refused any more. Widened as they were stored, they may clash.
    pub(super) fn add_unchecked(&self, store: &Store, ticket: Ticket, set: &ClaimSet) {
        self.state.lock().add(store, ticket, set);
    }

    /// Ends a holder's claims. The caller must hold no latch, and no timestamp.
    pub(super) fn release(&self, store: &Store, ticket: Ticket) {
        // A committer that is earlier than the claimant may not have looked for claims yet.
        store.wait_for_drawn();
        let mut state = self.state.lock();
        state.turn.take_if(|turn| *turn == ticket);
        let released = state.holders.remove(&ticket);
        for claims in released.iter().flat_map(|(_, set)| set.0.values()) {
            store.remove_claim(&claims.table.tree);
        }
        drop(state);
        self.changed.notify_all();
    }

    /// Claims a range for the holder of the turn, once no prepared transaction is to write in it.
    pub(super) fn claim(
        &self,
        store: &Store,
        ticket: Ticket,
        table: &Arc<TableState>,
        bounds: (Bound<&[u8]>, Bound<&[u8]>),
        deadline: Option<Instant>,
    ) -> Result<()> {
        let mut state = self.state.lock();
        while let Some(blocker) = state.blocker(
            |other| other != ticket,
            table,
            |held| held.first_written_in(bounds).map(|key| Some(&**key)),
        ) {
            if let Err(impatience) = self.outwait(&mut state, blocker.ticket, deadline) {
                drop(state);
                return Err(impatience.into_error(Some(&blocker)));
            }
        }
        let claims = state.claims_of(store, ticket, table);
        match bounds {
            (Bound::Included(key), Bound::Included(same)) if key == same => {
                _ = claims.read_keys.insert(KeyBuffer::from_slice(key))
            }
            (lower, upper) => claims.read_ranges.push(KeyRange {
                lower: lower.map(KeyBuffer::from_slice),
                upper: upper.map(KeyBuffer::from_slice),
            }),
        }
        Ok(())
    }

    /// Holds off every commit to `table` for the rest of the turn, those of prepared transactions too.
    pub(super) fn claim_table(&self, store: &Store, ticket: Ticket, table: &Arc<TableState>) {
        self.state.lock().claims_of(store, ticket, table).read_ranges.push(KeyRange::ALL);
    }

    /// Another's claim on the first of `changes` that has one.
    #[cold]
    pub(super) fn on_changes(
        &self,
        own: Option<Ticket>,
        table: &Arc<TableState>,
        changes: &[Change<'_>],
    ) -> Option<Blocker> {
        let state = self.state.lock();
        // Prepared transactions were checked against each other, and must not wait for each other.
        let is_prepared =
            |ticket| matches!(state.holders.get(&ticket), Some((Claimant::Prepared(_), _)));
        let promised = own.is_some_and(is_prepared);
        let counts = |ticket| Some(ticket) != own && !(promised && is_prepared(ticket));
        state.blocker(counts, table, |held| {
            changes.iter().map(Change::key).find(|key| held.covers(key)).map(Some)
        })
    }

    /// Any claim on anything in `table`.
    pub(super) fn on_table(&self, table: &Arc<TableState>) -> Option<Blocker> {
        self.state.lock().blocker(|_| true, table, |_| Some(None))
    }

    /// Waits until a claim has gone. The caller must hold no latch.
    #[cold]
    pub(super) fn wait_for(&self, blocker: &Blocker, deadline: Option<Instant>) -> Result<()> {
        let outcome = self.outwait(&mut self.state.lock(), blocker.ticket, deadline);
        outcome.map_err(|impatience| impatience.into_error(Some(blocker)))
    }

    fn outwait(
        &self,
        state: &mut MutexGuard<'_, State>,
        ticket: Ticket,
        deadline: Option<Instant>,
    ) -> Result<(), Impatience> {
        let start = Instant::now();
        while let Some((claimant, _)) = state.holders.get(&ticket) {
            let patience = self.timeout.saturating_sub(start.elapsed());
            let left = deadline.map_or(Duration::MAX, |deadline| {
                deadline.saturating_duration_since(Instant::now())
            });
            let holder = match claimant {
                Claimant::Turn(thread) if *thread == thread::current().id() => Holder::OwnClosure,
                _ if left.is_zero() => return Err(Impatience::Late),
                _ if !patience.is_zero() => {
                    self.changed.wait_for(state, patience.min(left));
                    continue;
                }
                Claimant::Turn(_) => Holder::LastAttempt(self.timeout),
                Claimant::Prepared(id) => Holder::Prepared(id.clone(), self.timeout),
            };
            return Err(Impatience::Busy(holder));
        }
        Ok(())
    }
}
