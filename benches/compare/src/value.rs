//! The 100-byte value.
//!
//! ```text
//! 0         8              16                                  99   100
//! | counter | key's number | filler                            | tag |
//! ```
//!
//! A read looks at both ends, so an engine cannot be fast by never fetching the value, and it
//! learns from them whether it was given the right record.

/// The length of every value, in bytes.
pub const LENGTH: usize = 100;

/// A value on the stack.
pub type Value = [u8; LENGTH];

/// The value of a new record, with its counter at zero.
#[inline]
pub fn new(number: u64) -> Value {
    let mut value = [number as u8; LENGTH];
    value[..8].fill(0);
    value[8..16].copy_from_slice(&number.to_le_bytes());
    value
}

/// The counter in `bytes`, or `None` if they are not the value of the key `number`.
#[inline]
pub fn counter(number: u64, bytes: &[u8]) -> Option<i64> {
    let value: &Value = bytes.try_into().ok()?;
    let intact = value[8..16] == number.to_le_bytes() && value[LENGTH - 1] == number as u8;
    intact.then_some(i64::from_le_bytes(*value.first_chunk()?))
}

/// A copy of `bytes` with `amount` added to the counter, or `None` as for [`counter`].
#[inline]
pub fn add(number: u64, bytes: &[u8], amount: i64) -> Option<Value> {
    let sum = counter(number, bytes)?.wrapping_add(amount);
    let mut value: Value = bytes.try_into().ok()?;
    value[..8].copy_from_slice(&sum.to_le_bytes());
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_from_zero() {
        assert_eq!(counter(7, &new(7)), Some(0));
        assert_eq!(add(7, &new(7), -3).and_then(|v| counter(7, &v)), Some(-3));
    }

    #[test]
    fn refuses_foreign_short_and_damaged_values() {
        let mut value = new(7);
        assert_eq!(counter(7 + 256, &value), None);
        assert_eq!(counter(7, &value[..99]), None);
        value[99] ^= 1;
        assert_eq!(counter(7, &value), None);
    }
}
