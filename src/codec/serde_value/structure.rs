//! Checks the outline of a MessagePack value, without recursing.
//!
//! The deserializer's own depth limit does not count enum variants, and it hands lengths to the
//! type being built before it knows that the data is there.

use smallvec::SmallVec;

use super::super::CodecError;
use super::super::bytes::take;
use super::{MAX_DEPTH, TOO_DEEP};

/// Accepts exactly one value that nests within the limit and holds all that its lengths claim.
pub(super) fn check(mut input: &[u8]) -> Result<(), CodecError> {
    // How many items are still to come in the innermost container, and in each one around it.
    let mut remaining: u64 = 1;
    let mut enclosing = SmallVec::<[u64; 16]>::new();
    loop {
        if remaining == 0 {
            let Some(outer) = enclosing.pop() else { break };
            remaining = outer;
            continue;
        }
        remaining -= 1;
        match take_header(&mut input)? {
            Contents::Bytes(length) => {
                take(&mut input, usize::try_from(length).unwrap_or(usize::MAX))?;
            }
            Contents::Items(_) if enclosing.len() == MAX_DEPTH => {
                return Err(CodecError::new(TOO_DEEP));
            }
            Contents::Items(count) => {
                enclosing.push(remaining);
                remaining = count;
            }
        }
    }
    if input.is_empty() {
        Ok(())
    } else {
        Err(CodecError::new("bytes follow the end of the value"))
    }
}

/// What follows an item's header.
enum Contents {
    Bytes(u64),
    Items(u64),
}

fn take_header(input: &mut &[u8]) -> Result<Contents, CodecError> {
    use Contents::{Bytes, Items};

    let marker = take_number(input, 1)?;
    Ok(match marker {
        // Small integers, nil and booleans.
        0x00..=0x7F | 0xE0..=0xFF | 0xC0 | 0xC2 | 0xC3 => Bytes(0),
        // Wider integers and floats.
        0xCC | 0xD0 => Bytes(1),
        0xCD | 0xD1 => Bytes(2),
        0xCE | 0xD2 | 0xCA => Bytes(4),
        0xCF | 0xD3 | 0xCB => Bytes(8),
        // Strings and binaries.
        0xA0..=0xBF => Bytes(marker & 0x1F),
        0xD9 | 0xC4 => Bytes(take_number(input, 1)?),
        0xDA | 0xC5 => Bytes(take_number(input, 2)?),
        0xDB | 0xC6 => Bytes(take_number(input, 4)?),
        // Extensions, whose type byte is not counted in their length.
        0xD4..=0xD8 => Bytes(1 + (1 << (marker - 0xD4))),
        0xC7..=0xC9 => Bytes(1 + take_number(input, 1 << (marker - 0xC7))?),
        // Arrays.
        0x90..=0x9F => Items(marker & 0x0F),
        0xDC => Items(take_number(input, 2)?),
        0xDD => Items(take_number(input, 4)?),
        // Maps.
        0x80..=0x8F => Items(2 * (marker & 0x0F)),
        0xDE => Items(2 * take_number(input, 2)?),
        0xDF => Items(2 * take_number(input, 4)?),
        _ => return Err(CodecError::new("the value is not MessagePack")),
    })
}

fn take_number(input: &mut &[u8], width: usize) -> Result<u64, CodecError> {
    let bytes = take(input, width)?.iter();
    Ok(bytes.fold(0, |number, &byte| (number << 8) | u64::from(byte)))
}
