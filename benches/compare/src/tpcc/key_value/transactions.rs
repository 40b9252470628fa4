//! The five transactions, over any key-value store.

use std::hint::black_box;

use anyhow::{Context, Result, ensure};
use zerocopy::FromZeros;

use super::{Reader, Writer};
use crate::tpcc::keys::{self, Place};
use crate::tpcc::request::{Line, Payment, Request, Who};
use crate::tpcc::rows::{
    Customer, CustomerOrder, District, History, Item, MOST_LINES, NewOrder, Order, OrderLine,
    Stock, Warehouse,
};
use crate::tpcc::rules;
use crate::tpcc::system::{Reply, UnusedItem};

/// How many orders past the last known delivery to look at first.
const WINDOW: u32 = 32;

/// Enters an order, and takes its items from stock.
pub fn new_order(
    tx: &mut impl Writer,
    request: &Request,
    customer: u16,
    lines: &[Line],
) -> Result<Reply> {
    let place = request.place;
    let warehouse_tax = tx.get(keys::warehouse(place.warehouse), |row: &Warehouse| row.tax)?;
    let (district_tax, number) = tx.update(place.key(), |row: &mut District| {
        row.next_order += 1;
        (row.tax, row.next_order - 1)
    })?;
    let discount = tx.get(place.customer(customer), |row: &Customer| {
        black_box((row.last, row.credit));
        row.discount
    })?;
    let all_local = lines.iter().all(|line| line.supplier == place.warehouse).into();
    let order =
        Order { customer, time: request.time, carrier: 0, lines: lines.len() as u8, all_local };
    tx.put(place.order(number), &order)?;
    tx.put(place.order(number), &NewOrder {})?;
    tx.put(place.customer_order(customer, number), &CustomerOrder {})?;

    let (mut sum, mut left, mut brands) = (0, 0, 0);
    let mut items: Vec<Item> = Vec::with_capacity(lines.len());
    tx.find_each(lines.iter().map(|line| line.item.into()), |row: Option<&Item>| {
        items.extend(row)
    })?;
    if items.len() < lines.len() {
        return Err(UnusedItem.into());
    }
    let mut stocks: Vec<Stock> = Vec::with_capacity(lines.len());
    let stock_key = |line: &Line| keys::stock(line.supplier, line.item);
    tx.find_each(lines.iter().map(stock_key), |row: Option<&Stock>| stocks.extend(row))?;
    ensure!(stocks.len() == lines.len(), "an item has no stock");
    for (at, (line, listed)) in lines.iter().zip(&items).enumerate() {
        let (&Line { item, supplier, quantity }, position) = (line, at as u8 + 1);
        // An order may name an item twice.
        if let Some(earlier) =
            lines[..at].iter().rposition(|other| stock_key(other) == stock_key(line))
        {
            stocks[at] = stocks[earlier];
        }
        let row = &mut stocks[at];
        row.quantity = rules::remaining(row.quantity, quantity);
        row.year_to_date += u32::from(quantity);
        row.orders += 1;
        row.remote_orders += u32::from(supplier != place.warehouse);
        left += i64::from(row.quantity);
        brands += i64::from(rules::is_brand(&listed.data, &row.data));
        let district_info = row.district_info[usize::from(place.district - 1)];
        tx.put(stock_key(line), row)?;
        let amount = listed.price * i64::from(quantity);
        let line = OrderLine { item, supplier, delivered: 0, quantity, amount, district_info };
        tx.put(place.line(number, position), &line)?;
        sum += amount;
    }
    let total = rules::total(sum, discount, warehouse_tax + district_tax);
    Ok(Reply::of(&[number.into(), total, left, brands]))
}

/// Takes a customer's payment.
pub fn payment(tx: &mut impl Writer, request: &Request, payment: &Payment) -> Result<Reply> {
    let (place, &Payment { home, amount, .. }) = (request.place, payment);
    let warehouse_name = tx.update(keys::warehouse(place.warehouse), |row: &mut Warehouse| {
        row.year_to_date += amount;
        row.name
    })?;
    let district_name = tx.update(place.key(), |row: &mut District| {
        row.year_to_date += amount;
        row.name
    })?;
    let customer = identify(tx, home, &payment.who)?;
    let balance = tx.update(home.customer(customer), |row: &mut Customer| {
        row.balance -= amount;
        row.year_to_date += amount;
        row.payments += 1;
        if row.credit == *b"BC" {
            row.data = rules::noted(&row.data, customer, place, payment);
        }
        row.balance
    })?;
    let history = History {
        customer,
        customer_district: home.district,
        customer_warehouse: home.warehouse,
        district: place.district,
        warehouse: place.warehouse,
        time: request.time,
        amount,
        data: rules::history_data(&warehouse_name, &district_name),
    };
    tx.put(payment.history, &history)?;
    Ok(Reply::of(&[customer.into(), balance]))
}

/// Shows a customer's latest order.
pub fn order_status(tx: &impl Reader, place: Place, who: &Who) -> Result<Reply> {
    let customer = identify(tx, place, who)?;
    let balance = tx.get(place.customer(customer), |row: &Customer| {
        black_box((row.first, row.middle, row.last));
        row.balance
    })?;
    let latest =
        tx.first::<CustomerOrder>(place.customer(customer)..place.customer(customer + 1))?;
    let number = keys::listed_order_of(latest.context("a customer has no order")?);
    let order = tx.get(place.order(number), |row: &Order| *row)?;
    let (mut lines, mut sum) = (0, 0);
    tx.scan(place.orders(number..number + 1), usize::MAX, |_, row: &OrderLine| {
        lines += 1;
        sum += row.amount + i64::from(row.item) + i64::from(row.delivered);
        black_box((row.supplier, row.quantity));
    })?;
    ensure!(lines == order.lines, "an order of {} lines showed {lines}", order.lines);
    Ok(Reply::of(&[customer.into(), balance, number.into(), order.carrier.into(), sum]))
}

/// Delivers the oldest new order of each district, which comes after the one `known` for it.
pub fn delivery(
    tx: &mut impl Writer,
    request: &Request,
    carrier: u8,
    known: &[u32],
) -> Result<Reply> {
    let mut reply = Reply::default();
    for ((district, &known), delivered) in (1..).zip(known).zip(&mut reply.delivered) {
        let place = Place { district, ..request.place };
        let Some(number) = oldest_new_order(tx, place, known + 1)? else { continue };
        tx.remove::<NewOrder>(place.order(number))?;
        let customer = tx.update(place.order(number), |row: &mut Order| {
            row.carrier = carrier;
            row.customer
        })?;
        let (mut lines, mut count) = ([(0, OrderLine::new_zeroed()); MOST_LINES], 0);
        tx.scan(place.orders(number..number + 1), MOST_LINES, |key, row: &OrderLine| {
            lines[count] = (key, OrderLine { delivered: request.time, ..*row });
            count += 1;
        })?;
        let mut sum = 0;
        for (key, line) in &lines[..count] {
            tx.put(*key, line)?;
            sum += line.amount;
        }
        tx.update(place.customer(customer), |row: &mut Customer| {
            row.balance += sum;
            row.deliveries += 1;
        })?;
        reply.digest = rules::digest(&[reply.digest, number.into(), sum]);
        *delivered = number;
    }
    Ok(reply)
}

/// Counts the items of a district's last 20 orders whose stock is under `threshold`.
pub fn stock_level(tx: &impl Reader, place: Place, threshold: u16) -> Result<Reply> {
    let next = tx.get(place.key(), |row: &District| row.next_order)?;
    let mut items = Vec::with_capacity(20 * MOST_LINES);
    tx.scan(place.orders(next - 20..next), usize::MAX, |_, row: &OrderLine| items.push(row.item))?;
    items.sort_unstable();
    items.dedup();
    let (mut low, mut found) = (0, 0);
    tx.find_each(
        items.iter().map(|&item| keys::stock(place.warehouse, item)),
        |row: Option<&Stock>| {
            found += usize::from(row.is_some());
            low += i64::from(row.is_some_and(|row| row.quantity < threshold));
        },
    )?;
    ensure!(found == items.len(), "an item has no stock");
    Ok(Reply::of(&[low]))
}

fn identify(tx: &impl Reader, place: Place, who: &Who) -> Result<u16> {
    match who {
        Who::Number(number) => Ok(*number),
        Who::Name(last) => rules::middle(&tx.customers_named(&place.name_prefix(last))?),
    }
}

/// Starting at `from` spares an engine the deleted rows that it has yet to collect. Trying a short
/// range first spares one that validates all of a range a conflict with every order entered.
fn oldest_new_order(tx: &impl Reader, place: Place, from: u32) -> Result<Option<u32>> {
    let key = match tx.first::<NewOrder>(place.orders(from..from + WINDOW))? {
        None => tx.first::<NewOrder>(place.orders(from + WINDOW..u32::MAX))?,
        found => found,
    };
    Ok(key.map(keys::order_of))
}
