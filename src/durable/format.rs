//! The frame of every file: a header, and then checksummed records.

use std::hash::{BuildHasher, RandomState};

use crate::Timestamp;

pub(super) const VERSION: u32 = 1;
pub(super) const MAGIC: [u8; 8] = *b"pagewise";
pub(super) const FILE_HEADER_BYTES: usize = 48;
pub(super) const RECORD_HEADER_BYTES: usize = 32;
/// Records start at multiples of this, which shortens the search for one after damage.
pub(super) const ALIGNMENT: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum FileKind {
    Manifest,
    Checkpoint,
    Log,
}

/// Ties a directory's files together, so that one from another database is not taken for its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DirectoryId([u8; 16]);

impl DirectoryId {
    pub(super) fn random() -> Self {
        let half = || u128::from(RandomState::new().hash_one(std::time::SystemTime::now()));
        Self((half() << 64 | half()).to_le_bytes())
    }
}

/// What a file's header says it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Identity {
    pub(super) directory: DirectoryId,
    pub(super) kind: FileKind,
    pub(super) number: u64,
}

pub(super) enum BadHeader {
    Damaged(&'static str),
    Newer(u32),
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[offset + index])
}

impl Identity {
    pub(super) fn header(&self) -> [u8; FILE_HEADER_BYTES] {
        let mut header = [0; FILE_HEADER_BYTES];
        header[..8].copy_from_slice(&MAGIC);
        header[8..12].copy_from_slice(&VERSION.to_le_bytes());
        header[12..16].copy_from_slice(match self.kind {
            FileKind::Manifest => b"mani",
            FileKind::Checkpoint => b"chkp",
            FileKind::Log => b"log ",
        });
        header[16..32].copy_from_slice(&self.directory.0);
        header[32..40].copy_from_slice(&self.number.to_le_bytes());
        let checksum = crc32fast::hash(&header[..44]);
        header[44..].copy_from_slice(&checksum.to_le_bytes());
        header
    }

    /// The directory that a file's header names, if the header is whole.
    pub(super) fn directory_of(file: &[u8]) -> Result<DirectoryId, BadHeader> {
        let header =
            file.get(..FILE_HEADER_BYTES).ok_or(BadHeader::Damaged("it ends within its header"))?;
        if !header.starts_with(&MAGIC)
            || field(header, 44) != crc32fast::hash(&header[..44]).to_le_bytes()
        {
            return Err(BadHeader::Damaged("its header fails its checksum"));
        }
        match u32::from_le_bytes(field(header, 8)) {
            version if version > VERSION => Err(BadHeader::Newer(version)),
            _ => Ok(DirectoryId(field(header, 16))),
        }
    }

    pub(super) fn verify(&self, file: &[u8]) -> Result<(), BadHeader> {
        if Self::directory_of(file)? != self.directory {
            Err(BadHeader::Damaged("it belongs to another database"))
        } else if !file.starts_with(&self.header()) {
            Err(BadHeader::Damaged("its header is that of another file"))
        } else {
            Ok(())
        }
    }

    pub(super) fn framing(&self) -> Framing {
        Framing { seed: u32::from_le_bytes(field(&self.header(), 44)) }
    }
}

/// One record, as it was read.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub(super) offset: usize,
    /// Where the next one starts.
    pub(super) end: usize,
    pub(super) timestamp: Timestamp,
    /// Every record up to this timestamp had been synced when this one was written.
    pub(super) synced: Timestamp,
    pub(super) payload: &'a [u8],
}

/// Writes and reads the records of one file.
///
/// A record's checksum depends on its file and its offset. So bytes that only look like a record,
/// such as a stored copy of a log, are not taken for one.
#[derive(Clone, Copy)]
pub(super) struct Framing {
    seed: u32,
}

/// Pads a record, which has room for its header in front, and fills in what its payload decides.
pub(super) fn close_payload(record: &mut Vec<u8>) {
    let length = (record.len() - RECORD_HEADER_BYTES) as u64;
    record.resize(record.len().next_multiple_of(ALIGNMENT), 0);
    let checksum = crc32fast::hash(&record[RECORD_HEADER_BYTES..]);
    record[4..8].copy_from_slice(&checksum.to_le_bytes());
    record[8..16].copy_from_slice(&length.to_le_bytes());
}

/// The payload of a record that has been closed.
pub(super) fn payload_of(record: &[u8]) -> &[u8] {
    &record[RECORD_HEADER_BYTES..][..u64::from_le_bytes(field(record, 8)) as usize]
}

impl Framing {
    fn checksum(self, header: &[u8], offset: u64) -> [u8; 4] {
        let mut covered = [0; RECORD_HEADER_BYTES];
        covered[..4].copy_from_slice(&((offset / ALIGNMENT as u64) as u32).to_le_bytes());
        covered[4..].copy_from_slice(&header[4..RECORD_HEADER_BYTES]);
        let mut hasher = crc32fast::Hasher::new_with_initial(self.seed);
        hasher.update(&covered);
        hasher.finalize().to_le_bytes()
    }

    /// Completes the header of a record whose payload has been closed.
    pub(super) fn stamp(
        self,
        record: &mut [u8],
        offset: u64,
        timestamp: Timestamp,
        synced: Timestamp,
    ) {
        record[16..24].copy_from_slice(&timestamp.0.to_le_bytes());
        record[24..32].copy_from_slice(&synced.0.to_le_bytes());
        let checksum = self.checksum(record, offset);
        record[..4].copy_from_slice(&checksum);
    }

    /// The record at `offset`, if a whole one is there.
    pub(super) fn read(self, file: &[u8], offset: usize) -> Option<Record<'_>> {
        let (header, rest) = file.get(offset..)?.split_at_checked(RECORD_HEADER_BYTES)?;
        let length = usize::try_from(u64::from_le_bytes(field(header, 8)))
            .ok()
            .filter(|&length| length > 0)?;
        let padded = rest.get(..length.checked_next_multiple_of(ALIGNMENT)?)?;
        let whole = field(header, 0) == self.checksum(header, offset as u64)
            && field(header, 4) == crc32fast::hash(padded).to_le_bytes();
        whole.then(|| Record {
            offset,
            end: offset + RECORD_HEADER_BYTES + padded.len(),
            timestamp: Timestamp(u64::from_le_bytes(field(header, 16))),
            synced: Timestamp(u64::from_le_bytes(field(header, 24))),
            payload: &padded[..length],
        })
    }

    /// Every whole record from `offset` on, whatever lies between them.
    pub(super) fn survivors(self, file: &[u8], offset: usize) -> impl Iterator<Item = Record<'_>> {
        let end = written_length(file);
        let find =
            move |from: usize| (from..end).step_by(ALIGNMENT).find_map(|at| self.read(file, at));
        std::iter::successors(find(offset), move |record| find(record.end))
    }
}

/// The length of `bytes` without the zeros at their end.
pub(super) fn written_length(bytes: &[u8]) -> usize {
    const ZEROS: [u8; 1024] = [0; _];
    let blank = bytes.rchunks_exact(ZEROS.len()).take_while(|&block| block == ZEROS).count();
    bytes[..bytes.len() - blank * ZEROS.len()]
        .iter()
        .rposition(|&byte| byte != 0)
        .map_or(0, |last| last + 1)
}
