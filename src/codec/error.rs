//! The error that encoding and decoding report.

use std::fmt::Display;

/// Why a value could not be encoded, or why stored bytes could not be decoded.
///
/// # Examples
///
/// ```
/// let error = pagewise::CodecError::new(format_args!("{} is not a weekday", 9));
/// assert_eq!(error.to_string(), "9 is not a weekday");
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
#[expect(clippy::box_collection, reason = "a thin pointer keeps the result of every decode small")]
pub struct CodecError(Box<String>);

impl CodecError {
    /// Creates an error that displays as `message`.
    #[cold]
    pub fn new(message: impl Display) -> Self {
        Self(Box::new(message.to_string()))
    }

    #[cold]
    pub(super) fn wrong_length(expected: usize, found: usize) -> Self {
        Self::new(format_args!("expected {expected} bytes, found {found}"))
    }
}
