//! The workload in SQL, on SQLite.
//!
//! - One `:memory:` connection behind a mutex, with its rollback journal in memory. Nine in ten
//!   transactions write, so they would take turns on a write-ahead log too, and pay for the log.
//! - Tables have real columns. Each is clustered on its primary key, and there are indexes of
//!   customers by name and of orders by customer.
//! - Every statement is prepared once and cached, and text is borrowed from the row.
//! - SQLite's connection mutex and allocation statistics are off.

mod insert;
mod transactions;

use anyhow::Result;
use parking_lot::Mutex;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, Params, Row, ToSql};

use super::consistency::Census;
use super::keys::Place;
use super::population::Record;
use super::request::{Kind, Request};
use super::rows::trimmed;
use super::system::{Reply, Session, System};
use crate::engines::sqlite::turn_allocation_statistics_off;

/// More than there are statements.
const CACHED_STATEMENTS: usize = 128;

/// The database.
pub struct Sqlite(Mutex<Sql>);

impl Sqlite {
    /// Creates an empty database.
    pub fn new() -> Result<Self> {
        turn_allocation_statistics_off();
        let connection = Connection::open_in_memory()?;
        connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        connection.execute_batch(
            "PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY;
             PRAGMA foreign_keys = OFF; PRAGMA locking_mode = EXCLUSIVE",
        )?;
        connection.execute_batch(include_str!("schema.sql"))?;
        Ok(Self(Mutex::new(Sql(connection))))
    }

    fn transact<T>(&self, work: impl FnOnce(&Sql) -> Result<T>) -> Result<T> {
        let sql = self.0.lock();
        sql.execute("BEGIN", [])?;
        let result = work(&sql);
        sql.execute(if result.is_ok() { "COMMIT" } else { "ROLLBACK" }, [])?;
        result
    }
}

impl System for Sqlite {
    fn load(&self, records: &[Record]) -> Result<()> {
        self.transact(|sql| records.iter().try_for_each(|record| insert::record(sql, record)))
    }

    fn execute(&self, request: &Request, _session: &mut Session) -> Result<Reply> {
        self.transact(|sql| match &request.kind {
            Kind::NewOrder { customer, lines } => {
                transactions::new_order(sql, request, *customer, lines)
            }
            Kind::Payment(payment) => transactions::payment(sql, request, payment),
            Kind::OrderStatus(who) => transactions::order_status(sql, request.place, who),
            Kind::Delivery { carrier } => transactions::delivery(sql, request, *carrier),
            Kind::StockLevel { threshold } => {
                transactions::stock_level(sql, request.place, *threshold)
            }
        })
    }

    fn survey(&self, census: &mut Census) -> Result<()> {
        let sql = self.0.lock();
        let place = |row: &Row| anyhow::Ok(Place { warehouse: row.get(0)?, district: row.get(1)? });
        sql.each("SELECT w_id, w_ytd FROM warehouse", [], |row| {
            census.warehouse(row.get(0)?, row.get(1)?);
            Ok(())
        })?;
        sql.each("SELECT d_w_id, d_id, d_ytd, d_next_o_id FROM district", [], |row| {
            census.district(place(row)?, row.get(2)?, row.get(3)?);
            Ok(())
        })?;
        sql.each("SELECT o_w_id, o_d_id, o_id, o_ol_cnt FROM orders", [], |row| {
            census.order(place(row)?, row.get(2)?, row.get(3)?);
            Ok(())
        })?;
        sql.each("SELECT no_w_id, no_d_id, no_o_id FROM new_order", [], |row| {
            census.new_order(place(row)?, row.get(2)?);
            Ok(())
        })?;
        sql.each("SELECT ol_w_id, ol_d_id FROM order_line", [], |row| {
            place(row).map(|place| census.line(place))
        })?;
        sql.each("SELECT 1 FROM history", [], |_| {
            census.payment();
            Ok(())
        })
    }
}

/// A connection that runs cached statements.
struct Sql(Connection);

impl Sql {
    fn execute(&self, statement: &str, parameters: impl Params) -> Result<()> {
        self.0.prepare_cached(statement)?.execute(parameters)?;
        Ok(())
    }

    /// Reads the first row of a query, if it has one.
    fn find<T>(
        &self,
        query: &str,
        parameters: impl Params,
        read: impl FnOnce(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        self.0.prepare_cached(query)?.query(parameters)?.next()?.map(read).transpose()
    }

    /// Reads the first row of a query that must have one.
    fn get<T>(
        &self,
        query: &str,
        parameters: impl Params,
        read: impl FnOnce(&Row) -> Result<T>,
    ) -> Result<T> {
        self.find(query, parameters, read)?.ok_or_else(|| anyhow::anyhow!("no row for {query}"))
    }

    fn each(
        &self,
        query: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.0.prepare_cached(query)?;
        let mut rows = statement.query(parameters)?;
        while let Some(row) = rows.next()? {
            visit(row)?;
        }
        Ok(())
    }
}

/// Binds a padded column as text.
struct Text<'a>(&'a [u8]);

impl ToSql for Text<'_> {
    fn to_sql(&self, parameter: Assign<'_>) -> rusqlite::Result<()> {
        ValueRef::Text(trimmed(self.0)).to_sql(parameter)
    }
}
