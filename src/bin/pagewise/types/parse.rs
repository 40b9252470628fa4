//! From JSON to stored bytes. Each `json` here is the text of one valid JSON value.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Role, Type, field};
use crate::escape::excerpt;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Tagged {
    Hex(String),
    Undecodable(String),
}

fn tagged(json: &str) -> Option<Tagged> {
    json.starts_with('{').then(|| serde_json::from_str(json).ok())?
}

/// Encodes a whole key or value, which unlike a field may be undecodable.
pub(super) fn encode_whole(
    kind: &Type,
    role: Role,
    json: &str,
    out: &mut Vec<u8>,
) -> Result<(), String> {
    // Looking for the word first saves parsing every byte string twice.
    match json.contains("undecodable").then(|| tagged(json)).flatten() {
        Some(Tagged::Undecodable(digits)) => from_hex(&digits).map(|bytes| out.extend(bytes)),
        _ => encode(kind, role, json, out),
    }
}

fn encode(kind: &Type, role: Role, json: &str, out: &mut Vec<u8>) -> Result<(), String> {
    let mismatch = || mismatch(kind, json);
    match (kind, json.as_bytes()) {
        (Type::Integer(integer), [b'-' | b'0'..=b'9', ..]) => integer.encode(json, role, out)?,
        (Type::Float(float), [b'-' | b'0'..=b'9', ..]) => {
            float.encode(float.bits_of_number(json)?, role, out);
        }
        (Type::Float(float), [b'"', ..]) => {
            float.encode(float.bits_of_word(&text(json)?).ok_or_else(mismatch)?, role, out);
        }
        (Type::Bool, b"false") => out.push(0),
        (Type::Bool, b"true") => out.push(1),
        (Type::Unit, b"null") => {}
        (Type::String, [b'"', ..]) => out.extend_from_slice(text(json)?.as_bytes()),
        (Type::Bytes | Type::Array(_) | Type::Unknown, _) => out.extend(bytes(kind, json)?),
        (Type::Tuple(kinds), [b'[', ..]) => encode_tuple(kinds, role, json, out)?,
        _ => return Err(mismatch()),
    }
    Ok(())
}

fn encode_tuple(kinds: &[Type], role: Role, json: &str, out: &mut Vec<u8>) -> Result<(), String> {
    let fields: Vec<&RawValue> = serde_json::from_str(json).map_err(|error| error.to_string())?;
    if fields.len() != kinds.len() {
        let (expected, found) = (kinds.len(), excerpt(json));
        return Err(format!("expected an array of length {expected}, found {found}"));
    }
    for (position, (kind, field)) in (1..).zip(kinds.iter().zip(fields)) {
        let start = out.len();
        encode(kind, role, field.get(), out)
            .map_err(|problem| format!("field {position}: {problem}"))?;
        if position < kinds.len() && kind.width().is_none() {
            field::delimit(out, start, role)?;
        }
    }
    Ok(())
}

fn bytes(kind: &Type, json: &str) -> Result<Vec<u8>, String> {
    let bytes = match tagged(json) {
        Some(Tagged::Hex(digits)) => from_hex(&digits)?,
        // Text is hardly ever the encoding of a custom type.
        _ if json.starts_with('"') && !matches!(kind, Type::Unknown) => text(json)?.into_bytes(),
        _ => return Err(mismatch(kind, json)),
    };
    match kind {
        Type::Array(length) if *length != bytes.len() => {
            Err(format!("{kind} takes {length} bytes, not {}", bytes.len()))
        }
        _ => Ok(bytes),
    }
}

fn text(json: &str) -> Result<String, String> {
    serde_json::from_str(json)
        .map_err(|_| format!("{} has half of a surrogate pair, which is not text", excerpt(json)))
}

fn from_hex(digits: &str) -> Result<Vec<u8>, String> {
    hex::decode(digits).map_err(|_| format!("{:?} is not pairs of hex digits", excerpt(digits)))
}

pub(super) fn mismatch(kind: &Type, found: &str) -> String {
    let form = match kind {
        Type::Integer(_) => "a whole number without quotes",
        Type::Float(_) => r#"a number without quotes, "NaN", "Infinity" or "-Infinity""#,
        Type::Bool => "true or false",
        Type::String => "text in double quotes",
        Type::Bytes | Type::Array(_) => r#"{"hex":"00ff"} or text in double quotes"#,
        Type::Unit => "null",
        Type::Tuple(_) => "a JSON array",
        Type::Unknown => r#"its stored bytes, as in {"hex":"00ff"}"#,
    };
    let found = if found.is_empty() { "nothing".into() } else { excerpt(found) };
    format!("expected {kind} ({form}), found {found}")
}
