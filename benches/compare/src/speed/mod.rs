//! The `speed` command: transactions a second in memory, for every engine and workload.
//!
//! One dataset at a time is loaded into all the engines. Each round of a cell runs every engine in
//! turn, with the same keys, so a slow spell of the machine falls on all of them alike. A cell's
//! figure is the median of its rounds. Last, each table is audited, and any wrong result ends the
//! run with an error instead of a report.
//!
//! A workload can leave an engine slower than it found it. So a cell finishes its rounds before the
//! next begins, reads come before updates, and inserts come last. A round of inserts is a fixed
//! number, not a fixed time, so all engines insert the same keys into tables of the same size.

pub mod audit;
mod chart;
pub mod contender;
mod lineup;
pub mod results;
mod table;
#[cfg(test)]
mod tests;
pub mod worker;
pub mod workload;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};

use self::contender::Budget;
use self::lineup::Entry;
use self::results::Results;
use self::workload::{Cell, Dataset, Phase, Workload};
use crate::engines::EngineName;
use crate::markdown::grouped;

/// What to compare, and for how long.
#[derive(Args)]
pub struct Options {
    /// Engines to run, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    engines: Vec<EngineName>,
    /// Workloads to run, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    workloads: Vec<Workload>,
    /// Numbers of threads, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "1,2", value_parser = value_parser!(u16).range(1..=100))]
    threads: Vec<u16>,
    /// Records to load
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1_000..))]
    records: u64,
    /// Measurements of each cell, of which the median is reported
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// Length of one measurement, except of inserts
    #[arg(long, default_value = "0.4", value_parser = parse_seconds)]
    seconds: Duration,
    /// Inserts in one measurement [default: a twentieth of the records]
    #[arg(long, value_parser = value_parser!(u64).range(1..))]
    inserts: Option<u64>,
    /// Where the engines that need files keep them
    #[arg(long, value_name = "DIRECTORY", default_value = "/dev/shm")]
    ram_disk: PathBuf,
    /// Also draw a chart, to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Skip the final audit of each table, to keep it out of a profile
    #[arg(long)]
    no_audit: bool,
    /// Print every measurement as it is taken
    #[arg(long)]
    verbose: bool,
}

/// Reads a positive number of seconds.
pub fn parse_seconds(text: &str) -> Result<Duration> {
    let duration = Duration::try_from_secs_f64(text.parse()?)?;
    ensure!(!duration.is_zero(), "must be more than zero");
    Ok(duration)
}

/// Runs the comparison, prints the table and draws the chart.
pub fn run(mut options: Options) -> Result<()> {
    normalize(&mut options.engines, EngineName::value_variants());
    normalize(&mut options.workloads, Workload::value_variants());
    normalize(&mut options.threads, &[]);
    if let Some(directory) = options.svg.as_deref().and_then(|path| path.parent()) {
        let exists = directory.as_os_str().is_empty() || directory.is_dir();
        ensure!(exists, "--svg: there is no directory {}", directory.display());
    }
    let mut results = Results::default();
    for dataset in Dataset::ALL {
        run_dataset(&options, dataset, &mut results)?;
    }
    let caption = format!(
        "Thousands of transactions a second, on {} records. Median of {} round{}.",
        grouped(options.records),
        options.rounds,
        if options.rounds == 1 { "" } else { "s" },
    );
    write!(io::stdout(), "{caption}\n\n{}", table::render(&results))?;
    if let Some(path) = &options.svg {
        fs::write(path, chart::render(&results, &caption)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// Sorts `chosen` and drops repeats. No choice means `all`.
pub fn normalize<T: Copy + Ord>(chosen: &mut Vec<T>, all: &[T]) {
    if chosen.is_empty() {
        chosen.extend(all);
    }
    chosen.sort_unstable();
    chosen.dedup();
}

fn run_dataset(options: &Options, dataset: Dataset, results: &mut Results) -> Result<()> {
    let mut cells: Vec<Cell> = options
        .workloads
        .iter()
        .filter(|workload| workload.dataset() == dataset)
        .flat_map(|&workload| {
            options.threads.iter().map(move |&threads| Cell { workload, threads })
        })
        .collect();
    if cells.is_empty() {
        return Ok(());
    }
    cells.sort_by_key(|cell| cell.workload.phase());
    let rows = dataset.initial_rows(options.records);
    eprintln!("{dataset:?}: loading {} rows", grouped(rows));
    let mut entries = lineup::load(&options.engines, dataset, rows, &options.ram_disk)?;
    // Cells that insert share their rounds, so that they all see tables of about the same size.
    let inserts = |cell: &Cell| cell.workload.phase() == Phase::Inserts;
    for group in cells.chunk_by(|left, right| inserts(left) && inserts(right)) {
        let threads: Vec<u16> = group.iter().map(|cell| cell.threads).collect();
        eprintln!("  {}, threads: {threads:?}", group[0].workload.label());
        run_rounds(options, &mut entries, group, results)?;
    }
    if !options.no_audit {
        eprintln!("{dataset:?}: auditing");
        for Entry { name, contender, .. } in &mut entries {
            contender.audit().with_context(|| format!("{name} failed the audit of {dataset:?}"))?;
        }
    }
    Ok(())
}

fn run_rounds(
    options: &Options,
    entries: &mut [Entry],
    cells: &[Cell],
    results: &mut Results,
) -> Result<()> {
    let budget = match cells[0].workload.phase() {
        Phase::Reads | Phase::Updates => Budget::Time(options.seconds),
        Phase::Inserts => Budget::Transactions(options.inserts.unwrap_or(options.records / 20)),
    };
    for round in 0..u64::from(options.rounds) {
        for &cell in cells {
            let seed = (cell.workload as u64) << 32 | u64::from(cell.threads) << 16 | round;
            for entry in &mut *entries {
                let describe = || {
                    format!("{}, {}, threads: {}", entry.name, cell.workload.label(), cell.threads)
                };
                let rate = entry.contender.measure(cell, budget, seed).with_context(describe)?;
                if options.verbose {
                    eprintln!("    {}: {}/s", describe(), grouped(rate as u64));
                }
                results.record(cell, entry.engine, &entry.name, rate);
            }
        }
        // So that no engine always goes first.
        entries.rotate_left(1);
    }
    Ok(())
}
