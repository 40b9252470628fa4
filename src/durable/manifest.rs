//! The list of the files that make up a database.

use std::ops::Range;

use super::entry::{Fields, MANIFEST, Malformed, Payload};
use super::format::{DirectoryId, FILE_HEADER_BYTES, FileKind, Identity};
use crate::Timestamp;

#[derive(Clone, Debug)]
pub(super) struct Manifest {
    pub(super) checkpoint: Option<u64>,
    /// The numbers of the log files. The last may not have been started yet.
    pub(super) logs: Range<u64>,
    /// Where the last log file ends, if the database was closed cleanly.
    pub(super) closed_at: Option<u64>,
    /// Everything up to here is known to have been synced.
    pub(super) synced: Timestamp,
}

pub(super) fn identity(directory: DirectoryId) -> Identity {
    Identity { directory, kind: FileKind::Manifest, number: 0 }
}

impl Manifest {
    pub(super) const EMPTY: Self =
        Self { checkpoint: None, logs: 1..1, closed_at: None, synced: Timestamp::ZERO };

    pub(super) fn lists(&self, kind: FileKind, number: u64) -> bool {
        match kind {
            FileKind::Manifest => true,
            FileKind::Checkpoint => self.checkpoint == Some(number),
            FileKind::Log => self.logs.contains(&number),
        }
    }

    pub(super) fn encode(&self, directory: DirectoryId) -> Vec<u8> {
        let mut payload = Payload::default();
        payload.start(MANIFEST).number(self.checkpoint.unwrap_or(0));
        payload
            .number(self.logs.start)
            .number(self.logs.end)
            .number(self.closed_at.unwrap_or(0))
            .close();
        let identity = identity(directory);
        identity.framing().stamp(
            &mut payload.0,
            FILE_HEADER_BYTES as u64,
            Timestamp::ZERO,
            self.synced,
        );
        [&identity.header()[..], &payload.0].concat()
    }

    /// Reads a file whose header has been verified.
    pub(super) fn decode(file: &[u8], directory: DirectoryId) -> Result<Self, Malformed> {
        let record = identity(directory).framing().read(file, FILE_HEADER_BYTES);
        let record = record
            .filter(|record| record.end == file.len())
            .ok_or("its record fails its checksum")?;
        let mut fields = Fields(record.payload);
        let present = |number| Some(number).filter(|&number| number != 0);
        let (kind, checkpoint) = (fields.byte()?, present(fields.number()?));
        let (logs, closed_at) = (fields.number()?..fields.number()?, present(fields.number()?));
        // The bound leaves the numbers room to grow within what a record can hold.
        if kind != MANIFEST || logs.start == 0 || logs.start > logs.end || logs.end > 1 << 60 {
            return Err("it does not list a database");
        }
        fields.finish(Self { checkpoint, logs, closed_at, synced: record.synced })
    }
}
