//! Read-only transactions.

use std::fmt;

use crate::readable::{Sealed, reading_methods};
use crate::store::{Reading, Session};
use crate::txn::Engine;
use crate::{Readable, Timestamp};

/// The whole database as it was when [`Database::snapshot`](crate::Database::snapshot) was called.
///
/// A snapshot never conflicts and never holds a writer up, and threads can share one. While it is
/// open it keeps the pages that it can see, which is at most one more copy of the data.
///
/// ```
/// # let db = pagewise::Database::in_memory();
/// let scores = db.table::<u32, String>("scores")?;
/// db.write(|tx| tx.insert(&scores, 70, "good"))?;
///
/// let snapshot = db.snapshot();
/// db.write(|tx| tx.insert(&scores, 90, "best"))?;
/// assert_eq!(snapshot.range(&scores, ..).next_back().transpose()?, Some((70, "good")));
/// # Ok::<(), pagewise::Error>(())
/// ```
#[must_use]
pub struct Snapshot(pub(crate) Session<Engine, Reading>);

impl Snapshot {
    reading_methods!(pub);

    /// The snapshot sees exactly the commits with this timestamp or an earlier one.
    pub fn timestamp(&self) -> Timestamp {
        self.0.snapshot()
    }
}

impl Sealed for Snapshot {
    type Source = Session<Engine, Reading>;

    #[inline(always)]
    fn source(&self) -> &Self::Source {
        &self.0
    }
}

impl Readable for Snapshot {}

impl fmt::Debug for Snapshot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Snapshot").field(&self.timestamp()).finish()
    }
}
