//! The change feed: a snapshot, and then every later commit.

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use crate::sync::{Condvar, Mutex};
use crate::table::{decode_key, decode_value};
use crate::txn::{Event, Hub, Subscriber, TableState};
use crate::{Database, Error, Key, Result, Snapshot, Table, Timestamp, Value};

/// Chooses what a [`Feed`] follows. Made by [`Database::feed`].
#[derive(Clone)]
#[must_use]
pub struct FeedBuilder<'db> {
    database: &'db Database,
    tables: Option<Vec<Arc<TableState>>>,
    capacity: usize,
}

impl Database {
    /// Starts to describe a subscription to the database's commits.
    ///
    /// ```
    /// # let db = pagewise::Database::in_memory();
    /// let prices = db.table::<String, u32>("prices")?;
    /// db.write(|tx| tx.insert(&prices, "pears", 3))?;
    ///
    /// let (snapshot, mut feed) = db.feed().table(&prices).subscribe()?;
    /// db.write(|tx| tx.insert(&prices, "pears", 4))?;
    ///
    /// assert_eq!(snapshot.get(&prices, "pears")?, Some(3));
    /// let commit = feed.recv()?;
    /// let change = commit.changes(&prices).next().unwrap()?;
    /// assert_eq!((change.key, change.old, change.new), ("pears", Some(3), Some(4)));
    /// # Ok::<(), pagewise::Error>(())
    /// ```
    pub fn feed(&self) -> FeedBuilder<'_> {
        FeedBuilder { database: self, tables: None, capacity: 16 << 20 }
    }
}

impl FeedBuilder<'_> {
    /// Follows this table. With none named, the feed follows all, those created later too.
    pub fn table<K, V>(mut self, table: &Table<K, V>) -> Self {
        self.tables.get_or_insert_default().push(Arc::clone(&table.state));
        self
    }

    /// Follows nothing, until a table is named.
    pub(crate) fn no_tables(mut self) -> Self {
        self.tables = Some(Vec::new());
        self
    }

    /// How many bytes of commits may wait to be received before the feed
    /// [lags](Error::Lagged). The default is 16 MiB. One commit always fits.
    pub fn capacity(mut self, bytes: usize) -> Self {
        self.capacity = bytes;
        self
    }

    /// Returns a snapshot, and a feed of exactly the commits that are not in it.
    pub fn subscribe(self) -> Result<(Snapshot, Feed)> {
        let owner = &self.database.owner;
        let engine = owner.host();
        self.tables.iter().flatten().try_for_each(|table| engine.catalog.ensure_owns(table))?;
        let subscriber = engine.hub.subscribe(self.tables.clone(), self.capacity)?;
        let snapshot = Snapshot(owner.begin_at_present());
        let feed = Feed {
            hub: Arc::clone(&engine.hub),
            subscriber,
            after: snapshot.timestamp(),
            bell: Arc::default(),
            ended: false,
        };
        for table in self.tables.iter().flatten() {
            snapshot
                .0
                .reader()
                .ensure_exists(&table.tree)
                .map_err(|refusal| table.refused(refusal))?;
        }
        engine.journal.await_visible(owner.store(), snapshot.timestamp())?;
        Ok((snapshot, feed))
    }
}

/// Wakes a thread that is blocked in [`Feed::recv`].
#[derive(Default)]
struct Bell {
    rung: Mutex<bool>,
    ringing: Condvar,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        *self.rung.lock() = true;
        self.ringing.notify_all();
    }
}

/// Commits, whole and in order, each once it is as durable as it asked to be.
///
/// A feed never holds a commit up, and does not keep the database open. It ends, after the commits
/// that it already has, with [`Error::Lagged`] if its buffer overflowed, or with [`Error::Closed`]
/// when the database has gone. As an iterator it blocks, and simply stops in the second case.
pub struct Feed {
    hub: Arc<Hub>,
    subscriber: Arc<Subscriber>,
    /// The snapshot holds the commits up to here.
    after: Timestamp,
    bell: Arc<Bell>,
    /// Whether the iterator has reported the end.
    ended: bool,
}

impl Feed {
    fn poll(&mut self, waker: Option<&Waker>) -> Poll<Result<Commit>> {
        loop {
            match std::task::ready!(self.subscriber.poll(waker)) {
                Ok((timestamp, _)) if timestamp <= self.after => {}
                Ok((timestamp, event)) => {
                    return Poll::Ready(Ok(Commit {
                        timestamp,
                        event,
                        subscriber: Arc::clone(&self.subscriber),
                    }));
                }
                Err(error) => {
                    self.hub.unsubscribe(&self.subscriber);
                    return Poll::Ready(Err(error));
                }
            }
        }
    }

    /// Waits for the next commit.
    pub fn recv(&mut self) -> Result<Commit> {
        loop {
            if let Some(commit) = self.recv_timeout(Duration::from_secs(3600))? {
                return Ok(commit);
            }
        }
    }

    /// Waits for the next commit, and returns `None` if there is none within `timeout`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Option<Commit>> {
        if let Some(commit) = self.try_recv()? {
            return Ok(Some(commit));
        }
        let (start, waker) = (Instant::now(), Waker::from(Arc::clone(&self.bell)));
        loop {
            if let Poll::Ready(commit) = self.poll(Some(&waker)) {
                return commit.map(Some);
            }
            let left = timeout.saturating_sub(start.elapsed());
            if left.is_zero() {
                return Ok(None);
            }
            let mut rung = self.bell.rung.lock();
            if !*rung {
                self.bell.ringing.wait_for(&mut rung, left);
            }
            *rung = false;
        }
    }

    /// The next commit, if one is waiting.
    pub fn try_recv(&mut self) -> Result<Option<Commit>> {
        match self.poll(None) {
            Poll::Ready(commit) => commit.map(Some),
            Poll::Pending => Ok(None),
        }
    }

    /// Waits for the next commit, on any async runtime. Dropping the future loses nothing.
    pub async fn recv_async(&mut self) -> Result<Commit> {
        std::future::poll_fn(|context| self.poll_recv(context)).await
    }

    /// Polls for the next commit, for writing a `Future` or a `Stream` by hand.
    pub fn poll_recv(&mut self, context: &mut Context<'_>) -> Poll<Result<Commit>> {
        self.poll(Some(context.waker()))
    }
}

impl Iterator for Feed {
    type Item = Result<Commit>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let next = self.recv();
        self.ended = next.is_err();
        Some(next).filter(|next| !matches!(next, Err(Error::Closed(_))))
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.hub.unsubscribe(&self.subscriber);
    }
}

/// What one commit did to the tables that a [`Feed`] follows.
#[derive(Clone)]
pub struct Commit {
    timestamp: Timestamp,
    event: Arc<Event>,
    subscriber: Arc<Subscriber>,
}

/// One row, before and after a [`Commit`]. At least one of the two values is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change<K, V> {
    /// The row's key.
    pub key: K,
    /// `None` if the row was inserted.
    pub old: Option<V>,
    /// `None` if the row was removed.
    pub new: Option<V>,
}

impl Commit {
    /// The commit's place in the serial order.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// The names of the tables that it changed or dropped.
    pub fn tables(&self) -> impl Iterator<Item = &str> {
        self.event
            .tables()
            .filter(|table| self.subscriber.watches(table.id))
            .map(|table| table.name.as_str())
    }

    /// The name of the table that it dropped, if that is what it did. The rows are not listed.
    pub fn dropped_table(&self) -> Option<&str> {
        self.tables().next().filter(|_| self.event.drops)
    }

    /// Its changes to one table, in key order. There are none for a table that is not followed.
    pub fn changes<'a, 't, K: Key, V: Value>(
        &'a self,
        table: &'t Table<K, V>,
    ) -> impl Iterator<Item = Result<Change<K::View<'a>, V::View<'a>>>> + use<'a, 't, K, V> {
        let (table, watched) = (&table.state, self.subscriber.watches(table.state.id));
        self.event.rows(table).take_while(move |_| watched).map(move |(key, old, new)| {
            let decode = |value: Option<&'a [u8]>| {
                value.map(|value| decode_value::<V>(table, key, value)).transpose()
            };
            Ok(Change { key: decode_key::<K>(table, key)?, old: decode(old)?, new: decode(new)? })
        })
    }
}

impl fmt::Debug for FeedBuilder<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("FeedBuilder")
            .field("capacity", &self.capacity)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Feed").field("after", &self.after).finish_non_exhaustive()
    }
}

impl fmt::Debug for Commit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tables: Vec<&str> = self.tables().collect();
        formatter
            .debug_struct("Commit")
            .field("timestamp", &self.timestamp)
            .field("tables", &tables)
            .finish()
    }
}
