//! Settings for opening a database.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::durable::{self, Disk, OsDisk};
use crate::store::{Geometry, Owner};
use crate::txn::Engine;
use crate::{Database, Durability, Progress, Result, Salvage};

/// Builds a [`Database`] with settings other than the defaults.
///
/// ```
/// use pagewise::{Durability, Options};
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path();
///
/// let db = Options::new().durability(Durability::Buffered).open(path)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) claim_timeout: Duration,
    pub(crate) durability: Durability,
    pub(crate) sync_interval: Duration,
    pub(crate) checkpoint_threshold: u64,
    pub(crate) memory_limit: Option<u64>,
    pub(crate) read_only: bool,
    pub(crate) on_progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    // Only tests change the rest.
    pub(crate) geometry: Geometry,
    pub(crate) disk: Arc<dyn Disk>,
    /// The room in the smallest log file.
    pub(crate) log_file_bytes: u64,
    pub(crate) background_threads: bool,
}

impl Options {
    /// The default settings.
    pub fn new() -> Self {
        Self {
            claim_timeout: Duration::from_secs(5),
            durability: Durability::Synced,
            sync_interval: Duration::from_millis(100),
            checkpoint_threshold: 1 << 20,
            memory_limit: None,
            read_only: false,
            on_progress: None,
            geometry: Geometry::STANDARD,
            disk: Arc::new(OsDisk),
            log_file_bytes: 256 << 10,
            background_threads: true,
        }
    }

    /// What a commit must be able to survive before it returns, unless its
    /// [transaction](Database::transaction) says otherwise. The default is [`Durability::Synced`].
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = durability;
        self
    }

    /// The most memory, in bytes, that the tables and indexes may take, old versions included. By
    /// default there is no limit.
    ///
    /// A transaction that would pass it fails with [`Error::MemoryLimit`](crate::Error::MemoryLimit)
    /// and changes nothing, as does opening a database that does not fit. Reading, dropping a table
    /// and transactions that only remove rows work at the limit.
    pub fn memory_limit(mut self, bytes: u64) -> Self {
        self.memory_limit = Some(bytes);
        self
    }

    /// The longest stretch of [buffered](Durability::Buffered) commits that a power cut can lose.
    /// The default is 100 ms. If the disk falls this far behind, commits wait for it.
    pub fn sync_interval(mut self, interval: Duration) -> Self {
        self.sync_interval = interval;
        self
    }

    /// A checkpoint is taken by itself once the log is larger than both the last checkpoint and
    /// this many bytes. The default is 1 MiB, and `u64::MAX` leaves it all to
    /// [`Database::checkpoint`].
    pub fn checkpoint_threshold(mut self, bytes: u64) -> Self {
        self.checkpoint_threshold = bytes;
        self
    }

    /// Makes [`open`](Self::open) read the database into memory and leave its directory exactly as
    /// it is. Commits then fail with [`Error::ReadOnly`](crate::Error::ReadOnly).
    ///
    /// The database must exist and not be open for writing. It is locked only while it is read.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// Calls `report` as [`open`](Self::open) or [`salvage`](Self::salvage) reads the files: at the
    /// start, after every megabyte or so, and at the end.
    pub fn on_progress(mut self, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.on_progress = Some(Arc::new(report));
        self
    }

    /// How long a commit waits for one transaction that must not lose, before it fails with
    /// [`Error::Busy`](crate::Error::Busy). The default is 5 seconds.
    ///
    /// On its last attempt, [`Database::write`] holds off the commits that would overwrite what it
    /// has read. Set this above the running time of your longest closure.
    pub fn claim_timeout(mut self, timeout: Duration) -> Self {
        self.claim_timeout = timeout;
        self
    }

    /// Makes pages hold only a few rows. For this crate's own tests, and not part of its API.
    #[doc(hidden)]
    pub fn tiny_pages(mut self) -> Self {
        self.geometry = Geometry::TINY;
        self
    }

    /// Creates an empty database that lasts as long as its handles and transactions do.
    pub fn in_memory(&self) -> Database {
        Database::new(self.engine(), None, self)
    }

    fn engine(&self) -> Arc<Owner<Engine>> {
        let owner = Owner::new(self.geometry, Engine::new(self));
        owner.store().set_memory_limit(self.memory_limit);
        Arc::new(owner)
    }

    /// See [`Database::open`].
    pub fn open(&self, directory: impl AsRef<Path>) -> Result<Database> {
        let owner = self.engine();
        let keeper = durable::open(&owner, directory.as_ref(), self)?;
        Ok(Database::new(owner, keeper, self))
    }

    /// Copies all that can still be read of the database in `damaged` into the new or empty
    /// directory `target`, and says what was lost. It changes nothing in `damaged`.
    ///
    /// Each commit is saved whole or not at all, but those after a lost one are kept too. So unless
    /// nothing was lost, the copy may be in a state that the database never was in.
    pub fn salvage(&self, damaged: impl AsRef<Path>, target: impl AsRef<Path>) -> Result<Salvage> {
        durable::salvage(&self.engine(), damaged.as_ref(), target.as_ref(), self)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Options")
            .field("durability", &self.durability)
            .field("sync_interval", &self.sync_interval)
            .field("checkpoint_threshold", &self.checkpoint_threshold)
            .field("memory_limit", &self.memory_limit)
            .field("read_only", &self.read_only)
            .field("claim_timeout", &self.claim_timeout)
            .finish_non_exhaustive()
    }
}
