//! A SQLite database as a site.
//!
//! A part that writes begins with `BEGIN IMMEDIATE`, so it waits for the write lock at the start
//! and never meets `SQLITE_BUSY_SNAPSHOT`. An ordered part does so even to read: in WAL mode a
//! reader holds no writer up, so the write lock serves as the ticket.

use std::error::Error as StdError;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode};

use super::pool::{Lease, Pool};
use super::{FORMAT, check_format, new_identity};
use crate::federation::error::cannot_connect;
use crate::federation::{Capabilities, Part, Result, Site, SiteError, SiteErrorKind, Terms};

const READERS: usize = 64;
const SET_UP_LIMIT: Duration = Duration::from_secs(5);
const CANNOT_PREPARE: &str = "SQLite has no prepared transactions";

/// A SQLite database as a site. Its handle is a [`Connection`] that is inside a transaction.
///
/// It cannot prepare, so it commits last, and a transaction can write at only one such site. It
/// adds the tables `pagewise_federation_site` and `pagewise_federation_markers`, and leaves the
/// journal mode as it is.
///
/// ```
/// use pagewise::Database;
/// use pagewise::federation::{ManagerOptions, SiteHandle, SqliteSite};
/// # let directory = tempfile::tempdir()?;
/// # let (path, journal) = (directory.path().join("shop.db"), directory.path().join("journal"));
///
/// let shop = SiteHandle::new("shop", SqliteSite::open(path)?);
/// let manager = ManagerOptions::new().site(&shop).open(&Database::open(journal)?)?;
/// manager.transaction().writes(&shop).run(|global| {
///     let sql = global.at(&shop)?;
///     sql.execute("CREATE TABLE orders (item TEXT)", [])?;
///     Ok(sql.execute("INSERT INTO orders VALUES (?1)", ["pears"])?)
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct SqliteSite {
    connect: Box<dyn Fn() -> rusqlite::Result<Connection> + Send + Sync>,
    identity: String,
    /// One connection, so that writers queue here in order, and do not poll SQLite's lock.
    writer: Arc<Pool<Session>>,
    readers: Arc<Pool<Session>>,
}

struct Session {
    connection: Connection,
    /// SQLite turns any other commit into a rollback. After an error that ended the transaction,
    /// a closure's next statement would otherwise commit by itself.
    may_commit: Arc<AtomicBool>,
    query_only: bool,
}

/// A global transaction's work at a [`SqliteSite`].
pub struct SqlitePart {
    session: Lease<Session>,
}

fn kind_of(error: &rusqlite::Error) -> SiteErrorKind {
    match error.sqlite_error_code() {
        // These primary codes cover the extended ones, such as `SQLITE_BUSY_SNAPSHOT`.
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => SiteErrorKind::Conflict,
        _ => SiteErrorKind::Failed,
    }
}

impl From<rusqlite::Error> for SiteError {
    fn from(error: rusqlite::Error) -> Self {
        Self::new(kind_of(&error), error)
    }
}

/// Creates the site's tables if they are missing, and returns its identity.
fn set_up(connection: &Connection) -> Result<String, SiteError> {
    if connection.path() == Some("") {
        return Err(SiteError::failed("a SQLite site must be a file, which connections share"));
    }
    connection.busy_timeout(SET_UP_LIMIT)?;
    let mode: String = connection.query_row("PRAGMA journal_mode", [], |row| row.get(0))?;
    if matches!(mode.as_str(), "off" | "memory") {
        let problem = format!("its journal_mode is {mode}, in which SQLite is not atomic");
        return Err(SiteError::failed(problem));
    }
    if !connection.table_exists(None::<&str>, "pagewise_federation_site")? {
        connection.execute_batch(&format!(
            "BEGIN IMMEDIATE;
             CREATE TABLE IF NOT EXISTS pagewise_federation_markers (id TEXT PRIMARY KEY)
                 WITHOUT ROWID;
             CREATE TABLE IF NOT EXISTS pagewise_federation_site
                 (id INTEGER PRIMARY KEY, format INTEGER NOT NULL, identity TEXT NOT NULL);
             INSERT OR IGNORE INTO pagewise_federation_site VALUES (1, {FORMAT}, '{}');
             COMMIT",
            new_identity()
        ))?;
    }
    let facts = "SELECT format, identity FROM pagewise_federation_site";
    let (format, identity) = connection.query_row(facts, [], |row| row.try_into())?;
    check_format(format).map(|()| identity)
}

impl SqliteSite {
    /// Opens the database file at `path`, and creates it if there is none.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path =
            std::path::absolute(path).map_err(|error| cannot_connect(SiteError::failed(error)))?;
        Self::open_with(move || Connection::open(&path))
    }

    /// Opens each connection with `connect`, which can set pragmas and add functions. The site sets
    /// the busy timeout, the commit hook, `query_only`, `synchronous` and `fullfsync` itself.
    pub fn open_with(
        connect: impl Fn() -> rusqlite::Result<Connection> + Send + Sync + 'static,
    ) -> Result<Self> {
        let identity = set_up(&connect().map_err(cannot_connect)?).map_err(cannot_connect)?;
        let (writer, readers) = (Pool::new(1), Pool::new(READERS));
        Ok(Self { connect: Box::new(connect), identity, writer, readers })
    }

    fn session(&self) -> Result<Session, SiteError> {
        let (mut connection, may_commit) = ((self.connect)()?, Arc::new(AtomicBool::new(false)));
        // A marker is a decision, so a power cut must not undo it, in any journal mode.
        connection.execute_batch(
            "PRAGMA synchronous = EXTRA; PRAGMA fullfsync = 1; PRAGMA query_only = 0",
        )?;
        let allowed = Arc::clone(&may_commit);
        connection.commit_hook(Some(move || !allowed.load(Ordering::Relaxed)))?;
        Ok(Session { connection, may_commit, query_only: false })
    }

    fn start(&self, locks: bool, writes: bool, deadline: Instant) -> Result<SqlitePart, SiteError> {
        let limit = deadline.saturating_duration_since(Instant::now());
        let pool = if locks { &self.writer } else { &self.readers };
        let mut part = SqlitePart { session: pool.lend(deadline, || self.session())? };
        let session = &mut *part.session;
        session.connection.busy_timeout(limit.min(Duration::from_millis(i32::MAX as u64)))?;
        session.set_query_only(!locks)?;
        session.run(if locks { "BEGIN IMMEDIATE" } else { "BEGIN" })?;
        // It is gone at the end if the closure has ended the transaction, even to begin another.
        session.run("SAVEPOINT pagewise_part")?;
        session.set_query_only(!writes)?;
        Ok(part)
    }
}

impl Session {
    fn run(&self, sql: &str) -> rusqlite::Result<()> {
        self.connection.prepare_cached(sql)?.execute([]).map(drop)
    }

    /// Only on a change, because the pragma makes SQLite compile every statement again.
    fn set_query_only(&mut self, query_only: bool) -> rusqlite::Result<()> {
        if self.query_only != query_only {
            self.connection.pragma_update(None, "query_only", query_only)?;
            self.query_only = query_only;
        }
        Ok(())
    }
}

impl Site for SqliteSite {
    type Handle = Connection;
    type Part = SqlitePart;

    fn capabilities(&self) -> Capabilities {
        Capabilities::commits_last(CANNOT_PREPARE)
    }

    fn identity(&self) -> Result<Option<String>, SiteError> {
        Ok(Some(self.identity.clone()))
    }

    fn begin(&self, terms: &Terms<'_>) -> Result<SqlitePart, SiteError> {
        let deadline = Instant::now() + terms.wait_limit();
        self.start(terms.writes() || terms.ordered(), terms.writes(), deadline)
    }

    fn handle(part: &mut SqlitePart) -> &mut Connection {
        &mut part.session.connection
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<SiteErrorKind> {
        error.downcast_ref().map(kind_of)
    }

    // Whoever might still commit holds the write lock. But a commit that failed or died in its sync
    // may lie unseen at the end of the WAL, where a later crash would bring it back. A commit of our
    // own overwrites it, and makes sure that what is seen has been synced.
    fn fence(&self, _: &str, deadline: Instant) -> Result<(), SiteError> {
        let mut part = self.start(true, true, deadline)?;
        part.session.connection.execute_batch(
            "INSERT OR IGNORE INTO pagewise_federation_markers VALUES ('fence');
             DELETE FROM pagewise_federation_markers WHERE id = 'fence'",
        )?;
        part.commit(None)
    }

    fn prepared(&self, _: &str, _: Instant) -> Result<Vec<String>, SiteError> {
        Ok(Vec::new())
    }

    fn resolve(&self, _: &str, _: bool, _: Instant) -> Result<(), SiteError> {
        Ok(())
    }

    fn markers(&self, prefix: &str, deadline: Instant) -> Result<Vec<String>, SiteError> {
        let part = self.start(false, false, deadline)?;
        let mut query = part.session.connection.prepare_cached(
            "SELECT id FROM pagewise_federation_markers WHERE substr(id, 1, length(?1)) = ?1",
        )?;
        Ok(query.query_map([prefix], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    fn forget(&self, markers: &[String], deadline: Instant) -> Result<(), SiteError> {
        let mut part = self.start(true, true, deadline)?;
        for marker in markers {
            let delete = "DELETE FROM pagewise_federation_markers WHERE id = ?1";
            part.session.connection.prepare_cached(delete)?.execute([marker])?;
        }
        part.commit(None)
    }
}

impl Part for SqlitePart {
    fn prepare(&mut self) -> Result<(), SiteError> {
        Err(SiteError::failed(CANNOT_PREPARE))
    }

    fn resolve(&mut self, _: bool) -> Result<(), SiteError> {
        Err(SiteError::failed(CANNOT_PREPARE))
    }

    fn commit(&mut self, marker: Option<&str>) -> Result<(), SiteError> {
        let session = &*self.session;
        session.run("RELEASE pagewise_part").map_err(|error| {
            SiteError::failed(format!(
                "the closure ended its SQLite transaction, or ignored an error that did ({error})"
            ))
        })?;
        if let Some(marker) = marker {
            let insert = "INSERT INTO pagewise_federation_markers VALUES (?1)";
            session.connection.prepare_cached(insert)?.execute([marker])?;
        }
        session.may_commit.store(true, Ordering::Relaxed);
        let committed = session.run("COMMIT");
        session.may_commit.store(false, Ordering::Relaxed);
        // `SQLITE_BUSY` and a deferred constraint leave the transaction open, to be rolled back.
        let ended = session.connection.is_autocommit();
        committed.map_err(|error| {
            SiteError::new(if ended { SiteErrorKind::Unavailable } else { kind_of(&error) }, error)
        })
    }
}

impl Drop for SqlitePart {
    fn drop(&mut self) {
        if !self.session.connection.is_autocommit() {
            self.session.reusable = self.session.run("ROLLBACK").is_ok();
        }
    }
}

impl fmt::Debug for SqliteSite {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("SqliteSite").finish_non_exhaustive()
    }
}

impl fmt::Debug for SqlitePart {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("SqlitePart").finish_non_exhaustive()
    }
}
