//! Delimits a tuple field of variable width that is not the last.
//!
//! To the library that is the first field of a `(Vec<u8>, Vec<u8>)`, so its own code does the work.

use pagewise::{Encoder, Key, Value};

use super::Role;

type FieldAndRest = (Vec<u8>, Vec<u8>);

/// Splits `bytes` into the encoding of the first field and all that follows it.
pub(super) fn split(bytes: &[u8], role: Role) -> Option<(&[u8], &[u8])> {
    match role {
        Role::Key => <FieldAndRest as Key>::decode(bytes).ok(),
        Role::Value => <FieldAndRest as Value>::decode(bytes).ok(),
    }
}

/// Delimits the field that fills `out` from `start`.
pub(super) fn delimit(out: &mut Vec<u8>, start: usize, role: Role) -> Result<(), String> {
    let mut encoder = Encoder::new();
    let pair = (&out[start..], &[][..]);
    match role {
        Role::Key => <FieldAndRest as Key>::encode(&pair, &mut encoder),
        Role::Value => <FieldAndRest as Value>::encode(&pair, &mut encoder)
            .map_err(|error| error.to_string())?,
    }
    out.truncate(start);
    out.extend_from_slice(encoder.as_bytes());
    Ok(())
}
