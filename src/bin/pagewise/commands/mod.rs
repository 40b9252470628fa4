//! The subcommands. Their doc comments are the help text.

mod backup;
#[cfg(feature = "broadcast")]
mod broadcast;
mod check;
mod dump;
mod get;
#[cfg(feature = "net")]
mod keygen;
mod load;
#[cfg(feature = "mobile")]
mod mobile;
mod put;
mod salvage;
mod stats;
mod tables;

use crate::failure::Result;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the tables and their types
    Tables(tables::Tables),
    /// Show the size of each table, and of the files
    Stats(stats::Stats),
    /// Print the value of one key, as JSON
    Get(get::Get),
    /// Set the value of one key
    Put(put::Put),
    /// Print a table in key order, as JSON Lines
    Dump(dump::Dump),
    /// Add the rows of a JSON Lines file to a table, all or none
    Load(load::Load),
    /// Verify every file and table; the exit status is 1 if there is damage
    Check(check::Check),
    /// Copy a database into a new directory
    Backup(backup::Backup),
    /// Copy what can be read of a damaged database, and list what is lost
    Salvage(salvage::Salvage),
    /// Broadcast tables, read from a broadcast, or simulate one
    #[cfg(feature = "broadcast")]
    #[command(subcommand)]
    Broadcast(broadcast::Broadcast),
    /// Keep map layers, and check regions out to edit them offline
    #[cfg(feature = "mobile")]
    #[command(subcommand)]
    Mobile(mobile::Mobile),
    /// Write a new shared key for servers and their clients
    #[cfg(feature = "net")]
    Keygen(keygen::Keygen),
}

impl Command {
    pub fn run(self, out: &mut Output) -> Result<()> {
        match self {
            Self::Tables(command) => command.run(out),
            Self::Stats(command) => command.run(out),
            Self::Get(command) => command.run(out),
            Self::Put(command) => command.run(),
            Self::Dump(command) => command.run(out),
            Self::Load(command) => command.run(out),
            Self::Check(command) => command.run(out),
            Self::Backup(command) => command.run(out),
            Self::Salvage(command) => command.run(out),
            #[cfg(feature = "broadcast")]
            Self::Broadcast(command) => command.run(out),
            #[cfg(feature = "mobile")]
            Self::Mobile(command) => command.run(out),
            #[cfg(feature = "net")]
            Self::Keygen(command) => command.run(out),
        }
    }
}

/// Parses a key or value. It may start with a hyphen, as `-1e-9` and `-Infinity` do, but a mistyped
/// flag must not be taken for data.
fn datum(text: &str) -> Result<String, &'static str> {
    let mut after_separator = std::env::args_os().skip_while(|argument| argument != "--");
    if text.starts_with("--") && !after_separator.any(|argument| argument == text) {
        return Err("there is no such flag; if it is data, put -- before it");
    }
    Ok(text.to_owned())
}
