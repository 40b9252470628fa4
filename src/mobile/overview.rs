//! Reading the ledger: who is away, and which edits are not on the map.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use serde::{Deserialize, Serialize};

use super::ledger::Record;
use super::locks::Locks;
use super::{Checkout, EditId, Layer, OpenEdit, Result, Verdict, Versions};
use crate::{Database, Readable, Snapshot};

/// The unfinished business of a server.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Overview {
    /// The checkouts that lock their regions, in order.
    pub checkouts: Vec<Checkout>,
    /// The edits that are postponed or held, in order.
    pub edits: Vec<OpenEdit>,
}

impl Overview {
    /// Reads a server's database, which may be open read-only. It ends no lease.
    pub fn of(db: &Database) -> Result<Self> {
        Self::read(&open_layers(db)?, &db.snapshot())
    }

    pub(super) fn read(layers: &[Layer], snapshot: &Snapshot) -> Result<Self> {
        let mut overview = Self::default();
        for layer in layers {
            let ledger = &layer.locks.ledger;
            for id in layer.locks.all(snapshot)? {
                let record = ledger.checkouts.require(snapshot, id)?;
                overview.checkouts.push(record.describe());
                for (sequence, verdict) in postponed(snapshot, &layer.locks, id)? {
                    overview.edits.push(open_edit(snapshot, layer, &record, sequence, verdict)?);
                }
            }
            for row in snapshot.range(&ledger.held, ..) {
                let (key, ()) = row?;
                let record = ledger.checkouts.require(snapshot, key.0)?;
                if record.layer == layer.name() {
                    let verdict = ledger.verdicts.require(snapshot, key)?;
                    overview.edits.push(open_edit(snapshot, layer, &record, key.1, verdict)?);
                }
            }
        }
        overview.checkouts.sort_by_key(|checkout| checkout.id);
        overview.edits.sort_by_key(|edit| edit.id);
        Ok(overview)
    }
}

pub(super) fn open_layers(db: &Database) -> Result<Vec<Layer>> {
    Layer::names(db).iter().map(|name| Layer::open(db, name)).collect()
}

fn open_edit(
    snapshot: &Snapshot,
    layer: &Layer,
    record: &Record,
    sequence: u32,
    verdict: Verdict,
) -> Result<OpenEdit> {
    let edit = layer.locks.ledger.edits.require(snapshot, (record.id, sequence))?;
    let features = edit.versions.into_iter().map(|(id, (seen, mine))| {
        Ok(Versions { current: layer.get(snapshot, &id)?, id, seen, mine })
    });
    Ok(OpenEdit {
        id: EditId { checkout: record.id, sequence },
        device: record.device.clone(),
        layer: record.layer.clone(),
        verdict,
        features: features.collect::<Result<_>>()?,
    })
}

/// What has become of each uploaded edit of a checkout, in order.
pub(super) fn verdicts(
    reader: &impl Readable,
    locks: &Locks,
    record: &Record,
) -> Result<Vec<Verdict>> {
    let decided = reader.prefix(&locks.ledger.verdicts.table, (record.id,));
    let waiting = postponed(reader, locks, record.id)?.into_iter().map(|(_, verdict)| Ok(verdict));
    decided.map(|row| super::stored::decode(row?.1)).chain(waiting).collect()
}

fn postponed(reader: &impl Readable, locks: &Locks, checkout: u64) -> Result<Vec<(u32, Verdict)>> {
    let keys = reader.prefix(&locks.ledger.starts, (checkout,));
    let keys = keys.map(|row| row.map(|((id, sequence), start)| (start, id, sequence)));
    let keys = keys.collect::<crate::Result<Vec<_>>>()?;
    let Some(&last) = keys.last() else { return Ok(Vec::new()) };
    let ahead = locks.ahead(reader, last)?;
    // What holds for the last edit is an upper bound for the others, and is worked out once.
    let mut holders = BTreeMap::new();
    let mut verdicts = Vec::new();
    for key in keys {
        for other in ahead.iter().filter(|other| other.bound < Some(key)) {
            if let Entry::Vacant(entry) = holders.entry(other.id) {
                entry.insert(locks.holder(reader, other, last)?);
            }
        }
        let until = holders.values().map(|holder| holder.until).max();
        let until = until.unwrap_or(super::clock::time(key.0));
        verdicts.push((
            key.2,
            Verdict::Postponed { behind: holders.values().cloned().collect(), until },
        ));
    }
    Ok(verdicts)
}
