//! Delimits a field of a tuple key, other than the last, without disturbing its order.
//!
//! A field of fixed width needs no delimiter. Any other has each `00` escaped as `00 FF` and ends
//! with `00 00`, which sorts below every way the field could have gone on.
//!
//! An escaped field cannot be borrowed, so a field that needed escaping is followed by a raw copy:
//!
//! ```text
//! "ab"      61 62         00 00
//! "a\0b"    61 00 FF 62   00 00   61 00 62
//!           escaped       end     copy
//! ```
//!
//! A comparison only reaches the copy if both fields are equal, and then so are their copies.

use super::bytes::take;
use super::{CodecError, Encoder, Key};

const ESCAPED_ZERO: [u8; 2] = [0x00, 0xFF];
const TERMINATOR: [u8; 2] = [0x00, 0x00];

/// Appends `field` so that more fields can follow it.
#[inline]
pub(super) fn encode<K: Key>(field: &K::View<'_>, out: &mut Encoder) {
    if K::WIDTH.is_some() {
        K::encode(field, out);
    } else if let Some(bytes) = K::as_bytes(field) {
        write_delimited(bytes, out);
    } else {
        let mut scratch = Encoder::new();
        K::encode(field, &mut scratch);
        write_delimited(scratch.as_bytes(), out);
    }
}

/// Reads a field from the front of `input`, and leaves `input` at the next one.
#[inline]
pub(super) fn decode<'a, K: Key>(input: &mut &'a [u8]) -> Result<K::View<'a>, CodecError> {
    K::decode(match K::WIDTH {
        Some(width) => take(input, width)?,
        None => take_delimited(input)?,
    })
}

#[inline]
fn write_delimited(field: &[u8], out: &mut Encoder) {
    if field.contains(&0) {
        write_escaped(field, out);
    } else {
        out.write(field);
        out.write(&TERMINATOR);
    }
}

fn write_escaped(field: &[u8], out: &mut Encoder) {
    for (index, run) in field.split(|&byte| byte == 0).enumerate() {
        if index > 0 {
            out.write(&ESCAPED_ZERO);
        }
        out.write(run);
    }
    out.write(&TERMINATOR);
    out.write(field);
}

#[inline]
fn take_delimited<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], CodecError> {
    let start = *input;
    let (run, marker) = take_run(input)?;
    if marker == TERMINATOR {
        return Ok(run);
    }
    *input = start;
    take_escaped(input)
}

fn take_escaped<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], CodecError> {
    let mut escaped = *input;
    let mut length = 0;
    loop {
        let (run, marker) = take_run(input)?;
        length += run.len();
        match marker {
            TERMINATOR => break,
            ESCAPED_ZERO => length += 1,
            _ => return Err(CodecError::new("a tuple field has an invalid escape")),
        }
    }

    // The escaped form places the key and the copy is what the caller sees, so they must agree.
    let copy = take(input, length)?;
    for copied_run in copy.split(|&byte| byte == 0) {
        if take_run(&mut escaped)?.0 != copied_run {
            return Err(CodecError::new("a tuple field differs from its copy"));
        }
    }
    Ok(copy)
}

/// Takes the bytes before the next zero, and the two-byte marker that the zero starts.
#[inline]
fn take_run<'a>(input: &mut &'a [u8]) -> Result<(&'a [u8], [u8; 2]), CodecError> {
    let unterminated = || CodecError::new("a tuple field has no terminator");
    let zero = input.iter().position(|&byte| byte == 0);
    let run = take(input, zero.ok_or_else(unterminated)?)?;
    let (marker, rest) = input.split_first_chunk().ok_or_else(unterminated)?;
    *input = rest;
    Ok((run, *marker))
}
