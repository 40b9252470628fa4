//! `pagewise get`.

use std::path::PathBuf;

use crate::database;
use crate::escape::excerpt;
use crate::failure::{Failure, Result, Status};
use crate::output::Output;

#[derive(clap::Args)]
pub struct Get {
    /// The database's directory
    dir: PathBuf,
    /// The table's name
    table: String,
    /// Plain text for a string, otherwise JSON
    #[arg(allow_hyphen_values = true, value_parser = super::datum)]
    key: String,
    /// Read KEY as JSON even if it is a string, just as `dump` prints it
    #[arg(long)]
    json_args: bool,
}

impl Get {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let database = database::open_read_only(&self.dir)?;
        let (table, schema) = database::open_table(&database, &self.table)?;
        let key =
            schema.key.encode_argument(&self.key, self.json_args).map_err(Failure::invalid)?;
        let snapshot = database.snapshot();
        let mut json = String::new();
        let Some(value) = snapshot.get(&table, &key)? else {
            schema.key.show(&key, &mut json);
            let message = format!("table {:?} has no key {}", self.table, excerpt(&json));
            return Err(Failure::new(Status::Absent, message));
        };
        schema.value.show(value, &mut json);
        out.line(&json)
    }
}
