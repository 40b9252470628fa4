//! What the disk itself allows: one write and one `fdatasync` after another, with no engine.

use std::fs::File;
use std::io::{Seek, Write};
use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use crate::speed::contender::{Budget, Contender};
use crate::speed::workload::Cell;

/// About the size of one commit in a log.
const RECORD: [u8; 128] = [1; 128];
/// How many records fit before writing starts over.
const RECORDS: u64 = 1 << 16;

/// A file that was written out in full, so that a sync has no size or extent to record.
pub struct BareFile {
    file: File,
    written: u64,
}

impl BareFile {
    /// Creates a nameless file under `parent`.
    pub fn new(parent: &Path) -> Result<Self> {
        let mut file = tempfile::tempfile_in(parent)?;
        // One large write could be cached in large units, each of which is then synced whole.
        let page = [0; 4096];
        for _ in 0..RECORDS as usize * RECORD.len() / page.len() {
            file.write_all(&page)?;
        }
        file.sync_all()?;
        Ok(Self { file, written: 0 })
    }
}

impl Contender for BareFile {
    /// Always uses one thread.
    fn measure(&mut self, _cell: Cell, budget: Budget, _seed: u64) -> Result<f64> {
        let (began, mut count) = (Instant::now(), 0);
        while match budget {
            Budget::Time(duration) => began.elapsed() < duration,
            Budget::Transactions(limit) => count < limit,
        } {
            if self.written.is_multiple_of(RECORDS) {
                self.file.rewind()?;
            }
            self.file.write_all(&RECORD)?;
            self.file.sync_data()?;
            self.written += 1;
            count += 1;
        }
        Ok(count as f64 / began.elapsed().as_secs_f64())
    }

    fn audit(&mut self) -> Result<()> {
        Ok(())
    }
}
