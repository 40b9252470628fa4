//! `pagewise load`: reads and encodes the whole file, and only then writes.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::destination::{Destination, TypeOptions};
use crate::escape::excerpt;
use crate::failure::Result;
use crate::input::{Lines, TextOptions};
use crate::output::{self, Output, count};
use crate::types::Schema;

const FORM: &str = r#"each line must be one JSON object, such as {"key":"alice","value":10}"#;

#[derive(clap::Args)]
pub struct Load {
    /// The database's directory, created if there is none
    dir: PathBuf,
    /// The table's name
    table: String,
    /// Lines such as {"key":"alice","value":10}, or - for standard input. Of lines with the same
    /// key, the last wins
    file: PathBuf,
    #[command(flatten)]
    text: TextOptions,
    #[command(flatten)]
    types: TypeOptions,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line<'a> {
    #[serde(borrow)]
    key: &'a RawValue,
    #[serde(borrow)]
    value: &'a RawValue,
}

/// Where a row lies in the one buffer that holds them all.
struct Row {
    start: usize,
    key_end: usize,
    end: usize,
    line: u64,
}

impl Row {
    fn key<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.start..self.key_end]
    }

    fn value<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.key_end..self.end]
    }
}

impl Load {
    pub fn run(self, out: &mut Output) -> Result<()> {
        // The input comes first: once a `dump` of this same database has begun to print, it has
        // let go of the lock.
        let lines = Lines::open(&self.file, &self.text)?;
        let destination = Destination::open(&self.dir, &self.table, &self.types)?;
        let (bytes, mut rows) = read(lines, &destination.schema())?;
        let warning = drop_repeats(&bytes, &mut rows);
        destination.write(rows.iter().map(|row| (row.key(&bytes), row.value(&bytes))))?;
        warning.into_iter().for_each(output::note);
        if rows.is_empty() {
            // An empty table dumps as this, but so does a failed export.
            output::note("warning: the input has no rows");
        }
        out.line(&format!("loaded {} into table {:?}", count(rows.len(), "row"), self.table))
    }
}

fn read(mut lines: Lines, schema: &Schema) -> Result<(Vec<u8>, Vec<Row>)> {
    let (mut bytes, mut rows) = (Vec::new(), Vec::new());
    while let Some(text) = lines.next_line()? {
        let start = bytes.len();
        let key_end = encode(text, schema, &mut bytes).map_err(|cause| lines.bad_line(cause))?;
        rows.push(Row { start, key_end, end: bytes.len(), line: lines.number() });
    }
    Ok((bytes, rows))
}

/// Appends the key and the value, and returns where they meet.
fn encode(text: &str, schema: &Schema, bytes: &mut Vec<u8>) -> Result<usize, String> {
    // Serde would take an array for the struct too.
    if !text.starts_with('{') {
        return Err(format!("found {}, but {FORM}", excerpt(text)));
    }
    let line: Line<'_> = serde_json::from_str(text).map_err(|error| explain(&error, text))?;
    schema.key.encode(line.key, bytes)?;
    let key_end = bytes.len();
    schema.value.encode(line.value, bytes).map(|()| key_end)
}

fn explain(error: &serde_json::Error, text: &str) -> String {
    // The parser saw one line, so its own line number would mislead.
    let message = error.to_string();
    let cause = excerpt(message.rsplit_once(" at line ").map_or(&message, |(cause, _)| cause));
    if error.is_data() {
        return format!("{cause}; {FORM}");
    }
    if error.is_eof() {
        return format!("it ends before its JSON does; {FORM}");
    }
    let (before, rest) = text.split_at(text.floor_char_boundary(error.column().saturating_sub(1)));
    let advice = if rest.starts_with("NaN") || rest.starts_with("Infinity") {
        r#"write "NaN", "Infinity" and "-Infinity" in quotes"#
    } else {
        FORM
    };
    let column = before.chars().count() + 1;
    format!("invalid JSON at column {column}, at `{}`: {cause}; {advice}", excerpt(rest))
}

/// Sorts the rows and keeps the last of each key. Returns a warning if that left any out.
fn drop_repeats(bytes: &[u8], rows: &mut Vec<Row>) -> Option<String> {
    rows.sort_unstable_by(|a, b| a.key(bytes).cmp(b.key(bytes)).then(b.line.cmp(&a.line)));
    let total = rows.len();
    let mut first = None;
    rows.dedup_by(|replaced, kept| {
        let is_repeat = replaced.key(bytes) == kept.key(bytes);
        if is_repeat && first.is_none_or(|(line, _)| replaced.line < line) {
            first = Some((replaced.line, kept.line));
        }
        is_repeat
    });
    first.map(|(replaced, kept)| {
        format!(
            "warning: a repeated key replaced {}; the first is line {replaced}, replaced by line {kept}",
            count(total - rows.len(), "earlier line")
        )
    })
}
