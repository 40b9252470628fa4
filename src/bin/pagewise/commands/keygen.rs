//! `pagewise keygen`.

use std::path::PathBuf;

use pagewise::net::SharedKey;

use crate::failure::Result;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Keygen {
    /// The file to create; one that exists is never overwritten
    file: PathBuf,
}

impl Keygen {
    pub fn run(self, out: &mut Output) -> Result<()> {
        SharedKey::generate()?.write_file(&self.file)?;
        out.line(&format!("wrote a new key to {:?}", self.file))
    }
}
