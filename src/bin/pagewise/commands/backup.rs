//! `pagewise backup`.

use std::path::PathBuf;

use crate::database;
use crate::failure::Result;
use crate::output::{Output, count};
use crate::progress::Progress;

#[derive(clap::Args)]
pub struct Backup {
    /// The database's directory
    dir: PathBuf,
    /// A new or empty directory for the copy
    target: PathBuf,
}

impl Backup {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let database = database::open_read_only(&self.dir)?;
        let progress = Progress::spinner("Copying");
        database.backup(&self.target)?;
        drop(progress);
        out.line(&format!(
            "copied {} to {:?}",
            count(database.tables().len(), "table"),
            self.target
        ))
    }
}
