//! `pagewise stats`.

use std::path::{Path, PathBuf};
use std::{fs, io};

use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use crate::database;
use crate::failure::{Failure, Result};
use crate::output::Align::{Left, Right};
use crate::output::Output;

#[derive(clap::Args)]
pub struct Stats {
    /// The database's directory
    dir: PathBuf,
    /// Print one JSON object, with exact sizes
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    tables: Vec<TableReport>,
    checkpoint_file_bytes: u64,
    log_file_bytes: u64,
}

#[derive(Serialize)]
struct TableReport {
    name: String,
    rows: u64,
    memory_bytes: u64,
}

impl Stats {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let database = database::open_read_only(&self.dir)?;
        let tables = database.statistics().tables.into_iter();
        let tables = tables
            .map(|table| TableReport {
                name: table.name,
                rows: table.rows,
                memory_bytes: table.bytes,
            })
            .collect();
        let size = |extension| {
            size_of_files(&self.dir, extension).map_err(|error| {
                Failure::failed(format_args!("cannot read {:?}: {error}", self.dir))
            })
        };
        let report = Report {
            tables,
            checkpoint_file_bytes: size("checkpoint")?,
            log_file_bytes: size("log")?,
        };
        if self.json { out.json(&report) } else { report.print(out) }
    }
}

impl Report {
    fn print(self, out: &mut Output) -> Result<()> {
        let rows = self.tables.into_iter().map(|table| {
            [
                table.name,
                HumanCount(table.rows).to_string(),
                HumanBytes(table.memory_bytes).to_string(),
            ]
        });
        out.columns([("TABLE", Left), ("ROWS", Right), ("MEMORY", Right)], rows)?;
        out.line("")?;
        out.line(&format!("checkpoint files: {}", HumanBytes(self.checkpoint_file_bytes)))?;
        out.line(&format!("log files: {}", HumanBytes(self.log_file_bytes)))
    }
}

/// A database that is opened read-only has no log to ask.
fn size_of_files(directory: &Path, extension: &str) -> io::Result<u64> {
    let mut total = 0;
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let name = entry.file_name();
        let parts = name.to_str().and_then(|name| name.strip_prefix("pagewise-")?.split_once('.'));
        if parts.is_some_and(|(_, found)| found == extension) {
            total += fs::metadata(entry.path())?.len();
        }
    }
    Ok(total)
}
