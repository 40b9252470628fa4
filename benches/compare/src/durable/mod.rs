//! The `durable` command: what it costs to keep commits on a real disk.
//!
//! Every case runs read-modify-writes of one uniform key, or reopens what was loaded for them, with
//! the adapters, workers and audit of `speed`. Engines take turns within each round, a figure is
//! the median of its rounds, and a wrong result ends the run with an error.

mod bare;
mod buffered;
pub mod files;
mod latency;
mod reopen;
mod synced;
#[cfg(test)]
mod tests;
mod timed;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum, value_parser};

use crate::speed::workload::{Cell, Workload};
use crate::speed::{normalize, parse_seconds};

/// What to measure, where and for how long.
#[derive(Args)]
pub struct Options {
    /// Cases to run, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    cases: Vec<Case>,
    /// Where to keep the files, which must be on a real disk
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target/durable"))]
    directory: PathBuf,
    /// Records to load. The `synced` case loads a tenth as many
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(10_000..))]
    records: u64,
    /// Measurements of each figure, of which the median is reported. `latency` takes one
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// Length of one `synced` measurement. To span checkpoints, `buffered` takes 4 times as long
    /// and `latency` at least 6 times
    #[arg(long, default_value = "0.5", value_parser = parse_seconds)]
    seconds: Duration,
    /// In the `synced` case, run only the rows whose names contain one of these
    #[arg(long, value_name = "TEXT", value_delimiter = ',')]
    only: Vec<String>,
}

/// One table of the report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Case {
    /// Synced commits at 1 and 16 threads, beside the peers and a bare file.
    Synced,
    /// Buffered commits at 1 and 2 threads, beside pagewise in memory.
    Buffered,
    /// Reopening from a checkpoint and from the log, beside surrealmx.
    Reopen,
    /// Commit latency and the directory's size while checkpoints run.
    Latency,
}

/// Runs the cases, and prints the table of each as it ends.
pub fn run(mut options: Options) -> Result<()> {
    normalize(&mut options.cases, Case::value_variants());
    fs::create_dir_all(&options.directory)
        .with_context(|| format!("--directory: cannot create {}", options.directory.display()))?;
    for case in &options.cases {
        eprintln!("{case:?}");
        let report = match case {
            Case::Synced => synced::run(&options),
            Case::Buffered => buffered::run(&options),
            Case::Reopen => reopen::run(&options),
            Case::Latency => latency::run(&options),
        };
        writeln!(io::stdout(), "{}", report?)?;
    }
    Ok(())
}

/// Read-modify-writes of one key on this many threads.
fn updates(threads: u16) -> Cell {
    Cell { workload: Workload::Update, threads }
}

/// Seeds the keys of one measurement, alike for every engine.
fn seed(threads: u16, round: u16) -> u64 {
    u64::from(threads) << 16 | u64::from(round)
}
