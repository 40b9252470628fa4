//! The two shapes of key.
//!
//! Every key spells a 64-bit number, and keys sort as their numbers do. So the workloads and the
//! checks deal in numbers alone, and an engine with a faster path for integer keys can take it.

/// Maps a record's index to its key's number, so that neighbouring indexes land far apart.
///
/// Each step can be undone (the multipliers are odd), so distinct indexes give distinct keys.
#[inline]
pub fn scramble(index: u64) -> u64 {
    let mut bits = index.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits ^= bits >> 32;
    bits = bits.wrapping_mul(0xd6e8_feb8_6659_fd93);
    bits ^ (bits >> 32)
}

/// A way to spell a number as bytes that keeps its order.
pub trait Key: Copy + Send + Sync + 'static {
    /// Whether the bytes are just the number, so that an engine may store it as an integer.
    const IS_INTEGER: bool;

    /// The key that spells `number`.
    fn new(number: u64) -> Self;

    /// The number that this key spells.
    fn number(&self) -> u64;

    /// The key as an engine with byte-string keys stores it.
    fn as_bytes(&self) -> &[u8];

    /// The number that stored bytes spell, or `None` if they are not such a key.
    fn decode(bytes: &[u8]) -> Option<u64>;
}

/// Eight big-endian bytes.
#[derive(Clone, Copy)]
pub struct ShortKey([u8; 8]);

impl Key for ShortKey {
    const IS_INTEGER: bool = true;

    #[inline]
    fn new(number: u64) -> Self {
        Self(number.to_be_bytes())
    }

    #[inline]
    fn number(&self) -> u64 {
        u64::from_be_bytes(self.0)
    }

    #[inline]
    fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Option<u64> {
        bytes.try_into().ok().map(u64::from_be_bytes)
    }
}

/// A 40-byte string: a 24-byte prefix that all keys share, then 16 hexadecimal digits.
#[derive(Clone, Copy)]
pub struct TextKey {
    number: u64,
    text: [u8; 40],
}

impl TextKey {
    const PREFIX: &[u8; 24] = b"tenants/acme/users/byid/";

    /// The key as an array.
    #[inline]
    pub fn as_array(&self) -> &[u8; 40] {
        &self.text
    }

    /// The key as a string.
    #[inline]
    #[expect(unsafe_code, reason = "validation would be charged to one engine only")]
    pub fn as_str(&self) -> &str {
        // SAFETY: `new` is the only constructor, and it writes nothing but ASCII.
        unsafe { str::from_utf8_unchecked(&self.text) }
    }
}

impl Key for TextKey {
    const IS_INTEGER: bool = false;

    #[inline]
    fn new(number: u64) -> Self {
        let mut text = [0; 40];
        let (prefix, digits) = text.split_at_mut(Self::PREFIX.len());
        prefix.copy_from_slice(Self::PREFIX);
        for (place, digit) in digits.iter_mut().rev().enumerate() {
            *digit = b"0123456789abcdef"[(number >> (4 * place)) as usize & 0xf];
        }
        Self { number, text }
    }

    #[inline]
    fn number(&self) -> u64 {
        self.number
    }

    #[inline]
    fn as_bytes(&self) -> &[u8] {
        &self.text
    }

    fn decode(bytes: &[u8]) -> Option<u64> {
        let digits = str::from_utf8(bytes.strip_prefix(Self::PREFIX)?).ok()?;
        u64::from_str_radix(digits, 16).ok()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn scrambled_keys_are_distinct_and_evenly_spread() {
        let numbers: HashSet<u64> = (0..64_000).map(scramble).collect();
        assert_eq!(numbers.len(), 64_000);
        let mut buckets = [0; 16];
        for number in numbers {
            buckets[(number >> 60) as usize] += 1;
        }
        assert!(buckets.iter().all(|count| (3_700..4_300).contains(count)));
    }

    fn keeps_numbers_and_their_order<K: Key>() {
        for index in 0..1_000 {
            let (left, right) = (scramble(index), scramble(index + 1));
            let order = K::new(left).as_bytes().cmp(K::new(right).as_bytes());
            assert_eq!(order, left.cmp(&right));
            assert_eq!(K::new(left).number(), left);
            assert_eq!(K::decode(K::new(left).as_bytes()), Some(left));
        }
        assert_eq!(K::decode(b"other"), None);
    }

    #[test]
    fn keys_keep_numbers_and_their_order() {
        keeps_numbers_and_their_order::<ShortKey>();
        keeps_numbers_and_their_order::<TextKey>();
    }
}
