//! `pagewise check`.

use std::path::PathBuf;

use crate::database;
use crate::failure::Result;
use crate::output::{Output, count};
use crate::progress::Progress;

#[derive(clap::Args)]
pub struct Check {
    /// The database's directory
    dir: PathBuf,
}

impl Check {
    pub fn run(self, out: &mut Output) -> Result<()> {
        // Opening verifies every checksum.
        let database = database::open_read_only(&self.dir)?;
        let progress = Progress::spinner("Checking");
        database.check()?;
        drop(progress);
        out.line(&format!("ok: {}", count(database.tables().len(), "table")))
    }
}
