//! The log: appending in timestamp order, sharing syncs, and moving from one file to the next.
//!
//! A committer holds the log's [`Appender`] from before it draws its timestamp until it has
//! written its record, so the log is in commit order and any prefix of it is a state that the
//! database was in. Nothing slow happens under that lock: files are created beforehand, and synced
//! afterwards by one of the committers that wait, on behalf of all.
//!
//! After a failed write or sync nobody can tell what the disk holds, so the log takes no more.

use std::time::{Duration, Instant};

use super::background::Signal;
use super::directory::{Directory, NotReplaced};
use super::entry::{Entry, Payload};
use super::format::FileKind;
use super::manifest::Manifest;
use super::segment::Segment;
use super::{Durability, errors};
use crate::sync::Ordering::{Acquire, Release};
use crate::sync::{AtomicU64, Condvar, Mutex, MutexGuard};
use crate::{Error, Options, Result, Timestamp};

/// A file that fills faster than this is followed by a larger one, and a far slower by a smaller.
const BRISK: Duration = Duration::from_millis(500);

/// The end of the log.
struct Tail {
    active: Segment,
    /// The timestamp of the last record.
    last: Timestamp,
    /// The last record that asked to be synced.
    last_synced_commit: Timestamp,
    /// What the last record says has been synced.
    noted: Timestamp,
    /// When the first buffered record was written that no sync covers, and that no finished one does.
    unsynced_since: Option<Instant>,
    at_risk_since: Option<Instant>,
    /// The bytes of all records since the log was last cut behind a checkpoint.
    bytes: u64,
    /// The next file, which is listed and empty.
    spare: Option<Segment>,
    /// Files that have been ended and not yet synced.
    ended: Vec<Segment>,
    /// What is known of the disk, once it has failed.
    failure: Option<Error>,
    closed: bool,
}

/// What changes the set of files. Locked before the tail.
struct Files {
    manifest: Manifest,
    room: u64,
    created: Instant,
    /// Where the log was cut for a checkpoint that has not been adopted.
    cut: Option<(u64, u64)>,
}

pub(crate) struct Log {
    pub(super) directory: Directory,
    usual: Durability,
    pub(super) interval: Duration,
    least_room: u64,
    /// The largest that a file grows, unless a single record needs more.
    pub(super) most_room: AtomicU64,
    tail: Mutex<Tail>,
    files: Mutex<Files>,
    synced: AtomicU64,
    pub(super) syncs: AtomicU64,
    /// Whether some thread is syncing.
    syncing: Mutex<bool>,
    sync_ended: Condvar,
    /// Raised when the next file should be got ready.
    pub(super) wants_spare: Signal,
    /// Raised when a file has been filled.
    pub(super) grew: Signal,
}

/// The sole right to append, with room for one record.
pub(crate) struct Appender<'a> {
    log: &'a Log,
    tail: MutexGuard<'a, Tail>,
}

impl Log {
    /// Takes over a recovered directory, in which all up to `manifest.synced` is synced and the
    /// last listed file is `active`.
    pub(super) fn new(
        directory: Directory,
        manifest: Manifest,
        active: Segment,
        bytes: u64,
        options: &Options,
    ) -> Self {
        let last = manifest.synced;
        let tail = Tail {
            active,
            last,
            last_synced_commit: last,
            noted: last,
            unsynced_since: None,
            at_risk_since: None,
            bytes,
            spare: None,
            ended: Vec::new(),
            failure: None,
            closed: false,
        };
        Self {
            directory,
            usual: options.durability,
            interval: options.sync_interval,
            least_room: options.log_file_bytes,
            most_room: AtomicU64::new(options.log_file_bytes),
            tail: Mutex::new(tail),
            files: Mutex::new(Files {
                manifest,
                room: options.log_file_bytes,
                created: Instant::now(),
                cut: None,
            }),
            synced: AtomicU64::new(last.0),
            syncs: AtomicU64::new(0),
            syncing: Mutex::default(),
            sync_ended: Condvar::new(),
            wants_spare: Signal::default(),
            grew: Signal::default(),
        }
    }

    /// Every record up to this timestamp would survive a power cut.
    #[inline]
    pub(crate) fn synced(&self) -> Timestamp {
        Timestamp(self.synced.load(Acquire))
    }

    /// The bytes of the records that the next checkpoint would let go.
    pub(crate) fn bytes(&self) -> u64 {
        self.tail.lock().bytes
    }

    /// The end of the log, whatever its state. It is good for anything but appending.
    pub(crate) fn lock(&self) -> Appender<'_> {
        Appender { log: self, tail: self.tail.lock() }
    }

    fn lock_writable(&self) -> Result<Appender<'_>> {
        let appender = self.lock();
        match &appender.tail.failure {
            Some(failure) => Err(errors::stopped(failure)),
            None if appender.tail.closed => Err(errors::closed(&self.directory.path)),
            None => Ok(appender),
        }
    }

    /// The right to append a record of this size. `None` if [`Self::make_room`] has to come first.
    #[inline]
    pub(crate) fn appender(&self, bytes: u64) -> Result<Option<Appender<'_>>> {
        let mut appender = self.lock_writable()?;
        if !appender.tail.active.fits(bytes) {
            appender.next_file()?;
        }
        Ok(appender.tail.active.fits(bytes).then_some(appender))
    }

    /// Gets a next file ready, with at least this much room. It may have to sync.
    pub(crate) fn make_room(&self, bytes: u64) -> Result<()> {
        let mut files = self.files.lock();
        let mut appender = self.lock_writable()?;
        if appender.tail.spare.as_ref().is_some_and(|spare| spare.fits(bytes)) {
            return Ok(());
        }
        appender.next_file()?;
        drop(appender);

        let lasted = std::mem::replace(&mut files.created, Instant::now()).elapsed();
        let room = if lasted < BRISK {
            files.room * 4
        } else if lasted > 8 * BRISK {
            files.room / 2
        } else {
            files.room
        };
        files.room = room.min(self.most_room.load(Acquire)).max(self.least_room);
        let number = files.manifest.logs.end;
        let create = |room| Segment::create(&self.directory, number, room + bytes, self.usual);
        // A disk that is nearly full may still take a small one.
        let spare = create(files.room).or_else(|error| {
            if files.room > self.least_room { create(self.least_room) } else { Err(error) }
        })?;
        self.edit_manifest(&mut files, |manifest| manifest.logs.end += 1, (FileKind::Log, number))?;
        self.tail.lock().spare = Some(spare);
        Ok(())
    }

    /// Replaces the manifest with one that lists the file `new`, or else discards that file.
    fn edit_manifest(
        &self,
        files: &mut Files,
        edit: impl FnOnce(&mut Manifest),
        new: (FileKind, u64),
    ) -> Result<()> {
        let mut manifest = Manifest { synced: self.synced(), ..files.manifest.clone() };
        edit(&mut manifest);
        match self.directory.replace_manifest(&manifest) {
            Ok(()) => files.manifest = manifest,
            Err(NotReplaced::Unchanged(error)) => {
                self.directory.discard(new.0, new.1);
                return Err(error);
            }
            Err(NotReplaced::Uncertain(error)) => return Err(self.lock().fail(error)),
        }
        Ok(())
    }

    /// Cuts the log for a checkpoint. Returns the number of the file after the cut, and the bytes
    /// of the records before it. One thread at a time.
    pub(super) fn cut(&self) -> Result<(u64, u64)> {
        // A new file for each checkpoint that fails would use up what is left of the disk.
        let unused = self.files.lock().cut;
        let unused = unused.filter(|&(number, _)| number == self.tail.lock().active.number);
        let cut = unused.map_or_else(|| self.start_file(), Ok)?;
        self.files.lock().cut = Some(cut);
        Ok(cut)
    }

    fn start_file(&self) -> Result<(u64, u64)> {
        loop {
            self.make_room(0)?;
            let mut appender = self.lock_writable()?;
            // A committer may have taken the file, which serves as well but is harder to account for.
            if appender.tail.spare.is_some() {
                appender.next_file()?;
                return Ok((appender.tail.active.number, appender.tail.bytes));
            }
        }
    }

    /// Lists a synced checkpoint that was taken after [`Self::cut`], and removes the files
    /// that it makes needless.
    pub(super) fn adopt_checkpoint(&self, (number, bytes_before): (u64, u64)) -> Result<()> {
        let mut files = self.files.lock();
        drop(self.lock_writable()?);
        let old = files.manifest.clone();
        let edit = |manifest: &mut Manifest| {
            (manifest.checkpoint, manifest.logs.start) = (Some(number), number)
        };
        self.edit_manifest(&mut files, edit, (FileKind::Checkpoint, number))?;
        files.cut = None;
        drop(files);
        let mut tail = self.tail.lock();
        tail.bytes -= bytes_before;
        // With no commit there is no sync to close them, and an open file keeps its disk space.
        let needless: Vec<_> = tail.ended.extract_if(.., |file| file.number < number).collect();
        drop(tail);
        drop(needless);
        (old.logs.start..number).for_each(|log| self.directory.discard(FileKind::Log, log));
        old.checkpoint
            .into_iter()
            .for_each(|checkpoint| self.directory.discard(FileKind::Checkpoint, checkpoint));
        Ok(())
    }

    /// Waits until the record at `timestamp` has been synced, and syncs it if nobody else is.
    pub(crate) fn sync_to(&self, timestamp: Timestamp) -> Result<()> {
        let mut syncing = self.syncing.lock();
        while self.synced() < timestamp {
            if !std::mem::replace(&mut *syncing, true) {
                drop(syncing);
                let outcome = self.sync_files();
                *self.syncing.lock() = false;
                self.sync_ended.notify_all();
                return outcome;
            }
            self.sync_ended.wait(&mut syncing);
        }
        Ok(())
    }

    /// Syncs all that has been appended. One thread at a time.
    fn sync_files(&self) -> Result<()> {
        let mut tail = self.tail.lock();
        if let Some(failure) = &tail.failure {
            return Err(failure.clone());
        }
        let (last, ended) = (tail.last, std::mem::take(&mut tail.ended));
        let active = (tail.active.number, tail.active.file.clone());
        tail.unsynced_since = None;
        drop(tail);
        for (number, file) in ended
            .iter()
            .map(|segment| (segment.number, &segment.file))
            .chain([(active.0, &active.1)])
        {
            file.sync().map_err(|error| {
                self.lock().fail(errors::io(
                    "sync",
                    &self.directory.path_of(FileKind::Log, number),
                    &error,
                ))
            })?;
        }
        self.synced.store(last.0, Release);
        self.syncs.fetch_add(1, Release);
        let mut tail = self.tail.lock();
        tail.at_risk_since = tail.unsynced_since;
        drop(tail);
        Ok(())
    }

    /// Waits until a commit's record would survive a power cut.
    pub(crate) fn await_commit(&self, timestamp: Timestamp) -> Result<()> {
        self.sync_to(timestamp).map_err(|failure| errors::outcome_unknown(&failure))
    }

    /// Syncs everything so far, and then notes in the log that it has, so that recovery can tell
    /// damage to it from an unfinished write.
    pub(crate) fn sync(&self) -> Result<()> {
        let last = self.lock_writable()?.tail.last;
        self.sync_to(last)?;
        let mut appender = self.lock();
        let tail = &mut *appender.tail;
        if tail.noted < last
            && tail.failure.is_none()
            && !tail.closed
            && tail.active.fits(Payload::SMALLEST)
        {
            appender.write(&mut Entry::Mark.encode(), Timestamp::ZERO, self.usual)?;
        }
        Ok(())
    }

    /// Syncs, records a clean close and unlocks the directory. Later commits are refused.
    pub(super) fn close(&self) -> Result<()> {
        let mut files = self.files.lock();
        if std::mem::replace(&mut self.tail.lock().closed, true) {
            return Ok(());
        }
        // A clean close vouches for marks and file ends too, which no timestamp covers.
        let outcome = self.sync_to(Timestamp::NEVER).and_then(|()| {
            let mut tail = self.tail.lock();
            let (number, end, file) =
                (tail.active.number, tail.active.end, tail.active.file.clone());
            let spare = tail.spare.take().map(|spare| spare.number);
            drop(tail);
            files.manifest = Manifest {
                logs: files.manifest.logs.start..number + 1,
                closed_at: Some(end),
                synced: self.synced(),
                ..files.manifest
            };
            self.directory.replace_manifest(&files.manifest)?;
            // Only tidiness: zeros and unlisted files mean nothing.
            spare.into_iter().for_each(|number| self.directory.discard(FileKind::Log, number));
            let _ = file.truncate(end);
            Ok(())
        });
        self.directory.unlock();
        outcome
    }
}

impl Appender<'_> {
    fn fail(&mut self, error: Error) -> Error {
        tracing::error!(%error, "the log has failed, and takes no more commits");
        self.tail.failure.get_or_insert(error).clone()
    }

    #[inline]
    fn write(
        &mut self,
        record: &mut Payload,
        timestamp: Timestamp,
        durability: Durability,
    ) -> Result<()> {
        let (log, tail) = (self.log, &mut *self.tail);
        let half = tail.active.capacity / 2;
        let was_under_half = tail.active.end < half;
        tail.noted = log.synced();
        if let Err(error) = tail.active.append(record, timestamp, tail.noted, durability) {
            let path = log.directory.path_of(FileKind::Log, tail.active.number);
            return Err(self.fail(errors::io("write", &path, &error)));
        }
        tail.bytes += record.len();
        if was_under_half && tail.active.end >= half {
            log.wants_spare.raise();
        }
        Ok(())
    }

    /// Ends the active file and goes on in the spare one, if there is one.
    #[cold]
    fn next_file(&mut self) -> Result<()> {
        if let Some(spare) = self.tail.spare.take() {
            self.write(&mut Entry::End.encode(), Timestamp::ZERO, self.log.usual)?;
            let ended = std::mem::replace(&mut self.tail.active, spare);
            self.tail.ended.push(ended);
            self.log.grew.raise();
        }
        Ok(())
    }

    /// Appends the record of the commit at `timestamp`. Returns whether the committer has to wait
    /// for a sync, which a buffered one does when the disk has fallen an interval behind.
    #[inline]
    pub(crate) fn append(
        &mut self,
        record: &mut Payload,
        timestamp: Timestamp,
        durability: Durability,
    ) -> Result<bool> {
        self.write(record, timestamp, durability)
            .map_err(|failure| errors::outcome_unknown(&failure))?;
        let tail = &mut *self.tail;
        tail.last = timestamp;
        if durability == Durability::Synced {
            tail.last_synced_commit = timestamp;
            return Ok(true);
        }
        let now = Instant::now();
        tail.unsynced_since.get_or_insert(now);
        Ok(now.duration_since(*tail.at_risk_since.get_or_insert(now)) >= self.log.interval)
    }

    /// The last commit that asked to be synced, if it has not been yet.
    #[inline]
    pub(crate) fn awaiting_sync(&self) -> Option<Timestamp> {
        Some(self.tail.last_synced_commit).filter(|&last| last > self.log.synced())
    }
}
