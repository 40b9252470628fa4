//! A database's directory: its lock, the names of its files, and the replacing of its manifest.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::{Contents, DirectoryLock, Disk, File};
use super::errors;
use super::format::{BadHeader, DirectoryId, FILE_HEADER_BYTES, FileKind, Identity, MAGIC};
use super::manifest::{self, Manifest};
use crate::sync::Mutex;
use crate::{Error, Result};

const MANIFEST: &str = "pagewise.manifest";
const NEXT_MANIFEST: &str = "pagewise.manifest.new";
/// Used where a directory cannot itself be locked.
pub(super) const LOCK_FILE: &str = "pagewise.lock";
/// What file systems and tools leave in a directory that its owner thinks of as empty.
const LITTER: [&str; 6] =
    [NEXT_MANIFEST, LOCK_FILE, "lost+found", ".DS_Store", ".gitkeep", ".gitignore"];

pub(super) fn file_name(kind: FileKind, number: u64) -> String {
    match kind {
        FileKind::Manifest => MANIFEST.to_owned(),
        FileKind::Checkpoint => format!("pagewise-{number:010}.checkpoint"),
        FileKind::Log => format!("pagewise-{number:010}.log"),
    }
}

fn parse_name(name: &OsStr) -> Option<(FileKind, u64)> {
    let number = name
        .to_str()?
        .trim_matches(|character: char| !character.is_ascii_digit())
        .parse()
        .unwrap_or(0);
    let kinds = [FileKind::Manifest, FileKind::Checkpoint, FileKind::Log];
    kinds.into_iter().find(|&kind| *name == *file_name(kind, number)).map(|kind| (kind, number))
}

/// What a directory holds.
pub(super) struct Listing {
    /// A database's files, in order.
    pub(super) files: Vec<(FileKind, u64)>,
    /// One of the files that are not.
    pub(super) stranger: Option<std::ffi::OsString>,
}

/// A locked directory.
pub(super) struct Directory {
    disk: Arc<dyn Disk>,
    pub(super) path: PathBuf,
    /// New until the manifest has been read.
    pub(super) id: DirectoryId,
    lock: Mutex<Option<DirectoryLock>>,
}

/// Why the manifest was not replaced.
pub(super) enum NotReplaced {
    /// The old one still stands.
    Unchanged(Error),
    /// Either may be there after a crash.
    Uncertain(Error),
}

impl From<NotReplaced> for Error {
    fn from((NotReplaced::Unchanged(error) | NotReplaced::Uncertain(error)): NotReplaced) -> Self {
        error
    }
}

/// Creates `path` and any missing ancestors. [`Directory::sync_name`] makes them last.
fn create_all(disk: &dyn Disk, path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent() else { return Ok(()) };
    let created = disk.create_directory(path).or_else(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            create_all(disk, parent).and_then(|()| disk.create_directory(path))
        }
        _ => Err(error),
    });
    match created {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

impl Directory {
    /// Locks `path`. If `writable`, it is created if need be and nobody else may use it.
    pub(super) fn lock(disk: &Arc<dyn Disk>, given: &Path, writable: bool) -> Result<Self> {
        // The program may change its working directory while the database is open.
        let path = std::path::absolute(given).map_err(|error| errors::io("find", given, &error))?;
        match disk.list(&path) {
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::NotFound && writable => {
                create_all(&**disk, &path).map_err(|error| errors::io("create", &path, &error))?;
            }
            Err(error) => {
                return Err(match error.kind() {
                    io::ErrorKind::NotFound => {
                        errors::not_a_database(&path, "there is no such directory")
                    }
                    io::ErrorKind::NotADirectory => errors::not_a_database(
                        &path,
                        "it is a file or is under one, and a database is a directory",
                    ),
                    _ => errors::io("read", &path, &error),
                });
            }
        }
        let lock = disk.lock_directory(&path, writable).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => errors::locked(&path),
            _ => errors::io("lock", &path, &error),
        })?;
        Ok(Self {
            disk: Arc::clone(disk),
            path,
            id: DirectoryId::random(),
            lock: Mutex::new(Some(lock)),
        })
    }

    pub(super) fn unlock(&self) {
        *self.lock.lock() = None;
    }

    /// Makes sure of every name in the directory's path, which whoever created it may not have synced.
    pub(super) fn sync_name(&self) -> Result<()> {
        use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
        // We have created nothing in an ancestor that we may not read, or that cannot be synced.
        let harmless = [PermissionDenied, ReadOnlyFilesystem, InvalidInput, Unsupported];
        self.path.ancestors().skip(1).try_for_each(|path| match self.disk.sync_directory(path) {
            Err(error) if !harmless.contains(&error.kind()) => {
                Err(errors::io("sync", path, &error))
            }
            _ => Ok(()),
        })
    }

    pub(super) fn list(&self) -> Result<Listing> {
        let names =
            self.disk.list(&self.path).map_err(|error| errors::io("read", &self.path, &error))?;
        let mut files: Vec<_> = names.iter().filter_map(|name| parse_name(name)).collect();
        files.sort_unstable();
        let strangers = names.into_iter().filter(|name| {
            parse_name(name).is_none() && !LITTER.iter().any(|litter| name == litter)
        });
        Ok(Listing { files, stranger: strangers.min() })
    }

    pub(super) fn identity(&self, kind: FileKind, number: u64) -> Identity {
        Identity { directory: self.id, kind, number }
    }

    pub(super) fn path_of(&self, kind: FileKind, number: u64) -> PathBuf {
        self.path.join(file_name(kind, number))
    }

    /// A file's bytes, unchecked.
    pub(super) fn read_raw(&self, kind: FileKind, number: u64) -> Result<Contents> {
        let path = self.path_of(kind, number);
        self.disk.read(&path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => errors::missing(&path),
            _ => errors::io("read", &path, &error),
        })
    }

    pub(super) fn bad_header(&self, kind: FileKind, number: u64, problem: &BadHeader) -> Error {
        match *problem {
            BadHeader::Damaged(problem) => errors::damaged(&self.path_of(kind, number), 0, problem),
            BadHeader::Newer(version) => errors::newer_format(&self.path_of(kind, number), version),
        }
    }

    /// A file's bytes, once its header has proved it to be that file.
    pub(super) fn read(&self, kind: FileKind, number: u64) -> Result<Contents> {
        let contents = self.read_raw(kind, number)?;
        self.identity(kind, number)
            .verify(&contents)
            .map_err(|problem| self.bad_header(kind, number, &problem))?;
        Ok(contents)
    }

    /// Reads the manifest, and takes the directory's id from it.
    pub(super) fn read_manifest(&mut self, listing: &Listing) -> Result<Manifest> {
        let (kind, number) = (FileKind::Manifest, 0);
        let contents = self.read_raw(kind, number)?;
        if listing.files.len() == 1 && listing.stranger.is_some() && !contents.starts_with(&MAGIC) {
            return Err(errors::not_a_database(
                &self.path,
                "its manifest was written by something else",
            ));
        }
        let id = Identity::directory_of(&contents)
            .and_then(|id| manifest::identity(id).verify(&contents).map(|()| id));
        self.id = id.map_err(|problem| self.bad_header(kind, number, &problem))?;
        Manifest::decode(&contents, self.id).map_err(|problem| {
            errors::damaged(&self.path_of(kind, number), FILE_HEADER_BYTES, problem)
        })
    }

    /// Creates a file with its header, and lets `fill` complete it. It is synced, name and all, or
    /// else removed.
    pub(super) fn create<T>(
        &self,
        kind: FileKind,
        number: u64,
        fill: impl FnOnce(&dyn File) -> Result<T>,
    ) -> Result<(Box<dyn File>, T)> {
        let path = self.path_of(kind, number);
        let file = self.disk.create(&path).map_err(|error| errors::io("create", &path, &error))?;
        let filled = (|| {
            let header = self.identity(kind, number).header();
            file.write_at(0, &header).map_err(|error| errors::io("write", &path, &error))?;
            let output = fill(&*file)?;
            file.sync().map_err(|error| errors::io("sync", &path, &error))?;
            self.sync().map(|()| output)
        })();
        filled.map(|output| (file, output)).inspect_err(|_| self.discard(kind, number))
    }

    pub(super) fn open(&self, kind: FileKind, number: u64) -> Result<Box<dyn File>> {
        let path = self.path_of(kind, number);
        self.disk.open(&path).map_err(|error| errors::io("write", &path, &error))
    }

    /// Removes a file that is not listed. If that fails it only wastes space until the next open.
    pub(super) fn discard(&self, kind: FileKind, number: u64) {
        let _ = self.disk.remove(&self.path_of(kind, number));
    }

    fn sync(&self) -> Result<()> {
        self.disk.sync_directory(&self.path).map_err(|error| errors::io("sync", &self.path, &error))
    }

    pub(super) fn replace_manifest(&self, manifest: &Manifest) -> Result<(), NotReplaced> {
        let (next, path) = (self.path.join(NEXT_MANIFEST), self.path.join(MANIFEST));
        let written = self.disk.create(&next).and_then(|file| {
            file.write_at(0, &manifest.encode(self.id)).and_then(|()| file.sync())
        });
        written.map_err(|error| NotReplaced::Unchanged(errors::io("write", &next, &error)))?;
        let renamed =
            self.disk.rename(&next, &path).map_err(|error| errors::io("replace", &path, &error));
        renamed.and_then(|()| self.sync()).map_err(NotReplaced::Uncertain)
    }
}
