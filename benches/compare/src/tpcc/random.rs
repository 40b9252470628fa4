//! The specification's random numbers and strings.

use std::ops::RangeInclusive;

use fastrand::Rng;

use super::rows::{Address, CUSTOMERS, ITEMS, padded};

/// The constant `C` for last names while loading.
pub const LOADING: u32 = 157;
/// The same while running. It must differ by 65 to 119, but not by 96 or 112.
pub const RUNNING: u32 = 223;

/// `NURand(mask, start, end)`, with `shift` as its constant `C`.
fn non_uniform(random: &mut Rng, mask: u32, shift: u32, range: RangeInclusive<u32>) -> u32 {
    let (start, count) = (*range.start(), range.end() - range.start() + 1);
    ((random.u32(0..=mask) | random.u32(range)) + shift) % count + start
}

/// A skewed choice of customer.
pub fn customer(random: &mut Rng) -> u16 {
    non_uniform(random, 1_023, 259, 1..=CUSTOMERS.into()) as u16
}

/// A skewed choice of item.
pub fn item(random: &mut Rng) -> u32 {
    non_uniform(random, 8_191, 7_911, 1..=ITEMS)
}

/// A skewed choice of last name, with [`LOADING`] or [`RUNNING`] as the `shift`.
pub fn last_name(random: &mut Rng, shift: u32) -> [u8; 16] {
    spell(non_uniform(random, 255, shift, 0..=999))
}

/// The last name with this number, which is under 1,000.
pub fn spell(number: u32) -> [u8; 16] {
    const SYLLABLES: [&str; 10] =
        ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];
    let digits = [number / 100, number / 10 % 10, number % 10];
    padded(digits.map(|digit| SYLLABLES[digit as usize]).concat().as_bytes())
}

/// From `shortest` to `N` letters and digits.
pub fn text<const N: usize>(random: &mut Rng, shortest: usize) -> [u8; N] {
    let mut column = [0; N];
    column[..random.usize(shortest..=N)].fill_with(|| random.alphanumeric() as u8);
    column
}

/// `N` digits.
pub fn digits<const N: usize>(random: &mut Rng) -> [u8; N] {
    std::array::from_fn(|_| random.u8(b'0'..=b'9'))
}

/// The description of an item or its stock. One in ten says `ORIGINAL` somewhere.
pub fn description(random: &mut Rng) -> [u8; 50] {
    let mut column = text(random, 26);
    if random.u8(..10) == 0 {
        let start = random.usize(..=super::rows::trimmed(&column).len() - 8);
        column[start..start + 8].copy_from_slice(b"ORIGINAL");
    }
    column
}

/// An address.
pub fn address(random: &mut Rng) -> Address {
    let mut zip = digits(random);
    zip[4..].fill(b'1');
    let [street_1, street_2, city] = std::array::from_fn(|_| text(random, 10));
    Address { street_1, street_2, city, state: text(random, 2), zip }
}
