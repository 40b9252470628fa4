//! The commit protocol: latch, draw a timestamp, validate, log, install.

use std::sync::Arc;

use super::claims::Blocker;
use super::journal::{Place, Receipt};
use super::read_set::ReadSet;
use super::state::TableIndex;
use super::{Engine, KeyBuffer, TableState, Terms, Txn};
use crate::durable::{Log, Payload};
use crate::store::{Batch, Change, Reader, Refusal};
use crate::{Durability, Error, Result, Timestamp};

/// Why an attempt to commit did not go through.
pub(super) enum Setback {
    Failed(Error),
    /// It would have written a claimed table or key.
    Blocked(Box<(Blocker, Arc<TableState>, Option<KeyBuffer>)>),
    /// The log has no room for a record of this size.
    NoRoom(u64),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Setback {
    #[cold]
    pub(super) fn blocked(blocker: Blocker, table: &Arc<TableState>, key: Option<&[u8]>) -> Self {
        Self::Blocked(Box::new((blocker, Arc::clone(table), key.map(KeyBuffer::from_slice))))
    }

    /// Waits until another attempt is worth making. The caller must hold no latch or lock.
    #[cold]
    pub(super) fn overcome(self, engine: &Engine) -> Result<()> {
        match self {
            Self::Failed(error) => Err(error),
            Self::Blocked(blocked) => {
                engine.claims.wait_for(blocked.0, Some((&blocked.1, blocked.2.as_deref())))
            }
            // Twice the size, so that small commits do not use up the room for a large one.
            Self::NoRoom(bytes) => {
                engine.journal.log()?.map_or(Ok(()), |log| log.make_room(2 * bytes))
            }
        }
    }
}

/// A commit's record, and where it goes.
pub(super) struct Logged<'a> {
    pub(super) log: &'a Log,
    pub(super) record: &'a mut Payload,
    pub(super) durability: Durability,
}

/// Gives a staged batch its timestamp and, if `check` passes at the instant before, logs it. After
/// that it has to be installed.
#[inline(always)]
pub(super) fn decide(
    batch: &mut Batch<'_>,
    logged: Option<&mut Logged<'_>>,
    check: impl FnOnce(Reader<'_>) -> Result<(), Setback>,
) -> Result<Receipt, Setback> {
    let place = match &logged {
        Some(Logged { log, record, durability }) => Some(
            Place::take(log, batch.store(), record.len(), *durability)?
                .ok_or(Setback::NoRoom(record.len()))?,
        ),
        None => None,
    };
    let committed = batch.draw();
    check(batch.predecessor())?;
    let awaits_sync = match place.zip(logged) {
        Some((mut place, logged)) => place.write(logged.record, committed)?,
        None => false,
    };
    Ok(Receipt { committed, awaits_sync })
}

/// What a transaction has written and read.
struct Footprint<'a> {
    changes: &'a [Change<'a>],
    tables: &'a [Arc<TableState>],
    /// `None` for a claimant, whose reads nobody can have overwritten.
    reads: Option<(&'a ReadSet, Timestamp)>,
}

impl Txn {
    /// Commits. The transaction must be dropped afterwards, whatever the outcome.
    #[inline]
    pub(crate) fn commit(&mut self) -> Result<Timestamp> {
        let Some(receipt) = self.install()? else {
            return self.settle_reads();
        };
        self.end_turn();
        self.session.host().journal.await_commit(self.session.store(), receipt)
    }

    /// Ends a transaction that writes nothing. It read one consistent state and takes its place in
    /// the order there, but what it read must not get out before it is durable.
    pub(crate) fn settle_reads(&mut self) -> Result<Timestamp> {
        let time = if self.claims {
            self.session.reader_at_present().time()
        } else {
            self.session.snapshot()
        };
        self.end_turn();
        if self.terms.durability == Durability::Synced {
            self.session.host().journal.await_visible(self.session.store(), time)?;
        }
        Ok(time)
    }

    /// `None` if there is nothing to write.
    fn install(&mut self) -> Result<Option<Receipt>> {
        let workspace =
            self.workspace.as_deref_mut().expect("the transaction has not been dropped");
        let (tables, reads) = (&**workspace.tables.get_mut(), workspace.reads.get_mut());
        let changes = workspace.writes.finish(tables);
        if changes.is_empty() {
            return Ok(None);
        }
        let reads = (!self.claims).then_some((&*reads, self.session.snapshot()));
        let footprint = Footprint { changes, tables, reads };
        let (mut committer, engine) = self.session.committer();
        let mut logged = engine
            .journal
            .log()?
            .map(|log| footprint.encode(log, &mut workspace.record, &self.terms))
            .transpose()?;
        loop {
            match committer.attempt(|batch| footprint.attempt(batch, engine, logged.as_mut())) {
                Ok(receipt) => return Ok(Some(receipt)),
                Err(setback) => setback.overcome(engine)?,
            }
        }
    }
}

impl<'a> Footprint<'a> {
    #[inline(always)]
    fn by_table(&self) -> impl Iterator<Item = (&'a Arc<TableState>, &'a [Change<'a>])> {
        let tables = self.tables;
        let runs = self.changes.chunk_by(|a, b| a.table == b.table);
        runs.map(move |changes| (TableIndex(changes[0].table).of(tables), changes))
    }

    /// Makes the log record before any page is latched.
    fn encode<'l>(
        &self,
        log: &'l Log,
        record: &'l mut Payload,
        terms: &Terms,
    ) -> Result<Logged<'l>> {
        record.start_rows();
        for change in self.changes {
            let (table, (key, value)) = (TableIndex(change.table).of(self.tables), change.row());
            record
                .add_row(table.id, key, value)
                .map_err(|_| table.refused(Refusal::OutOfMemory))?;
        }
        record.close();
        Ok(Logged { log, record, durability: terms.durability })
    }

    #[inline(always)]
    fn attempt<'s>(
        &self,
        batch: &mut Batch<'s>,
        engine: &Engine,
        logged: Option<&mut Logged<'_>>,
    ) -> Result<Receipt, Setback>
    where
        'a: 's,
    {
        for (table, changes) in self.by_table() {
            batch.stage(&table.tree, changes).map_err(|refusal| table.refused(refusal))?;
        }
        let receipt = decide(batch, logged, |present| self.validate(present, engine))?;
        batch.install();
        Ok(receipt)
    }

    #[inline(always)]
    fn validate(&self, present: Reader<'_>, engine: &Engine) -> Result<(), Setback> {
        // With no commit in between, there is nothing to check against.
        if let Some((reads, snapshot)) = self.reads
            && present.time() != snapshot
        {
            reads.validate(self.tables, snapshot, present)?;
        }
        for (table, changes) in self.by_table() {
            present.ensure_exists(&table.tree).map_err(|refusal| table.refused(refusal))?;
            if self.reads.is_some()
                && present.store().is_claimed(&table.tree)
                && let Some((blocker, key)) = engine.claims.on_changes(table, changes)
            {
                return Err(Setback::blocked(blocker, table, Some(key)));
            }
        }
        Ok(())
    }
}
