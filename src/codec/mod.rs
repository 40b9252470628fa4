//! How typed keys and values become bytes, and come back without being copied.
//!
//! The layers below see only byte strings and compare them bytewise, so a key's encoding has to
//! carry its type's order. A value's encoding only has to be cheap.
//!
//! | Type                    | As a key                                 | As a value          |
//! |-------------------------|------------------------------------------|---------------------|
//! | unsigned integers       | big-endian                               | little-endian       |
//! | signed integers         | big-endian, sign bit flipped             | little-endian       |
//! | `usize`, `isize`        | as `u64`, `i64`                          | as `u64`, `i64`     |
//! | floats                  | as signed, but negatives flip every bit  | little-endian bits  |
//! | `bool`                  | 0 or 1                                   | 0 or 1              |
//! | strings, bytes, arrays  | raw                                      | raw                 |
//! | tuples                  | fields in turn, see `key_field`          | see `value_field`   |
//! | `()`                    |                                          | nothing             |
//! | `Serde<T>`              |                                          | MessagePack         |
//!
//! These encodings and the type names are part of the file format and can never change. Apart from
//! MessagePack, decoding accepts only what encoding produces, so equal keys are equal bytes.

mod bytes;
mod encoder;
mod error;
mod key_field;
mod scalar;
#[cfg(feature = "serde")]
mod serde_value;
#[cfg(test)]
mod tests;
mod traits;
mod tuple;
mod value_field;

pub use encoder::Encoder;
pub use error::CodecError;
#[cfg(feature = "serde")]
pub use serde_value::Serde;
pub use traits::{Key, Prefix, Value};
