//! From stored bytes to JSON.

use super::{Role, Type, field};

/// Appends the JSON form of `bytes`, or gives up part way if they are not of this type.
pub(super) fn show(kind: &Type, role: Role, bytes: &[u8], out: &mut String) -> Option<()> {
    match (kind, bytes) {
        (Type::Integer(integer), _) => out.push_str(&integer.show(bytes, role)?),
        (Type::Float(float), _) => out.push_str(&float.show(bytes, role)?),
        (Type::Bool, [0]) => out.push_str("false"),
        (Type::Bool, [1]) => out.push_str("true"),
        (Type::Unit, []) => out.push_str("null"),
        (Type::String, _) => {
            out.push_str(&serde_json::to_string(str::from_utf8(bytes).ok()?).ok()?)
        }
        (Type::Bytes | Type::Unknown, _) => tagged("hex", bytes, out),
        (Type::Array(length), _) if bytes.len() == *length => tagged("hex", bytes, out),
        (Type::Tuple(fields), _) => show_tuple(fields, role, bytes, out)?,
        (Type::Bool | Type::Unit | Type::Array(_), _) => return None,
    }
    Some(())
}

fn show_tuple(fields: &[Type], role: Role, mut bytes: &[u8], out: &mut String) -> Option<()> {
    let (last, leading) = fields.split_last()?;
    out.push('[');
    for kind in leading {
        let (field, rest) = match kind.width() {
            Some(width) => bytes.split_at_checked(width)?,
            None => field::split(bytes, role)?,
        };
        show(kind, role, field, out)?;
        out.push(',');
        bytes = rest;
    }
    show(last, role, bytes, out)?;
    out.push(']');
    Some(())
}

/// Appends `{"TAG":"00ff"}`.
pub(super) fn tagged(tag: &str, bytes: &[u8], out: &mut String) {
    out.extend(["{\"", tag, "\":\"", &hex::encode(bytes), "\"}"]);
}
