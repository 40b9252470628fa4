//! The five transactions in SQL. They give the same replies as the key-value ones.
//!
//! A `SELECT` and an `UPDATE` stand where one `UPDATE ... RETURNING` could, because SQLite passes
//! returned rows through a temporary table.

use anyhow::{Result, ensure};
use rusqlite::Row;

use super::{Sql, Text, insert};
use crate::tpcc::keys::{self, Place};
use crate::tpcc::request::{Line, Payment, Request, Who};
use crate::tpcc::rows::{History, Order, OrderLine, padded};
use crate::tpcc::rules;
use crate::tpcc::system::{Reply, UnusedItem};

macro_rules! stock_queries {
    ($($district:literal)*) => {
        [$(concat!("SELECT s_quantity, s_data, s_dist_", $district, " FROM stock WHERE s_key = ?")),*]
    };
}

/// Reads the stock of an item, for each district.
const STOCK: [&str; 10] = stock_queries!("01" "02" "03" "04" "05" "06" "07" "08" "09" "10");

/// Enters an order, and takes its items from stock.
pub fn new_order(sql: &Sql, request: &Request, customer: u16, lines: &[Line]) -> Result<Reply> {
    let place @ Place { warehouse, district } = request.place;
    let (taxes, number, discount) = sql.get(
        "SELECT w_tax + d_tax, d_next_o_id, c_discount, c_last, c_credit
         FROM warehouse, district, customer
         WHERE w_id = ?1 AND d_w_id = ?1 AND d_id = ?2 AND c_key = ?3",
        (warehouse, district, place.customer(customer).cast_signed()),
        |row| Ok((row.get(0)?, row.get::<_, u32>(1)?, row.get(2)?)),
    )?;
    sql.execute(
        "UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = ? AND d_id = ?",
        (warehouse, district),
    )?;
    let all_local = lines.iter().all(|line| line.supplier == warehouse).into();
    let order =
        Order { customer, time: request.time, carrier: 0, lines: lines.len() as u8, all_local };
    insert::order(sql, place, number, order)?;

    let (mut sum, mut left, mut brands) = (0, 0, 0);
    for (position, &Line { item, supplier, quantity }) in (1..).zip(lines) {
        let listed =
            sql.find("SELECT i_price, i_data, i_name FROM item WHERE i_id = ?", [item], |row| {
                Ok((row.get::<_, i64>(0)?, text::<50>(row, 1)?))
            })?;
        let (price, data) = listed.ok_or(UnusedItem)?;
        let key = keys::stock(supplier, item).cast_signed();
        let (remaining, district_info) =
            sql.get(STOCK[usize::from(district - 1)], [key], |row| {
                brands += i64::from(rules::is_brand(&data, row.get_ref(1)?.as_bytes()?));
                Ok((rules::remaining(row.get(0)?, quantity), text(row, 2)?))
            })?;
        sql.execute(
            "UPDATE stock SET s_quantity = ?, s_ytd = s_ytd + ?, s_order_cnt = s_order_cnt + 1,
             s_remote_cnt = s_remote_cnt + ? WHERE s_key = ?",
            (remaining, quantity, supplier != warehouse, key),
        )?;
        let amount = price * i64::from(quantity);
        let line = OrderLine { item, supplier, delivered: 0, quantity, amount, district_info };
        insert::line(sql, place, number, position, line)?;
        sum += amount;
        left += i64::from(remaining);
    }
    Ok(Reply::of(&[number.into(), rules::total(sum, discount, taxes), left, brands]))
}

/// Takes a customer's payment.
pub fn payment(sql: &Sql, request: &Request, payment: &Payment) -> Result<Reply> {
    let place @ Place { warehouse, district } = request.place;
    let Payment { home, amount, .. } = *payment;
    sql.execute("UPDATE warehouse SET w_ytd = w_ytd + ? WHERE w_id = ?", (amount, warehouse))?;
    sql.execute(
        "UPDATE district SET d_ytd = d_ytd + ? WHERE d_w_id = ? AND d_id = ?",
        (amount, warehouse, district),
    )?;
    let data = sql.get(
        "SELECT w_name, d_name, w_street_1, w_street_2, w_city, w_state, w_zip,
         d_street_1, d_street_2, d_city, d_state, d_zip
         FROM warehouse, district WHERE w_id = ?1 AND d_w_id = ?1 AND d_id = ?2",
        (warehouse, district),
        |row| Ok(rules::history_data(row.get_ref(0)?.as_bytes()?, row.get_ref(1)?.as_bytes()?)),
    )?;
    let customer = identify(sql, home, &payment.who)?;
    let balance = charge(sql, place, customer, payment)?;
    let history = History {
        customer,
        customer_district: home.district,
        customer_warehouse: home.warehouse,
        district,
        warehouse,
        time: request.time,
        amount,
        data,
    };
    insert::history(sql, history)?;
    Ok(Reply::of(&[customer.into(), balance]))
}

/// Applies a payment to its customer, and returns the new balance.
fn charge(sql: &Sql, place: Place, customer: u16, payment: &Payment) -> Result<i64> {
    let key = payment.home.customer(customer).cast_signed();
    let (balance, data) = sql.get(
        "SELECT c_balance, CASE c_credit WHEN 'BC' THEN c_data END, c_first, c_middle, c_last,
         c_street_1, c_street_2, c_city, c_state, c_zip, c_phone, c_since, c_credit_lim, c_discount
         FROM customer WHERE c_key = ?",
        [key],
        |row| {
            let data = row.get_ref(1)?.as_bytes_or_null()?;
            let noted = data.map(|data| rules::noted(data, customer, place, payment));
            Ok((row.get::<_, i64>(0)? - payment.amount, noted))
        },
    )?;
    sql.execute(
        "UPDATE customer SET c_balance = ?, c_ytd_payment = c_ytd_payment + ?,
         c_payment_cnt = c_payment_cnt + 1, c_data = coalesce(?, c_data) WHERE c_key = ?",
        (balance, payment.amount, data.as_ref().map(|data| Text(data)), key),
    )?;
    Ok(balance)
}

/// Shows a customer's latest order.
pub fn order_status(sql: &Sql, place: Place, who: &Who) -> Result<Reply> {
    let Place { warehouse, district } = place;
    let customer = identify(sql, place, who)?;
    let balance = sql.get(
        "SELECT c_balance, c_first, c_middle, c_last FROM customer WHERE c_key = ?",
        [place.customer(customer).cast_signed()],
        |row| Ok(row.get(0)?),
    )?;
    let (number, carrier, ordered): (i64, i64, u8) = sql.get(
        "SELECT o_id, o_carrier_id, o_ol_cnt, o_entry_d FROM orders INDEXED BY orders_by_customer
         WHERE o_w_id = ? AND o_d_id = ? AND o_c_id = ? ORDER BY o_id DESC LIMIT 1",
        (warehouse, district, customer),
        |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)),
    )?;
    let (mut lines, mut sum) = (0, 0);
    sql.each(
        "SELECT ol_amount + ol_i_id + ol_delivery_d, ol_supply_w_id, ol_quantity FROM order_line
         WHERE ol_w_id = ? AND ol_d_id = ? AND ol_o_id = ?",
        (warehouse, district, number),
        |row| {
            lines += 1;
            sum += row.get::<_, i64>(0)?;
            Ok(())
        },
    )?;
    ensure!(lines == ordered, "an order of {ordered} lines showed {lines}");
    Ok(Reply::of(&[customer.into(), balance, number, carrier, sum]))
}

/// Delivers the oldest new order of each district.
pub fn delivery(sql: &Sql, request: &Request, carrier: u8) -> Result<Reply> {
    let (warehouse, mut reply) = (request.place.warehouse, Reply::default());
    for (district, delivered) in (1..).zip(&mut reply.delivered) {
        let oldest = sql.find(
            "SELECT no_o_id FROM new_order WHERE no_w_id = ? AND no_d_id = ? ORDER BY no_o_id LIMIT 1",
            (warehouse, district),
            |row| Ok(row.get::<_, u32>(0)?),
        )?;
        let Some(number) = oldest else { continue };
        let order = (warehouse, district, number);
        sql.execute(
            "DELETE FROM new_order WHERE no_w_id = ? AND no_d_id = ? AND no_o_id = ?",
            order,
        )?;
        let (customer, sum): (u16, i64) = sql.get(
            "SELECT o_c_id, (SELECT sum(ol_amount) FROM order_line
                             WHERE ol_w_id = ?1 AND ol_d_id = ?2 AND ol_o_id = ?3)
             FROM orders WHERE o_w_id = ?1 AND o_d_id = ?2 AND o_id = ?3",
            order,
            |row| Ok((row.get(0)?, row.get(1)?)),
        )?;
        sql.execute(
            "UPDATE orders SET o_carrier_id = ? WHERE o_w_id = ? AND o_d_id = ? AND o_id = ?",
            (carrier, warehouse, district, number),
        )?;
        sql.execute(
            "UPDATE order_line SET ol_delivery_d = ? WHERE ol_w_id = ? AND ol_d_id = ? AND ol_o_id = ?",
            (request.time, warehouse, district, number),
        )?;
        sql.execute(
            "UPDATE customer SET c_balance = c_balance + ?, c_delivery_cnt = c_delivery_cnt + 1
             WHERE c_key = ?",
            (sum, Place { warehouse, district }.customer(customer).cast_signed()),
        )?;
        reply.digest = rules::digest(&[reply.digest, number.into(), sum]);
        *delivered = number;
    }
    Ok(reply)
}

/// Counts the items of a district's last 20 orders whose stock is under `threshold`.
pub fn stock_level(sql: &Sql, place: Place, threshold: u16) -> Result<Reply> {
    // `CROSS JOIN` fixes the order of the loops.
    sql.get(
        "SELECT count(DISTINCT ol_i_id) FROM district CROSS JOIN order_line CROSS JOIN stock
         WHERE d_w_id = ?1 AND d_id = ?2 AND ol_w_id = ?1 AND ol_d_id = ?2
         AND ol_o_id >= d_next_o_id - 20 AND ol_o_id < d_next_o_id
         AND s_key = ?3 + ol_i_id AND s_quantity < ?4",
        (place.warehouse, place.district, keys::stock(place.warehouse, 0).cast_signed(), threshold),
        |row| Ok(Reply::of(&[row.get(0)?])),
    )
}

fn identify(sql: &Sql, place: Place, who: &Who) -> Result<u16> {
    let last = match who {
        Who::Number(number) => return Ok(*number),
        Who::Name(last) => Text(last),
    };
    let mut customers = Vec::new();
    sql.each(
        "SELECT c_key FROM customer WHERE c_w_id = ? AND c_d_id = ? AND c_last = ? ORDER BY c_first",
        (place.warehouse, place.district, last),
        |row| {
            customers.push(keys::customer_of(row.get::<_, i64>(0)?.cast_unsigned()));
            Ok(())
        },
    )?;
    rules::middle(&customers)
}

fn text<const N: usize>(row: &Row, column: usize) -> Result<[u8; N]> {
    Ok(padded(row.get_ref(column)?.as_bytes()?))
}
