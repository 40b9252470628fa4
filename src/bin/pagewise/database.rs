//! Opens databases and tables without ever creating one.

use std::path::Path;

use pagewise::{Database, Table, TableInfo};

use crate::failure::{Failure, Result};
use crate::progress::Progress;
use crate::types::Schema;

pub type RawTable = Table<Vec<u8>, Vec<u8>>;

/// Reads the database into memory and leaves its directory as it is.
pub fn open_read_only(directory: &Path) -> pagewise::Result<Database> {
    let (_progress, options) = Progress::of_database("Opening");
    options.read_only(true).open(directory)
}

/// Opens the database for writing, if there is one.
pub fn open_existing(directory: &Path) -> pagewise::Result<Option<Database>> {
    // Asking by a read-only open would read a large database twice.
    if !directory.join("pagewise.manifest").exists() {
        match open_read_only(directory) {
            Err(pagewise::Error::WrongDirectory(_)) => return Ok(None),
            other => drop(other?),
        }
    }
    let (_progress, options) = Progress::of_database("Opening");
    options.open(directory).map(Some)
}

pub fn find_table(database: &Database, name: &str) -> Option<TableInfo> {
    database.tables().into_iter().find(|table| table.name == name)
}

pub fn open_table(database: &Database, name: &str) -> Result<(RawTable, Schema)> {
    let Some(TableInfo { key_type, value_type, .. }) = find_table(database, name) else {
        return Err(Failure::failed(format_args!(
            "there is no table {name:?}; `pagewise tables` lists those there are"
        )));
    };
    Ok((database.raw_table(name, &key_type, &value_type)?, Schema::new(&key_type, &value_type)))
}
