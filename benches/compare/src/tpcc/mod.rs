//! The `tpcc` command: a TPC-C-like workload in memory.
//!
//! It has the five transactions, their mix, the population and the input rules of TPC-C. It is not
//! audited, and departs from the specification in having no terminals' keying or think times, no
//! durability, and deliveries that run at once instead of from a queue. Its figure counts all five
//! kinds of transaction, so it is not tpmC.
//!
//! The [key-value engines](key_value) run one implementation of the transactions, and SQLite runs
//! [SQL](sql). A round is a fixed number of requests, the same for every engine in turn, so all the
//! databases grow alike. On one thread every engine must give the same replies. After each case,
//! each database must pass the [consistency conditions](consistency).

mod consistency;
mod driver;
mod key_value;
mod keys;
mod population;
mod random;
mod report;
mod request;
mod rows;
mod rules;
mod sql;
mod system;
#[cfg(test)]
mod tests;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};

use self::driver::Driver;
use self::key_value::{KeyValue, lmdb, pagewise, surrealmx};
use self::report::Score;
use self::request::{Request, Terminal};
use self::system::System;
use crate::engines::EngineName;
use crate::markdown::grouped;
use crate::speed::normalize;

/// What to compare, and for how long.
#[derive(Args)]
pub struct Options {
    /// Engines to run, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    engines: Vec<Contestant>,
    /// Cases to run, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    cases: Vec<Case>,
    /// Transactions in one measurement, over all threads
    #[arg(long, default_value_t = 20_000, value_parser = value_parser!(u32).range(2..=100_000_000))]
    transactions: u32,
    /// Measurements of each case, of which the median is reported
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// Where LMDB keeps its file
    #[arg(long, value_name = "DIRECTORY", default_value = "/dev/shm")]
    ram_disk: PathBuf,
}

/// The engines that run this workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Contestant {
    Pagewise,
    Surrealmx,
    Lmdb,
    Sqlite,
}

impl Contestant {
    fn label(self) -> &'static str {
        match self {
            Self::Pagewise => EngineName::Pagewise,
            Self::Surrealmx => EngineName::Surrealmx,
            Self::Lmdb => EngineName::Lmdb,
            Self::Sqlite => EngineName::Sqlite,
        }
        .label()
    }

    fn create(self, ram_disk: &Path) -> Result<Box<dyn System>> {
        Ok(match self {
            Self::Pagewise => Box::new(KeyValue(pagewise::Pagewise::new()?)),
            Self::Surrealmx => Box::new(KeyValue(surrealmx::Surrealmx::new())),
            Self::Lmdb => Box::new(KeyValue(lmdb::Lmdb::new(ram_disk)?)),
            Self::Sqlite => Box::new(sql::Sqlite::new()?),
        })
    }
}

/// Threads and warehouses. Cases with as many warehouses run on the same databases, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Case {
    /// One thread and one warehouse.
    Single,
    /// Two threads that share one warehouse.
    Shared,
    /// Two threads with a warehouse each.
    Separate,
}

impl Case {
    fn label(self) -> &'static str {
        match self {
            Self::Single => "1 thread, 1 warehouse",
            Self::Shared => "2 threads, 1 warehouse",
            Self::Separate => "2 threads, 2 warehouses",
        }
    }

    fn threads(self) -> u8 {
        if self == Self::Single { 1 } else { 2 }
    }

    fn warehouses(self) -> u16 {
        if self == Self::Separate { 2 } else { 1 }
    }

    /// The requests of each thread in one round.
    fn draw(self, round: u16, transactions: u32) -> Vec<Vec<Request>> {
        let (threads, warehouses) = (self.threads(), self.warehouses());
        let draw = |thread: u8| {
            let warehouse = u16::from(thread) % warehouses + 1;
            let series = (self as u32 + 1) << 24 | u32::from(thread) << 16 | u32::from(round);
            let terminal = Terminal { warehouse, warehouses, district: thread + 1 };
            terminal.draw(series, transactions / u32::from(threads))
        };
        (0..threads).map(draw).collect()
    }
}

/// Runs the comparison and prints the table.
pub fn run(mut options: Options) -> Result<()> {
    normalize(&mut options.engines, Contestant::value_variants());
    normalize(&mut options.cases, Case::value_variants());
    let mut results = Vec::new();
    for cases in options.cases.chunk_by(|left, right| left.warehouses() == right.warehouses()) {
        let mut drivers = load(&options, cases[0].warehouses())?;
        for &case in cases {
            eprintln!("  {}", case.label());
            results.push((case, run_case(&options, case, &mut drivers)?));
        }
    }
    write!(
        io::stdout(),
        "TPC-C-like (unaudited), in memory. Median rate of {} x {} transactions of all five kinds. \
         Aborts are the attempts lost to a conflict, and latency includes retries. Consistency \
         conditions 1 to 4 held.\n\n{}",
        options.rounds,
        grouped(options.transactions.into()),
        report::render(&results)
    )?;
    Ok(())
}

fn load(options: &Options, warehouses: u16) -> Result<Vec<Driver>> {
    eprintln!("Warehouses: {warehouses}");
    let load = |engine: &Contestant| {
        let began = Instant::now();
        let driver = Driver::load(engine.create(&options.ram_disk)?, warehouses)
            .with_context(|| format!("{} failed to load", engine.label()))?;
        eprintln!("  {}: loaded in {:.1} s", engine.label(), began.elapsed().as_secs_f64());
        Ok(driver)
    };
    options.engines.iter().map(load).collect()
}

fn run_case(options: &Options, case: Case, drivers: &mut [Driver]) -> Result<Vec<Score>> {
    let engines = &options.engines;
    let mut scores = engines.iter().copied().map(Score::new).collect::<Result<Vec<_>>>()?;
    for round in 0..options.rounds {
        let series = case.draw(round, options.transactions);
        let mut first = None;
        // So that no engine always goes first.
        for turn in (0..engines.len()).map(|turn| (turn + usize::from(round)) % engines.len()) {
            let name = engines[turn].label();
            let measured = drivers[turn].run(&series).context(name)?;
            let (other, digest) = *first.get_or_insert((name, measured.digest));
            ensure!(
                case != Case::Single || measured.digest == digest,
                "{name} and {other} gave different replies to the same requests"
            );
            scores[turn].record(&measured)?;
        }
    }
    for (engine, driver) in engines.iter().zip(drivers) {
        driver.audit().with_context(|| format!("{} failed the audit", engine.label()))?;
    }
    Ok(scores)
}
