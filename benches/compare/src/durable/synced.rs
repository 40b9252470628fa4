//! Commits a second when each is on the disk before it returns.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use surrealmx::FsyncMode;

use super::bare::BareFile;
use super::{Options, seed, updates};
use crate::engines::canopydb::Canopydb;
use crate::engines::fjall::{FjallOptimistic, FjallSingleWriter};
use crate::engines::lmdb::Lmdb;
use crate::engines::pagewise::Pagewise;
use crate::engines::redb::Redb;
use crate::engines::sqlite::{SqliteWal, Syncing};
use crate::engines::surrealmx::Surrealmx;
use crate::engines::{Engine, scratch_directory};
use crate::key::ShortKey;
use crate::markdown::{self, grouped};
use crate::speed::contender::{Budget, Contender, Loaded};
use crate::speed::results::median;
use crate::speed::workload::Dataset;

const THREADS: [u16; 2] = [1, 16];
const OURS: &str = "pagewise";
const BARE: &str = "bare write and fdatasync";

/// Creates a database under a directory, and loads a number of rows.
type Load = fn(&Path, u64) -> Result<Box<dyn Contender>>;

/// The rows of the report.
const LINEUP: [(&str, Load); 12] = [
    (OURS, |parent, rows| {
        let directory = Arc::new(scratch_directory(parent)?);
        fill(Pagewise::open(&pagewise::Options::new(), directory)?, rows)
    }),
    ("surrealmx", |parent, rows| {
        let directory = Arc::new(scratch_directory(parent)?);
        fill(Surrealmx::open(FsyncMode::EveryAppend, directory)?, rows)
    }),
    ("LMDB (write calls)", |parent, rows| fill(Lmdb::synced(parent, false)?, rows)),
    ("LMDB (write map)", |parent, rows| fill(Lmdb::synced(parent, true)?, rows)),
    ("redb", |parent, rows| fill(Redb::synced(parent)?, rows)),
    ("fjall (single writer)", |parent, rows| fill(FjallSingleWriter::synced(parent)?, rows)),
    ("fjall (optimistic)", |parent, rows| fill(FjallOptimistic::synced(parent)?, rows)),
    ("SQLite (fsync)", |parent, rows| {
        fill(SqliteWal::synced::<ShortKey>(parent, Syncing::Full)?, rows)
    }),
    ("SQLite (fdatasync)", |parent, rows| {
        fill(SqliteWal::synced::<ShortKey>(parent, Syncing::Data)?, rows)
    }),
    ("canopydb (exclusive)", create::<Canopydb<false>>),
    ("canopydb (concurrent)", create::<Canopydb<true>>),
    (BARE, |parent, _| Ok(Box::new(BareFile::new(parent)?))),
];

fn create<E: Engine<ShortKey>>(parent: &Path, rows: u64) -> Result<Box<dyn Contender>> {
    fill(E::create(parent)?, rows)
}

fn fill(engine: impl Engine<ShortKey>, rows: u64) -> Result<Box<dyn Contender>> {
    Ok(Box::new(Loaded::fill(engine, Dataset::Records, rows)?))
}

struct Entry {
    name: &'static str,
    contender: Box<dyn Contender>,
    /// Each round's rate, for each of [`THREADS`].
    rates: [Vec<f64>; 2],
}

impl Entry {
    fn rate(&self, column: usize) -> Option<f64> {
        let rates = &self.rates[column];
        (!rates.is_empty()).then(|| median(rates))
    }
}

/// Runs the case and returns its report.
pub fn run(options: &Options) -> Result<String> {
    let rows = options.records / 10;
    let mut entries = load(options, rows)?;
    let count = entries.len();
    for (column, threads) in THREADS.into_iter().enumerate() {
        eprintln!("  threads: {threads}");
        for round in 0..options.rounds {
            for turn in 0..count {
                let entry = &mut entries[(turn + usize::from(round)) % count];
                if entry.name == BARE && threads > 1 {
                    continue;
                }
                let budget = Budget::Time(options.seconds);
                let rate = entry.contender.measure(updates(threads), budget, seed(threads, round));
                entry.rates[column].push(rate.context(entry.name)?);
            }
        }
    }
    for Entry { name, contender, .. } in &mut entries {
        contender.audit().with_context(|| format!("{name} failed the audit"))?;
    }
    Ok(format!("Synced commits a second, on {} records.\n\n{}", grouped(rows), render(&entries)))
}

fn load(options: &Options, rows: u64) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for (name, load) in LINEUP {
        let matches = |text: &String| name.to_lowercase().contains(&text.to_lowercase());
        if options.only.is_empty() || options.only.iter().any(matches) {
            eprintln!("  loading {name}");
            let contender =
                load(&options.directory, rows).with_context(|| format!("{name} failed to load"))?;
            entries.push(Entry { name, contender, rates: Default::default() });
        }
    }
    ensure!(!entries.is_empty(), "--only matches none of {:?}", LINEUP.map(|(name, _)| name));
    Ok(entries)
}

fn render(entries: &[Entry]) -> String {
    let row = |name: &str, cell: &dyn Fn(usize) -> Option<String>| {
        let cells = (0..THREADS.len()).map(|column| cell(column).unwrap_or_default());
        [name.to_owned()].into_iter().chain(cells).collect::<Vec<_>>()
    };
    let rate = |name, column| entries.iter().find(|entry| entry.name == name)?.rate(column);
    let fastest = |column| {
        let peers = entries.iter().filter(|entry| ![OURS, BARE].contains(&entry.name));
        let rates = peers.filter_map(|peer| Some((peer.name, peer.rate(column)?)));
        rates.max_by(|left, right| left.1.total_cmp(&right.1))
    };
    let mut rows = vec![row("Threads", &|column| Some(THREADS[column].to_string()))];
    for entry in entries {
        rows.push(row(entry.name, &|column| Some(grouped(entry.rate(column)? as u64))));
    }
    rows.push(row("Fastest peer", &|column| Some(fastest(column)?.0.to_owned())));
    rows.push(row("pagewise / peer", &|column| {
        Some(format!("**{:.2}x**", rate(OURS, column)? / fastest(column)?.1))
    }));
    rows.push(row("pagewise / bare", &|column| {
        Some(format!("{:.2}x", rate(OURS, column)? / rate(BARE, column)?))
    }));
    markdown::table(&rows)
}
