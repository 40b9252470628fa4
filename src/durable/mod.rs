//! Makes a database last: a log of commits, checkpoints, and recovery from both.
//!
//! ```text
//! pagewise.manifest ──▶ checkpoint-7      every row as of one timestamp
//!                   └─▶ log-7, log-8 ...  the commits since, in timestamp order
//! ```
//!
//! The manifest says which files make up the database, and is replaced atomically. A file is
//! listed only once it is safely on disk, and removed only once it is no longer listed, so a
//! listed file that is missing is always damage. `docs/file-format.md` has the bytes.

mod background;
mod checkpoint;
mod directory;
mod disk;
mod entry;
mod errors;
mod format;
mod loader;
mod log;
mod manifest;
mod os_disk;
mod recovery;
mod salvage;
mod segment;
#[cfg(all(test, not(pagewise_shuttle)))]
mod tests;

pub(crate) use background::{Keeper, Storage};
pub(crate) use checkpoint::backup;
pub(crate) use disk::Disk;
pub(crate) use entry::{Entry, Payload, Rows};
pub(crate) use log::{Appender, Log};
pub(crate) use os_disk::OsDisk;
pub use recovery::Progress;
pub(crate) use recovery::open;
pub(crate) use salvage::salvage;
pub use salvage::{Loss, Salvage};

/// What a commit must be able to survive before it returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// A power cut. Commits that run at the same time share one sync.
    #[default]
    Synced,
    /// The process being killed. A power cut loses the latest commits, at most one
    /// [sync interval](crate::Options::sync_interval) of them, and leaves all earlier ones whole.
    Buffered,
}
