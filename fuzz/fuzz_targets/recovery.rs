//! Checks that no files make opening or salvage panic, hang or allocate hugely, and that whatever
//! opens is sound.
//!
//! Random bytes would stop at the first checksum, so the files are built with correct ones, from
//! `docs/file-format.md` and with none of the crate's code, and only then damaged.

#![no_main]

use std::path::Path;

use arbitrary::Arbitrary;
use pagewise::{Error, Options};

#[derive(Arbitrary, Debug)]
struct Input {
    /// The manifest's four numbers and its synced timestamp, if they are not the true ones.
    manifest: Rarely<[Number; 5]>,
    closed: bool,
    salvage: u8,
    damage: Rarely<[Damage; 2]>,
    checkpoint: Option<Vec<Record>>,
    logs: Vec<Vec<Record>>,
}

/// Usually `None`, so that most inputs get far.
#[derive(Debug)]
struct Rarely<T>(Option<T>);

impl<'a, T: Arbitrary<'a>> Arbitrary<'a> for Rarely<T> {
    fn arbitrary(input: &mut arbitrary::Unstructured<'a>) -> arbitrary::Result<Self> {
        Ok(Self(if input.arbitrary::<u8>()? >= 224 { Some(input.arbitrary()?) } else { None }))
    }
}

/// Small, or next to a power of two, or anything.
#[derive(Arbitrary, Clone, Copy, Debug)]
enum Number {
    Small(u8),
    Edge(u8, bool),
    Any(u64),
}

impl Number {
    fn get(self) -> u64 {
        match self {
            Self::Small(number) => u64::from(number % 8),
            Self::Edge(shift, below) => (1 << (shift % 64)) - u64::from(below),
            Self::Any(number) => number,
        }
    }
}

/// One of a few tables, unless it is rare.
#[derive(Arbitrary, Debug)]
struct TableId(u8, Rarely<Number>);

impl TableId {
    fn get(&self) -> u64 {
        self.1.0.map_or(u64::from(self.0 % 4).max(1), Number::get)
    }
}

/// A pattern, repeated so that short inputs reach the limits on keys and pages.
#[derive(Arbitrary, Debug)]
struct Bytes([u8; 2], u8, Rarely<u16>);

impl Bytes {
    fn get(&self) -> Vec<u8> {
        let length = self.2.0.map_or(usize::from(self.1 % 8), |long| usize::from(long % 5000));
        self.0.into_iter().cycle().take(length).collect()
    }
}

type Rows = Vec<(TableId, Bytes, Option<Bytes>)>;

#[derive(Arbitrary, Debug)]
enum Entry {
    Rows(Rows),
    Prepare(Bytes, Rows, Rows),
    Decision(Bytes, Rows),
    Create(TableId, [Bytes; 3]),
    Drop(TableId),
    Mark,
    End,
    Raw(Vec<u8>),
}

#[derive(Arbitrary, Debug)]
struct Record {
    /// Its timestamp and synced timestamp, if they are not the natural ones.
    times: Rarely<[Number; 2]>,
    entry: Entry,
}

#[derive(Arbitrary, Debug)]
enum Damage {
    Flip { file: u8, at: u16, bits: u8 },
    Cut { file: u8, at: u16 },
    Append { file: u8, bytes: Vec<u8> },
    Remove { file: u8 },
}

fn push_number(out: &mut Vec<u8>, mut number: u64) {
    while number > 0x7f {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn payload(kind: u8, numbers: &[u64]) -> Vec<u8> {
    let mut out = vec![kind];
    numbers.iter().for_each(|&number| push_number(&mut out, number));
    out
}

fn with_rows(start: Vec<u8>, rows: &Rows) -> Vec<u8> {
    rows.iter().fold(start, |mut out, (table, key, value)| {
        let (key, value) = (key.get(), value.as_ref().map(Bytes::get));
        let value_length = value.as_ref().map_or(0, |value| value.len() as u64 + 1);
        for number in [table.get(), key.len() as u64, value_length] {
            push_number(&mut out, number);
        }
        [out, key, value.unwrap_or_default()].concat()
    })
}

fn with_text(mut out: Vec<u8>, text: &Bytes) -> Vec<u8> {
    push_number(&mut out, text.get().len() as u64);
    [out, text.get()].concat()
}

impl Entry {
    fn payload(&self) -> Vec<u8> {
        match self {
            Self::Rows(rows) => with_rows(vec![1], rows),
            Self::Prepare(id, reads, rows) => {
                with_rows([with_rows(with_text(vec![7], id), reads), vec![0]].concat(), rows)
            }
            Self::Decision(id, rows) => with_rows(with_text(vec![8], id), rows),
            Self::Create(table, texts) => texts.iter().fold(payload(2, &[table.get()]), with_text),
            Self::Drop(table) => payload(3, &[table.get()]),
            Self::Mark => vec![4],
            Self::End => vec![5],
            Self::Raw(bytes) => bytes.clone(),
        }
    }
}

struct File {
    name: String,
    bytes: Vec<u8>,
}

impl File {
    fn new(name: String, kind: &[u8; 4], number: u64) -> Self {
        let (version, id) = (1_u32.to_le_bytes(), [7; 16]);
        let mut bytes =
            [&b"pagewise"[..], &version, kind, &id, &number.to_le_bytes(), &[0; 4]].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        Self { name, bytes }
    }

    fn push(&mut self, mut payload: Vec<u8>, [timestamp, synced]: [u64; 2]) {
        let length = payload.len() as u64;
        payload.resize(payload.len().next_multiple_of(8), 0);
        let mut header =
            [self.bytes.len() as u32 / 8, crc32fast::hash(&payload)].map(u32::to_le_bytes).concat();
        header.extend([length, timestamp, synced].map(u64::to_le_bytes).concat());
        let mut hasher = crc32fast::Hasher::new_with_initial(crc32fast::hash(&self.bytes[..44]));
        hasher.update(&header);
        header[..4].copy_from_slice(&hasher.finalize().to_le_bytes());
        self.bytes.extend([header, payload].concat());
    }

    fn push_record(&mut self, record: &Record, natural: [u64; 2]) {
        self.push(
            record.entry.payload(),
            record.times.0.map_or(natural, |times| times.map(Number::get)),
        );
    }
}

/// Creates table 1, so that rows have somewhere to go.
const FIRST_TABLE: &[u8] = b"\x02\x01\x01t\x05bytes\x05bytes";

fn build(input: &Input) -> Vec<File> {
    let (mut files, mut clock) = (Vec::new(), 1);
    if let Some(records) = &input.checkpoint {
        let mut file = File::new("pagewise-0000000001.checkpoint".into(), b"chkp", 1);
        file.push(FIRST_TABLE.to_vec(), [clock, 0]);
        records.iter().for_each(|record| file.push_record(record, [clock, 0]));
        file.push(Entry::End.payload(), [clock, 0]);
        files.push(file);
    }
    let (logs, mut end) = (input.logs.len().min(3) as u64, 0);
    for (number, records) in (1..=logs).zip(&input.logs) {
        let mut file = File::new(format!("pagewise-{number:010}.log"), b"log ", number);
        if number == 1 {
            file.push(FIRST_TABLE.to_vec(), [clock, 0]);
        }
        for record in records {
            let is_commit = !matches!(record.entry, Entry::Mark | Entry::End);
            file.push_record(record, [if is_commit { clock + 1 } else { 0 }, clock]);
            clock += u64::from(is_commit);
        }
        if number < logs {
            file.push(Entry::End.payload(), [0, 0]);
        }
        end = file.bytes.len() as u64;
        files.push(file);
    }
    let truth = [input.checkpoint.is_some().into(), 1, logs + 1, end * u64::from(input.closed), 0];
    let [numbers @ .., synced] = input.manifest.0.map_or(truth, |numbers| numbers.map(Number::get));
    let mut manifest = File::new("pagewise.manifest".into(), b"mani", 0);
    manifest.push(payload(6, &numbers), [0, synced]);
    files.push(manifest);
    files
}

impl Damage {
    fn apply(&self, files: &mut Vec<File>) {
        let (Self::Flip { file, .. }
        | Self::Cut { file, .. }
        | Self::Append { file, .. }
        | Self::Remove { file }) = *self;
        let Some(index) = usize::from(file).checked_rem(files.len()) else { return };
        let contents = &mut files[index].bytes;
        let within = |at: u16, length: usize| usize::from(at) % length.max(1);
        match self {
            Self::Flip { at, bits, .. } => {
                let at = within(*at, contents.len());
                contents.get_mut(at).into_iter().for_each(|byte| *byte ^= bits);
            }
            Self::Cut { at, .. } => contents.truncate(within(*at, contents.len())),
            Self::Append { bytes, .. } => contents.extend(bytes),
            Self::Remove { .. } => drop(files.remove(index)),
        }
    }
}

/// In memory where that can be had, since a real disk would set the pace.
fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn open_and_check(path: &Path) -> pagewise::Result<()> {
    let db = Options::new().tiny_pages().read_only(true).open(path)?;
    db.check().expect("what opens is sound");
    Ok(())
}

fn is_refusal(error: &Error) -> bool {
    matches!(error, Error::Damaged(_) | Error::WrongDirectory(_) | Error::NewerFormat(_))
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let directory = scratch();
    let (mut files, source) = (build(&input), directory.path());
    input.damage.0.iter().flatten().for_each(|damage| damage.apply(&mut files));
    for file in &files {
        std::fs::write(source.join(&file.name), &file.bytes).unwrap();
    }
    if let Err(error) = open_and_check(source) {
        // Refusing every input would pass too, so the plainest ones have to open.
        let is_plain = input.manifest.0.is_none()
            && input.damage.0.is_none()
            && input.checkpoint.iter().chain(&input.logs).all(Vec::is_empty);
        assert!(is_refusal(&error) && !is_plain, "{error}");
    }
    // Salvage is the slower by far.
    if input.salvage % 8 == 1 {
        let target = scratch();
        match Options::new().salvage(source, &target) {
            Ok(_) => open_and_check(target.path()).expect("what salvage wrote opens"),
            Err(error) => assert!(is_refusal(&error), "{error}"),
        }
    }
});
