//! The table that `put` and `load` write to. Nothing is created until every row is known good.

use std::fs;
use std::path::Path;

use pagewise::{Database, Error};

use crate::database;
use crate::failure::{Failure, Result};
use crate::progress::Progress;
use crate::types::{self, Schema};

/// The types of a new table. If the table exists, those given must be its own.
#[derive(clap::Args)]
#[command(next_help_heading = "Types, needed only for a new table")]
pub struct TypeOptions {
    /// Such as string, u64, bytes, '[u8;16]' or '(string,i32)'
    #[arg(long, value_name = "TYPE")]
    key_type: Option<String>,
    /// Any key type, or '()'
    #[arg(long, value_name = "TYPE")]
    value_type: Option<String>,
    /// A key type that this tool need not know, named exactly as it is stored
    #[arg(long, value_name = "NAME", conflicts_with = "key_type")]
    custom_key_type: Option<String>,
    /// A value type that this tool need not know, such as 'serde<Account>'
    #[arg(long, value_name = "NAME", conflicts_with = "value_type")]
    custom_value_type: Option<String>,
}

/// What the command line says of one of the two types.
struct Wish<'a> {
    role: types::Role,
    spelled: Option<&'a str>,
    custom: Option<&'a str>,
}

impl Wish<'_> {
    fn for_existing(&self, table: &str, stored: &str) -> Result<String> {
        let Some(given) = self.spelled.or(self.custom) else { return Ok(stored.to_owned()) };
        let meant = self.spelled.and_then(|spelled| types::stored_name(spelled, self.role).ok());
        if given == stored || meant.is_some_and(|meant| meant == stored) {
            return Ok(stored.to_owned());
        }
        Err(Failure::invalid(format_args!(
            "table {table:?} has {} type {stored:?}, not {given:?}; leave the type out, or use another table",
            self.role
        )))
    }

    fn for_new(&self, missing: &str) -> Result<String> {
        let role = self.role;
        match (self.spelled, self.custom) {
            (Some(spelled), _) => types::stored_name(spelled, role).map_err(|problem| {
                Failure::invalid(format_args!(
                    "--{role}-type {spelled:?}: {problem}; for a program's own type, use --custom-{role}-type"
                ))
            }),
            (None, Some(custom)) => Ok(custom.to_owned()),
            (None, None) => Err(Failure::invalid(format_args!(
                "{missing}; to create it, give both --key-type and --value-type"
            ))),
        }
    }
}

pub struct Destination<'a> {
    directory: &'a Path,
    table: &'a str,
    database: Option<Database>,
    key_type: String,
    value_type: String,
}

impl<'a> Destination<'a> {
    /// Locks the database if there is one, and settles the table's types.
    pub fn open(directory: &'a Path, table: &'a str, options: &TypeOptions) -> Result<Self> {
        let key = Wish {
            role: types::Role::Key,
            spelled: options.key_type.as_deref(),
            custom: options.custom_key_type.as_deref(),
        };
        let value = Wish {
            role: types::Role::Value,
            spelled: options.value_type.as_deref(),
            custom: options.custom_value_type.as_deref(),
        };
        let database = database::open_existing(directory)?;
        let stored = database.as_ref().and_then(|database| database::find_table(database, table));
        let (key_type, value_type) = if let Some(stored) = stored {
            (
                key.for_existing(table, &stored.key_type)?,
                value.for_existing(table, &stored.value_type)?,
            )
        } else {
            let missing = match database {
                Some(_) => format!("there is no table {table:?}"),
                None => format!("there is no database in {directory:?}"),
            };
            (key.for_new(&missing)?, value.for_new(&missing)?)
        };
        Ok(Self { directory, table, database, key_type, value_type })
    }

    pub fn schema(&self) -> Schema {
        Schema::new(&self.key_type, &self.value_type)
    }

    /// Writes all the encoded rows, durably, or none.
    pub fn write<'r>(mut self, rows: impl ExactSizeIterator<Item = Row<'r>>) -> Result<()> {
        let Some(database) = self.database.take() else { return self.create(rows) };
        let is_new = database::find_table(&database, self.table).is_none();
        if let Err(error) = self.commit(&database, rows) {
            // Creating a table is a commit of its own, so it has to be undone by another.
            if is_new {
                let _ = database.drop_table(self.table);
            }
            return Err(error.into());
        }
        let _progress = Progress::spinner("Closing");
        database.close().map_err(|error| {
            Failure::failed(format_args!("the rows were written, but closing failed: {error}"))
        })
    }

    /// Builds the database in memory and copies it out, so that it appears whole or not at all.
    fn create<'r>(&self, rows: impl ExactSizeIterator<Item = Row<'r>>) -> Result<()> {
        let database = Database::in_memory();
        self.commit(&database, rows)?;
        let missing: Vec<_> =
            self.directory.ancestors().take_while(|path| !path.exists()).collect();
        let _progress = Progress::spinner("Saving");
        let Err(error) = database.backup(self.directory) else { return Ok(()) };
        for path in missing {
            // This removes only an empty directory.
            let _ = fs::remove_dir(path);
        }
        Err(match error {
            Error::WrongDirectory(_) => Failure::failed(format_args!(
                "{:?} is not a pagewise database, and a new one needs a new or empty directory",
                self.directory
            )),
            other => other.into(),
        })
    }

    fn commit<'r>(
        &self,
        database: &Database,
        rows: impl ExactSizeIterator<Item = Row<'r>>,
    ) -> pagewise::Result<()> {
        let table = database.raw_table(self.table, &self.key_type, &self.value_type)?;
        let transaction = database.begin();
        let progress = Progress::items("Inserting", Some(rows.len() as u64));
        for (key, value) in rows {
            transaction.insert(&table, key, value)?;
            progress.advance(1);
        }
        drop(progress);
        let _progress = Progress::spinner("Committing");
        transaction.commit().map(drop)
    }
}

/// An encoded key and value.
type Row<'a> = (&'a [u8], &'a [u8]);
