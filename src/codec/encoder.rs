//! The buffer that keys and values are encoded into.

use smallvec::SmallVec;

/// Enough that ordinary keys never reach the heap.
const INLINE_BYTES: usize = 128;

/// An append-only buffer that collects an encoding. Short ones need no allocation.
///
/// # Examples
///
/// ```
/// let mut out = pagewise::Encoder::new();
/// out.write(b"page");
/// out.write(b"wise");
/// assert_eq!(out.as_bytes(), b"pagewise");
/// ```
#[derive(Debug, Default)]
pub struct Encoder {
    bytes: SmallVec<[u8; INLINE_BYTES]>,
}

impl Encoder {
    /// Creates an empty buffer.
    #[inline]
    #[must_use]
    pub fn new() -> Self {
        Self { bytes: SmallVec::new() }
    }

    /// Appends `bytes`.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Everything written so far.
    #[inline]
    #[must_use]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}
