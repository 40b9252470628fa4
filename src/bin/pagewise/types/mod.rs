//! Converts between stored bytes and JSON, guided only by a table's type names.
//!
//! Any bytes at all have a JSON form that converts back to exactly those bytes. What is of an
//! unknown type is `{"hex":…}`. What is of a known type but does not decode is `{"undecodable":…}`,
//! a form of its own so that bytes loaded into a table of numbers are refused instead of stored.

mod field;
mod name;
mod number;
mod parse;
mod show;

use std::fmt;

use serde_json::value::RawValue;

pub use self::name::stored_name;
use self::number::{Float, Integer};

// The library's limits, applied as each row is read so that the message can name its line.
const MAX_KEY_BYTES: usize = 4 << 10;
const MAX_VALUE_BYTES: usize = 1 << 30;

/// A type is encoded differently in each role.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Key,
    Value,
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Key => "key",
            Self::Value => "value",
        })
    }
}

enum Type {
    Integer(Integer),
    Float(Float),
    Bool,
    String,
    Bytes,
    Array(usize),
    Unit,
    Tuple(Vec<Type>),
    /// Also a tuple with an unknown field, whose width and so whose layout is unknown.
    Unknown,
}

impl Type {
    /// The length of every encoding, if they all have the same.
    fn width(&self) -> Option<usize> {
        match self {
            Self::Integer(integer) => Some(integer.width),
            Self::Float(float) => Some(float.width()),
            Self::Bool => Some(1),
            Self::Array(length) => Some(*length),
            Self::Unit => Some(0),
            Self::Tuple(fields) => {
                fields.iter().try_fold(0, |sum: usize, field| sum.checked_add(field.width()?))
            }
            Self::String | Self::Bytes | Self::Unknown => None,
        }
    }
}

/// The converters for one table.
pub struct Schema {
    pub key: Column,
    pub value: Column,
}

impl Schema {
    pub fn new(key_type: &str, value_type: &str) -> Self {
        Self { key: Column::new(key_type, Role::Key), value: Column::new(value_type, Role::Value) }
    }
}

/// Converts a table's keys, or its values.
pub struct Column {
    kind: Type,
    role: Role,
}

impl Column {
    fn new(stored_name: &str, role: Role) -> Self {
        Self { kind: name::of_stored(stored_name, role), role }
    }

    /// Appends the JSON form of `stored`.
    pub fn show(&self, stored: &[u8], out: &mut String) {
        let start = out.len();
        if show::show(&self.kind, self.role, stored, out).is_none() {
            out.truncate(start);
            show::tagged("undecodable", stored, out);
        }
    }

    /// Appends the encoding of `json`, or says what is wrong with it.
    pub fn encode(&self, json: &RawValue, out: &mut Vec<u8>) -> Result<(), String> {
        let start = out.len();
        let encoded = parse::encode_whole(&self.kind, self.role, json.get(), out);
        encoded.map_err(|problem| format!("bad {}: {problem}", self.role))?;
        self.ensure_fits(out.len() - start)
    }

    /// Encodes a command-line argument, in which a string needs no quotes unless `is_json`.
    pub fn encode_argument(&self, text: &str, is_json: bool) -> Result<Vec<u8>, String> {
        let is_text = match self.kind {
            _ if is_json => false,
            Type::String => true,
            Type::Bytes | Type::Array(_) => {
                !(text.starts_with('{') && (text.contains("hex") || text.contains("undecodable")))
            }
            Type::Float(_) => serde_json::from_str::<&RawValue>(text).is_err(),
            _ => false,
        };
        let quoted = is_text.then(|| serde_json::Value::from(text).to_string());
        let json = serde_json::from_str(quoted.as_deref().unwrap_or(text))
            .map_err(|_| format!("bad {}: {}", self.role, parse::mismatch(&self.kind, text)))?;
        let mut encoded = Vec::new();
        self.encode(json, &mut encoded).map(|()| encoded)
    }

    fn ensure_fits(&self, length: usize) -> Result<(), String> {
        let (limit, in_words) = match self.role {
            Role::Key => (MAX_KEY_BYTES, "4 KiB"),
            Role::Value => (MAX_VALUE_BYTES, "1 GiB"),
        };
        if length <= limit {
            return Ok(());
        }
        Err(format!(
            "a {} of {length} bytes is over the limit of {limit} bytes ({in_words})",
            self.role
        ))
    }
}
