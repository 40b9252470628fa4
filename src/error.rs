//! The one error type, and the wording of every message.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use crate::CodecError;
use crate::store::Refusal;
use crate::txn::{KeyBuffer, MAX_KEY_BYTES, MAX_VALUE_BYTES, TableState};

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. Unless it is [`OutcomeUnknown`](Self::OutcomeUnknown), nothing was changed.
///
/// ```
/// # use pagewise::{Database, Error};
/// let db = Database::in_memory();
/// db.table::<String, i64>("accounts")?;
/// let error = db.table::<u64, i64>("accounts").unwrap_err();
/// assert!(matches!(&error, Error::WrongType(details) if details.table() == Some("accounts")));
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Another transaction wrote something that this one had read. Run it again, or let
    /// [`Database::write`](crate::Database::write) do so.
    #[error("{0}")]
    Conflict(Conflict),
    /// The commit had to wait for a transaction that must not lose, and that one did not finish
    /// within the [claim timeout](crate::Options::claim_timeout) or is the caller itself.
    #[error("{0}")]
    Busy(Details),
    /// The table has been dropped.
    #[error("{0}")]
    TableDropped(Details),
    /// The table was created with other key or value types.
    #[error("{0}")]
    WrongType(Details),
    /// The table handle came from another database.
    #[error("{0}")]
    WrongDatabase(Details),
    /// A key, a value or a table name is over its limit.
    #[error("{0}")]
    TooLarge(Details),
    /// A value could not be encoded, or stored bytes could not be decoded.
    #[error("{0}")]
    Codec(Details),
    /// There is not enough memory.
    #[error("{0}")]
    OutOfMemory(Details),
    /// A file is damaged or missing, or an integrity check failed.
    #[error("{0}")]
    Damaged(Details),
    /// A file could not be read or written. After a failed write or sync of the log, every commit
    /// gives this until the database is reopened; reading goes on.
    #[error("{0}")]
    Io(Details),
    /// The log failed during this commit, which may or may not be there after reopening.
    #[error("{0}")]
    OutcomeUnknown(Details),
    /// The database is already open, in this process or another.
    #[error("{0}")]
    Locked(Details),
    /// The path is not a database and must not become one, or a copy's target is not empty.
    #[error("{0}")]
    WrongDirectory(Details),
    /// The database was written by a newer release.
    #[error("{0}")]
    NewerFormat(Details),
    /// The database was opened [read-only](crate::Options::read_only).
    #[error("{0}")]
    ReadOnly(Details),
    /// The database has been [closed](crate::Database::close).
    #[error("{0}")]
    Closed(Details),
}

/// The message of an [`Error`], and what it is about.
#[derive(Clone)]
pub struct Details(Arc<Facts>);

#[derive(Clone, Default)]
struct Facts {
    message: String,
    table: Option<String>,
    path: Option<PathBuf>,
    offset: Option<u64>,
    io_kind: Option<io::ErrorKind>,
}

impl Details {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(Arc::new(Facts { message: message.into(), ..Facts::default() }))
    }

    fn about(table: &str, message: String) -> Self {
        Self(Arc::new(Facts { message, table: Some(table.to_owned()), ..Facts::default() }))
    }

    fn edit(mut self, edit: impl FnOnce(&mut Facts)) -> Self {
        edit(Arc::make_mut(&mut self.0));
        self
    }

    pub(crate) fn with_file(self, path: &Path, offset: Option<u64>) -> Self {
        self.edit(|facts| (facts.path, facts.offset) = (Some(path.to_owned()), offset))
    }

    pub(crate) fn with_io_kind(self, kind: io::ErrorKind) -> Self {
        self.edit(|facts| facts.io_kind = Some(kind))
    }

    /// Takes over the file and kind of an earlier I/O error.
    pub(crate) fn caused_by(self, cause: &Error) -> Self {
        let Error::Io(cause) = cause else { return self };
        self.edit(|facts| (facts.path, facts.io_kind) = (cause.0.path.clone(), cause.0.io_kind))
    }

    /// The name of the table concerned, if there is one.
    pub fn table(&self) -> Option<&str> {
        self.0.table.as_deref()
    }

    /// The file or directory concerned, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// Where in the file the damaged record or header starts.
    pub fn offset(&self) -> Option<u64> {
        self.0.offset
    }

    /// What the operating system reported, if the error came from it.
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        self.0.io_kind
    }
}

impl fmt::Display for Details {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.message)
    }
}

impl fmt::Debug for Details {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0.message, formatter)
    }
}

/// The item on which a commit failed validation.
#[derive(Clone)]
pub struct Conflict(Box<(Arc<TableState>, KeyBuffer)>);

impl Conflict {
    /// The name of the table.
    pub fn table(&self) -> &str {
        &self.0.0.name
    }

    /// The encoded key that was written. [`Key::decode`](crate::Key::decode) gives its view.
    pub fn key(&self) -> &[u8] {
        &self.0.1
    }
}

// Most conflicts are retried unseen, so the message is made only on demand.
impl fmt::Display for Conflict {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "conflict on key {} of table {:?}: another transaction wrote it after this one began; run this one again",
            self.0.0.describe(self.key()),
            self.table(),
        )
    }
}

impl fmt::Debug for Conflict {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.0.0.describe(self.key());
        formatter
            .debug_struct("Conflict")
            .field("table", &self.table())
            .field("key", &format_args!("{key}"))
            .finish()
    }
}

impl Error {
    #[cold]
    pub(crate) fn conflict(table: &Arc<TableState>, key: &[u8]) -> Self {
        Self::Conflict(Conflict(Box::new((Arc::clone(table), key.into()))))
    }

    #[cold]
    pub(crate) fn refused(refusal: Refusal, table: &str) -> Self {
        match refusal {
            Refusal::Dropped => Self::TableDropped(Details::about(
                table,
                format!("table {table:?} has been dropped; open it again to get a new, empty one"),
            )),
            Refusal::OutOfMemory => Self::OutOfMemory(Details::about(
                table,
                format!(
                    "the system has no memory left for table {table:?}; free some and try again"
                ),
            )),
        }
    }

    /// `waited` is `None` if the claimant is the calling thread.
    #[cold]
    pub(crate) fn busy(
        item: Option<(&TableState, Option<&[u8]>)>,
        waited: Option<Duration>,
    ) -> Self {
        let what = match item {
            Some((table, Some(key))) => {
                format!("key {} of table {:?} is claimed by", table.describe(key), table.name)
            }
            Some((table, None)) => format!("table {:?} is being read by", table.name),
            None => "this transaction's last attempt has to wait for".to_owned(),
        };
        let message = match waited {
            Some(waited) => format!(
                "{what} a transaction on its last attempt, which has not finished after {waited:?}; try again later, or raise the claim timeout"
            ),
            None => format!(
                "{what} the `write` closure that this thread is running; use that closure's transaction, or do this after it returns"
            ),
        };
        Self::Busy(Details(Arc::new(Facts {
            message,
            table: item.map(|(table, _)| table.name.clone()),
            ..Facts::default()
        })))
    }

    #[cold]
    pub(crate) fn wrong_type(table: &TableState, key_type: &str, value_type: &str) -> Self {
        let TableState { name, key_type: stored_key, value_type: stored_value, .. } = table;
        Self::WrongType(Details::about(
            name,
            format!(
                "table {name:?} has key type {stored_key:?} and value type {stored_value:?}, not {key_type:?} and {value_type:?}; open it with the types it was created with"
            ),
        ))
    }

    #[cold]
    pub(crate) fn wrong_database(table: &str) -> Self {
        Self::WrongDatabase(Details::about(
            table,
            format!(
                "the handle of table {table:?} belongs to another database; open the table in this one"
            ),
        ))
    }

    #[cold]
    pub(crate) fn key_too_large(table: &str, bytes: usize) -> Self {
        Self::TooLarge(Details::about(
            table,
            format!(
                "a key of {bytes} bytes for table {table:?} is over the limit of {MAX_KEY_BYTES} bytes (4 KiB); use a shorter key or a hash of it"
            ),
        ))
    }

    #[cold]
    pub(crate) fn value_too_large(table: &TableState, key: &[u8], bytes: usize) -> Self {
        let (name, key) = (&table.name, table.describe(key));
        Self::TooLarge(Details::about(
            name,
            format!(
                "a value of {bytes} bytes for key {key} of table {name:?} is over the limit of {MAX_VALUE_BYTES} bytes (1 GiB); split it over several rows"
            ),
        ))
    }

    #[cold]
    pub(crate) fn name_too_long(bytes: usize) -> Self {
        Self::TooLarge(Details::new(format!(
            "a table or type name of {bytes} bytes is over the limit of {MAX_KEY_BYTES} bytes (4 KiB); use a shorter one"
        )))
    }

    /// `action` completes "cannot ... key 7", such as "decode the value of".
    #[cold]
    pub(crate) fn codec(action: &str, table: &TableState, key: &[u8], cause: &CodecError) -> Self {
        let (name, key) = (&table.name, table.describe(key));
        Self::Codec(Details::about(
            name,
            format!("cannot {action} key {key} of table {name:?}: {cause}"),
        ))
    }

    #[cold]
    pub(crate) fn broken_invariant(table: Option<&str>, problem: &str) -> Self {
        let place =
            table.map_or_else(|| "the database".to_owned(), |name| format!("table {name:?}"));
        let message = format!(
            "{place} failed its integrity check: {problem}; this is a bug or faulty memory"
        );
        Self::Damaged(Details(Arc::new(Facts {
            message,
            table: table.map(str::to_owned),
            ..Facts::default()
        })))
    }
}
