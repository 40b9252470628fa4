//! The real file system. This is the only file that maps files into memory.
//!
//! A mapped file that another program shortens makes the process fault. The directory's lock keeps
//! other instances of pagewise away, and nothing can keep away a program that ignores it.
#![allow(unsafe_code)]

use std::ffi::OsString;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};
use std::{fs, io};

use memmap2::{Mmap, MmapOptions, MmapRaw};

use super::disk::{Contents, DirectoryLock, Disk, File, Window};

pub(crate) struct OsDisk;

struct OsFile {
    file: fs::File,
    map: OnceLock<Arc<SharedMap>>,
}

struct SharedMap {
    bytes: MmapRaw,
    /// Whether anything has been written through it since the last sync began.
    written: AtomicBool,
}

struct OsWindow(Arc<SharedMap>);

impl SharedMap {
    /// Unmaps the pages in one go. Otherwise writing them back makes each read-only by itself, and
    /// interrupts every core that runs a committer to do so.
    #[cfg(target_os = "linux")]
    fn prepare_sync(&self) -> io::Result<()> {
        if self.written.swap(false, Acquire) {
            // SAFETY: in a shared map of a file, this leaves the bytes as they are, in the cache.
            let _ = unsafe { self.bytes.unchecked_advise(memmap2::UncheckedAdvice::DontNeed) };
        }
        Ok(())
    }

    /// Only Linux is sure to sync mapped pages with their file.
    #[cfg(not(target_os = "linux"))]
    fn prepare_sync(&self) -> io::Result<()> {
        if self.written.swap(false, Acquire) { self.bytes.flush() } else { Ok(()) }
    }
}

struct Lock(fs::File);

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread has forked shares the descriptor.
        let _ = self.0.unlock();
    }
}

fn open_for_writing(path: &Path, create: bool) -> io::Result<Box<dyn File>> {
    let file =
        fs::File::options().read(true).write(true).create(create).truncate(create).open(path)?;
    Ok(Box::new(OsFile { file, map: OnceLock::new() }))
}

impl Disk for OsDisk {
    fn create_directory(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn lock_directory(&self, path: &Path, exclusive: bool) -> io::Result<DirectoryLock> {
        // Unix can lock the directory itself, which leaves no file behind and needs no permission.
        let file = if cfg!(unix) {
            fs::File::open(path)?
        } else {
            fs::File::options()
                .append(true)
                .read(true)
                .create(true)
                .open(path.join(super::directory::LOCK_FILE))?
        };
        if exclusive { file.try_lock() } else { file.try_lock_shared() }?;
        Ok(Box::new(Lock(file)))
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        if cfg!(unix) { fs::File::open(path)?.sync_all() } else { Ok(()) }
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        open_for_writing(path, true)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        open_for_writing(path, false)
    }

    fn read(&self, path: &Path) -> io::Result<Contents> {
        // Opening a pipe would wait for ever.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        // SAFETY: the caller holds the directory's lock, and does not change the file meanwhile.
        let map = unsafe { Mmap::map(&fs::File::open(path)?) }?;
        // This turns a bad sector into an error here instead of a signal later. Kernels before
        // 5.14 do not know the advice.
        #[cfg(target_os = "linux")]
        if let Err(error) = map.advise(memmap2::Advice::PopulateRead)
            && error.kind() != io::ErrorKind::InvalidInput
        {
            return Err(error);
        }
        Ok(Box::new(map))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }
}

impl File for OsFile {
    #[cfg(unix)]
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::write_all_at(&self.file, bytes, offset)
    }

    #[cfg(not(unix))]
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        // One thread at a time writes to a file, so its position is not shared.
        io::Seek::seek(&mut &self.file, io::SeekFrom::Start(offset))?;
        io::Write::write_all(&mut &self.file, bytes)
    }

    #[cfg(target_os = "linux")]
    fn reserve(&self, start: u64, end: u64) -> io::Result<()> {
        use rustix::fs::{FallocateFlags, fallocate};
        use rustix::io::{Errno, retry_on_intr};
        match retry_on_intr(|| fallocate(&self.file, FallocateFlags::empty(), start, end - start)) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => super::disk::write_zeros(self, start, end),
            outcome => Ok(outcome?),
        }
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.file.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.map.get().map_or(Ok(()), |map| map.prepare_sync())?;
        self.file.sync_data()
    }

    fn map(&self, length: u64) -> io::Result<Box<dyn Window>> {
        let length = usize::try_from(length).map_err(io::Error::other)?;
        let bytes = MmapOptions::new().len(length).map_raw(&self.file)?;
        let map = Arc::new(SharedMap { bytes, written: AtomicBool::new(false) });
        self.map.set(Arc::clone(&map)).map_err(|_| io::Error::other("it is already mapped"))?;
        Ok(Box::new(OsWindow(map)))
    }
}

impl Window for OsWindow {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) {
        assert!(
            offset
                .checked_add(bytes.len() as u64)
                .is_some_and(|end| end <= self.0.bytes.len() as u64)
        );
        // SAFETY: the range is inside the map, this is its only window, and no reference points
        // into it.
        unsafe {
            self.0
                .bytes
                .as_mut_ptr()
                .add(offset as usize)
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        // A sync for an earlier commit may clear the flag without the log's lock. The next one then
        // skips its flush, so that one has to see these bytes.
        self.0.written.store(true, Release);
    }
}
