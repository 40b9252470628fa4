//! Buffered commits beside the same engine in memory.
//!
//! The options are the defaults, so checkpoints run on the clock. One that outlasts a measurement
//! finishes off the clock, or it would take a core from the database in memory. The log carries
//! over from round to round.

use std::sync::Arc;

use anyhow::{Context, Result};
use pagewise::Durability;

use super::files::{self, Activity};
use super::{Options, seed, updates};
use crate::engines::pagewise::{ByteTable, Pagewise};
use crate::engines::scratch_directory;
use crate::key::ShortKey;
use crate::markdown::{self, grouped};
use crate::speed::contender::{Budget, Contender, Loaded};
use crate::speed::results::{median, thousands};
use crate::speed::workload::Dataset;

type Ours = Loaded<ShortKey, Pagewise<ByteTable>>;

/// Runs the case and returns its report.
pub fn run(options: &Options) -> Result<String> {
    let directory = Arc::new(scratch_directory(&options.directory)?);
    let settings = pagewise::Options::new().durability(Durability::Buffered);
    let engine = Pagewise::open(&settings, directory.clone())?;
    let database = engine.database().clone();
    let mut buffered = Ours::fill(engine, Dataset::Records, options.records)?;
    let mut in_memory = Ours::new(Dataset::Records, options.records, &options.directory)?;
    let budget = Budget::Time(options.seconds * 4);

    let header = ["Threads", "In memory", "Buffered", "Checkpoints", "Buffered / in memory"];
    let mut rows = vec![header.map(String::from).to_vec()];
    for threads in [1, 2] {
        eprintln!("  threads: {threads}");
        let (mut memory_rates, mut buffered_rates) = (Vec::new(), Vec::new());
        let mut activity = Activity::default();
        for round in 0..options.rounds {
            let (cell, seed) = (updates(threads), seed(threads, round));
            memory_rates.push(in_memory.measure(cell, budget, seed)?);
            let (rate, seen) =
                files::watch(directory.path(), || buffered.measure(cell, budget, seed))?;
            buffered_rates.push(rate);
            activity.merge(seen);
            database.sync()?;
            files::wait_for_checkpoint(directory.path())?;
        }
        let (memory_rate, buffered_rate) = (median(&memory_rates), median(&buffered_rates));
        rows.push(vec![
            threads.to_string(),
            thousands(memory_rate),
            thousands(buffered_rate),
            activity.checkpoints.to_string(),
            format!("**{:.2}x**", buffered_rate / memory_rate),
        ]);
    }
    in_memory.audit().context("the database in memory failed the audit")?;
    buffered.audit().context("the buffered database failed the audit")?;
    database.close()?;
    Ok(format!(
        "Thousands of commits a second, on {} records. Checkpoints are those of all rounds.\n\n{}",
        grouped(options.records),
        markdown::table(&rows)
    ))
}
