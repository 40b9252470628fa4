//! `pagewise salvage`.

use std::path::PathBuf;

use crate::failure::{Failure, Result, Status};
use crate::output::Output;
use crate::progress::Progress;

#[derive(clap::Args)]
pub struct Salvage {
    /// The damaged database's directory, which is not changed
    dir: PathBuf,
    /// A new or empty directory for the copy
    target: PathBuf,
}

impl Salvage {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let (progress, options) = Progress::of_database("Salvaging");
        // Status 1 promises that there is a copy, so no failure may have it.
        let losses = options.salvage(&self.dir, &self.target).map_err(Failure::failed)?.losses;
        drop(progress);
        if losses.is_empty() {
            return out.line(&format!("copied everything to {:?}; nothing was lost", self.target));
        }
        let listed = losses.iter().try_for_each(|loss| out.line(&loss.to_string()));
        match listed.and_then(|()| out.flush()) {
            // A closed pipe must not turn a loss into a success.
            Ok(()) | Err(Failure::ClosedPipe) => Err(Failure::new(
                Status::Damaged,
                format_args!(
                    "the parts listed could not be read; the rest is now in {:?}, so check it before use",
                    self.target
                ),
            )),
            Err(failure) => Err(failure),
        }
    }
}
