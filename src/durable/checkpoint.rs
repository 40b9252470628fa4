//! Writes every row as of one snapshot, while commits go on.

use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use super::directory::{Directory, NotReplaced};
use super::disk::{Disk, File};
use super::entry::{Entry, Payload};
use super::errors;
use super::format::{FILE_HEADER_BYTES, FileKind, Framing};
use super::log::Log;
use super::manifest::Manifest;
use crate::store::{Direction, Owner, Reading, Refusal, Session};
use crate::txn::{Engine, TableState};
use crate::{Result, Timestamp};

/// About the most that one damaged byte costs a salvage.
const BLOCK_BYTES: u64 = 64 << 10;
/// Syncing as it goes keeps a checkpoint from holding the log's syncs up behind one long one.
const SYNC_BYTES: u64 = 4 << 20;

/// The tables, and a snapshot in which exactly they exist.
struct Image {
    tables: Vec<Arc<TableState>>,
    prepared: Vec<Arc<Payload>>,
    session: Session<Engine, Reading>,
}

struct Writer<'a> {
    file: &'a dyn File,
    path: &'a Path,
    framing: Framing,
    timestamp: Timestamp,
    end: u64,
    synced_end: u64,
}

impl Writer<'_> {
    fn write(&mut self, record: &mut Payload) -> Result<()> {
        self.framing.stamp(&mut record.0, self.end, self.timestamp, Timestamp::ZERO);
        self.file
            .write_at(self.end, &record.0)
            .map_err(|error| errors::io("write", self.path, &error))?;
        self.end += record.len();
        if self.end - self.synced_end >= SYNC_BYTES {
            self.file.sync().map_err(|error| errors::io("sync", self.path, &error))?;
            self.synced_end = self.end;
        }
        Ok(())
    }
}

impl Image {
    fn of(owner: &Owner<Engine>) -> Self {
        let (tables, prepared, session) =
            owner.host().catalog.image_with(|| owner.begin_at_present());
        Self { tables, prepared, session }
    }

    /// Creates checkpoint `number`, and returns its size. `proceed` can call it off.
    fn write(
        &self,
        directory: &Directory,
        number: u64,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<u64> {
        let (kind, timestamp, start) =
            (FileKind::Checkpoint, self.session.snapshot(), FILE_HEADER_BYTES as u64);
        let (path, framing) =
            (&directory.path_of(kind, number), directory.identity(kind, number).framing());
        let created = directory.create(kind, number, |file| {
            let mut writer =
                Writer { file, path, framing, timestamp, end: start, synced_end: start };
            for table in &self.tables {
                let TableState { id, name, key_type, value_type, .. } = &**table;
                writer.write(
                    &mut Entry::CreateTable { id: *id, name, key_type, value_type }.encode(),
                )?;
                self.write_rows(table, &mut writer, proceed)?;
            }
            self.prepared
                .iter()
                .try_for_each(|record| writer.write(&mut Payload::clone(record)))?;
            writer.write(&mut Entry::End.encode())?;
            Ok(writer.end)
        });
        Ok(created?.1)
    }

    fn write_rows(
        &self,
        table: &TableState,
        writer: &mut Writer<'_>,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let cursor =
            self.session.reader().cursor(&table.tree, Bound::Unbounded, Direction::Forward);
        let mut cursor = cursor.map_err(|refusal| table.refused(refusal))?;
        let mut rows =
            std::iter::from_fn(|| cursor.next()).filter(|(_, value)| value.is_some()).peekable();
        let mut block = Payload::default();
        while rows.peek().is_some() {
            proceed()?;
            block.start_rows();
            while block.len() < BLOCK_BYTES
                && let Some((key, value)) = rows.next()
            {
                block
                    .add_row(table.id, key, value)
                    .map_err(|_| table.refused(Refusal::OutOfMemory))?;
            }
            block.close();
            writer.write(&mut block)?;
        }
        Ok(())
    }
}

/// Takes a checkpoint and drops the log behind it. Returns its size. One thread at a time.
pub(super) fn checkpoint(
    owner: &Owner<Engine>,
    log: &Log,
    proceed: &dyn Fn() -> Result<()>,
) -> Result<u64> {
    // The snapshot comes second, so it holds every commit in the earlier files. Recovery skips
    // those at the start of the new file that it holds too.
    let cut = log.cut()?;
    let image = Image::of(owner);
    log.sync()?;
    let bytes = image.write(&log.directory, cut.0, proceed)?;
    drop(image);
    log.adopt_checkpoint(cut)?;
    Ok(bytes)
}

/// Locks a directory that a database is to be copied into.
pub(super) fn lock_target(disk: &Arc<dyn Disk>, path: &Path) -> Result<Directory> {
    let directory = Directory::lock(disk, path, true)?;
    let listing = directory.list()?;
    if listing.files.is_empty() && listing.stranger.is_none() {
        Ok(directory)
    } else {
        Err(errors::not_empty(&directory.path))
    }
}

/// Writes a whole database, of one checkpoint and no log. Until its manifest is there it does not
/// open, so an unfinished copy cannot be taken for an empty database.
pub(super) fn copy_into(owner: &Owner<Engine>, target: &Directory) -> Result<Timestamp> {
    const NUMBER: u64 = 1;
    let image = Image::of(owner);
    let timestamp = image.session.snapshot();
    // A copy must not show more than a snapshot would. But once the log has failed, the commits in
    // doubt may be kept or lost, and a copy may be the only way to save the others.
    let _ = owner.host().journal.await_visible(owner.store(), timestamp);
    target.sync_name()?;
    image.write(target, NUMBER, &|| Ok(()))?;
    let manifest = Manifest { checkpoint: Some(NUMBER), synced: timestamp, ..Manifest::EMPTY };
    target.replace_manifest(&manifest).inspect_err(|failure| {
        // Left there, it would make the next attempt find the directory not empty.
        if matches!(failure, NotReplaced::Unchanged(_)) {
            target.discard(FileKind::Checkpoint, NUMBER);
        }
    })?;
    Ok(timestamp)
}

pub(crate) fn backup(
    owner: &Owner<Engine>,
    disk: &Arc<dyn Disk>,
    path: &Path,
) -> Result<Timestamp> {
    copy_into(owner, &lock_target(disk, path)?)
}
