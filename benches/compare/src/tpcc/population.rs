//! The initial database, the same for every engine.

use anyhow::Result;
use fastrand::Rng;

use super::keys::{self, Place};
use super::random::{self, address, description, digits, text};
use super::rows::{
    CUSTOMERS, Customer, DISTRICTS, District, History, ITEMS, Item, Order, OrderLine, Stock,
    Warehouse,
};

/// The first order of each district that has not been delivered.
pub const FIRST_NEW_ORDER: u32 = 2_101;
/// What each district has been paid at the start, in cents.
pub const DISTRICT_TAKINGS: i64 = 3_000_000;
/// The time of everything loaded.
const LOADED: u32 = 1;
/// About how many records are loaded in one transaction.
const BATCH: usize = 10_000;

/// A row to load, with its key.
#[expect(clippy::large_enum_variant, reason = "only one batch exists at a time")]
pub enum Record {
    Warehouse(u16, Warehouse),
    District(Place, District),
    Customer(Place, u16, Customer),
    History(u64, History),
    /// It is also a new order if it has no carrier.
    Order(Place, u32, Order),
    OrderLine(Place, u32, u8, OrderLine),
    Item(u32, Item),
    Stock(u16, u32, Stock),
}

/// Gives `load` all the records of this many `warehouses`, a batch at a time.
pub fn generate(warehouses: u16, mut load: impl FnMut(&[Record]) -> Result<()>) -> Result<()> {
    let random = &mut Rng::with_seed(1);
    let mut batch = Vec::with_capacity(BATCH);
    let mut add = |record| {
        batch.push(record);
        if batch.len() == BATCH {
            load(&batch)?;
            batch.clear();
        }
        Ok(())
    };
    for number in 1..=ITEMS {
        let (image, price) = (random.u32(1..=10_000), random.i64(100..=10_000));
        let item = Item { image, name: text(random, 14), price, data: description(random) };
        add(Record::Item(number, item))?;
    }
    for number in 1..=warehouses {
        warehouse(random, number, &mut add)?;
    }
    load(&batch)
}

fn warehouse(
    random: &mut Rng,
    number: u16,
    add: &mut impl FnMut(Record) -> Result<()>,
) -> Result<()> {
    let warehouse = Warehouse {
        name: text(random, 6),
        address: address(random),
        tax: random.u16(..=2_000),
        year_to_date: DISTRICT_TAKINGS * i64::from(DISTRICTS),
    };
    add(Record::Warehouse(number, warehouse))?;
    for item in 1..=ITEMS {
        let stock = Stock {
            quantity: random.u16(10..=100),
            district_info: std::array::from_fn(|_| text(random, 24)),
            year_to_date: 0,
            orders: 0,
            remote_orders: 0,
            data: description(random),
        };
        add(Record::Stock(number, item, stock))?;
    }
    for place in (1..=DISTRICTS).map(|district| Place { warehouse: number, district }) {
        let district = District {
            name: text(random, 6),
            address: address(random),
            tax: random.u16(..=2_000),
            year_to_date: DISTRICT_TAKINGS,
            next_order: u32::from(CUSTOMERS) + 1,
        };
        add(Record::District(place, district))?;
        customers(random, place, add)?;
        orders(random, place, add)?;
    }
    Ok(())
}

fn customers(
    random: &mut Rng,
    place: Place,
    add: &mut impl FnMut(Record) -> Result<()>,
) -> Result<()> {
    let Place { warehouse, district } = place;
    let earlier_districts =
        u32::from(warehouse - 1) * u32::from(DISTRICTS) + u32::from(district - 1);
    for number in 1..=CUSTOMERS {
        let customer = Customer {
            first: text(random, 8),
            middle: *b"OE",
            last: match number {
                ..=1_000 => random::spell(u32::from(number) - 1),
                _ => random::last_name(random, random::LOADING),
            },
            address: address(random),
            phone: digits(random),
            since: LOADED,
            credit: if random.u8(..10) == 0 { *b"BC" } else { *b"GC" },
            credit_limit: 5_000_000,
            discount: random.u16(..=5_000),
            balance: -1_000,
            year_to_date: 1_000,
            payments: 1,
            deliveries: 0,
            data: text(random, 300),
        };
        add(Record::Customer(place, number, customer))?;
        let history = History {
            customer: number,
            customer_district: district,
            customer_warehouse: warehouse,
            district,
            warehouse,
            time: LOADED,
            amount: 1_000,
            data: text(random, 12),
        };
        let position = earlier_districts * u32::from(CUSTOMERS) + u32::from(number);
        add(Record::History(keys::history(0, position), history))?;
    }
    Ok(())
}

fn orders(
    random: &mut Rng,
    place: Place,
    add: &mut impl FnMut(Record) -> Result<()>,
) -> Result<()> {
    let mut customers: Vec<u16> = (1..=CUSTOMERS).collect();
    random.shuffle(&mut customers);
    for (number, customer) in (1..).zip(customers) {
        let delivered = number < FIRST_NEW_ORDER;
        let carrier = if delivered { random.u8(1..=10) } else { 0 };
        let lines = random.u8(5..=15);
        let order = Order { customer, time: LOADED, carrier, lines, all_local: 1 };
        add(Record::Order(place, number, order))?;
        for position in 1..=lines {
            let line = OrderLine {
                item: random.u32(1..=ITEMS),
                supplier: place.warehouse,
                delivered: if delivered { LOADED } else { 0 },
                quantity: 5,
                amount: if delivered { 0 } else { random.i64(1..=999_999) },
                district_info: text(random, 24),
            };
            add(Record::OrderLine(place, number, position, line))?;
        }
    }
    Ok(())
}
