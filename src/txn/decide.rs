//! The step of every commit that gives it its place: draw a timestamp, check, log and publish.

use std::time::Instant;

use super::claims::Blocker;
use super::hub::{Audience, Event, HubVersion};
use super::journal::Place;
use super::{Engine, Terms};
use crate::durable::Payload;
use crate::store::{Batch, Reader, Store};
use crate::{Durability, Error, Result, Timestamp};

/// Why an attempt to commit did not go through.
pub(super) enum Setback {
    Failed(Error),
    /// It would have written something that is claimed.
    Blocked(Box<Blocker>),
    /// The log has no room for a record of this size.
    NoRoom(u64),
    /// What it worked out beforehand, for indexes or subscribers, is out of date.
    Stale,
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Blocker> for Setback {
    fn from(blocker: Blocker) -> Self {
        Self::Blocked(Box::new(blocker))
    }
}

impl Setback {
    /// Waits until another attempt is worth making. The caller must hold no latch or lock.
    #[cold]
    pub(super) fn overcome(self, engine: &Engine, deadline: Option<Instant>) -> Result<()> {
        match self {
            Self::Failed(error) => Err(error),
            Self::Blocked(blocker) => engine.claims.wait_for(&blocker, deadline),
            // Twice the size, so that small commits do not use up the room for a large one.
            Self::NoRoom(bytes) => {
                engine.journal.log()?.map_or(Ok(()), |log| log.make_room(2 * bytes))
            }
            Self::Stale => Ok(()),
        }
    }
}

/// A commit that has been decided, and has yet to return.
#[must_use]
pub(super) struct Receipt {
    pub(super) committed: Timestamp,
    /// Whether it must not return before the log has been synced.
    awaits_sync: bool,
    audience: Audience,
}

impl Receipt {
    /// Waits until the commit is as durable as it asked to be, and lets everyone see it.
    #[inline(always)]
    pub(super) fn redeem(self, engine: &Engine, store: &Store) -> Result<Timestamp> {
        let Self { committed, awaits_sync, audience } = self;
        let outcome =
            if awaits_sync { engine.journal.await_commit(store, committed) } else { Ok(committed) };
        audience.tell(&outcome, awaits_sync);
        outcome
    }
}

/// What a commit leaves outside the store.
pub(super) struct Trace<'a> {
    /// Its log record, if it needs one.
    pub(super) record: Option<&'a mut Payload>,
    /// What it tells the subscribers of this version of the hub, if there were any.
    pub(super) event: Option<(HubVersion, Box<Event>)>,
}

/// Gives a staged batch its timestamp and, if `check` passes at the instant before, logs and
/// publishes it. After that it has to be installed.
#[inline(always)]
pub(super) fn decide(
    batch: &mut Batch<'_>,
    engine: &Engine,
    terms: &Terms,
    Trace { record, event }: Trace<'_>,
    check: impl FnOnce(Reader<'_>) -> Result<(), Setback>,
) -> Result<Receipt, Setback> {
    let mut place = None;
    if let Some(record) = record
        && let Some(log) = engine.journal.log()?
    {
        let taken = Place::take(log, batch.store(), record.len(), terms.durability)?;
        place = Some((taken.ok_or(Setback::NoRoom(record.len()))?, record));
    }
    let version = event.as_ref().map(|(version, _)| *version);
    let subscribers = event.and_then(|(_, event)| engine.hub.lock_for(*event));

    let committed = batch.draw();
    check(batch.predecessor())?;
    if engine.hub.version() != version {
        return Err(Setback::Stale);
    }
    terms.ensure_in_time()?;

    let awaits_sync = match &mut place {
        Some((place, record)) => place.write(record, committed)?,
        None => false,
    };
    let synced_first = awaits_sync && terms.durability == Durability::Synced;
    let audience =
        subscribers.map(|(subscribers, event)| subscribers.publish(event, committed, synced_first));
    Ok(Receipt { committed, awaits_sync, audience: audience.unwrap_or_default() })
}
