//! `pagewise dump`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use crate::database;
use crate::failure::Result;
use crate::output::Output;
use crate::progress::Progress;

#[derive(clap::Args)]
pub struct Dump {
    /// The database's directory
    dir: PathBuf,
    /// The table's name
    table: String,
}

impl Dump {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let database = database::open_read_only(&self.dir)?;
        let (table, schema) = database::open_table(&database, &self.table)?;
        let progress = if io::stdout().is_terminal() {
            Progress::hidden()
        } else {
            Progress::items("Rows written:", None)
        };
        let snapshot = database.snapshot();
        let mut line = String::new();
        for row in snapshot.range(&table, ..) {
            let (key, value) = row?;
            line.clear();
            line.push_str(r#"{"key":"#);
            schema.key.show(key, &mut line);
            line.push_str(r#","value":"#);
            schema.value.show(value, &mut line);
            line.push('}');
            out.line(&line)?;
            progress.advance(1);
        }
        Ok(())
    }
}
