//! `pagewise put`.

use std::iter;
use std::path::PathBuf;

use crate::destination::{Destination, TypeOptions};
use crate::failure::{Failure, Result};
use crate::types::Schema;

#[derive(clap::Args)]
pub struct Put {
    /// The database's directory, created if there is none
    dir: PathBuf,
    /// The table's name
    table: String,
    /// Plain text for a string, otherwise JSON
    #[arg(allow_hyphen_values = true, value_parser = super::datum)]
    key: String,
    /// Plain text for a string, otherwise JSON
    #[arg(allow_hyphen_values = true, value_parser = super::datum)]
    value: String,
    /// Read KEY and VALUE as JSON even if they are strings, just as `dump` prints them
    #[arg(long)]
    json_args: bool,
    #[command(flatten)]
    types: TypeOptions,
}

impl Put {
    pub fn run(self) -> Result<()> {
        let destination = Destination::open(&self.dir, &self.table, &self.types)?;
        let Schema { key, value } = destination.schema();
        let key = key.encode_argument(&self.key, self.json_args).map_err(Failure::invalid)?;
        let value = value.encode_argument(&self.value, self.json_args).map_err(Failure::invalid)?;
        destination.write(iter::once((&key[..], &value[..])))
    }
}
