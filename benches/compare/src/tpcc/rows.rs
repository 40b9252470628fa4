//! The nine tables of the specification, and the index of orders by customer, as fixed-layout rows.
//!
//! Every column has its full width, with text padded by zeros. Money is in cents, rates are in
//! hundredths of a percent, and times come from a counter so that runs repeat. A row's primary key
//! is not in the row but in its [key](super::keys). No row is split into hot and cold columns.

use anyhow::{Result, anyhow};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The districts in a warehouse.
pub const DISTRICTS: u8 = 10;
/// The customers in a district, and the orders that it starts with.
pub const CUSTOMERS: u16 = 3_000;
/// The items, each of which every warehouse stocks.
pub const ITEMS: u32 = 100_000;
/// The most lines in an order.
pub const MOST_LINES: usize = 15;

/// A row, which can be read in place from any bytes of its length.
pub trait Row: FromBytes + IntoBytes + KnownLayout + Immutable + Copy {
    /// The position of its table in [`TABLES`].
    const TABLE: usize;

    /// The row that `bytes` hold.
    #[inline]
    fn view(bytes: &[u8]) -> Result<&Self> {
        Self::ref_from_bytes(bytes)
            .map_err(|_| anyhow!("a row of {} has {} bytes", TABLES[Self::TABLE], bytes.len()))
    }
}

/// Street, street, city, state and postal code.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C, packed)]
pub struct Address {
    pub street_1: [u8; 20],
    pub street_2: [u8; 20],
    pub city: [u8; 20],
    pub state: [u8; 2],
    pub zip: [u8; 9],
}

macro_rules! tables {
    ($($(#[$doc:meta])* $position:literal $name:ident { $($column:ident: $type:ty),* $(,)? })*) => {
        $(
            $(#[$doc])*
            #[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable)]
            #[repr(C, packed)]
            pub struct $name { $(pub $column: $type),* }

            impl Row for $name {
                const TABLE: usize = $position;
            }
        )*

        /// The names of the tables.
        pub const TABLES: &[&str] = &[$(stringify!($name)),*];
    };
}

tables! {
    /// A warehouse.
    0 Warehouse { name: [u8; 10], address: Address, tax: u16, year_to_date: i64 }
    /// A district of a warehouse.
    1 District { name: [u8; 10], address: Address, tax: u16, year_to_date: i64, next_order: u32 }
    /// A customer of a district.
    2 Customer {
        first: [u8; 16], middle: [u8; 2], last: [u8; 16], address: Address, phone: [u8; 16],
        since: u32, credit: [u8; 2], credit_limit: i64, discount: u16, balance: i64,
        year_to_date: i64, payments: u32, deliveries: u32, data: [u8; 500],
    }
    /// A payment that was made.
    3 History {
        customer: u16, customer_district: u8, customer_warehouse: u16, district: u8,
        warehouse: u16, time: u32, amount: i64, data: [u8; 24],
    }
    /// Marks an order that has not been delivered.
    4 NewOrder {}
    /// An order. Its carrier is 0 until it is delivered.
    5 Order { customer: u16, time: u32, carrier: u8, lines: u8, all_local: u8 }
    /// A line of an order. Its time of delivery is 0 until then.
    6 OrderLine {
        item: u32, supplier: u16, delivered: u32, quantity: u8, amount: i64, district_info: [u8; 24],
    }
    /// An item for sale.
    7 Item { image: u32, name: [u8; 24], price: i64, data: [u8; 50] }
    /// One warehouse's stock of an item.
    8 Stock {
        quantity: u16, district_info: [[u8; 24]; 10], year_to_date: u32, orders: u32,
        remote_orders: u32, data: [u8; 50],
    }
    /// Lists an order under its customer.
    9 CustomerOrder {}
}

/// `text` in a column of `N` bytes, cut off if it is longer.
pub fn padded<const N: usize>(text: &[u8]) -> [u8; N] {
    let (mut column, length) = ([0; N], text.len().min(N));
    column[..length].copy_from_slice(&text[..length]);
    column
}

/// The text in a column.
pub fn trimmed(column: &[u8]) -> &[u8] {
    &column[..column.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}
