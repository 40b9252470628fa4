//! Indexes the text files under a directory from several threads, and answers prefix queries.
//!
//! ```text
//! cargo run --release --example word_index -- DIR [PREFIX...]
//! ```
//!
//! With no prefixes, it reads one from each line of standard input. Case is ignored. Answers go to
//! standard output, and what was skipped or guessed goes to standard error.

use std::collections::HashMap;
use std::error::Error;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Mutex;
use std::{env, thread};

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use pagewise::{Database, Table};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;
use walkdir::{DirEntry, WalkDir};

const USAGE: &str = "usage: word_index DIR [PREFIX...]
Indexes the text files under DIR, and lists the words that start with each PREFIX.
With no PREFIX, reads one from each line of standard input.";

/// Each thread holds one whole file in memory.
const LARGEST_FILE_MIB: u64 = 64;
/// Longer runs of letters are data, not words. This also keeps keys within their limit.
const LONGEST_WORD_BYTES: usize = 256;
const FILES_SHOWN: usize = 3;

type Outcome<T> = Result<T, Box<dyn Error>>;

struct Index {
    db: Database,
    /// From a file's number to its name, ready to print.
    files: Table<u64, String>,
    /// How often each word occurs in each file. Keys that start alike are next to each other.
    occurrences: Table<(String, u64), u64>,
}

impl Index {
    fn build(root: &Path) -> Outcome<Self> {
        // An unreadable file is skipped, but an unreadable root leaves nothing to do.
        fs::read_dir(root).map_err(|error| format!("cannot index {}: {error}", name(root)))?;
        let db = Database::in_memory();
        let index = Self { files: db.table("files")?, occurrences: db.table("occurrences")?, db };

        // Links are not followed, so there are no loops and nothing is counted twice.
        let entries = Mutex::new((0..).zip(WalkDir::new(root).min_depth(1).sort_by_file_name()));
        let next = || entries.lock().expect("no thread panics").next();
        let work =
            || std::iter::from_fn(next).try_for_each(|(id, entry)| index.visit(root, id, entry));
        thread::scope(|scope| {
            let count = thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 8));
            let threads: Vec<_> = (0..count).map(|_| scope.spawn(work)).collect();
            threads.into_iter().try_for_each(|thread| thread.join().expect("no thread panics"))
        })?;
        Ok(index)
    }

    fn visit(
        &self,
        root: &Path,
        id: u64,
        entry: walkdir::Result<DirEntry>,
    ) -> pagewise::Result<()> {
        let (path, text) = match entry {
            Ok(entry) if entry.file_type().is_dir() => return Ok(()),
            Ok(entry) => (entry.path().to_owned(), read_text(&entry)),
            Err(error) => {
                let path = error.path().unwrap_or(root).to_owned();
                (path, Err(error.into_io_error().map_or("it is a loop".into(), Into::into)))
            }
        };
        let file = name(path.strip_prefix(root).unwrap_or(&path));
        match text {
            Ok(Text { content, guessed }) => {
                if guessed {
                    note(format_args!(
                        "{file} has bytes that are not UTF-8; read them as Windows-1252"
                    ));
                }
                self.add(id, &file, &content)
            }
            Err(reason) => {
                note(format_args!("skipped {file}: {reason}"));
                Ok(())
            }
        }
    }

    fn add(&self, id: u64, file: &str, text: &str) -> pagewise::Result<()> {
        let text = fold(&without_colours(text));
        let (counts, too_long) = count_words(&text);
        if too_long > 0 {
            note(format_args!(
                "skipped {too_long} word(s) of over {LONGEST_WORD_BYTES} bytes in {file}"
            ));
        }
        // A file appears whole or not at all. Nothing is read, so threads never conflict.
        self.db.write(|tx| {
            tx.insert(&self.files, id, file)?;
            counts
                .iter()
                .try_for_each(|(word, &count)| tx.insert(&self.occurrences, (word, id), count))
        })
    }

    fn answer(&self, query: &str, out: &mut impl Write) -> Outcome<()> {
        let (prefix, snapshot) = (fold(query), self.db.snapshot());
        let rows = snapshot.range(&self.occurrences, (prefix.as_str(), 0)..);
        let rows = rows
            .take_while(|row| row.as_ref().map_or(true, |((word, _), _)| word.starts_with(&prefix)))
            .collect::<pagewise::Result<Vec<_>>>()?;
        if rows.is_empty() {
            writeln!(out, "no word starts with {query:?}")?;
        }
        for rows in rows.chunk_by(|((left, _), _), ((right, _), _)| left == right) {
            let ((word, _), _) = rows[0];
            let count: u64 = rows.iter().map(|(_, count)| count).sum();
            let shown = rows.iter().take(FILES_SHOWN).map(|&((_, id), _)| id);
            let names =
                Vec::from_iter(snapshot.get_many(&self.files, shown)?.into_iter().flatten());
            write!(out, "{word}: {count} in {}", names.join(", "))?;
            match rows.len() - names.len() {
                0 => writeln!(out)?,
                more => writeln!(out, " and {more} more")?,
            }
        }
        Ok(out.flush()?)
    }
}

struct Text {
    content: String,
    /// Whether the encoding is a guess.
    guessed: bool,
}

fn read_text(entry: &DirEntry) -> Outcome<Text> {
    const LIMIT: u64 = LARGEST_FILE_MIB << 20;
    if entry.path_is_symlink() {
        return Err("it is a symbolic link".into());
    }
    // Opening a pipe or a device could block for ever.
    if !entry.file_type().is_file() {
        return Err("it is not a regular file".into());
    }
    let file = File::open(entry.path())?;
    if file.metadata()?.len() > LIMIT {
        return Err(format!("it is over {LARGEST_FILE_MIB} MiB").into());
    }
    let mut bytes = Vec::new();
    file.take(LIMIT).read_to_end(&mut bytes)?;
    decode(&bytes)
}

fn decode(bytes: &[u8]) -> Outcome<Text> {
    let marked = Encoding::for_bom(bytes);
    let (encoding, mark_length) = marked.unwrap_or((UTF_8, 0));
    let (content, malformed) = encoding.decode_without_bom_handling(&bytes[mark_length..]);
    if content.contains('\0') {
        return Err("it is binary, UTF-32, or UTF-16 with no byte-order mark".into());
    }
    if malformed && marked.is_some() {
        return Err(format!("it is marked as {}, but is not valid", encoding.name()).into());
    }
    if !malformed {
        return Ok(Text { content: content.into_owned(), guessed: false });
    }
    // Only the invalid bytes are guessed at, so that a stray one does not garble a UTF-8 file.
    let pieces = bytes.utf8_chunks().flat_map(|chunk| {
        [chunk.valid().into(), WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0]
    });
    Ok(Text { content: pieces.collect(), guessed: true })
}

/// Removes the colour codes that logs often hold, which end in a letter and would join a word.
fn without_colours(text: &str) -> String {
    let mut pieces = text.split("\x1b[");
    let first = pieces.next();
    let rest = pieces.map(|piece| {
        let after_numbers = piece.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';');
        after_numbers.strip_prefix(['m', 'K']).unwrap_or(piece)
    });
    first.into_iter().chain(rest).collect()
}

/// One spelling for text that reads the same, whatever its case and however its accents are stored.
fn fold(text: &str) -> String {
    // A final sigma in a prefix is an ordinary one in the longer word.
    let lower = text.chars().flat_map(char::to_lowercase);
    lower.map(|letter| if letter == 'ς' { 'σ' } else { letter }).nfc().collect()
}

/// How often each word occurs, and how many words were too long to count.
fn count_words(text: &str) -> (HashMap<&str, u64>, usize) {
    let (mut counts, mut too_long) = (HashMap::new(), 0);
    for word in text.split(|letter: char| !letter.is_alphanumeric() && !is_combining_mark(letter)) {
        match word.len() {
            0 => {}
            1..=LONGEST_WORD_BYTES => *counts.entry(word).or_default() += 1,
            _ => too_long += 1,
        }
    }
    (counts, too_long)
}

/// A path in quotes, with everything escaped that a terminal could act on.
fn name(path: &Path) -> String {
    format!("{path:?}")
}

/// Unlike `eprintln!`, this carries on if nobody is listening.
fn note(message: impl Display) {
    _ = writeln!(io::stderr(), "{message}");
}

fn run(root: &Path, prefixes: &[String]) -> Outcome<()> {
    let index = Index::build(root)?;
    note(format_args!("indexed {} file(s)", index.db.snapshot().range(&index.files, ..).count()));
    let mut out = io::BufWriter::new(io::stdout());
    if !prefixes.is_empty() {
        return prefixes.iter().try_for_each(|prefix| index.answer(prefix, &mut out));
    }
    if io::stdin().is_terminal() {
        note("type a prefix on each line");
    }
    for line in io::stdin().lock().split(b'\n') {
        let line = String::from_utf8(line?).map_err(|_| "standard input must be UTF-8")?;
        match line.trim_start_matches('\u{feff}').trim() {
            "" => {}
            prefix => index.answer(prefix, &mut out)?,
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    let mut arguments = env::args_os().skip(1);
    let Some(root) = arguments.next() else {
        note(USAGE);
        return ExitCode::from(2);
    };
    if root == "-h" || root == "--help" {
        _ = writeln!(io::stdout(), "{USAGE}");
        return ExitCode::SUCCESS;
    }
    let prefixes = Vec::from_iter(arguments.map(|prefix| prefix.to_string_lossy().into_owned()));
    // A reader such as `head` closes the pipe once it has seen enough.
    let is_closed_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match run(Path::new(&root), &prefixes) {
        Err(error) if !error.downcast_ref().is_some_and(is_closed_pipe) => {
            note(format_args!("word_index: {error}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_a_text_gives_the_same_answer() -> Outcome<()> {
        let root = env::temp_dir().join(format!("pagewise-word-index-{}", std::process::id()));
        let utf16 =
            |bytes: fn(u16) -> [u8; 2]| "\u{feff}café".encode_utf16().flat_map(bytes).collect();
        let files: [(&str, Vec<u8>); 10] = [
            ("a", "\u{feff}Café\r\n".into()),
            ("b", "cafe\u{301} tea".into()),
            ("c", b"CAF\xc9".into()),
            ("d", utf16(u16::to_le_bytes)),
            ("e", utf16(u16::to_be_bytes)),
            ("huge word", format!("{} café", "caf".repeat(5000)).into()),
            ("stray byte", b"caf\xc3\xa9 \xa0".into()),
            ("log", "\x1b[1;31mcafé\x1b[0m".into()),
            ("binary", "café\0".into()),
            ("empty", Vec::new()),
        ];
        fs::create_dir(&root)?;
        files.iter().try_for_each(|(file, bytes)| fs::write(root.join(file), bytes))?;
        #[cfg(unix)]
        std::os::unix::fs::symlink(&root, root.join("loop"))?;
        let index = Index::build(&root);
        fs::remove_dir_all(&root)?;

        let (index, mut out) = (index?, Vec::new());
        index.answer("CAF", &mut out)?;
        index.answer("x", &mut out)?;
        let expected = "café: 8 in \"a\", \"b\", \"c\" and 5 more\nno word starts with \"x\"\n";
        assert_eq!(String::from_utf8(out)?, expected);
        assert!(Index::build(&root).is_err(), "the directory is gone");
        Ok(())
    }

    #[test]
    fn names_cannot_control_the_terminal() {
        assert!(name(Path::new("\x1b[2J\n\u{9b}\u{202e}")).chars().all(|c| c.is_ascii_graphic()));
    }
}
