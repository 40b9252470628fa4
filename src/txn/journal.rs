//! Where commits meet the log, and how snapshots are kept from what a crash could take back.
//!
//! A synced commit installs its writes and lets go of its pages before it waits for the disk.
//! Other read-write transactions see those writes at once, which is safe because their own records
//! come later in the log. Snapshots are held at the last synced commit until the sync is done.

use std::sync::OnceLock;

use crate::durable::{Appender, Log, Payload, Storage};
use crate::store::Store;
use crate::{Durability, Result, Timestamp};

/// Empty for a database in memory, and during recovery.
#[derive(Default)]
pub(crate) struct Journal(OnceLock<Storage>);

/// A commit's place at the end of the log, from before it draws its timestamp until it is written.
pub(super) struct Place<'a> {
    appender: Appender<'a>,
    store: &'a Store,
    durability: Durability,
}

impl Journal {
    pub(crate) fn attach(&self, storage: Storage) {
        assert!(self.0.set(storage).is_ok(), "a database is opened once");
    }

    pub(crate) fn storage(&self) -> Option<&Storage> {
        self.0.get()
    }

    /// The log that commits go to, if any. Fails if the database takes no commits.
    #[inline(always)]
    pub(crate) fn log(&self) -> Result<Option<&Log>> {
        self.0.get().map(Storage::log).transpose()
    }

    /// Waits until a commit's record has been synced, and shows it to snapshots.
    pub(super) fn await_commit(&self, store: &Store, committed: Timestamp) -> Result<Timestamp> {
        if let Some(log) = self.log()? {
            log.await_commit(committed)?;
            if !store.is_visible(committed) {
                release_snapshots(&log.lock(), store, log.synced());
            }
        }
        Ok(committed)
    }

    /// Waits until the state at `time` may be shown, which is when new snapshots would show it.
    #[inline(always)]
    pub(crate) fn await_visible(&self, store: &Store, time: Timestamp) -> Result<()> {
        if store.is_visible(time) { Ok(()) } else { self.sync_and_show(store, time) }
    }

    #[cold]
    fn sync_and_show(&self, store: &Store, time: Timestamp) -> Result<()> {
        let Some(log) = self.log()? else { return Ok(()) };
        let awaited = log.lock().awaiting_sync();
        log.sync_to(awaited.map_or(Timestamp::ZERO, |awaited| awaited.min(time)))?;
        release_snapshots(&log.lock(), store, log.synced().max(time));
        Ok(())
    }
}

/// Lets snapshots see up to `time`, or everything if no commit is waiting for a sync.
#[inline]
fn release_snapshots(appender: &Appender<'_>, store: &Store, time: Timestamp) {
    store.release_snapshots(appender.awaiting_sync().map(|_| time));
}

impl<'a> Place<'a> {
    /// `None` if the log has to make room first.
    #[inline]
    pub(super) fn take(
        log: &'a Log,
        store: &'a Store,
        bytes: u64,
        durability: Durability,
    ) -> Result<Option<Self>> {
        let Some(appender) = log.appender(bytes)? else { return Ok(None) };
        if durability == Durability::Synced {
            store.hold_snapshots();
        }
        Ok(Some(Self { appender, store, durability }))
    }

    /// Returns whether the commit has to wait for a sync.
    #[inline]
    pub(super) fn write(&mut self, record: &mut Payload, committed: Timestamp) -> Result<bool> {
        let awaits_sync = self.appender.append(record, committed, self.durability)?;
        if self.durability == Durability::Buffered {
            // It is about to return, and whatever begins after that has to see it.
            release_snapshots(&self.appender, self.store, committed);
        }
        Ok(awaits_sync)
    }
}

impl Drop for Place<'_> {
    #[inline]
    fn drop(&mut self) {
        // The commit that held snapshots back may have failed.
        if self.durability == Durability::Synced {
            release_snapshots(&self.appender, self.store, Timestamp::ZERO);
        }
    }
}
