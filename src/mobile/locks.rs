//! Region locks: a spatial index of the checkouts of one layer that have a bound.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::grid::{self, CLASSES, Grid, NOWHERE};
use super::ledger::{Ledger, OrderKey, Record};
use super::region::Extent;
use super::scope::Scope;
use super::{CheckoutState, Error, Holder, Result, clock, stored};
use crate::{Database, Readable, Transaction};

/// The row whose value has a bit for each size class that a lock has ever been in. With it, a
/// writer in a layer that nobody checks out pays for one look-up.
const CLASSES_USED: (u8, u64, &[u8]) = (NOWHERE.0, NOWHERE.1, &[]);

#[derive(Clone)]
pub(super) struct Locks {
    /// The checkout's id, under each hull of its scope.
    hulls: Grid<u64>,
    pub ledger: Arc<Ledger>,
}

impl Locks {
    pub fn open(db: &Database, name: &str, ledger: Arc<Ledger>) -> Result<Self> {
        Ok(Self { hulls: stored::table(db, name)?, ledger })
    }

    pub fn lock(&self, tx: &Transaction, checkout: u64, scope: &Scope) -> Result<()> {
        for (class, corner) in scope.hulls().iter().map(grid::cell) {
            tx.insert(&self.hulls, (class, corner, &checkout.to_be_bytes()), checkout)?;
            let used = tx.get(&self.hulls, CLASSES_USED)?.unwrap_or(0);
            if used & 1 << class == 0 {
                tx.insert(&self.hulls, CLASSES_USED, used | 1 << class)?;
            }
        }
        Ok(())
    }

    pub fn unlock(&self, tx: &Transaction, checkout: u64, scope: &Scope) -> Result<()> {
        for (class, corner) in scope.hulls().iter().map(grid::cell) {
            tx.remove(&self.hulls, (class, corner, &checkout.to_be_bytes()))?;
        }
        Ok(())
    }

    pub fn all(&self, reader: &impl Readable) -> Result<BTreeSet<u64>> {
        reader.range(&self.hulls, ..CLASSES_USED).map(|row| Ok(row?.1)).collect()
    }

    /// The checkouts with a bound whose scopes overlap `scope`.
    pub fn overlapping(&self, reader: &impl Readable, scope: &Scope) -> Result<Vec<Record>> {
        let Some(used) = reader.get(&self.hulls, CLASSES_USED)? else { return Ok(Vec::new()) };
        let mut near = BTreeSet::new();
        for hull in scope.hulls() {
            for class in (0..CLASSES).filter(|class| used & 1 << class != 0) {
                for row in grid::scans(reader, &self.hulls, class, &hull).flatten() {
                    near.insert(row?.1);
                }
            }
        }
        let mut records = Vec::new();
        for id in near {
            if self.ledger.scopes.require(reader, id)?.overlaps(scope) {
                records.push(self.ledger.checkouts.require(reader, id)?);
            }
        }
        Ok(records)
    }

    /// The checkouts that must move on before an edit with this key can run.
    pub fn ahead(&self, reader: &impl Readable, key: OrderKey) -> Result<Vec<Record>> {
        let mut records = self.overlapping(reader, &self.ledger.scopes.require(reader, key.1)?)?;
        records.retain(|other| other.id != key.1 && other.bound.is_some_and(|bound| bound < key));
        Ok(records)
    }

    /// When, unless a lease is renewed, `record` will have no bound below `key`.
    ///
    /// Whoever is away may yet upload edits that wait for its own neighbours, so this follows every
    /// chain of overlapping checkouts with bounds below `key`. Later checkouts cannot join them.
    pub fn holder(&self, reader: &impl Readable, record: &Record, key: OrderKey) -> Result<Holder> {
        let mut until = record.stamp;
        let mut seen = BTreeSet::from([record.id]);
        let mut queue = VecDeque::from([record.clone()]);
        while let Some(next) = queue.pop_front() {
            if next.state == CheckoutState::Away {
                until = until.max(next.expires);
            }
            let others = self.overlapping(reader, &self.ledger.scopes.require(reader, next.id)?)?;
            let ahead =
                others.into_iter().filter(|other| other.bound.is_some_and(|bound| bound < key));
            queue.extend(ahead.filter(|other| seen.insert(other.id)));
        }
        Ok(Holder { checkout: record.id, device: record.device.clone(), until: clock::time(until) })
    }

    /// Refuses a connected write where any checkout has a bound, naming the one that lasts longest.
    pub fn ensure_free(&self, tx: &Transaction, extent: Extent) -> Result<()> {
        let mut holders = Vec::new();
        for record in self.overlapping(tx, &Scope(vec![extent]))? {
            let last = tx.prefix(&self.ledger.starts, (record.id,)).next_back().transpose()?;
            let key = last.map_or((0, 0, 0), |((id, sequence), start)| (start, id, sequence));
            holders.push(self.holder(tx, &record, key)?);
        }
        let longest = holders.into_iter().max_by_key(|holder| holder.until);
        longest.map_or(Ok(()), |holder| Err(Error::CheckedOut(holder)))
    }
}
