//! `pagewise mobile status`.

use std::path::PathBuf;

use pagewise::mobile::{CheckoutState, Overview, draw_svg};

use super::target::Target;
use super::{files, print_verdicts, show_time};
use crate::database;
use crate::failure::Result;
use crate::output::{Align, Output};

#[derive(clap::Args)]
pub struct Status {
    #[command(flatten)]
    target: Target,
    /// A checked-out file, to see what became of each of its edits
    file: Option<PathBuf>,
    /// Draw the map instead, into this file or on standard output
    #[arg(long, value_name = "PICTURE", conflicts_with = "file")]
    svg: Option<Option<PathBuf>>,
}

impl Status {
    pub fn run(self, out: &mut Output) -> Result<()> {
        if let Some(file) = &self.file {
            let (device, checkout) = files::open_device(file)?;
            let verdicts = device.verdicts(&mut self.target.connect()?.client, checkout.id)?;
            if verdicts.is_empty() {
                let (id, until) = (checkout.id, show_time(checkout.expires));
                return out.line(&match checkout.state {
                    CheckoutState::Away => {
                        format!("checkout {id}: no edits uploaded; lease until {until}")
                    }
                    state => format!("checkout {id}: {state}, with no edits"),
                });
            }
            return print_verdicts(out, checkout.id, &verdicts);
        }
        let Some(picture) = &self.svg else { return list(out, &overview(&self.target)?) };
        let svg = match self.target.directory() {
            Some(directory) => draw_svg(&database::open_read_only(directory)?)?,
            None => self.target.connect()?.client.draw_svg()?,
        };
        match picture {
            Some(path) if path != "-" => {
                // In place, since it may be a link or a device.
                std::fs::write(path, svg + "\n").map_err(|error| files::unwritable(path, &error))
            }
            _ => svg.lines().try_for_each(|line| out.line(line)),
        }
    }
}

/// Looking changes nothing in a directory.
pub fn overview(target: &Target) -> Result<Overview> {
    Ok(match target.directory() {
        Some(directory) => Overview::of(&database::open_read_only(directory)?)?,
        None => target.connect()?.client.overview()?,
    })
}

fn list(out: &mut Output, Overview { checkouts, edits, .. }: &Overview) -> Result<()> {
    if checkouts.is_empty() {
        out.line("nothing is checked out")?;
    } else {
        let headings = ["CHECKOUT", "DEVICE", "LAYER", "REGION", "STATE", "LEASE UNTIL"];
        let rows = checkouts.iter().map(|checkout| {
            [
                checkout.id.to_string(),
                checkout.device.clone(),
                checkout.layer.clone(),
                checkout.region.to_string(),
                checkout.state.to_string(),
                show_time(checkout.expires),
            ]
        });
        out.columns(headings.map(|heading| (heading, Align::Left)), rows)?;
    }
    if edits.is_empty() {
        return out.line("no edit is postponed or held");
    }
    out.line("")?;
    let rows = edits.iter().map(|edit| {
        let ids: Vec<_> = edit.features.iter().map(|feature| feature.id.to_string()).collect();
        [edit.id.to_string(), edit.device.clone(), ids.join(", "), edit.verdict.to_string()]
    });
    out.columns(
        ["EDIT", "DEVICE", "FEATURES", "VERDICT"].map(|heading| (heading, Align::Left)),
        rows,
    )
}
