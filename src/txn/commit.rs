//! The commit of a transaction: latch, draw a timestamp, validate, log, install.

use std::ops::Bound;
use std::sync::Arc;

use super::claims::Ticket;
use super::decide::{Receipt, Setback, Trace, decide};
use super::derived::Derivation;
use super::hub::{Event, HubVersion};
use super::index::IndexVersion;
use super::read_set::ReadSet;
use super::state::Workspace;
use super::table_list::TableIndex;
use super::{Engine, TableState, Terms, Txn};
use crate::durable::Payload;
use crate::store::{Batch, Change, Counter, Reader, Refusal};
use crate::{Durability, Error, Result, Timestamp};

/// A commit whose index changes have gone stale this often claims their rows.
const OPTIMISTIC_DERIVATIONS: u32 = 4;

/// What a transaction has written and read.
pub(super) struct Footprint<'a> {
    pub(super) changes: &'a [Change<'a>],
    pub(super) tables: &'a [Arc<TableState>],
    /// `None` for a claimant, whose reads nobody can have overwritten.
    pub(super) reads: Option<(&'a ReadSet, Timestamp)>,
    /// Present if a written table has an index.
    pub(super) derivation: Option<Derivation<'a>>,
    pub(super) terms: &'a Terms,
    /// Its own claims, which do not stand in its way.
    pub(super) ticket: Option<Ticket>,
    /// Whether it has been promised success, and so may pass the memory limit.
    pub(super) promised: bool,
}

/// Each table's share of some changes.
#[inline(always)]
pub(super) fn by_table<'a>(
    tables: &'a [Arc<TableState>],
    mut rest: &'a [Change<'a>],
) -> impl Iterator<Item = (&'a Arc<TableState>, &'a [Change<'a>])> {
    std::iter::from_fn(move || {
        let (table, last) = (rest.first()?.table, rest.last()?.table);
        let count = if table == last {
            rest.len()
        } else {
            rest.iter().take_while(|change| change.table == table).count()
        };
        Some((TableIndex(table).of(tables), rest.split_off(..count)?))
    })
}

/// Stages the changes of each table.
#[inline(always)]
fn stage<'a>(
    batch: &mut Batch<'a>,
    tables: &'a [Arc<TableState>],
    changes: &'a [Change<'a>],
) -> Result<()> {
    if changes.first().map(|change| change.table) != changes.last().map(|change| change.table) {
        by_table(tables, changes)
            .for_each(|(table, changes)| batch.route_ahead(&table.tree, changes));
    }
    for (table, changes) in by_table(tables, changes) {
        batch.stage(&table.tree, changes).map_err(|refusal| table.refused(refusal))?;
    }
    Ok(())
}

/// Adds the rows of `changes` to a record.
pub(super) fn encode_rows(
    record: &mut Payload,
    tables: &[Arc<TableState>],
    changes: &[Change<'_>],
) -> Result<()> {
    changes.iter().try_for_each(|change| {
        let (table, (key, value)) = (TableIndex(change.table).of(tables), change.row());
        record.add_row(table.id, key, value).map_err(|_| table.refused(Refusal::OutOfMemory))
    })
}

impl Txn {
    /// Commits. The transaction must be dropped afterwards, whatever the outcome.
    pub(crate) fn commit(&mut self) -> Result<Timestamp> {
        match self.commit_plainly() {
            Ok(Some(committed)) => Ok(committed),
            Ok(None) => self.commit_in_full(),
            Err(error) => Err(self.note_failure(error)),
        }
    }

    /// The commit of a transaction that has no log, subscriber, index, claim, limit or deadline to
    /// heed, which then cost it nothing. `None` if it has one, or has written nothing.
    #[inline(always)]
    fn commit_plainly(&mut self) -> Result<Option<Timestamp>> {
        let Workspace { tables, reads, writes, .. } =
            self.workspace.as_deref_mut().expect("it has not been dropped");
        let (changes, snapshot) = (writes.finish(tables), self.session.snapshot());
        let (tables, reads) = (tables.all_mut(), reads.get_mut());
        if changes.is_empty()
            || self.turn.is_some()
            || self.terms.deadline.is_some()
            || self.session.host().journal.storage().is_some()
            || self.session.store().memory_limit().is_some()
        {
            return Ok(None);
        }
        let (mut committer, engine) = self.session.committer();
        committer.attempt(|batch| {
            let store = batch.store();
            let is_plain = |table: &TableState| {
                !table.has_indexes()
                    && !store.is_claimed(&table.tree)
                    && engine.hub.version().is_none()
            };
            if !by_table(tables, changes).all(|(table, _)| is_plain(table)) {
                return Ok(None);
            }
            stage(batch, tables, changes)?;
            let committed = batch.draw();
            let present = batch.predecessor();
            let validated = reads.validate(tables, snapshot, present);
            for (table, _) in by_table(tables, changes) {
                present.ensure_exists(&table.tree).map_err(|refusal| table.refused(refusal))?;
                if validated.is_ok() && !is_plain(table) {
                    return Ok(None);
                }
            }
            batch.count(if matches!(validated, Ok(false)) {
                Counter::ValidationsByPage
            } else {
                Counter::ValidationsByItem
            });
            validated?;
            batch.count(Counter::Commits);
            batch.install();
            Ok(Some(committed))
        })
    }

    #[inline(never)]
    fn commit_in_full(&mut self) -> Result<Timestamp> {
        match self.install() {
            Ok(Some(receipt)) => {
                self.session.count(Counter::Commits);
                self.end_turn();
                receipt.redeem(self.session.host(), self.session.store())
            }
            Ok(None) => self.terms.ensure_in_time().and_then(|()| self.settle_reads()),
            Err(error) => Err(self.note_failure(error)),
        }
    }

    /// Commits writes that are the engine's own, which the statistics leave out.
    pub(crate) fn commit_uncounted(&mut self) -> Result<()> {
        self.finish_writes();
        let receipt = self.install()?;
        let (engine, store) = (self.session.host(), self.session.store());
        receipt.map_or(Ok(()), |receipt| receipt.redeem(engine, store).map(drop))
    }

    #[cold]
    pub(super) fn note_failure(&mut self, error: Error) -> Error {
        match &error {
            Error::Conflict(conflict) => {
                self.session.count(Counter::Conflicts);
                self.session.host().contention.record(conflict);
                error
            }
            // These tell of another commit, as a read would.
            Error::Duplicate(_) | Error::TableDropped(_) => {
                self.settle(self.session.reader_at_present().time()).err().unwrap_or(error)
            }
            _ => error,
        }
    }

    /// Ends a transaction that writes nothing. It read one consistent state and takes its place in
    /// the order there.
    pub(crate) fn settle_reads(&mut self) -> Result<Timestamp> {
        let time = if self.claims {
            self.session.reader_at_present().time()
        } else {
            self.session.snapshot()
        };
        let taps = &self.session.host().hub.taps;
        if taps.want_reads() {
            let Workspace { tables, reads, .. } = self.workspace();
            let (reads, tables) = (reads.borrow(), tables.all());
            taps.record_reads((!self.claims).then_some((&reads, &tables)), time);
        }
        self.settle(time)
    }

    /// Waits until what was read at `time` may get out, which is when it is durable.
    fn settle(&mut self, time: Timestamp) -> Result<Timestamp> {
        self.end_turn();
        if self.terms.durability == Durability::Synced {
            self.session.host().journal.await_visible(self.session.store(), time)?;
        }
        Ok(time)
    }

    /// `None` if there is nothing to write.
    fn install(&mut self) -> Result<Option<Receipt>> {
        let Workspace { tables, writes, record, .. } =
            self.workspace.as_deref_mut().expect("it has not been dropped");
        let changes = writes.finished();
        let Some(first) = changes.first() else { return Ok(None) };
        // The entries of an index that is being built are the only rows that are not logged.
        let journal = &self.session.host().journal;
        let logged =
            journal.storage().is_some() && tables.get(TableIndex(first.table)).indexed.is_none();
        if logged {
            journal.log()?;
            record.start_rows();
            encode_rows(record, &tables.all(), changes)?;
            record.close();
        }
        self.persist(|footprint, batch, engine, record| {
            footprint.attempt(batch, engine, logged.then_some(record))
        })
        .map(Some)
    }

    /// Makes attempts with the transaction's finished writes until one is not merely set back.
    #[inline(always)]
    pub(super) fn persist<T>(
        &mut self,
        mut attempt: impl for<'b> FnMut(
            &Footprint<'b>,
            &mut Batch<'b>,
            &Engine,
            &mut Payload,
        ) -> Result<T, Setback>,
    ) -> Result<T> {
        let Workspace { tables, reads, writes, derived, record, .. } =
            self.workspace.as_deref_mut().expect("it has not been dropped");
        let changes = writes.finished();
        let reads = (!self.claims).then_some((&*reads.get_mut(), self.session.snapshot()));
        let (mut stale, mut indexed) =
            (0, by_table(&tables.all(), changes).any(|(table, _)| table.has_indexes()));
        loop {
            let mut derivation = None;
            if indexed {
                let session = &self.session;
                let (claims, deadline) = (&session.host().claims, self.terms.deadline);
                if stale == OPTIMISTIC_DERIVATIONS && self.turn.is_none() && self.prepared.is_none()
                {
                    self.turn = Some(claims.take_turn(deadline)?);
                }
                if let Some(turn) = self.turn {
                    for (table, changes) in
                        by_table(&tables.all(), changes).filter(|(table, _)| table.has_indexes())
                    {
                        let mut keys = changes.iter().map(|change| Bound::Included(change.key()));
                        keys.try_for_each(|key| {
                            claims.claim(session.store(), turn, table, (key, key), deadline)
                        })?;
                    }
                }
                // Claims on entries that are already out of date would hold others up for nothing.
                let at_snapshot = stale == 0 && self.turn.is_none() && self.prepared.is_none();
                let reader =
                    if at_snapshot { session.reader() } else { session.reader_at_present() };
                match derived.get_or_insert_default().derive(reader, tables, changes) {
                    Ok(derived) => derivation = Some(derived),
                    // Only the present can refuse it, and only if it would have done the same then.
                    Err(_) if at_snapshot => {
                        stale += 1;
                        continue;
                    }
                    Err(error) => {
                        reads.map_or(Ok(false), |(reads, snapshot)| {
                            reads.validate(&tables.all(), snapshot, reader)
                        })?;
                        return Err(error);
                    }
                }
            }
            let (ticket, promised) = (self.prepared.or(self.turn), self.prepared.is_some());
            let footprint = Footprint {
                changes,
                tables: &tables.all(),
                reads,
                derivation,
                terms: &self.terms,
                ticket,
                promised,
            };
            let (mut committer, engine) = self.session.committer();
            match committer.attempt(|batch| attempt(&footprint, batch, engine, record)) {
                Ok(output) => return Ok(output),
                Err(Setback::Stale) => (stale, indexed) = (stale + 1, true),
                Err(setback) => setback.overcome(engine, self.terms.deadline)?,
            }
            self.terms.ensure_in_time()?;
        }
    }
}

impl<'a> Footprint<'a> {
    #[inline(always)]
    fn derived_changes(&self) -> &'a [Change<'a>] {
        self.derivation.map_or(&[], |derivation| derivation.changes)
    }

    /// One attempt to commit.
    #[inline(always)]
    pub(super) fn attempt(
        &self,
        batch: &mut Batch<'a>,
        engine: &Engine,
        record: Option<&mut Payload>,
    ) -> Result<Receipt, Setback> {
        batch.set_deadline(self.terms.deadline);
        stage(batch, self.tables, self.changes)?;
        if self.derivation.is_some() || batch.store().memory_limit().is_some() {
            self.stage_extras(batch)?;
        }
        let event =
            engine.hub.version().map(|version| self.capture(batch, engine, version)).transpose()?;
        let taps = event.as_ref().and_then(|_| engine.hub.taps.lock_for(self));
        let mut by_item = false;
        let decided = decide(batch, engine, self.terms, Trace { record, event }, |present| {
            by_item = true;
            by_item = self.validate(present)?;
            self.ensure_writable(present, engine)
        });
        batch.count(if by_item { Counter::ValidationsByItem } else { Counter::ValidationsByPage });
        let receipt = decided?;
        if let Some(mut taps) = taps {
            taps.record(self, receipt.committed);
        }
        batch.install();
        Ok(receipt)
    }

    /// Stages the index changes, and holds all that is staged to the memory limit.
    #[inline(never)]
    fn stage_extras(&self, batch: &mut Batch<'a>) -> Result<(), Setback> {
        for (entries, changes) in by_table(self.tables, self.derived_changes()) {
            batch.stage(&entries.tree, changes).map_err(|refusal| match refusal {
                Refusal::Dropped => Setback::Stale,
                refusal => entries.refused(refusal).into(),
            })?;
        }
        if let Some(insert) =
            self.changes.iter().find(|change| change.row().1.is_some()).filter(|_| !self.promised)
        {
            batch
                .ensure_room()
                .map_err(|refusal| TableIndex(insert.table).of(self.tables).refused(refusal))?;
        }
        Ok(())
    }

    #[inline(never)]
    fn capture(
        &self,
        batch: &Batch<'_>,
        engine: &Engine,
        version: HubVersion,
    ) -> Result<(HubVersion, Box<Event>)> {
        let mut event = Box::<Event>::default();
        for (table, changes) in by_table(self.tables, self.changes) {
            if table.indexed.is_none() && engine.hub.is_watched(table) {
                event.capture(batch, table, changes)?;
            }
        }
        Ok((version, event))
    }

    /// Checks the reads, and returns whether that took a look at items.
    #[inline(always)]
    pub(super) fn validate(&self, present: Reader<'_>) -> Result<bool, Setback> {
        let by_item = self.reads.map_or(Ok(false), |(reads, snapshot)| {
            reads.validate(self.tables, snapshot, present)
        })?;
        for (table, changes) in by_table(self.tables, self.changes) {
            present.ensure_exists(&table.tree).map_err(|refusal| table.refused(refusal))?;
            let position = TableIndex(changes[0].table);
            if table.indexes.version()
                != self
                    .derivation
                    .map_or(IndexVersion::NO_INDEXES, |derived| derived.version(position))
            {
                return Err(Setback::Stale);
            }
        }
        match self.derivation {
            Some(derived)
                if derived.reads.validate(self.tables, derived.read_at, present).is_err() =>
            {
                Err(Setback::Stale)
            }
            _ => Ok(by_item),
        }
    }

    #[inline(always)]
    fn ensure_writable(&self, present: Reader<'_>, engine: &Engine) -> Result<(), Setback> {
        for changes in [self.changes, self.derived_changes()] {
            for (table, changes) in by_table(self.tables, changes) {
                if present.store().is_claimed(&table.tree)
                    && let Some(blocker) = engine.claims.on_changes(self.ticket, table, changes)
                {
                    return Err(blocker.into());
                }
            }
        }
        Ok(())
    }
}
