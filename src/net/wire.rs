//! Messages as bytes, in the postcard format.
//!
//! The format holds no names: fields and variants go by position. So a change to a message, other
//! than a new last variant, needs a new [`Service`](super::Service) version. A message must not be
//! recursive or hold a sequence of zero-sized items, since its size would not bound its decoding.

use serde::{Deserialize, Serialize};

use super::{Error, Result};

pub(crate) fn encode<T: Serialize + ?Sized>(message: &T) -> Vec<u8> {
    // Only a type can make this fail, as with `serde(flatten)`, and never a value.
    postcard::to_allocvec(message).expect("messages use only what postcard can encode")
}

/// Decodes the whole of `bytes`.
pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((message, [])) => Ok(message),
        Ok(_) => Err(Error::malformed("a message has bytes after its end")),
        Err(error) => Err(Error::malformed(format_args!("a message does not decode: {error}"))),
    }
}
