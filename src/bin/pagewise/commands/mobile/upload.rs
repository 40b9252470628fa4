//! `pagewise mobile upload`.

use std::path::PathBuf;

use pagewise::mobile::{Changes, Error};

use super::target::Target;
use super::{files, print_verdicts};
use crate::failure::{Failure, Result};
use crate::input::TextOptions;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Upload {
    #[command(flatten)]
    target: Target,
    /// The checked-out file, with its edits
    file: PathBuf,
    /// Only count the edits in the file. This needs no connection
    #[arg(long)]
    dry_run: bool,
    /// Go ahead even if none of the checked-out features is left in the file
    #[arg(long)]
    delete_all: bool,
    #[command(flatten)]
    text: TextOptions,
}

impl Upload {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let path = &self.file;
        let (device, checkout) = files::open_device(path)?;
        let file = files::read(path, &self.text)?;
        let changes = device.compare(&file)?;
        let Changes { inserted, changed, deleted, .. } = changes;
        let mut summary = format!("{inserted} inserted, {changed} changed, {deleted} deleted");
        if let earlier @ 1.. = device.pending()? {
            summary += &format!(", and {earlier} recorded by an earlier attempt");
        }
        if self.dry_run {
            return out.line(&summary);
        }
        if deleted > 1 && deleted == device.export(None)?.features().len() && !self.delete_all {
            return Err(Failure::invalid(format_args!(
                "none of the {deleted} features that were checked out is in {path:?}; if they are \
                 all to be deleted, add --delete-all"
            )));
        }
        let is_too_late = match device.save(&file) {
            Err(Error::WrongState(_)) => true,
            saved => saved.map(|_| false)?,
        };
        let verdicts = device.upload(&mut self.target.connect()?.client)?;
        if !is_too_late {
            out.line(&format!("checkout {}: {summary}", checkout.id))?;
        }
        print_verdicts(out, checkout.id, &verdicts)?;
        if is_too_late {
            out.flush()?;
            return Err(Failure::failed(format_args!(
                "checkout {} was closed before the latest edits in {path:?}, which are not \
                 uploaded; check the region out to another file, and copy them there",
                checkout.id
            )));
        }
        Ok(())
    }
}
