//! What is measured, and on which data.

use clap::ValueEnum;

use crate::key::scramble;

/// A kind of transaction. These are the rows of the report, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Workload {
    /// One uniform read.
    Read,
    /// 16 uniform reads.
    Read16,
    /// One uniform read-modify-write.
    Update,
    /// 16 operations on zipf 0.9 keys, each a read-modify-write with probability 50%.
    Zipf50,
    /// The same with probability 5%. A transaction that draws no write runs as read-only.
    Zipf5,
    /// A transfer between two of 1,000 accounts.
    Transfer,
    /// A scan of 100 rows from a uniform start.
    Scan,
    /// An insert of a random new key.
    Insert,
    /// One uniform read, with 40-byte string keys that share a 24-byte prefix.
    ReadText,
    /// An insert of the next key of an ascending series, into a table that starts empty.
    Append,
}

impl Workload {
    /// The name shown in reports.
    pub fn label(self) -> &'static str {
        match self {
            Self::Read => "1 uniform read",
            Self::Read16 => "16 uniform reads",
            Self::Update => "1 read-modify-write",
            Self::Zipf50 => "16 operations, 50% writes, zipf 0.9",
            Self::Zipf5 => "16 operations, 5% writes, zipf 0.9",
            Self::Transfer => "transfer among 1,000 accounts",
            Self::Scan => "scan of 100 rows",
            Self::Insert => "insert of a random new key",
            Self::ReadText => "1 uniform read, 40-byte string keys",
            Self::Append => "insert of an ascending key",
        }
    }

    /// Whether this is one of the eight workloads behind the headline figure. The other two
    /// show that the result does not depend on the shape of the keys.
    pub fn is_core(self) -> bool {
        !matches!(self, Self::ReadText | Self::Append)
    }

    /// When it runs.
    pub fn phase(self) -> Phase {
        match self {
            Self::Read | Self::Read16 | Self::Scan | Self::ReadText => Phase::Reads,
            Self::Update | Self::Zipf50 | Self::Zipf5 | Self::Transfer => Phase::Updates,
            Self::Insert | Self::Append => Phase::Inserts,
        }
    }

    /// The data that it runs on.
    pub fn dataset(self) -> Dataset {
        match self {
            Self::Transfer => Dataset::Accounts,
            Self::ReadText => Dataset::Text,
            Self::Append => Dataset::Series,
            _ => Dataset::Records,
        }
    }
}

/// Workloads run in order of how much they change a table, so that none distorts an earlier kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Changes nothing.
    Reads,
    /// Changes values.
    Updates,
    /// Makes the table grow.
    Inserts,
}

/// The contents of a table. Each gets a database of its own in every engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dataset {
    /// The records, under scrambled short keys.
    Records,
    /// 1,000 accounts, which start at zero and may be overdrawn.
    Accounts,
    /// The records, under scrambled text keys.
    Text,
    /// Ascending short keys. Starts empty.
    Series,
}

impl Dataset {
    /// Every dataset.
    pub const ALL: [Self; 4] = [Self::Records, Self::Accounts, Self::Text, Self::Series];

    /// How many rows are loaded, in a run with this many `records`.
    pub fn initial_rows(self, records: u64) -> u64 {
        match self {
            Self::Records | Self::Text => records,
            Self::Accounts => 1_000,
            Self::Series => 0,
        }
    }

    /// The number of the key of the row at `index`.
    #[inline]
    pub fn number(self, index: u64) -> u64 {
        match self {
            Self::Series => index,
            _ => scramble(index),
        }
    }
}

/// One workload at one number of threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cell {
    /// What each thread does.
    pub workload: Workload,
    /// How many threads do it.
    pub threads: u16,
}
