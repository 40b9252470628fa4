//! Transactions over untyped bytes: what each has read and written, and whether it may commit.
//!
//! A transaction reads the store as of its snapshot and keeps its reads and writes to itself. Only
//! [`commit`] touches anything shared. It succeeds if nothing that was read has been written
//! since, so the transaction could as well have run at the instant of its commit timestamp.

mod catalog;
mod claims;
mod commit;
mod contention;
mod decide;
mod derived;
mod hub;
mod index;
mod index_build;
mod index_scan;
mod journal;
mod prepared;
mod read_set;
mod regulator;
mod scan;
mod state;
mod table_list;
mod write_set;

use std::ops::Bound;
use std::sync::Arc;
use std::time::Instant;

use crossbeam_utils::CachePadded;

pub(crate) use catalog::describe_with;
pub(crate) use catalog::{Catalog, TableId, TableState, drop_table, open_table};
pub(crate) use claims::Holder;
#[allow(unused_imports, reason = "only optional features open a tap")]
pub(crate) use hub::tap;
pub(crate) use hub::{Event, Hub, Subscriber};
pub(crate) use index::{Entries, EntryShape, IndexDefinition, IndexState};
pub(crate) use index_build::{build_index, drop_index};
pub(crate) use index_scan::IndexScan;
pub(crate) use prepared::{resolve, restore};
pub(crate) use scan::{Scan, Source};
pub(crate) use state::Txn;
pub(crate) use write_set::Mark;

use claims::Claims;
use contention::Contention;
use journal::Journal;
use regulator::Regulator;

use crate::{Durability, Error, Options, Result};

pub(crate) const MAX_KEY_BYTES: usize = 4 << 10;
pub(crate) const MAX_VALUE_BYTES: usize = 1 << 30;

/// An owned key. Most need no allocation.
pub(crate) type KeyBuffer = smallvec::SmallVec<[u8; 32]>;

/// A range of encoded keys.
#[derive(Clone)]
pub(crate) struct KeyRange {
    pub(crate) lower: Bound<KeyBuffer>,
    pub(crate) upper: Bound<KeyBuffer>,
}

impl KeyRange {
    const ALL: Self = Self { lower: Bound::Unbounded, upper: Bound::Unbounded };
    const NONE: Self =
        Self { lower: Bound::Unbounded, upper: Bound::Excluded(KeyBuffer::new_const()) };

    /// The keys that start with `prefix`.
    pub(crate) fn with_prefix(prefix: &[u8]) -> Self {
        let upper =
            prefix.iter().rposition(|&byte| byte != u8::MAX).map_or(Bound::Unbounded, |last| {
                let mut next = KeyBuffer::from_slice(&prefix[..=last]);
                next[last] += 1;
                Bound::Excluded(next)
            });
        Self { lower: Bound::Included(KeyBuffer::from_slice(prefix)), upper }
    }

    #[inline]
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (borrowed(&self.lower), borrowed(&self.upper))
    }

    fn contains(&self, key: &[u8]) -> bool {
        std::ops::RangeBounds::<[u8]>::contains(&self.bounds(), key)
    }
}

#[inline(always)]
fn borrowed(bound: &Bound<KeyBuffer>) -> Bound<&[u8]> {
    bound.as_ref().map(KeyBuffer::as_slice)
}

/// The settings of one transaction.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub(crate) durability: Durability,
    pub(crate) deadline: Option<Instant>,
}

impl Terms {
    #[inline(always)]
    pub(crate) fn ensure_in_time(&self) -> Result<()> {
        if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            Err(Error::late())
        } else {
            Ok(())
        }
    }
}

/// What all transactions of a database share, besides its store.
pub(crate) struct Engine {
    pub(crate) catalog: Catalog,
    pub(crate) journal: Journal,
    /// The defaults.
    pub(crate) terms: Terms,
    claims: Claims,
    /// Feeds hold it too, and may outlive the engine.
    pub(crate) hub: Arc<Hub>,
    pub(crate) contention: CachePadded<Contention>,
    pub(crate) regulator: CachePadded<Regulator>,
}

impl Engine {
    pub(crate) fn new(options: &Options) -> Self {
        Self {
            catalog: Catalog::new(),
            journal: Journal::default(),
            terms: Terms { durability: options.durability, deadline: None },
            claims: Claims::new(options.claim_timeout),
            hub: Arc::default(),
            contention: CachePadded::default(),
            regulator: CachePadded::default(),
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.hub.close();
    }
}
