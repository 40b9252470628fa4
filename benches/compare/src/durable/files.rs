//! Watches a database's directory from outside, to see its size and that checkpoints really run.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};

/// The time between looks. A file that lives for less may be missed, so counts are lower bounds.
const GLANCE: Duration = Duration::from_millis(10);

/// The files in a directory at one moment.
pub struct Listing {
    paths: BTreeSet<PathBuf>,
    /// The sum of their lengths.
    pub bytes: u64,
}

impl Listing {
    /// Lists `directory`, whose files may come and go meanwhile.
    pub fn of(directory: &Path) -> Result<Self> {
        let mut listing = Self { paths: BTreeSet::new(), bytes: 0 };
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            match entry.metadata() {
                Ok(metadata) => listing.bytes += metadata.len(),
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                Err(error) => return Err(error.into()),
            }
            listing.paths.insert(entry.path());
        }
        Ok(listing)
    }
}

/// What happened in a pagewise directory.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    /// The checkpoint files that appeared.
    pub checkpoints: usize,
    /// The log files that appeared.
    pub logs: usize,
    /// The largest sum of the files' lengths, reserved space included.
    pub peak_bytes: u64,
}

impl Activity {
    /// Adds what happened in another stretch of time.
    pub fn merge(&mut self, other: Self) {
        self.checkpoints += other.checkpoints;
        self.logs += other.logs;
        self.peak_bytes = self.peak_bytes.max(other.peak_bytes);
    }
}

/// Runs `work`, and returns also what happened in `directory` meanwhile.
pub fn watch<T>(directory: &Path, work: impl FnOnce() -> Result<T>) -> Result<(T, Activity)> {
    let before = Listing::of(directory)?;
    let (mut seen, mut peak_bytes) = (BTreeSet::new(), before.bytes);
    let look = || {
        let listing = Listing::of(directory)?;
        peak_bytes = peak_bytes.max(listing.bytes);
        seen.extend(listing.paths);
        Ok(())
    };
    let output = alongside(GLANCE, look, work)?;
    let new = |extension| count(seen.difference(&before.paths), extension);
    Ok((output, Activity { checkpoints: new("checkpoint"), logs: new("log"), peak_bytes }))
}

/// Runs `work`, while another thread repeats `chore` with a `pause` before each time.
pub fn alongside<T>(
    pause: Duration,
    mut chore: impl FnMut() -> Result<()> + Send,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    thread::scope(|scope| {
        let (running, ended) = mpsc::channel::<()>();
        let helper = scope.spawn(move || {
            while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                chore()?;
            }
            anyhow::Ok(())
        });
        let output = work();
        drop(running);
        helper.join().map_err(|_| anyhow!("a thread panicked"))??;
        output
    })
}

/// Waits until pagewise is writing no checkpoint, which it is while there are two.
pub fn wait_for_checkpoint(directory: &Path) -> Result<()> {
    const QUIET_GLANCES: u32 = 5;
    const MOST_GLANCES: u32 = 6_000;
    let mut quiet = 0;
    for _ in 0..MOST_GLANCES {
        let checkpoints = count(Listing::of(directory)?.paths.iter(), "checkpoint");
        quiet = if checkpoints > 1 { 0 } else { quiet + 1 };
        if quiet == QUIET_GLANCES {
            return Ok(());
        }
        thread::sleep(GLANCE);
    }
    bail!("a checkpoint did not end within {:?}", GLANCE * MOST_GLANCES)
}

fn count<'a>(paths: impl Iterator<Item = &'a PathBuf>, extension: &str) -> usize {
    paths.filter(|path| path.extension().is_some_and(|found| found == extension)).count()
}

/// A size with its unit.
pub fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / 1e6)
}
