//! Type names, as they are stored and as people spell them.

use std::fmt;

use super::{Float, Integer, Role, Type};

/// The library has no longer tuples.
const MAX_FIELDS: usize = 8;
/// Bounds the recursion here and in the conversions.
const MAX_DEPTH: usize = 64;

/// The name under which the library stores the type that `spelled` means.
pub fn stored_name(spelled: &str, role: Role) -> Result<String, String> {
    parse(spelled, role, 0).map(|kind| kind.to_string())
}

/// Only the exact name counts: a stored `String` is some program's own type, in its own encoding.
pub(super) fn of_stored(name: &str, role: Role) -> Type {
    parse(name, role, 0).ok().filter(|kind| kind.to_string() == name).unwrap_or(Type::Unknown)
}

fn parse(spelled: &str, role: Role, depth: usize) -> Result<Type, String> {
    let spelled = spelled.trim();
    let Some(inside) = spelled.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) else {
        return parse_simple(spelled).ok_or_else(|| {
            format!(
                "{spelled:?} is not a known type; those are u8 to u128, i8 to i128, usize, isize, f32, f64, bool, string, bytes, [u8;N], () and tuples such as (string,u64)"
            )
        });
    };
    let mut fields = split_fields(inside);
    let ends_in_comma = fields.pop_if(|last| last.trim().is_empty()).is_some();
    match fields[..] {
        [] if role == Role::Key => Err("() cannot be a key or part of one".to_owned()),
        [] => Ok(Type::Unit),
        [only] if !ends_in_comma => Err(format!("a tuple of one field is written ({only},)")),
        _ if fields.len() > MAX_FIELDS => Err(format!("a tuple has at most {MAX_FIELDS} fields")),
        _ if depth == MAX_DEPTH => Err(format!("tuples nest at most {MAX_DEPTH} deep")),
        _ => {
            let fields = fields.into_iter().map(|field| parse(field, role, depth + 1));
            fields.collect::<Result<_, _>>().map(Type::Tuple)
        }
    }
}

fn split_fields(inside: &str) -> Vec<&str> {
    let mut depth = 0;
    let is_separator = |character| {
        depth += i32::from(character == '(') - i32::from(character == ')');
        character == ',' && depth == 0
    };
    inside.split(is_separator).collect()
}

fn parse_simple(spelled: &str) -> Option<Type> {
    let name = spelled.split_whitespace().collect::<String>().to_ascii_lowercase();
    if let Some(length) = name.strip_prefix("[u8;") {
        return length.strip_suffix(']')?.parse().ok().map(Type::Array);
    }
    Some(match name.as_str() {
        "string" | "str" | "&str" => Type::String,
        "bytes" | "vec<u8>" | "[u8]" | "&[u8]" => Type::Bytes,
        "bool" => Type::Bool,
        "f32" => Type::Float(Float::Single),
        "f64" => Type::Float(Float::Double),
        other => Type::Integer(Integer::named(other)?),
    })
}

impl fmt::Display for Type {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(integer) => formatter.write_str(integer.name),
            Self::Float(float) => formatter.write_str(float.name()),
            Self::Bool => formatter.write_str("bool"),
            Self::String => formatter.write_str("string"),
            Self::Bytes => formatter.write_str("bytes"),
            Self::Array(length) => write!(formatter, "[u8;{length}]"),
            Self::Unit => formatter.write_str("()"),
            Self::Tuple(fields) => {
                let names: Vec<_> = fields.iter().map(Self::to_string).collect();
                write!(
                    formatter,
                    "({}{})",
                    names.join(","),
                    if names.len() == 1 { "," } else { "" }
                )
            }
            Self::Unknown => formatter.write_str("a custom type"),
        }
    }
}
