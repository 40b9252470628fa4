//! Prepared transactions: validated and logged, and sure to commit when they are told to.
//!
//! One is kept as its log record, which lists what it read and what it will write, and as claims
//! on all of that. Its place in the serial order is that of its decision, which is an ordinary
//! commit of those rows.

use std::ops::Bound;
use std::sync::Arc;

use super::catalog::Tables;
use super::claims::{ClaimSet, Ticket};
use super::commit::{Footprint, by_table, encode_rows};
use super::decide::{Setback, Trace, decide};
use super::derived::{difference, ensure_distinct, ensure_unique};
use super::index::{Entries, IndexState};
use super::{Engine, KeyBuffer, KeyRange, MAX_KEY_BYTES, TableId, TableState, Terms, Txn};
use crate::durable::{Entry, Payload, Rows};
use crate::store::{Counter, Owner, Reader, Refusal};
use crate::{Durability, Error, Result, Timestamp};

/// A coordinator acts on both steps at once, so neither may be lost.
const TERMS: Terms = Terms { durability: Durability::Synced, deadline: None };

#[derive(Clone)]
pub(crate) struct Prepared {
    ticket: Ticket,
    pub(crate) record: Arc<Payload>,
    /// The tables that it writes.
    tables: Vec<Arc<TableState>>,
}

/// A range as a record holds it: from one key up to another, or to the end. It may be wider.
fn half_open(range: &KeyRange) -> (KeyBuffer, Option<KeyBuffer>) {
    let after = |key: &KeyBuffer| key.iter().copied().chain([0]).collect::<KeyBuffer>();
    let mut lower = match &range.lower {
        Bound::Included(key) => key.clone(),
        Bound::Excluded(key) => after(key),
        Bound::Unbounded => KeyBuffer::new(),
    };
    lower.truncate(MAX_KEY_BYTES);
    let upper = match &range.upper {
        Bound::Included(key) => Some(after(key)),
        Bound::Excluded(key) => Some(key.clone()),
        Bound::Unbounded => None,
    };
    (lower, upper)
}

impl Footprint<'_> {
    /// Adds the index entries that it changes, and what their derivation read.
    fn claim_derived(&self, set: &mut ClaimSet) {
        let Some(derivation) = self.derivation else { return };
        derivation.reads.claim(self.tables, set);
        for (entries, changes) in by_table(self.tables, derivation.changes) {
            set.of(entries).written.extend(changes.iter().map(|change| change.key().into()));
        }
    }

    fn claims(&self) -> ClaimSet {
        let mut set = ClaimSet::default();
        self.reads.iter().for_each(|(reads, _)| reads.claim(self.tables, &mut set));
        for (table, changes) in by_table(self.tables, self.changes) {
            set.of(table).written.extend(changes.iter().map(|change| change.key().into()));
        }
        set
    }

    /// The record of the prepared transaction. Indexes do not outlast a reopening, so a read of one
    /// is recorded as a read of its whole table.
    fn encode_prepared(&self, id: &str, claims: &ClaimSet, record: &mut Payload) -> Result<()> {
        record.start_prepare(id);
        for claims in claims.0.values() {
            let table = &claims.table;
            let keys = claims.read_keys.iter().map(|key| KeyRange {
                lower: Bound::Included(key.clone()),
                upper: Bound::Included(key.clone()),
            });
            for range in keys.chain(claims.read_ranges.iter().cloned()) {
                let (id, (lower, upper)) = match table.indexed {
                    Some((indexed, _)) => (indexed, half_open(&KeyRange::ALL)),
                    None => (table.id, half_open(&range)),
                };
                record
                    .add_row(id, &lower, upper.as_deref())
                    .map_err(|_| table.refused(Refusal::OutOfMemory))?;
            }
        }
        record.end_reads();
        encode_rows(record, self.tables, self.changes)?;
        record.close();
        Ok(())
    }
}

impl Txn {
    /// Prepares. The transaction must be dropped afterwards, whatever the outcome.
    pub(crate) fn prepare(&mut self, id: &str) -> Result<()> {
        if id.len() > MAX_KEY_BYTES {
            return Err(Error::name_too_long(id.len()));
        }
        let ticket = self.session.host().claims.enrol(id);
        (self.prepared, self.terms.durability) = (Some(ticket), TERMS.durability);
        // Until the catalog has it, dropping the transaction gives the claims up.
        self.enrolled = true;
        self.finish_writes();
        let outcome = self.persist(|footprint, batch, engine, _| {
            let mut claims = footprint.claims();
            let mut record = Payload::default();
            footprint.encode_prepared(id, &claims, &mut record)?;
            footprint.claim_derived(&mut claims);

            let mut tables = engine.catalog.lock();
            if tables.prepared.contains_key(id) {
                return Err(Error::already_prepared(id).into());
            }
            engine.claims.add_all(batch.store(), ticket, &claims)?;
            let trace = Trace {
                record: Some(&mut record),
                event: engine.hub.version().map(|version| (version, Box::default())),
            };
            let receipt = decide(batch, engine, footprint.terms, trace, |present| {
                footprint.validate(present).map(drop)
            })?;
            let written =
                by_table(footprint.tables, footprint.changes).map(|(table, _)| Arc::clone(table));
            tables.prepared.insert(
                id.to_owned(),
                Prepared { ticket, record: Arc::new(record), tables: written.collect() },
            );
            Ok(receipt)
        });
        let receipt = outcome.map_err(|error| self.note_failure(error))?;
        self.enrolled = false;
        receipt.redeem(self.session.host(), self.session.store()).map(drop)
    }
}

impl Prepared {
    /// A transaction that stands for this one, with its writes if `writing`.
    fn resume(&self, owner: &Owner<Engine>, writing: bool) -> Result<Txn> {
        let mut txn = Txn::begin(owner, TERMS);
        txn.prepared = Some(self.ticket);
        if writing && let Ok(Entry::Prepare { rows, .. }) = self.record.entry() {
            for (id, key, value) in rows {
                self.tables
                    .iter()
                    .filter(|table| table.id == id)
                    .try_for_each(|table| txn.write(table, key, value))?;
            }
        }
        txn.finish_writes();
        Ok(txn)
    }

    fn is_pending(&self, id: &str, tables: &Tables) -> bool {
        tables.prepared.get(id).is_some_and(|other| other.ticket == self.ticket)
    }
}

/// Commits a prepared transaction or rolls it back.
pub(crate) fn resolve(owner: &Owner<Engine>, id: &str, commit: bool) -> Result<Timestamp> {
    let engine = owner.host();
    let prepared =
        engine.catalog.lock().prepared.get(id).cloned().ok_or_else(|| Error::not_prepared(id))?;
    let mut txn = prepared.resume(owner, commit)?;
    let receipt = txn.persist(|footprint, batch, engine, record| {
        record.start_decision(id);
        encode_rows(record, footprint.tables, footprint.changes)?;
        record.close();
        // A checkpoint takes this lock too, so it has either the rows or the prepared transaction.
        let mut tables = engine.catalog.lock();
        if !prepared.is_pending(id, &tables) {
            return Err(Error::not_prepared(id).into());
        }
        let receipt = footprint.attempt(batch, engine, Some(record))?;
        tables.prepared.remove(id);
        Ok::<_, Setback>(receipt)
    })?;
    if commit {
        txn.session.count(Counter::Commits);
    }
    engine.claims.release(owner.store(), prepared.ticket);
    receipt.redeem(engine, owner.store())
}

/// Brings back a prepared transaction that the files hold. `find` gives the tables that exist.
pub(crate) fn restore<'t>(
    owner: &Owner<Engine>,
    record: Payload,
    find: impl Fn(TableId) -> Option<&'t Arc<TableState>>,
) {
    let Ok(Entry::Prepare { id, reads, rows }) = record.entry() else { return };
    let known = |rows: Rows<'_>| {
        rows.filter_map(|(id, key, value)| {
            Some((find(id)?, KeyBuffer::from(key), value.map(KeyBuffer::from)))
        })
        .collect::<Vec<_>>()
    };
    let mut claims = ClaimSet::default();
    for (table, lower, upper) in known(reads) {
        if upper.as_deref().and_then(|upper| upper.strip_suffix(&[0])) == Some(&lower) {
            claims.of(table).read_keys.insert(lower);
        } else {
            claims.of(table).read_ranges.push(KeyRange {
                lower: Bound::Included(lower),
                upper: upper.map_or(Bound::Unbounded, Bound::Excluded),
            });
        }
    }
    for (table, key) in rows.filter_map(|(id, key, _)| Some((find(id)?, key))) {
        claims.of(table).written.insert(key.into());
    }
    let (engine, id) = (owner.host(), id.to_owned());
    let ticket = engine.claims.enrol(&id);
    engine.claims.add_unchecked(owner.store(), ticket, &claims);
    let tables = claims
        .0
        .into_values()
        .filter(|claims| !claims.written.is_empty())
        .map(|claims| claims.table)
        .collect();
    engine
        .catalog
        .lock()
        .prepared
        .insert(id, Prepared { ticket, record: Arc::new(record), tables });
}

/// Extends the claims of the prepared transactions that write `table` to an index that it is about
/// to be given, or fails if one of them could then not commit. Its writers must be held off.
pub(super) fn claim_entries(
    owner: &Owner<Engine>,
    table: &TableState,
    index: &IndexState,
    present: Reader<'_>,
) -> Result<()> {
    let (engine, unique) = (owner.host(), index.definition.unique);
    let all = engine.catalog.lock().prepared.clone();
    let (mut old, mut new) = (Entries::default(), Entries::default());
    let (mut extensions, mut added) = (Vec::new(), Vec::new());
    for (id, prepared) in &all {
        let Ok(Entry::Prepare { rows, .. }) = prepared.record.entry() else { continue };
        let mut changes: Vec<(KeyBuffer, Option<&[u8]>)> = Vec::new();
        for (_, key, value) in rows.filter(|&(id, ..)| id == table.id) {
            let stored = present.get(&table.tree, key).map_err(|refusal| table.refused(refusal))?;
            index.entries_of(table, key, stored, &mut old)?;
            index.entries_of(table, key, value, &mut new)?;
            let difference = difference(&old, &new);
            changes
                .extend(difference.map(|(entry, value)| (entry.into(), value.and(Some(&[][..])))));
        }
        let mut claims = ClaimSet::default();
        if unique {
            let changes = changes.iter().map(|(entry, value)| (&entry[..], *value)).collect();
            let claim = |range| claims.of(&index.entries).read_ranges.push(range);
            ensure_unique(present, index, changes, claim)?;
        }
        for (entry, value) in changes {
            added.extend(value.map(|_| entry.clone()));
            claims.of(&index.entries).written.insert(entry);
        }
        extensions.push((id, prepared, claims));
    }
    if unique {
        added.sort_unstable();
        ensure_distinct(index, added.iter().map(|entry| &entry[..]))?;
    }
    let tables = engine.catalog.lock();
    for (id, prepared, claims) in extensions {
        if prepared.is_pending(id, &tables) {
            engine.claims.add_unchecked(owner.store(), prepared.ticket, &claims);
        }
    }
    Ok(())
}
