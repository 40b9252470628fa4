//! `pagewise tables`.

use std::path::PathBuf;

use serde::Serialize;

use crate::database;
use crate::failure::Result;
use crate::output::Align::Left;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Tables {
    /// The database's directory
    dir: PathBuf,
    /// Print one JSON object for each table
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Entry<'a> {
    name: &'a str,
    key_type: &'a str,
    value_type: &'a str,
}

impl Tables {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let tables = database::open_read_only(&self.dir)?.tables().into_iter();
        let mut rows = tables.map(|table| [table.name, table.key_type, table.value_type]);
        if self.json {
            rows.try_for_each(|[ref name, ref key_type, ref value_type]| {
                out.json(&Entry { name, key_type, value_type })
            })
        } else {
            out.columns([("TABLE", Left), ("KEY", Left), ("VALUE", Left)], rows)
        }
    }
}
