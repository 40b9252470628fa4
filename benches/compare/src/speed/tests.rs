//! Every adapter passes the checks, and an adapter with a fault does not.

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;

use super::contender::{Budget, Contender, Loaded};
use super::lineup;
use super::workload::{Cell, Workload};
use crate::engines::btree::LockedMap;
use crate::engines::{Body, Engine, EngineName};
use crate::key::{Key, ShortKey};
use crate::value::Value;

fn exercise(contender: &mut dyn Contender, workload: Workload) -> Result<()> {
    contender.measure(Cell { workload, threads: 2 }, Budget::Transactions(101), 1)?;
    contender.audit()
}

#[test]
fn every_engine_passes_every_workload() -> Result<()> {
    for &workload in Workload::value_variants() {
        let (engines, dataset) = (EngineName::value_variants(), workload.dataset());
        let rows = dataset.initial_rows(1_000);
        for mut entry in lineup::load(engines, dataset, rows, &std::env::temp_dir())? {
            exercise(&mut *entry.contender, workload).map_err(|error| error.context(entry.name))?;
        }
    }
    Ok(())
}

/// Gets the tenth call on each handle wrong, and reports success.
struct Faulty {
    map: LockedMap,
    calls: u32,
}

impl Faulty {
    fn slips(&mut self) -> bool {
        self.calls += 1;
        self.calls == 10
    }
}

impl<K: Key> Engine<K> for Faulty {
    fn create(_ram_disk: &Path) -> Result<Self> {
        Ok(Self { map: LockedMap::default(), calls: 0 })
    }

    fn connect(&self) -> Result<Self> {
        Ok(Self { map: self.map.clone(), calls: 0 })
    }

    fn read(&mut self, keys: &[K], mut visit: impl FnMut(&K, &[u8])) -> Result<()> {
        if self.slips() {
            visit(&keys[0], &crate::value::new(0));
            return self.map.read(&keys[1..], visit);
        }
        self.map.read(keys, visit)
    }

    fn scan(
        &mut self,
        start: &K,
        limit: usize,
        visit: impl FnMut(Option<u64>, &[u8]),
    ) -> Result<()> {
        let limit = limit - usize::from(self.slips());
        self.map.scan(start, limit, visit)
    }

    fn write(&mut self, body: &impl Body<K>) -> Result<bool> {
        if self.slips() { Ok(true) } else { self.map.write(body) }
    }

    fn insert(&mut self, key: &K, value: &Value) -> Result<()> {
        if self.slips() { Ok(()) } else { self.map.insert(key, value) }
    }
}

#[test]
fn one_slip_in_any_kind_of_transaction_is_caught() -> Result<()> {
    for (workload, complaint) in [
        (Workload::Read16, "the wrong one"),
        (Workload::Update, "sum to 99, but the committed transactions added 101"),
        (Workload::Transfer, "not the amounts that were committed"),
        (Workload::Scan, "a scan of 100 rows gave 99"),
        (Workload::Insert, "found only 1099 of 1101"),
    ] {
        let mut faulty = Loaded::<ShortKey, Faulty>::new(workload.dataset(), 1_000, Path::new(""))?;
        let message = exercise(&mut faulty, workload).err().map(|error| error.to_string());
        assert!(
            message.as_ref().is_some_and(|text| text.contains(complaint)),
            "{workload:?}: {message:?}"
        );
    }
    Ok(())
}
