//! Decides submitted updates, each exactly once.
//!
//! A verdict is stored in the transaction that applies the update, and a repeated request gets the
//! stored one. Rejections are stored too, or a delayed copy could be applied after its client had
//! run the transaction again. Old verdicts are removed in the transaction that raises a *floor*,
//! and no update from below the floor is ever applied.

use std::ops::Bound;
use std::time::Instant;

use parking_lot::Mutex;

use super::error::details;
use super::server_options::Offer;
use super::uplink::{Digest, Id, Part, Request, Ruling, Verdict};
use super::{Error, Result, ServerOptions};
use crate::net::wire;
use crate::{Database, Table, Transaction};

const STATE: &str = "pagewise.broadcast.state";
const VERDICTS: &str = "pagewise.broadcast.verdicts";
const FORMAT: u64 = 1;
const PRUNED_AT_ONCE: usize = 1024;
/// A refusal's reason is stored and broadcast, and may quote the client.
const REASON_CHARS: usize = 200;

type Verdicts = Table<(u64, u128), Vec<u8>>;

/// Picks a run id, at which the server's clock also starts. It is the time of day, unless the
/// database remembers a later one.
pub(super) fn begin_run(database: &Database, time_of_day: u64) -> Result<u64> {
    let stored = || -> Result<u64> {
        let state = database.table::<String, u64>(STATE)?;
        if database.snapshot().get(&state, "format")?.is_some_and(|format| format != FORMAT) {
            let message = format_args!("table {STATE:?} is from a newer release; upgrade pagewise");
            return Err(crate::Error::NewerFormat(details(message)).into());
        }
        let verdicts: Verdicts = database.table(VERDICTS)?;
        database.try_write(|tx| {
            let judged = tx.range(&verdicts, ..).next_back().transpose()?.map(|row| row.0.0);
            let latest = tx.get(&state, "run")?.max(tx.get(&state, "floor")?).max(judged);
            let run = time_of_day.max(latest.map_or(0, |latest| latest.saturating_add(1)));
            tx.insert(&state, "format", FORMAT)?;
            tx.insert(&state, "run", run)?;
            Ok(run)
        })
    };
    match stored() {
        Err(Error::Database(crate::Error::ReadOnly(_))) => Ok(time_of_day),
        run => run,
    }
}

pub(super) struct Judge {
    database: Database,
    tables: Vec<Offer>,
    state: Table<String, u64>,
    verdicts: Verdicts,
    run: u64,
    stored: Mutex<usize>,
    max_stored: usize,
}

impl Judge {
    pub(super) fn new(database: &Database, options: &ServerOptions, run: u64) -> Result<Self> {
        database.owner.host().journal.log()?;
        let verdicts: Verdicts = database.table(VERDICTS)?;
        Ok(Self {
            database: database.clone(),
            tables: options.tables.clone(),
            state: database.table(STATE)?,
            stored: Mutex::new(database.snapshot().range(&verdicts, ..).count()),
            verdicts,
            run,
            max_stored: options.max_verdicts,
        })
    }

    /// `deadline` is the request's as an instant, for the engine to enforce as it commits. After an
    /// error this call has changed nothing, unless it is the engine's `OutcomeUnknown`.
    pub(super) fn rule(
        &self,
        request: &Request,
        clock: u64,
        deadline: Option<Instant>,
    ) -> Result<Ruling> {
        use crate::Error::{DeadlineExceeded, Duplicate, MemoryLimit, TableDropped, TooLarge};
        let id = request.id;
        if id.issued > clock {
            // Its verdict would one day lift the floor above updates that are yet to be made.
            return Err(Error::invalid("the update's id is ahead of the server's clock"));
        }
        // A database that takes no more rows can still tell the verdicts that it has.
        if let Err(error) = self.prune() {
            tracing::warn!(%error, "cannot remove old verdicts");
        }
        let verdict = match request.update.as_ref().filter(|_| clock < request.deadline) {
            None => Verdict::Late,
            Some(parts) => match self.record(id, deadline, |tx| self.apply(tx, parts)) {
                Err(DeadlineExceeded(_)) => Verdict::Late,
                Err(error @ (Duplicate(_) | MemoryLimit(_) | TableDropped(_) | TooLarge(_))) => {
                    refusal(error)
                }
                ruling => return Ok(ruling?),
            },
        };
        Ok(self.record(id, None, |_| Ok(verdict.clone()))?)
    }

    /// Finds the verdict, or else lets `decide` make it and stores it.
    fn record(
        &self,
        id: Id,
        deadline: Option<Instant>,
        decide: impl Fn(&Transaction) -> crate::Result<Verdict>,
    ) -> crate::Result<Ruling> {
        let mut terms = self.database.transaction();
        if let Some(deadline) = deadline {
            terms = terms.deadline(deadline);
        }
        let key = (id.issued, id.nonce);
        let (verdict, is_new) = terms.write(|tx| {
            if let Some(stored) = tx.get(&self.verdicts, key)? {
                return Ok((wire::decode(stored).unwrap_or(Verdict::Forgotten), false));
            }
            if tx.get(&self.state, "floor")? >= Some(id.issued) {
                return Ok((Verdict::Forgotten, false));
            }
            let verdict = decide(tx)?;
            tx.insert(&self.verdicts, key, &wire::encode(&verdict))?;
            Ok((verdict, true))
        })?;
        *self.stored.lock() += usize::from(is_new);
        Ok(Ruling { id, verdict, as_of: (self.run, self.database.snapshot().timestamp().0) })
    }

    fn apply(&self, tx: &Transaction, parts: &[Part]) -> crate::Result<Verdict> {
        let mut offers = Vec::with_capacity(parts.len());
        for part in parts {
            match self.admit(part) {
                Ok(offer) => offers.push(offer),
                Err(reason) => return Ok(refusal(reason)),
            }
        }
        for (part, offer) in parts.iter().zip(&offers) {
            for read in &part.reads {
                let mut digest = Digest::default();
                let (start, end) = (read.start.as_slice(), read.end.as_deref());
                if end.and_then(|end| end.strip_prefix(start)) == Some(&[0]) {
                    tx.get(&offer.table, start)?.into_iter().for_each(|it| digest.add(start, it));
                } else {
                    let end = end.map_or(Bound::Unbounded, Bound::Excluded);
                    for row in tx.range::<Vec<u8>, _>(&offer.table, (Bound::Included(start), end)) {
                        row.map(|(key, value)| digest.add(key, value))?;
                    }
                }
                if digest.finish() != read.digest {
                    return Ok(Verdict::Stale);
                }
            }
        }
        for (part, offer) in parts.iter().zip(&offers) {
            for (key, value) in &part.writes {
                match value {
                    Some(value) => tx.insert(&offer.table, key, value)?,
                    None => tx.remove(&offer.table, key)?,
                }
            }
        }
        Ok(Verdict::Committed)
    }

    fn admit(&self, part: &Part) -> Result<&Offer, String> {
        let name = &part.table.name;
        let offer = self.tables.iter().find(|offer| offer.table.name() == name);
        let offer = offer
            .filter(|offer| offer.label() == part.table)
            .ok_or_else(|| format!("table {name:?} is not broadcast with these types"))?;
        for (key, value) in &part.writes {
            let check = offer.check.ok_or_else(|| format!("table {name:?} is not writable"))?;
            check(key, value.as_deref())
                .map_err(|cause| format!("a row for table {name:?} does not decode: {cause}"))?;
        }
        Ok(offer)
    }

    fn prune(&self) -> crate::Result<()> {
        let mut stored = self.stored.lock();
        if *stored <= self.max_stored {
            return Ok(());
        }
        let count = (*stored - self.max_stored + self.max_stored / 8).min(PRUNED_AT_ONCE);
        self.database.write(|tx| {
            let mut floor = tx.get(&self.state, "floor")?.unwrap_or(0);
            for row in tx.range(&self.verdicts, ..).take(count) {
                let key = row?.0;
                tx.remove(&self.verdicts, key)?;
                floor = floor.max(key.0);
            }
            tx.insert(&self.state, "floor", floor)
        })?;
        *stored -= count;
        Ok(())
    }
}

fn refusal(reason: impl ToString) -> Verdict {
    Verdict::Refused(reason.to_string().chars().take(REASON_CHARS).collect())
}
