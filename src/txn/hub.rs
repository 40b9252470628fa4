//! Hands each commit's changes to the subscribers of the change feed.
//!
//! A committer copies its old and new values while it holds its latches, and holds the hub's lock
//! from before it draws its timestamp until it has queued them, so queues are in commit order. It
//! never waits for a subscriber, and wakes them only once it holds nothing.

pub(crate) mod tap;

use std::collections::VecDeque;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::task::{Poll, Waker};

use smallvec::SmallVec;

use super::{TableId, TableState};
use crate::store::{Batch, Change};
use crate::sync::Ordering::SeqCst;
use crate::sync::{AtomicU32, AtomicU64, Mutex, MutexGuard};
use crate::{Error, Result, Timestamp};

/// Where one row's key, old value and new value lie in an [`Event`].
struct RowSpans {
    key: Range<usize>,
    old: Option<Range<usize>>,
    new: Option<Range<usize>>,
}

/// A row's key, and its value before and after.
pub(crate) type RowChange<'a> = (&'a [u8], Option<&'a [u8]>, Option<&'a [u8]>);

/// What one commit did to the tables that anyone watches.
#[derive(Default)]
pub(crate) struct Event {
    /// Each table and its rows.
    tables: SmallVec<[(Arc<TableState>, Range<usize>); 2]>,
    rows: SmallVec<[RowSpans; 2]>,
    bytes: Vec<u8>,
    /// Whether it dropped its one table.
    pub(crate) drops: bool,
}

impl Event {
    pub(super) fn dropping(table: &Arc<TableState>) -> Self {
        Self {
            tables: smallvec::smallvec![(Arc::clone(table), 0..0)],
            drops: true,
            ..Self::default()
        }
    }

    /// Copies staged `changes`, with the values that they replace.
    pub(super) fn capture(
        &mut self,
        batch: &Batch<'_>,
        table: &Arc<TableState>,
        changes: &[Change<'_>],
    ) -> Result<()> {
        let start = self.rows.len();
        for change in changes {
            let ((key, new), old) = (change.row(), batch.current_value(change));
            if old.is_some() || new.is_some() {
                let bytes = key.len() + old.map_or(0, <[u8]>::len) + new.map_or(0, <[u8]>::len);
                self.bytes
                    .try_reserve(bytes)
                    .map_err(|_| table.refused(crate::store::Refusal::OutOfMemory))?;
                let mut keep = |part: &[u8]| {
                    self.bytes.extend_from_slice(part);
                    self.bytes.len() - part.len()..self.bytes.len()
                };
                self.rows.push(RowSpans {
                    key: keep(key),
                    old: old.map(&mut keep),
                    new: new.map(&mut keep),
                });
            }
        }
        if self.rows.len() > start {
            self.tables.push((Arc::clone(table), start..self.rows.len()));
        }
        Ok(())
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = &Arc<TableState>> {
        self.tables.iter().map(|(table, _)| table)
    }

    /// The changes to one table, in key order.
    pub(crate) fn rows(
        &self,
        table: &Arc<TableState>,
    ) -> impl Iterator<Item = RowChange<'_>> + use<'_> {
        let rows = self
            .tables
            .iter()
            .find(|(other, _)| Arc::ptr_eq(other, table))
            .map_or(0..0, |(_, rows)| rows.clone());
        let part = |span: &Range<usize>| &self.bytes[span.clone()];
        self.rows[rows].iter().map(move |row| {
            (part(&row.key), row.old.as_ref().map(part), row.new.as_ref().map(part))
        })
    }

    fn size(&self) -> usize {
        size_of::<Self>()
            + size_of::<Queued>()
            + self.bytes.capacity()
            + self.rows.len() * size_of::<RowSpans>()
    }
}

struct Queued {
    committed: Timestamp,
    awaits_sync: bool,
    event: Arc<Event>,
}

#[derive(Default)]
struct Queue {
    commits: VecDeque<Queued>,
    bytes: usize,
    synced: u64,
    /// What the subscriber is told when nothing is left.
    end: Option<Error>,
    /// Whether what still awaits a sync will never get one.
    failed: bool,
    waker: Option<Waker>,
}

pub(crate) struct Subscriber {
    /// `None` for all.
    tables: Option<Vec<Arc<TableState>>>,
    capacity: usize,
    queue: Mutex<Queue>,
}

/// Names one state of the set of subscribers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct HubVersion(u64);

#[derive(Default)]
pub(super) struct Subscribers {
    list: Vec<Arc<Subscriber>>,
    edits: u64,
    end: Option<Error>,
}

#[derive(Default)]
pub(crate) struct Hub {
    /// Zero if there is no subscriber. A committer checks, after drawing its timestamp, that it has
    /// not changed since it chose what to capture.
    version: AtomicU64,
    watchers_of_all: AtomicU32,
    subscribers: crossbeam_utils::CachePadded<Mutex<Subscribers>>,
    pub(super) taps: tap::Taps,
}

/// The subscribers that a commit has to wake, once it is as durable as it asked to be.
#[derive(Default)]
pub(super) struct Audience(Vec<Arc<Subscriber>>);

impl Subscriber {
    pub(crate) fn watches(&self, table: TableId) -> bool {
        self.tables.as_ref().is_none_or(|tables| tables.iter().any(|other| other.id == table))
    }

    /// The next commit that may be shown. Otherwise `waker` is woken when there might be one.
    pub(crate) fn poll(&self, waker: Option<&Waker>) -> Poll<Result<(Timestamp, Arc<Event>)>> {
        // A waker is foreign code, so it is cloned and dropped outside the lock.
        let mut waker = waker.cloned();
        let mut queue = self.queue.lock();
        let synced = queue.synced;
        if let Some(next) =
            queue.commits.pop_front_if(|next| !next.awaits_sync || next.committed.0 <= synced)
        {
            queue.bytes -= next.event.size();
            return Poll::Ready(Ok((next.committed, next.event)));
        }
        if let Some(end) = queue.end.as_ref().filter(|_| queue.commits.is_empty() || queue.failed) {
            return Poll::Ready(Err(end.clone()));
        }
        std::mem::swap(&mut queue.waker, &mut waker);
        Poll::Pending
    }

    /// A waker's panic is passed on only at the end, so that it leaves no other subscriber asleep.
    #[inline]
    fn wake_all(subscribers: Vec<Arc<Self>>, update: impl Fn(&mut Queue)) {
        let mut panic = None;
        for subscriber in subscribers {
            let mut queue = subscriber.queue.lock();
            update(&mut queue);
            let waker = queue.waker.take();
            drop(queue);
            panic = panic.or(catch_unwind(AssertUnwindSafe(|| waker.map(Waker::wake))).err());
        }
        if let Some(panic) = panic {
            resume_unwind(panic);
        }
    }

    /// Returns whether the subscriber will have to be woken.
    fn offer(&self, queued: Queued) -> bool {
        let mut queue = self.queue.lock();
        if queue.end.is_some() {
            return false;
        }
        let (bytes, awaits_sync) = (queue.bytes + queued.event.size(), queued.awaits_sync);
        // A commit is never split, so one that is too large by itself goes into an empty queue.
        if bytes > self.capacity && !queue.commits.is_empty() {
            queue.end = Some(Error::lagged(self.capacity));
        } else {
            queue.bytes = bytes;
            queue.commits.push_back(queued);
        }
        awaits_sync || queue.waker.is_some()
    }
}

impl Audience {
    /// `outcome` is the commit's timestamp, or why it is not known to be durable.
    #[inline]
    pub(super) fn tell(self, outcome: &Result<Timestamp>, synced: bool) {
        Subscriber::wake_all(self.0, |queue| match outcome {
            Ok(committed) if synced => queue.synced = queue.synced.max(committed.0),
            Ok(_) => {}
            Err(error) => (queue.end, queue.failed) = (Some(error.clone()), true),
        });
    }
}

impl Subscribers {
    pub(super) fn publish(
        &self,
        event: Event,
        committed: Timestamp,
        awaits_sync: bool,
    ) -> Audience {
        let event = Arc::new(event);
        let watching = self
            .list
            .iter()
            .filter(|subscriber| event.tables().any(|table| subscriber.watches(table.id)));
        let queued = || Queued { committed, awaits_sync, event: Arc::clone(&event) };
        Audience(watching.filter(|subscriber| subscriber.offer(queued())).cloned().collect())
    }
}

impl Hub {
    /// `None` if there is no subscriber.
    #[inline(always)]
    pub(super) fn version(&self) -> Option<HubVersion> {
        Some(self.version.load(SeqCst)).filter(|&version| version != 0).map(HubVersion)
    }

    pub(super) fn is_watched(&self, table: &TableState) -> bool {
        self.watchers_of_all.load(SeqCst) + table.watchers.load(SeqCst) > 0
    }

    /// Takes the lock for an event, unless it is empty.
    pub(super) fn lock_for(&self, event: Event) -> Option<(MutexGuard<'_, Subscribers>, Event)> {
        (!event.tables.is_empty()).then(|| (self.subscribers.lock(), event))
    }

    fn watchers<'a>(&'a self, subscriber: &'a Subscriber) -> impl Iterator<Item = &'a AtomicU32> {
        let of_tables = subscriber.tables.iter().flatten().map(|table| &table.watchers);
        of_tables.chain(subscriber.tables.is_none().then_some(&self.watchers_of_all))
    }

    /// Every commit whose timestamp is drawn after this returns reaches the new subscriber.
    pub(crate) fn subscribe(
        &self,
        tables: Option<Vec<Arc<TableState>>>,
        capacity: usize,
    ) -> Result<Arc<Subscriber>> {
        let mut subscribers = self.subscribers.lock();
        subscribers.end.clone().map_or(Ok(()), Err)?;
        let subscriber = Arc::new(Subscriber { tables, capacity, queue: Mutex::default() });
        self.watchers(&subscriber).for_each(|watchers| _ = watchers.fetch_add(1, SeqCst));
        subscribers.list.push(Arc::clone(&subscriber));
        subscribers.edits += 1;
        self.version.store(subscribers.edits, SeqCst);
        Ok(subscriber)
    }

    pub(crate) fn unsubscribe(&self, subscriber: &Arc<Subscriber>) {
        let mut subscribers = self.subscribers.lock();
        if subscribers.list.extract_if(.., |other| Arc::ptr_eq(other, subscriber)).next().is_some()
        {
            self.watchers(subscriber).for_each(|watchers| _ = watchers.fetch_sub(1, SeqCst));
        }
        if subscribers.list.is_empty() {
            self.version.store(0, SeqCst);
        }
    }

    /// Tells the subscribers that nothing more will be committed.
    pub(crate) fn close(&self) {
        let mut subscribers = self.subscribers.lock();
        let end = subscribers.end.get_or_insert_with(Error::feed_ended).clone();
        let list = subscribers.list.clone();
        drop(subscribers);
        Subscriber::wake_all(list, |queue| _ = queue.end.get_or_insert(end.clone()));
    }
}
