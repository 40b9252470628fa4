//! The arithmetic and formatting that the key-value and the SQL transactions share.

use anyhow::{Context, Result};

use super::keys::Place;
use super::request::Payment;
use super::rows::trimmed;

/// What is left of `stock` after an order. It is topped up when it runs low.
pub fn remaining(stock: u16, ordered: u8) -> u16 {
    let ordered = u16::from(ordered);
    if stock >= ordered + 10 { stock - ordered } else { stock + 91 - ordered }
}

/// The price of an order whose lines come to `sum`.
pub fn total(sum: i64, discount: u16, taxes: u16) -> i64 {
    sum * (10_000 - i64::from(discount)) * (10_000 + i64::from(taxes)) / 100_000_000
}

/// Whether an order line is shown as brand and not generic, given both its descriptions.
pub fn is_brand(item: &[u8], stock: &[u8]) -> bool {
    [item, stock].iter().all(|data| data.windows(8).any(|window| window == b"ORIGINAL"))
}

/// The one meant among customers of one last name, who are in order of first names.
pub fn middle(customers: &[u16]) -> Result<u16> {
    let position = customers.len().saturating_sub(1) / 2;
    customers.get(position).copied().context("no customer has the name")
}

/// The data of a customer with bad credit, with a payment noted in front.
pub fn noted(data: &[u8], customer: u16, place: Place, payment: &Payment) -> [u8; 500] {
    let Payment { home, amount, .. } = payment;
    let note = format!(
        "{customer} {} {} {} {} {amount} ",
        home.district, home.warehouse, place.district, place.warehouse
    );
    joined(&[note.as_bytes(), data])
}

/// The data of a payment's row in the history.
pub fn history_data(warehouse: &[u8], district: &[u8]) -> [u8; 24] {
    joined(&[trimmed(warehouse), b"    ", trimmed(district)])
}

fn joined<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let (mut column, mut length) = ([0; N], 0);
    for part in parts {
        let taken = part.len().min(N - length);
        column[length..length + taken].copy_from_slice(&part[..taken]);
        length += taken;
    }
    column
}

/// Folds the figures that a terminal would show into one number.
pub fn digest(figures: &[i64]) -> i64 {
    figures.iter().fold(0, |digest, &figure| digest.wrapping_mul(1_000_003).wrapping_add(figure))
}
