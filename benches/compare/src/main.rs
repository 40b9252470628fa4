//! Runs pagewise beside other embedded storage engines.
//!
//! [`engines`] puts every engine behind one trait, and [`key`] and [`value`] define the records
//! that they all store. Each kind of measurement is a subcommand with a module of its own.
//! Results go to standard output and progress to standard error.

mod durable;
mod engines;
mod key;
mod latency;
mod markdown;
mod memory;
mod soak;
mod speed;
mod tpcc;
mod value;
mod zipf;

use anyhow::Result;
use clap::{Parser, Subcommand};

/// Runs pagewise beside other embedded storage engines. With no command, runs `speed`.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    speed: speed::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Compare transactions a second, in memory.
    Speed(speed::Options),
    /// Compare commits, reopening and latency with files on a real disk.
    Durable(durable::Options),
    /// Compare a TPC-C-like workload, in memory.
    Tpcc(tpcc::Options),
    /// Measure the resident memory and load time of pagewise.
    Memory(memory::Options),
    /// Watch the memory, disk use and latency of pagewise under a long load.
    Soak(soak::Options),
    /// Take one of the figures of `memory` in this process.
    #[command(hide = true)]
    MemoryProbe(memory::Probe),
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build; measure with `cargo run --release`");
    }
    match arguments.command.unwrap_or(Command::Speed(arguments.speed)) {
        Command::Speed(options) => speed::run(options),
        Command::Durable(options) => durable::run(options),
        Command::Tpcc(options) => tpcc::run(options),
        Command::Memory(options) => memory::run(&options),
        Command::Soak(options) => soak::run(&options),
        Command::MemoryProbe(probe) => probe.run(),
    }
}
