//! Positions in the commit order.

use std::fmt;

/// A position in a database's commit order.
///
/// The timestamps of commits that wrote something are distinct, and their order is the serial
/// order of the transactions. They are not consecutive and say nothing about the time of day.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Timestamp(pub(crate) u64);

impl Timestamp {
    /// Before every commit.
    pub(crate) const ZERO: Self = Self(0);
    /// The latest that a file may hold. The clock needs room above it, and slots have 59 bits.
    pub(crate) const LATEST_STORED: Self = Self(1 << 58);
    /// After every commit.
    pub(crate) const NEVER: Self = Self(u64::MAX);

    /// The last instant before this one.
    pub(crate) fn previous(self) -> Self {
        Self(self.0 - 1)
    }
}

impl From<Timestamp> for u64 {
    fn from(timestamp: Timestamp) -> Self {
        timestamp.0
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
