//! The two threads of a durable database, and how it is shut down.
//!
//! The *log thread* syncs buffered commits and gets the next log file ready. It lives as long as
//! anything can commit. The *checkpoint thread* needs to begin snapshots, so it stops with the last
//! `Database` handle.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::checkpoint::checkpoint;
use super::errors;
use super::log::Log;
use crate::store::Owner;
use crate::sync::Ordering::{Acquire, Release};
use crate::sync::{Condvar, Mutex};
use crate::txn::Engine;
use crate::{DiskStatistics, Error, Options, Result};

/// How often the checkpoint thread looks at the log, and how long it rests after a failure.
const PATROL: Duration = Duration::from_secs(1);
/// A small database that is written fast gets this much more log, so that it is not checkpointed
/// hundreds of times a second.
const BURST_BYTES: u64 = 16 << 20;
/// Bounds on the size of log files, which is otherwise a quarter of the data's.
const LOG_FILE_BYTES: (u64, u64) = (8 << 20, 64 << 20);

/// Wakes a thread, or tells it to stop.
#[derive(Default)]
pub(super) struct Signal {
    /// Whether it has been raised, and whether it has been stopped.
    state: Mutex<(bool, bool)>,
    changed: Condvar,
}

impl Signal {
    pub(super) fn raise(&self) {
        self.state.lock().0 = true;
        self.changed.notify_all();
    }

    fn stop(&self) {
        self.state.lock().1 = true;
        self.changed.notify_all();
    }

    fn is_stopped(&self) -> bool {
        self.state.lock().1
    }

    /// Returns whether it was raised within `limit`, or `None` once it has been stopped.
    fn wait(&self, limit: Duration) -> Option<bool> {
        let mut state = self.state.lock();
        if *state == (false, false) {
            self.changed.wait_for(&mut state, limit);
        }
        (!state.1).then(|| std::mem::take(&mut state.0))
    }
}

/// A thread that can be waited for through a shared reference.
#[derive(Default)]
struct Worker(Mutex<Option<JoinHandle<()>>>);

impl Worker {
    fn start(&self, name: &str, log: &Log, work: impl FnOnce() + Send + 'static) -> Result<()> {
        let thread = std::thread::Builder::new().name(name.to_owned()).spawn(work);
        *self.0.lock() = Some(
            thread
                .map_err(|error| errors::io("start a thread for", &log.directory.path, &error))?,
        );
        Ok(())
    }

    fn join(&self) {
        // Its panic has been printed, and closing must go on.
        let _ = self.0.lock().take().map(JoinHandle::join);
    }
}

/// Where an engine's commits go.
pub(crate) enum Storage {
    Log(OpenLog),
    ReadOnly(PathBuf),
}

impl Storage {
    #[inline]
    pub(crate) fn log(&self) -> Result<&Log> {
        match self {
            Self::Log(open) => Ok(&open.log),
            Self::ReadOnly(path) => Err(errors::read_only(path)),
        }
    }
}

/// A log and its thread. Dropping it closes the log.
pub(crate) struct OpenLog {
    log: Arc<Log>,
    thread: Worker,
}

impl OpenLog {
    fn close(&self) -> Result<()> {
        self.log.wants_spare.stop();
        self.thread.join();
        self.log.close()
    }

    fn close_quietly(&self) {
        if let Err(error) = self.close() {
            tracing::error!(%error, "the database did not close cleanly");
        }
    }
}

impl Drop for OpenLog {
    fn drop(&mut self) {
        self.close_quietly();
    }
}

/// Failures are left for committers to meet and report.
fn tend_log(log: &Log) {
    // Syncing after a third of the interval leaves the rest for the sync itself.
    let patience = (log.interval / 3).clamp(Duration::from_millis(1), PATROL);
    let mut next_sync = Instant::now() + patience;
    while let Some(wants_spare) =
        log.wants_spare.wait(next_sync.saturating_duration_since(Instant::now()))
    {
        if wants_spare && let Err(error) = log.make_room(0) {
            tracing::warn!(%error, "cannot get the next log file ready");
        }
        if Instant::now() >= next_sync {
            next_sync = Instant::now() + patience;
            let _ = log.sync();
        }
    }
}

/// What checkpoints have done so far.
#[derive(Default)]
struct History {
    bytes: u64,
    count: u64,
    took: Option<Duration>,
    finished: Option<Instant>,
    /// Why the last one failed, if it did.
    failure: Option<Error>,
}

struct Checkpointer {
    owner: Arc<Owner<Engine>>,
    log: Arc<Log>,
    /// The least log that is worth a checkpoint.
    threshold: u64,
    /// Held for the whole of a checkpoint.
    running: Mutex<()>,
    history: Mutex<History>,
}

impl Checkpointer {
    fn run(&self, proceed: &dyn Fn() -> Result<()>) -> Result<()> {
        let _running = self.running.lock();
        let started = Instant::now();
        let outcome = checkpoint(&self.owner, &self.log, proceed);
        let mut history = self.history.lock();
        history.finished = Some(Instant::now());
        match &outcome {
            Ok(bytes) => {
                (history.bytes, history.failure) = (*bytes, None);
                (history.count, history.took) = (history.count + 1, Some(started.elapsed()));
                tracing::info!(bytes, took = ?started.elapsed(), "checkpoint written");
            }
            Err(Error::Closed(_)) => {}
            Err(error) => {
                history.failure = Some(error.clone());
                tracing::warn!(%error, "checkpoint failed");
            }
        }
        outcome.map(drop)
    }

    /// A checkpoint is due when the log has outgrown the last one, or the data has shrunk far
    /// below it. Either way it writes no more than was logged or removed since.
    fn is_due(&self, memory: u64) -> bool {
        let history = self.history.lock();
        let rested = history.finished.is_none_or(|finished| finished.elapsed() >= PATROL);
        let allowance = history.bytes.max(self.threshold).max(if rested { 0 } else { BURST_BYTES });
        let shrunk = history.bytes > memory.saturating_mul(2).saturating_add(self.threshold);
        (rested || history.failure.is_none()) && (self.log.bytes() >= allowance || shrunk)
    }

    fn patrol(&self) {
        let signal = &self.log.grew;
        let proceed = || {
            if signal.is_stopped() { Err(errors::closed(&self.log.directory.path)) } else { Ok(()) }
        };
        loop {
            let memory = self.owner.store().memory_used();
            self.log
                .most_room
                .store((memory / 4).clamp(LOG_FILE_BYTES.0, LOG_FILE_BYTES.1), Release);
            if signal.wait(PATROL).is_none() {
                return;
            }
            if self.is_due(memory) {
                // The failure is kept for `close`, and the checkpoint is tried again.
                let _ = self.run(&proceed);
            }
        }
    }
}

/// What the handles of a durable database share. It shuts the database down with the last of them.
pub(crate) struct Keeper {
    checkpointer: Arc<Checkpointer>,
    thread: Worker,
}

impl Keeper {
    /// Attaches `log` to a recovered engine, and starts the threads.
    pub(super) fn start(
        owner: &Arc<Owner<Engine>>,
        log: Log,
        checkpoint_bytes: u64,
        options: &Options,
    ) -> Result<Self> {
        let log = Arc::new(log);
        let open = OpenLog { log: Arc::clone(&log), thread: Worker::default() };
        let checkpointer = Arc::new(Checkpointer {
            owner: Arc::clone(owner),
            log: Arc::clone(&log),
            threshold: options.checkpoint_threshold,
            running: Mutex::default(),
            history: Mutex::new(History { bytes: checkpoint_bytes, ..History::default() }),
        });
        let keeper = Self { checkpointer: Arc::clone(&checkpointer), thread: Worker::default() };
        if options.background_threads {
            let tended = Arc::clone(&log);
            open.thread.start("pagewise-log", &log, move || tend_log(&tended))?;
            keeper.thread.start("pagewise-checkpoint", &log, move || checkpointer.patrol())?;
        }
        owner.host().journal.attach(Storage::Log(open));
        Ok(keeper)
    }

    pub(crate) fn statistics(&self) -> DiskStatistics {
        let (log, history) = (&self.checkpointer.log, self.checkpointer.history.lock());
        DiskStatistics {
            log_bytes: log.bytes(),
            syncs: log.syncs.load(Acquire),
            synced: log.synced(),
            checkpoints: history.count,
            checkpoint_bytes: history.bytes,
            checkpoint_duration: history.took,
        }
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.checkpointer.log.sync()
    }

    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.checkpointer.run(&|| Ok(()))
    }

    /// Stops taking checkpoints, and gives the log unless starting up failed.
    fn stop(&self) -> Option<&OpenLog> {
        self.checkpointer.log.grew.stop();
        self.thread.join();
        match self.checkpointer.owner.host().journal.storage()? {
            Storage::Log(open) => Some(open),
            Storage::ReadOnly(_) => None,
        }
    }

    pub(crate) fn close(&self) -> Result<()> {
        let open = self.stop();
        // A checkpoint through another handle must not write to a directory that is unlocked.
        let _running = self.checkpointer.running.lock();
        open.map_or(Ok(()), OpenLog::close)?;
        self.checkpointer.history.lock().failure.take().map_or(Ok(()), Err)
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        let Some(open) = self.stop() else { return };
        if self.checkpointer.owner.store().has_writers() {
            // They may still commit. The log closes when the engine goes.
            let _ = open.log.sync();
        } else {
            open.close_quietly();
        }
    }
}
