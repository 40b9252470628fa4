//! How long it takes to open a database that was closed cleanly, until it has answered one read.
//!
//! The files are in the page cache, so this times the engine and not the disk. Both engines load
//! everything into memory as they open. The last round audits all of it, off the clock.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use pagewise::Durability;
use surrealmx::FsyncMode;
use tempfile::TempDir;

use super::Options;
use super::files::{Listing, megabytes};
use crate::engines::pagewise::{ByteTable, Pagewise};
use crate::engines::surrealmx::Surrealmx;
use crate::engines::{Engine, scratch_directory};
use crate::key::{Key, ShortKey};
use crate::markdown::{self, grouped};
use crate::speed::audit::{self, Ledger};
use crate::speed::contender;
use crate::speed::results::median;
use crate::speed::workload::Dataset;
use crate::value;

type Ours = Pagewise<ByteTable>;

/// Where the records are when the database is opened.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Checkpoint,
    BatchedLog,
    SingleLog,
}

impl Source {
    fn label(self) -> &'static str {
        match self {
            Self::Checkpoint => "a checkpoint",
            Self::BatchedLog => "the log, 1,000 records a commit",
            Self::SingleLog => "the log, 1 record a commit",
        }
    }
}

/// An engine that takes no checkpoint unless it is told to.
trait Reopen: Engine<ShortKey> {
    fn reopen(directory: &Arc<TempDir>) -> Result<Self>;

    fn take_checkpoint(&self) -> Result<()>;
}

impl Reopen for Ours {
    fn reopen(directory: &Arc<TempDir>) -> Result<Self> {
        let options = pagewise::Options::new().durability(Durability::Buffered);
        Self::open(&options.checkpoint_threshold(u64::MAX), directory.clone())
    }

    fn take_checkpoint(&self) -> Result<()> {
        Ok(self.database().checkpoint()?)
    }
}

impl Reopen for Surrealmx {
    fn reopen(directory: &Arc<TempDir>) -> Result<Self> {
        Self::open(FsyncMode::Never, directory.clone())
    }

    fn take_checkpoint(&self) -> Result<()> {
        self.checkpoint()
    }
}

/// Runs the case and returns its report.
pub fn run(options: &Options) -> Result<String> {
    let records = options.records;
    let header =
        ["From", "pagewise", "Its files", "surrealmx", "Its files", "surrealmx / pagewise"];
    let mut rows = vec![header.map(String::from).to_vec()];
    for source in [Source::Checkpoint, Source::BatchedLog, Source::SingleLog] {
        eprintln!("  from {}", source.label());
        let ours = prepare::<Ours>(&options.directory, source, records)?;
        let theirs = prepare::<Surrealmx>(&options.directory, source, records)?;
        let (mut our_times, mut their_times) = (Vec::new(), Vec::new());
        for round in 1..=options.rounds {
            let audit = round == options.rounds;
            our_times.push(time::<Ours>(&ours, records, audit).context("pagewise")?);
            their_times.push(time::<Surrealmx>(&theirs, records, audit).context("surrealmx")?);
        }
        let (our_time, their_time) = (median(&our_times), median(&their_times));
        let mut row = vec![source.label().to_owned()];
        for (seconds, directory) in [(our_time, ours), (their_time, theirs)] {
            row.push(format!("{} ms", grouped((seconds * 1e3).round() as u64)));
            row.push(megabytes(Listing::of(directory.path())?.bytes));
        }
        row.push(format!("**{:.2}x**", their_time / our_time));
        rows.push(row);
    }
    Ok(format!("Time to reopen {} records.\n\n{}", grouped(records), markdown::table(&rows)))
}

/// Makes a closed database, with nothing left for the system to write back.
fn prepare<E: Reopen>(parent: &Path, source: Source, records: u64) -> Result<Arc<TempDir>> {
    let directory = Arc::new(scratch_directory(parent)?);
    let mut engine = E::reopen(&directory)?;
    if source == Source::SingleLog {
        for number in (0..records).map(|index| Dataset::Records.number(index)) {
            engine.insert(&ShortKey::new(number), &value::new(number))?;
        }
    } else {
        contender::load(&mut engine, Dataset::Records, records)?;
    }
    if source == Source::Checkpoint {
        engine.take_checkpoint()?;
    }
    drop(engine);
    for entry in fs::read_dir(directory.path())? {
        File::options().write(true).open(entry?.path())?.sync_all()?;
    }
    Ok(directory)
}

/// Opens the database once, and returns the seconds that it took.
fn time<E: Reopen>(directory: &Arc<TempDir>, records: u64, audit: bool) -> Result<f64> {
    let last = ShortKey::new(Dataset::Records.number(records - 1));
    let mut found = false;
    let began = Instant::now();
    let mut engine = E::reopen(directory)?;
    engine.read(&[last], |key, bytes| found = value::counter(key.number(), bytes).is_some())?;
    let seconds = began.elapsed().as_secs_f64();
    ensure!(found, "the last record was lost");
    if audit {
        audit::table(&mut engine, Dataset::Records, records, Ledger::default())?;
    }
    Ok(seconds)
}
