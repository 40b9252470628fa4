//! SQLite, bundled by rusqlite. It has one writer at a time, so it is serializable.
//!
//! No one set-up is best for both readers and writers, so two run and each cell shows the faster:
//!
//! - [`SqliteMemory`]: one `:memory:` connection behind a mutex, with its rollback journal in
//!   memory. It has no file, lock or log to keep up, but readers take turns.
//! - [`SqliteWal`]: a connection for each thread on a memory-mapped file on a RAM disk, with a
//!   write-ahead log and `synchronous = OFF`. On Unix, the `unix-excl` VFS keeps its locks in the
//!   process. Writers queue on a mutex, because SQLite's busy handler would put them to sleep.
//!   The page cache keeps its default size: reads come from the map, and a large cache slows
//!   inserts down.
//!
//! In both, statements are cached, values are borrowed from the row, and SQLite's connection mutex
//! and allocation statistics are off. Short keys are the `INTEGER PRIMARY KEY`, and text keys use a
//! `WITHOUT ROWID` table. A transaction of one statement runs without `BEGIN` and `COMMIT`.
//!
//! [Synced](SqliteWal::synced), it uses the write-ahead log, in both ways of [`Syncing`].

use std::fs::File;
use std::path::Path;
use std::sync::{Arc, Once};

use anyhow::Result;
use parking_lot::Mutex;
use rusqlite::types::ValueRef;
use rusqlite::{CachedStatement, Connection, OpenFlags, ffi};
use tempfile::TempDir;

use super::{Body, Engine, Transaction, scratch_directory};
use crate::key::Key;
use crate::value::Value;

const SELECT: &str = "SELECT v FROM t WHERE k = ?1";
const SCAN: &str = "SELECT k, v FROM t WHERE k >= ?1 ORDER BY k";
const INSERT: &str = "INSERT INTO t VALUES (?1, ?2)";
const UPDATE: &str = "UPDATE t SET v = ?2 WHERE k = ?1";

/// SQLite's integers are signed. Flipping the top bit keeps the order of unsigned ones.
const SIGN: u64 = 1 << 63;

/// One in-memory connection that the threads share.
#[derive(Clone)]
pub struct SqliteMemory(Arc<Mutex<Session>>);

impl<K: Key> Engine<K> for SqliteMemory {
    fn create(_ram_disk: &Path) -> Result<Self> {
        turn_allocation_statistics_off();
        let session = Session::new(Connection::open_in_memory()?, "PRAGMA journal_mode = MEMORY")?;
        session.create_table::<K>()?;
        Ok(Self(Arc::new(Mutex::new(session))))
    }

    fn connect(&self) -> Result<Self> {
        Ok(self.clone())
    }

    fn read(&mut self, keys: &[K], visit: impl FnMut(&K, &[u8])) -> Result<()> {
        self.0.lock().read(keys, visit)
    }

    fn scan(
        &mut self,
        start: &K,
        limit: usize,
        visit: impl FnMut(Option<u64>, &[u8]),
    ) -> Result<()> {
        self.0.lock().scan(start, limit, visit)
    }

    fn write(&mut self, body: &impl Body<K>) -> Result<bool> {
        self.0.lock().write(body)
    }

    fn insert(&mut self, key: &K, value: &Value) -> Result<()> {
        self.0.lock().insert(key, value)
    }
}

/// How the write-ahead log reaches the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syncing {
    /// It need not: `synchronous = OFF`.
    Off,
    /// `synchronous = FULL`. The bundled build calls `fsync`.
    Full,
    /// `synchronous = NORMAL`, and an `fdatasync` of the log before the writer gives up its turn.
    /// This stands in for `FULL` in a build with `HAVE_FDATASYNC`.
    Data,
}

/// One thread's connection to a file with a write-ahead log.
pub struct SqliteWal {
    session: Session,
    syncing: Syncing,
    /// Writers take turns on this. It holds the log if they must sync it themselves.
    writer: Arc<Mutex<Option<File>>>,
    directory: Arc<TempDir>,
}

impl SqliteWal {
    /// Creates a database under `parent` that syncs as `syncing` says.
    pub fn synced<K: Key>(parent: &Path, syncing: Syncing) -> Result<Self> {
        turn_allocation_statistics_off();
        let engine = Self::open(Arc::new(scratch_directory(parent)?), syncing, Arc::default())?;
        engine.session.create_table::<K>()?;
        if syncing == Syncing::Data {
            let log = engine.directory.path().join("records.sqlite-wal");
            *engine.writer.lock() = Some(File::options().write(true).open(log)?);
        }
        Ok(engine)
    }

    fn commit<T>(&self, work: impl FnOnce(&Session) -> Result<T>) -> Result<T> {
        let turn = self.writer.lock();
        let output = work(&self.session)?;
        turn.as_ref().map(File::sync_data).transpose()?;
        Ok(output)
    }

    fn open(
        directory: Arc<TempDir>,
        syncing: Syncing,
        writer: Arc<Mutex<Option<File>>>,
    ) -> Result<Self> {
        let path = directory.path().join("records.sqlite");
        let vfs = if cfg!(unix) { "unix-excl" } else { "win32" };
        let connection = Connection::open_with_flags_and_vfs(path, OpenFlags::default(), vfs)?;
        let pragmas = "PRAGMA journal_mode = WAL; PRAGMA mmap_size = 2000000000";
        let session = Session::new(connection, pragmas)?;
        let level = match syncing {
            Syncing::Off => "OFF",
            Syncing::Full => "FULL",
            Syncing::Data => "NORMAL",
        };
        session.0.pragma_update(None, "synchronous", level)?;
        Ok(Self { session, syncing, writer, directory })
    }
}

impl<K: Key> Engine<K> for SqliteWal {
    fn create(ram_disk: &Path) -> Result<Self> {
        Self::synced::<K>(ram_disk, Syncing::Off)
    }

    fn connect(&self) -> Result<Self> {
        Self::open(self.directory.clone(), self.syncing, self.writer.clone())
    }

    fn read(&mut self, keys: &[K], visit: impl FnMut(&K, &[u8])) -> Result<()> {
        self.session.read(keys, visit)
    }

    fn scan(
        &mut self,
        start: &K,
        limit: usize,
        visit: impl FnMut(Option<u64>, &[u8]),
    ) -> Result<()> {
        self.session.scan(start, limit, visit)
    }

    fn write(&mut self, body: &impl Body<K>) -> Result<bool> {
        self.commit(|session| session.write(body))
    }

    fn insert(&mut self, key: &K, value: &Value) -> Result<()> {
        self.commit(|session| session.insert(key, value))
    }

    /// Readers skip the log once it is empty.
    fn settle(&mut self) -> Result<()> {
        Ok(self.session.0.execute_batch("PRAGMA wal_checkpoint(RESTART)")?)
    }
}

/// The SQL that both set-ups run on a connection.
struct Session(Connection);

impl Session {
    fn new(connection: Connection, pragmas: &str) -> Result<Self> {
        connection.execute_batch(
            "PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY; PRAGMA foreign_keys = OFF",
        )?;
        connection.execute_batch(pragmas)?;
        Ok(Self(connection))
    }

    fn create_table<K: Key>(&self) -> rusqlite::Result<()> {
        self.0.execute_batch(if K::IS_INTEGER {
            "CREATE TABLE t (k INTEGER PRIMARY KEY, v BLOB)"
        } else {
            "CREATE TABLE t (k BLOB PRIMARY KEY, v BLOB) WITHOUT ROWID"
        })
    }

    fn execute(&self, sql: &str) -> rusqlite::Result<()> {
        self.0.prepare_cached(sql)?.execute([]).map(drop)
    }

    fn read<K: Key>(&self, keys: &[K], mut visit: impl FnMut(&K, &[u8])) -> Result<()> {
        let mut select = self.0.prepare_cached(SELECT)?;
        if keys.len() > 1 {
            self.execute("BEGIN")?;
        }
        for key in keys {
            look_up(&mut select, key, |value| visit(key, value))?;
        }
        if keys.len() > 1 {
            self.execute("COMMIT")?;
        }
        Ok(())
    }

    fn scan<K: Key>(
        &self,
        start: &K,
        limit: usize,
        mut visit: impl FnMut(Option<u64>, &[u8]),
    ) -> Result<()> {
        let mut statement = self.0.prepare_cached(SCAN)?;
        let mut rows = statement.query([stored(start)])?;
        for _ in 0..limit {
            let Some(row) = rows.next()? else { break };
            let number = match row.get_ref(0)? {
                ValueRef::Integer(integer) => Some(integer.cast_unsigned() ^ SIGN),
                other => K::decode(other.as_blob()?),
            };
            visit(number, row.get_ref(1)?.as_blob()?);
        }
        Ok(())
    }

    fn write<K: Key>(&self, body: &impl Body<K>) -> Result<bool> {
        self.execute("BEGIN IMMEDIATE")?;
        let verdict = body.run(&mut Writer {
            connection: &self.0,
            select: self.0.prepare_cached(SELECT)?,
            update: self.0.prepare_cached(UPDATE)?,
        })?;
        self.execute("COMMIT")?;
        Ok(verdict)
    }

    fn insert<K: Key>(&self, key: &K, value: &Value) -> Result<()> {
        Ok(store(&mut self.0.prepare_cached(INSERT)?, key, value)?)
    }
}

struct Writer<'a> {
    connection: &'a Connection,
    select: CachedStatement<'a>,
    update: CachedStatement<'a>,
}

impl<K: Key> Transaction<K> for Writer<'_> {
    type Error = rusqlite::Error;

    fn get<T>(
        &mut self,
        key: &K,
        inspect: impl FnOnce(&[u8]) -> Option<T>,
    ) -> rusqlite::Result<Option<T>> {
        Ok(look_up(&mut self.select, key, inspect)?.flatten())
    }

    fn insert(&mut self, key: &K, value: &Value) -> rusqlite::Result<()> {
        store(&mut self.connection.prepare_cached(INSERT)?, key, value)
    }

    fn update(
        &mut self,
        key: &K,
        change: impl FnOnce(&[u8]) -> Option<Value>,
    ) -> rusqlite::Result<bool> {
        match self.get(key, change)? {
            Some(value) => store(&mut self.update, key, &value).map(|()| true),
            None => Ok(false),
        }
    }
}

fn stored<K: Key>(key: &K) -> ValueRef<'_> {
    if K::IS_INTEGER {
        ValueRef::Integer((key.number() ^ SIGN).cast_signed())
    } else {
        ValueRef::Blob(key.as_bytes())
    }
}

fn look_up<T>(
    select: &mut CachedStatement,
    key: &impl Key,
    inspect: impl FnOnce(&[u8]) -> T,
) -> rusqlite::Result<Option<T>> {
    match select.query([stored(key)])?.next()? {
        Some(row) => Ok(Some(inspect(row.get_ref(0)?.as_blob()?))),
        None => Ok(None),
    }
}

fn store(statement: &mut CachedStatement, key: &impl Key, value: &Value) -> rusqlite::Result<()> {
    statement.execute((stored(key), &value[..])).map(drop)
}

/// With statistics on, every allocation takes one mutex for the whole process.
#[expect(unsafe_code, reason = "rusqlite has no wrapper for this setting")]
pub fn turn_allocation_statistics_off() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        // SAFETY: the option takes one `int`. No other SQLite call can be running, because every
        // database is created after this `Once` has finished.
        unsafe { ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0) };
    });
}
