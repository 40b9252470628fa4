//! The `pagewise` tool: looks into and changes any database, without its Rust types.
//!
//! `commands` has a file for each subcommand, and `types` turns stored bytes into JSON and back.
//! The other modules are what any subcommand needs: input, output, progress and failure.
#![cfg_attr(not(test), deny(clippy::unwrap_used))]

mod commands;
mod database;
mod destination;
mod escape;
mod failure;
mod input;
#[cfg(feature = "net")]
mod net_args;
mod output;
mod progress;
mod types;

use std::process::ExitCode;

use clap::Parser;

use crate::failure::{Failure, Result};
use crate::output::Output;

/// Look into, change, check and copy a pagewise database
#[derive(Parser)]
#[command(name = "pagewise", version, after_help = failure::STATUS_HELP)]
struct Arguments {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    run().map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn run() -> Result<()> {
    let mut out = Output::new();
    match Arguments::try_parse() {
        Ok(arguments) => arguments.command.run(&mut out)?,
        Err(error) if error.use_stderr() => return Err(Failure::Usage(error)),
        Err(help) => help.to_string().lines().try_for_each(|line| out.line(line))?,
    }
    out.flush()
}
