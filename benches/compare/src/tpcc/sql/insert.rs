//! Inserts rows, for loading and for the transactions.

use anyhow::Result;
use rusqlite::params;

use super::{Sql, Text};
use crate::tpcc::keys::{self, Place};
use crate::tpcc::population::Record;
use crate::tpcc::rows::{
    Address, Customer, District, History, Item, Order, OrderLine, Stock, Warehouse,
};

/// Inserts any record.
pub fn record(sql: &Sql, record: &Record) -> Result<()> {
    match *record {
        Record::Warehouse(number, Warehouse { name, address, tax, year_to_date }) => {
            let [street_1, street_2, city, state, zip] = columns(&address);
            sql.execute(
                "INSERT INTO warehouse VALUES (?,?,?,?,?,?,?,?,?)",
                (number, tax, year_to_date, Text(&name), street_1, street_2, city, state, zip),
            )
        }
        Record::District(place, row) => district(sql, place, row),
        Record::Customer(place, number, ref row) => customer(sql, place, number, row),
        Record::History(_, row) => history(sql, row),
        Record::Order(place, number, row) => order(sql, place, number, row),
        Record::OrderLine(place, order, number, row) => line(sql, place, order, number, row),
        Record::Item(number, Item { image, name, price, data }) => sql.execute(
            "INSERT INTO item VALUES (?,?,?,?,?)",
            (number, image, price, Text(&name), Text(&data)),
        ),
        Record::Stock(warehouse, item, ref row) => stock(sql, keys::stock(warehouse, item), row),
    }
}

/// Inserts a payment.
pub fn history(sql: &Sql, row: History) -> Result<()> {
    let payer = (row.customer, row.customer_district, row.customer_warehouse);
    sql.execute(
        "INSERT INTO history VALUES (?,?,?,?,?,?,?,?)",
        (
            payer.0,
            payer.1,
            payer.2,
            row.district,
            row.warehouse,
            row.time,
            row.amount,
            Text(&row.data),
        ),
    )
}

/// Inserts an order, and marks it as new if it has no carrier.
pub fn order(sql: &Sql, place: Place, number: u32, row: Order) -> Result<()> {
    let Place { warehouse, district } = place;
    if row.carrier == 0 {
        sql.execute("INSERT INTO new_order VALUES (?,?,?)", (warehouse, district, number))?;
    }
    sql.execute(
        "INSERT INTO orders VALUES (?,?,?,?,?,?,?,?)",
        (
            warehouse,
            district,
            number,
            row.customer,
            row.time,
            row.carrier,
            row.lines,
            row.all_local,
        ),
    )
}

/// Inserts an order line.
pub fn line(sql: &Sql, place: Place, order: u32, number: u8, row: OrderLine) -> Result<()> {
    let Place { warehouse, district } = place;
    let OrderLine { item, supplier, delivered, quantity, amount, district_info } = row;
    let info = Text(&district_info);
    sql.execute(
        "INSERT INTO order_line VALUES (?,?,?,?,?,?,?,?,?,?)",
        (warehouse, district, order, number, item, supplier, delivered, quantity, amount, info),
    )
}

fn district(sql: &Sql, place: Place, row: District) -> Result<()> {
    let District { name, address, tax, year_to_date, next_order } = row;
    let [street_1, street_2, city, state, zip] = columns(&address);
    sql.execute(
        "INSERT INTO district VALUES (?,?,?,?,?,?,?,?,?,?,?)",
        params![
            place.warehouse,
            place.district,
            tax,
            year_to_date,
            next_order,
            Text(&name),
            street_1,
            street_2,
            city,
            state,
            zip
        ],
    )
}

fn customer(sql: &Sql, place: Place, number: u16, row: &Customer) -> Result<()> {
    let Customer {
        discount, balance, year_to_date, payments, deliveries, since, credit_limit, ..
    } = *row;
    let [street_1, street_2, city, state, zip] = columns(&row.address);
    sql.execute(
        "INSERT INTO customer VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)",
        params![
            place.customer(number).cast_signed(),
            place.warehouse,
            place.district,
            number,
            discount,
            balance,
            year_to_date,
            payments,
            deliveries,
            since,
            credit_limit,
            Text(&row.credit),
            Text(&row.last),
            Text(&row.first),
            Text(&row.middle),
            Text(&row.phone),
            street_1,
            street_2,
            city,
            state,
            zip,
            Text(&row.data)
        ],
    )
}

fn stock(sql: &Sql, key: u64, row: &Stock) -> Result<()> {
    let Stock { quantity, year_to_date, orders, remote_orders, .. } = *row;
    let (key, data) = (key.cast_signed(), Text(&row.data));
    let infos = row.district_info.each_ref().map(|info| Text(info));
    let mut values = params![key, quantity, year_to_date, orders, remote_orders, data].to_vec();
    for info in &infos {
        values.push(info);
    }
    sql.execute("INSERT INTO stock VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)", &values[..])
}

fn columns(address: &Address) -> [Text<'_>; 5] {
    [&address.street_1[..], &address.street_2, &address.city, &address.state, &address.zip]
        .map(Text)
}
