//! Settings for opening a database.

use std::time::Duration;

use crate::Database;
use crate::store::Geometry;

/// Builds a [`Database`] with settings other than the defaults.
///
/// ```
/// # use std::time::Duration;
/// let db = pagewise::Options::new().claim_timeout(Duration::from_secs(60)).in_memory();
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) claim_timeout: Duration,
    pub(crate) geometry: Geometry,
}

impl Options {
    /// The default settings.
    pub fn new() -> Self {
        Self { claim_timeout: Duration::from_secs(5), geometry: Geometry::STANDARD }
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
        Database::new(self)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}
