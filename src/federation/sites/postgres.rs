//! A PostgreSQL database as a site.
//!
//! Parts run at `SERIALIZABLE`, whose order need not be that of the commits, so an ordered part
//! updates a ticket. It locks the ticket's table first: `LOCK` takes no snapshot, so the part waits
//! for its turn and then sees the last holder's work, where a bare `UPDATE` would wait and then fail.
//!
//! A part's session bears its id as `application_name`, which is how a fence finds it.
//!
//! The closure has the whole client, and `Client::transaction` would commit the part. So a part
//! holds a cursor that fails when a commit runs it, and between parts a session is read-only.

use std::error::Error as StdError;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use postgres::error::{Severity, SqlState};
use postgres::tls::{MakeTlsConnect, TlsConnect};
use postgres::{Client, Config, NoTls, Socket};

use super::pool::{Lease, Pool};
use super::{FORMAT, check_format, new_identity};
use crate::federation::error::{cannot_connect, causes};
use crate::federation::{Capabilities, Part, Result, Site, SiteError, SiteErrorKind, Terms};

/// How long a server may be silent, unless the configuration says otherwise.
const SILENCE: Duration = Duration::from_secs(10);
const FENCE_PAUSE: Duration = Duration::from_millis(10);

const GUARD: &str = "DECLARE pagewise_part CURSOR WITH HOLD FOR
    SELECT current_setting('only the manager may commit a global transaction')";

/// Builds a [`PostgresSite`].
#[derive(Clone, Debug)]
#[must_use]
pub struct PostgresOptions {
    max_connections: usize,
    commit_last: bool,
}

/// A PostgreSQL database as a site. Its handle is a [`Client`] that is inside a transaction.
///
/// It adds the tables `pagewise_federation_site`, `pagewise_federation_ticket` and
/// `pagewise_federation_markers`. If the server's `max_prepared_transactions` is zero it commits
/// last, as SQLite does. Local transactions must run at `SERIALIZABLE` too. Lost connections are
/// reopened.
///
/// The client blocks, and panics on a thread that runs async tasks. Use `spawn_blocking` there.
///
/// ```no_run
/// use pagewise::Database;
/// use pagewise::federation::{ManagerOptions, PostgresSite, SiteHandle};
///
/// let shop = SiteHandle::new("shop", PostgresSite::connect("host=localhost user=alice")?);
/// let manager = ManagerOptions::new().site(&shop).open(&Database::open("journal")?)?;
/// manager.transaction().writes(&shop).run(|global| {
///     Ok(global.at(&shop)?.execute("INSERT INTO orders (item) VALUES ($1)", &[&"pears"])?)
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct PostgresSite {
    connect: Box<dyn Fn() -> Result<Client, postgres::Error> + Send + Sync>,
    capabilities: Capabilities,
    identity: String,
    /// Where its tables are, quoted, since a closure may change the search path.
    schema: String,
    parts: Arc<Pool<Client>>,
    /// Apart, because all the others may be waiting for the part that this one is to resolve.
    upkeep: Arc<Pool<Client>>,
}

/// A global transaction's work at a [`PostgresSite`].
pub struct PostgresPart {
    client: Lease<Client>,
    id: String,
    schema: String,
    open: bool,
}

fn kind_of(error: &postgres::Error) -> SiteErrorKind {
    let Some(reported) = error.as_db_error() else {
        let lost = error.is_closed() || causes(error).any(|cause| cause.is::<io::Error>());
        return if lost { SiteErrorKind::Unavailable } else { SiteErrorKind::Failed };
    };
    let fatal = matches!(reported.parsed_severity(), Some(Severity::Fatal | Severity::Panic));
    match reported.code().code() {
        // A serialization failure, a deadlock, the lock timeout and the statement timeout.
        "40001" | "40P01" | "55P03" | "57014" => SiteErrorKind::Conflict,
        // The login or the database's name is wrong.
        "28000" | "28P01" | "3D000" => SiteErrorKind::Failed,
        code if fatal || code.starts_with("08") => SiteErrorKind::Unavailable,
        _ => SiteErrorKind::Failed,
    }
}

impl From<postgres::Error> for SiteError {
    fn from(error: postgres::Error) -> Self {
        Self::new(kind_of(&error), error)
    }
}

/// For the statements that take no parameters.
fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// As a timeout setting, in which zero would mean none.
fn milliseconds(limit: Duration) -> u128 {
    limit.as_millis().clamp(1, i32::MAX as u128)
}

/// Creates the site's tables if they are missing, and returns their schema and its identity.
fn set_up(client: &mut Client) -> Result<(String, String), SiteError> {
    // It touches no table that exists, since a prepared part may hold its lock. The advisory lock
    // keeps two managers from both creating them.
    client.batch_execute(&format!(
        "BEGIN;
         SET LOCAL synchronous_commit = local;
         SELECT pg_advisory_xact_lock(hashtext('pagewise_federation'));
         DO $$ BEGIN
             IF to_regclass('pagewise_federation_site') IS NULL THEN
                 CREATE TABLE IF NOT EXISTS pagewise_federation_markers (id text PRIMARY KEY);
                 CREATE TABLE IF NOT EXISTS pagewise_federation_ticket
                     (id integer PRIMARY KEY, ticket bigint NOT NULL);
                 CREATE TABLE IF NOT EXISTS pagewise_federation_site
                     (id integer PRIMARY KEY, format bigint NOT NULL, identity text NOT NULL);
                 INSERT INTO pagewise_federation_site VALUES (1, {FORMAT}, {})
                     ON CONFLICT DO NOTHING;
             END IF;
         END $$;
         COMMIT",
        literal(&new_identity())
    ))?;
    let facts = "SELECT format, relnamespace::regnamespace::text, identity
                 FROM pagewise_federation_site site JOIN pg_class ON pg_class.oid = site.tableoid";
    let row = client.query_one(facts, &[])?;
    check_format(row.try_get(0)?)?;
    Ok((row.try_get(1)?, row.try_get(2)?))
}

fn resolve(client: &mut Client, id: &str, commit: bool) -> Result<(), SiteError> {
    let verb = if commit { "COMMIT" } else { "ROLLBACK" };
    let Err(error) = client.batch_execute(&format!("{verb} PREPARED {}", literal(id))) else {
        return Ok(());
    };
    match error.code() {
        Some(&SqlState::UNDEFINED_OBJECT) => Ok(()),
        // Another session is in the middle of resolving it.
        Some(&SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE) => {
            Err(SiteError::new(SiteErrorKind::Conflict, error))
        }
        _ => Err(error.into()),
    }
}

impl PostgresOptions {
    /// The default settings.
    pub fn new() -> Self {
        Self { max_connections: 16, commit_last: false }
    }

    /// How many global transactions can be at the site at once. The default is 16. One more
    /// connection is kept for recovery.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.max_connections = connections;
        self
    }

    /// Makes the site commit last even if the server could prepare. That saves it a sync, but a
    /// transaction can write at only one such site.
    pub fn commit_last(mut self, commit_last: bool) -> Self {
        self.commit_last = commit_last;
        self
    }

    /// Connects with `tls`, which is [`NoTls`] or a connector such as `postgres-native-tls` makes.
    ///
    /// Unless `config` sets `connect_timeout` and `tcp_user_timeout`, a server that is silent for
    /// about 10 seconds counts as lost.
    pub fn connect<T>(&self, config: &Config, tls: T) -> Result<PostgresSite>
    where
        T: MakeTlsConnect<Socket> + Clone + Send + Sync + 'static,
        T::TlsConnect: Send,
        T::Stream: Send,
        <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
    {
        if self.max_connections == 0 {
            return Err(cannot_connect(SiteError::failed("it needs at least one connection")));
        }
        let mut config = config.clone();
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(SILENCE);
        }
        if config.get_tcp_user_timeout().is_none() {
            config.tcp_user_timeout(SILENCE).keepalives_idle(SILENCE / 2);
            config.keepalives_interval(SILENCE / 5);
        }
        let mut site = PostgresSite {
            connect: Box::new(move || config.connect(tls.clone())),
            capabilities: Capabilities::two_phase(),
            identity: String::new(),
            schema: String::new(),
            parts: Pool::new(self.max_connections),
            upkeep: Pool::new(1),
        };
        let found = site.upkeep(Instant::now() + SILENCE, |client| {
            let setting = "SELECT current_setting('max_prepared_transactions')::integer";
            Ok((set_up(client)?, client.query_one(setting, &[])?.try_get(0)?))
        });
        let slots: i32;
        ((site.schema, site.identity), slots) = found.map_err(cannot_connect)?;
        if self.commit_last {
            site.capabilities = Capabilities::commits_last("it is set to `commit_last`");
        } else if slots == 0 {
            site.capabilities = Capabilities::commits_last(
                "its prepared transactions are turned off: set max_prepared_transactions above \
                 zero in postgresql.conf, and restart the server",
            );
        }
        Ok(site)
    }
}

impl Default for PostgresOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl PostgresSite {
    /// Connects without TLS and with the default [`PostgresOptions`], given a connection string such
    /// as `host=localhost user=alice dbname=bank`.
    pub fn connect(parameters: &str) -> Result<Self> {
        PostgresOptions::new()
            .connect(&parameters.parse::<Config>().map_err(cannot_connect)?, NoTls)
    }

    fn session(&self) -> Result<Client, SiteError> {
        let mut client = (self.connect)()?;
        client.batch_execute("SET default_transaction_read_only = on")?;
        Ok(client)
    }

    fn upkeep<T>(
        &self,
        deadline: Instant,
        work: impl FnOnce(&mut Client) -> Result<T, SiteError>,
    ) -> Result<T, SiteError> {
        let mut client = self.upkeep.lend(deadline, || Ok((self.connect)()?))?;
        client.reusable = false;
        let limit = milliseconds(deadline.saturating_duration_since(Instant::now()));
        client.batch_execute(&format!(
            "SET statement_timeout = {limit}; SET default_transaction_isolation = 'read committed'"
        ))?;
        let value = work(&mut client)?;
        client.reusable = true;
        Ok(value)
    }

    fn list(&self, query: &str, prefix: &str, deadline: Instant) -> Result<Vec<String>, SiteError> {
        self.upkeep(deadline, |client| {
            client.query(query, &[&prefix])?.iter().map(|row| Ok(row.try_get(0)?)).collect()
        })
    }
}

impl Site for PostgresSite {
    type Handle = Client;
    type Part = PostgresPart;

    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    fn identity(&self) -> Result<Option<String>, SiteError> {
        Ok(Some(self.identity.clone()))
    }

    fn begin(&self, terms: &Terms<'_>) -> Result<PostgresPart, SiteError> {
        let client = self.parts.lend(Instant::now() + terms.wait_limit(), || self.session())?;
        let (id, schema) = (terms.id().to_owned(), &self.schema);
        let mut part = PostgresPart { client, id, schema: schema.clone(), open: true };
        let mode = if terms.writes() || terms.ordered() { "READ WRITE" } else { "READ ONLY" };
        let ticket = terms.ordered().then(|| {
            format!(
                "LOCK TABLE {schema}.pagewise_federation_ticket IN EXCLUSIVE MODE;
                 INSERT INTO {schema}.pagewise_federation_ticket AS old VALUES (1, 1)
                     ON CONFLICT (id) DO UPDATE SET ticket = old.ticket + 1;"
            )
        });
        let left = terms.deadline().saturating_duration_since(Instant::now());
        // A reader's ticket means nothing after a crash, so its commit need not wait for the disk.
        let reader = "SET TRANSACTION READ ONLY; SET LOCAL synchronous_commit = off;";
        // The server cuts a longer name with a notice. The transaction's id is within the rest.
        let name = literal(terms.id().get(..63).unwrap_or(terms.id()));
        part.client.batch_execute(&format!(
            "BEGIN ISOLATION LEVEL SERIALIZABLE {mode};
             SET LOCAL application_name = {name};
             SET LOCAL lock_timeout = {};
             SET LOCAL statement_timeout = {};
             SET LOCAL idle_in_transaction_session_timeout = {};
             {} {} {GUARD}",
            milliseconds(terms.wait_limit()),
            milliseconds(left),
            // If this host dies, the part's locks go without waiting for TCP to notice.
            milliseconds(left + SILENCE),
            ticket.unwrap_or_default(),
            if terms.writes() { "" } else { reader },
        ))?;
        Ok(part)
    }

    fn handle(part: &mut PostgresPart) -> &mut Client {
        &mut part.client
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<SiteErrorKind> {
        error.downcast_ref().map(kind_of)
    }

    fn fence(&self, prefix: &str, deadline: Instant) -> Result<(), SiteError> {
        // The signal only asks. A session has stopped once it is no longer listed.
        let terminate = "SELECT pg_terminate_backend(pid)::text FROM pg_stat_activity
                         WHERE datname = current_database() AND starts_with(application_name, $1)";
        while !self.list(terminate, prefix, deadline)?.is_empty() {
            if Instant::now() + FENCE_PAUSE >= deadline {
                let problem = "a session of an earlier transaction has not ended yet";
                return Err(SiteError::new(SiteErrorKind::Unavailable, problem));
            }
            thread::sleep(FENCE_PAUSE);
        }
        Ok(())
    }

    fn prepared(&self, prefix: &str, deadline: Instant) -> Result<Vec<String>, SiteError> {
        let query = "SELECT gid FROM pg_prepared_xacts
                     WHERE database = current_database() AND starts_with(gid, $1)";
        self.list(query, prefix, deadline)
    }

    fn resolve(&self, id: &str, commit: bool, deadline: Instant) -> Result<(), SiteError> {
        self.upkeep(deadline, |client| resolve(client, id, commit))
    }

    fn markers(&self, prefix: &str, deadline: Instant) -> Result<Vec<String>, SiteError> {
        let query = "SELECT id FROM pagewise_federation_markers WHERE starts_with(id, $1)";
        self.list(query, prefix, deadline)
    }

    fn forget(&self, markers: &[String], deadline: Instant) -> Result<(), SiteError> {
        let delete = "DELETE FROM pagewise_federation_markers WHERE id = ANY($1)";
        self.upkeep(deadline, |client| Ok(client.execute(delete, &[&markers]).map(drop)?))
    }
}

impl PostgresPart {
    /// In a transaction that has failed, `COMMIT` and `PREPARE TRANSACTION` roll back and report
    /// success. The `CLOSE` before them reports that, and also a transaction that has ended.
    fn end(&mut self, statements: &str) -> Result<(), SiteError> {
        let Err(error) = self.client.batch_execute(&format!("CLOSE pagewise_part; {statements}"))
        else {
            self.open = false;
            return Ok(());
        };
        Err(match error.code() {
            Some(&SqlState::IN_FAILED_SQL_TRANSACTION) => {
                SiteError::failed("the closure ignored an error that failed its transaction")
            }
            Some(&SqlState::INVALID_CURSOR_NAME) => {
                SiteError::failed("the closure ended its PostgreSQL transaction itself")
            }
            // Every slot for a prepared transaction is taken, which passes.
            Some(&SqlState::OUT_OF_MEMORY) => SiteError::new(SiteErrorKind::Conflict, error),
            // Only the server's own word shows that nothing happened.
            None => SiteError::new(SiteErrorKind::Unavailable, error),
            Some(_) => error.into(),
        })
    }
}

impl Part for PostgresPart {
    fn prepare(&mut self) -> Result<(), SiteError> {
        self.end(&format!("PREPARE TRANSACTION {}", literal(&self.id)))
    }

    fn resolve(&mut self, commit: bool) -> Result<(), SiteError> {
        resolve(&mut self.client, &self.id, commit).inspect_err(|_| self.client.reusable = false)
    }

    fn commit(&mut self, marker: Option<&str>) -> Result<(), SiteError> {
        let Some(marker) = marker else { return self.end("COMMIT") };
        self.end(&format!(
            "INSERT INTO {}.pagewise_federation_markers VALUES ({});
             SELECT set_config('synchronous_commit', 'on', true)
                 WHERE current_setting('synchronous_commit') = 'off';
             COMMIT",
            self.schema,
            literal(marker)
        ))
    }
}

impl Drop for PostgresPart {
    fn drop(&mut self) {
        if self.open {
            self.client.reusable = self.client.batch_execute("ROLLBACK").is_ok();
        }
    }
}

impl fmt::Debug for PostgresSite {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("PostgresSite").finish_non_exhaustive()
    }
}

impl fmt::Debug for PostgresPart {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("PostgresPart").field("id", &self.id).finish_non_exhaustive()
    }
}
