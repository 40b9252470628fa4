//! The commit protocol: latch, draw a timestamp, validate, install.

use std::sync::Arc;

use super::claims::Blocker;
use super::read_set::ReadSet;
use super::state::TableIndex;
use super::{Engine, TableState, Txn};
use crate::store::{Batch, Change};
use crate::{Error, Result, Timestamp};

/// Why an attempt to commit did not go through.
enum Setback<'a> {
    Failed(Error),
    /// It would have written a claimed key, and can be tried again when the claim has gone.
    Blocked(Blocker, &'a TableState, &'a [u8]),
}

impl From<Error> for Setback<'_> {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// What an attempt checks once it has its timestamp.
struct Footprint<'a> {
    changes: &'a [Change<'a>],
    tables: &'a [Arc<TableState>],
    /// `None` for a claimant, whose reads nobody can have overwritten.
    reads: Option<(&'a ReadSet, Timestamp)>,
}

impl Txn {
    /// Commits. The transaction must be dropped afterwards, whatever the outcome.
    pub(crate) fn commit(&mut self) -> Result<Timestamp> {
        let workspace =
            self.workspace.as_deref_mut().expect("the transaction has not been dropped");
        let (tables, reads) = (&**workspace.tables.get_mut(), workspace.reads.get_mut());
        let changes = workspace.writes.finish(tables);
        if changes.is_empty() {
            // It read one consistent state, and takes its place in the order there.
            return Ok(if self.claims {
                self.session.reader_at_present().time()
            } else {
                self.session.snapshot()
            });
        }
        let reads = (!self.claims).then_some((&*reads, self.session.snapshot()));
        let footprint = Footprint { changes, tables, reads };
        loop {
            match self.session.commit(|batch, engine| footprint.attempt(batch, engine)) {
                Ok(committed) => return Ok(committed),
                Err(Setback::Failed(error)) => return Err(error),
                Err(Setback::Blocked(blocker, table, key)) => {
                    self.session.host().claims.wait_for(blocker, Some((table, Some(key))))?;
                }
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

    #[inline(always)]
    fn attempt<'s>(&self, batch: &mut Batch<'s>, engine: &Engine) -> Result<Timestamp, Setback<'a>>
    where
        'a: 's,
    {
        for (table, changes) in self.by_table() {
            batch.stage(&table.tree, changes).map_err(|refusal| table.refused(refusal))?;
        }
        let committed = batch.draw();
        let present = batch.predecessor();
        // With no commit in between, there is nothing to check against.
        if let Some((reads, snapshot)) = self.reads
            && present.time() != snapshot
        {
            reads.validate(self.tables, snapshot, present)?;
        }
        for (table, changes) in self.by_table() {
            present.ensure_exists(&table.tree).map_err(|refusal| table.refused(refusal))?;
            if self.reads.is_some()
                && batch.store().is_claimed(&table.tree)
                && let Some((blocker, key)) = engine.claims.on_changes(table, changes)
            {
                return Err(Setback::Blocked(blocker, table, key));
            }
        }
        batch.install();
        Ok(committed)
    }
}
