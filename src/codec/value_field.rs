//! Delimits a field of a tuple value, other than the last.
//!
//! A field of fixed width needs no delimiter. Any other follows its length, written as the shortest
//! LEB128 varint: seven bits to a byte, lowest first, with the top bit set on all but the last.

use super::bytes::take;
use super::{CodecError, Encoder, Value};

const MORE: u8 = 0x80;

/// Appends `field` so that more fields can follow it.
#[inline]
pub(super) fn encode<V: Value>(field: &V::View<'_>, out: &mut Encoder) -> Result<(), CodecError> {
    if V::WIDTH.is_some() {
        V::encode(field, out)?;
    } else if let Some(bytes) = V::as_bytes(field) {
        write_delimited(bytes, out);
    } else {
        let mut scratch = Encoder::new();
        V::encode(field, &mut scratch)?;
        write_delimited(scratch.as_bytes(), out);
    }
    Ok(())
}

/// Reads a field from the front of `input`, and leaves `input` at the next one.
#[inline]
pub(super) fn decode<'a, V: Value>(input: &mut &'a [u8]) -> Result<V::View<'a>, CodecError> {
    let length = match V::WIDTH {
        Some(width) => width,
        None => take_length(input)?,
    };
    V::decode(take(input, length)?)
}

#[inline]
fn write_delimited(field: &[u8], out: &mut Encoder) {
    let mut length = field.len();
    while length >= usize::from(MORE) {
        out.write(&[length as u8 | MORE]);
        length >>= 7;
    }
    out.write(&[length as u8]);
    out.write(field);
}

#[inline]
fn take_length(input: &mut &[u8]) -> Result<usize, CodecError> {
    let mut length = 0;
    for shift in (0..usize::BITS).step_by(7) {
        let Some(&byte) = input.split_off_first() else {
            break;
        };
        let bits = usize::from(byte & !MORE);
        let overflows = bits.leading_zeros() < shift;
        let is_padding = byte == 0 && shift > 0;
        if overflows || is_padding {
            break;
        }
        length |= bits << shift;
        if byte & MORE == 0 {
            return Ok(length);
        }
    }
    Err(CodecError::new("a tuple field has an invalid length"))
}
