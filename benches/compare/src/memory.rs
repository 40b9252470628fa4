//! The `memory` command: what pagewise keeps resident, and how long it takes to load.
//!
//! An allocator keeps what it is given back, which would hide the cost of whatever ran next. So
//! each figure comes from a new child process, as the growth of its resident set from just before
//! the database was created. That includes the pages of code that it touched. Linux only.
//!
//! Records are loaded in random order, 1,000 to a transaction, and updated one to a transaction.
//! The database that is dropped has first had as many updates as it has records.

use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicBool;
use std::time::Instant;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};

use crate::engines::Engine;
use crate::engines::pagewise::{ByteTable, Pagewise};
use crate::markdown::{self, grouped};
use crate::speed::contender::load;
use crate::speed::worker::Job;
use crate::speed::workload::{Dataset, Workload};

/// Which sizes to measure.
#[derive(Args)]
#[group(id = "memory")]
pub struct Options {
    /// Numbers of records, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "1000000,10000000", value_parser = value_parser!(u64).range(1..))]
    records: Vec<u64>,
    /// Uniform updates to run, as a multiple of the records
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    updates: u16,
}

/// Takes every figure and prints them as Markdown.
pub fn run(options: &Options) -> Result<()> {
    let header = [
        "Records",
        "Load, seconds",
        "Load, ns a record",
        "Bytes a record, loaded",
        &format!("Bytes a record, after {}x updates", options.updates),
        "kB left after drop",
    ];
    let mut rows = vec![header.map(str::to_owned).to_vec()];
    for &records in &options.records {
        let updates = records.saturating_mul(options.updates.into());
        let loaded = Probe { stage: Stage::Open, records, updates: 0 }.spawn()?;
        let updated = Probe { stage: Stage::Open, records, updates }.spawn()?;
        let dropped = Probe { stage: Stage::Dropped, records, updates: records }.spawn()?;
        rows.push(vec![
            grouped(records),
            format!("{:.2}", loaded.load_seconds),
            format!("{:.0}", loaded.load_seconds * 1e9 / records as f64),
            format!("{:.1}", loaded.bytes / records as f64),
            format!("{:.1}", updated.bytes / records as f64),
            format!("{:.0}", dropped.bytes / 1e3),
        ]);
    }
    let empty = Probe { stage: Stage::Open, records: 0, updates: 0 }.spawn()?;
    writeln!(
        io::stdout(),
        "Resident memory of pagewise, with 8-byte keys and 100-byte values.\n\n{}\n\
         A database with one empty table takes {:.0} kB.",
        markdown::table(&rows),
        empty.bytes / 1e3,
    )?;
    Ok(())
}

/// When a probe looks at its resident set.
#[derive(Clone, Copy, Debug, ValueEnum)]
#[value(rename_all = "verbatim")]
enum Stage {
    /// While the database is open.
    Open,
    /// After the database is dropped.
    Dropped,
}

/// The work of one child process: load, update, then look.
#[derive(Args, Debug)]
pub struct Probe {
    stage: Stage,
    records: u64,
    updates: u64,
}

/// What a probe found.
struct Reading {
    bytes: f64,
    load_seconds: f64,
}

impl Probe {
    /// Runs the probe in this process, and prints its reading for the parent.
    pub fn run(&self) -> Result<()> {
        let before = resident_bytes()?;
        let mut engine = Pagewise::<ByteTable>::create(Path::new(""))?;
        let began = Instant::now();
        load(&mut engine, Dataset::Records, self.records)?;
        let load_seconds = began.elapsed().as_secs_f64();
        let updates = Job {
            workload: Workload::Update,
            seed: 1,
            rows: self.records,
            last_scan_start: u64::MAX,
            thread: 0,
            threads: 1,
            limit: self.updates,
            stop: &AtomicBool::new(false),
        };
        updates.run(&mut engine)?;
        if let Stage::Dropped = self.stage {
            drop(engine);
        }
        let bytes = resident_bytes()? - before;
        Ok(writeln!(io::stdout(), "{bytes} {load_seconds}")?)
    }

    fn spawn(&self) -> Result<Reading> {
        let Self { stage, records, updates } = *self;
        eprintln!("{} records, {} updates, {stage:?}", grouped(records), grouped(updates));
        let output = Command::new(env::current_exe()?)
            .arg("memory-probe")
            .args([format!("{stage:?}"), records.to_string(), updates.to_string()])
            .stderr(Stdio::inherit())
            .output()
            .context("cannot start a child process")?;
        ensure!(output.status.success(), "the child process failed: {}", output.status);
        let text = String::from_utf8(output.stdout)?;
        let (bytes, seconds) =
            text.trim().split_once(' ').context("the child process gave no reading")?;
        Ok(Reading { bytes: bytes.parse()?, load_seconds: seconds.parse()? })
    }
}

/// Reads `smaps_rollup`, which counts pages. The figure in `status` is a running estimate.
pub fn resident_bytes() -> Result<f64> {
    const PATH: &str = "/proc/self/smaps_rollup";
    let text = fs::read_to_string(PATH)
        .with_context(|| format!("cannot read {PATH}; this command needs Linux"))?;
    let field = text.lines().find_map(|line| line.strip_prefix("Rss:")?.strip_suffix("kB"));
    let kibibytes: f64 =
        field.with_context(|| format!("{PATH} has no Rss line"))?.trim().parse()?;
    Ok(kibibytes * 1024.0)
}
