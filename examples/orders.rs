//! A small order service: serde values, indexes, savepoints and the change feed, on disk.
//!
//! Clerks take orders in parallel while a bookkeeper follows the feed. Then the database is
//! reopened, and the stock, the orders and the bookkeeper's total must all agree.
//!
//! ```text
//! cargo run --release --features serde --example orders
//! ```

use std::path::Path;
use std::thread;

use pagewise::{Database, Error, Feed, Index, Result, Serde, Table, Transaction};
use serde::{Deserialize, Serialize};

const PRODUCTS: [&str; 3] = ["apples", "pears", "plums"];
const STOCK: u32 = 100;
const CUSTOMERS: u64 = 4;
const ORDERS_EACH: u32 = 20;

#[derive(Serialize, Deserialize)]
struct Customer {
    name: String,
    email: String,
}

#[derive(Serialize, Deserialize)]
struct Order {
    customer: u64,
    lines: Vec<(String, u32)>,
}

impl Order {
    fn units(&self) -> u32 {
        self.lines.iter().map(|(_, units)| units).sum()
    }
}

struct Shop {
    db: Database,
    customers: Table<u64, Serde<Customer>>,
    stock: Table<String, u32>,
    orders: Table<u64, Serde<Order>>,
    by_email: Index<u64, Serde<Customer>, String>,
    by_customer: Index<u64, Serde<Order>, u64>,
}

impl Shop {
    fn open(directory: &Path) -> Result<Self> {
        let db = Database::open(directory)?;
        let customers = db.table::<u64, Serde<Customer>>("customers")?;
        let orders = db.table::<u64, Serde<Order>>("orders")?;
        // Indexes are not stored, so they are declared at every start.
        let by_email =
            db.unique_index::<_, _, String>(&customers, "by_email", |_, customer, keys| {
                keys.add(&customer.email.to_lowercase());
            })?;
        let by_customer =
            db.index(&orders, "by_customer", |_, order, keys| keys.add(order.customer))?;
        Ok(Self { stock: db.table("stock")?, db, customers, orders, by_email, by_customer })
    }

    fn register(&self, id: u64, email: &str) -> Result<()> {
        let customer = || Customer { name: format!("Customer {id}"), email: email.to_owned() };
        self.db.write(|tx| tx.insert(&self.customers, id, customer()))
    }

    /// Takes all of `lines` out of the stock, or none of them.
    fn reserve(&self, tx: &Transaction, lines: &[(&str, u32)]) -> Result<bool> {
        let savepoint = tx.savepoint();
        for &(product, units) in lines {
            let Some(left) = tx.get(&self.stock, product)?.unwrap_or(0).checked_sub(units) else {
                savepoint.rollback();
                return Ok(false);
            };
            tx.insert(&self.stock, product, left)?;
        }
        Ok(true)
    }

    /// Orders the first basket that is in stock, and returns the order's number.
    fn order(&self, email: &str, baskets: &[&[(&str, u32)]]) -> Result<Option<u64>> {
        self.db.write(|tx| {
            let Some((customer, _)) = tx.lookup(&self.by_email, email).next().transpose()? else {
                return Ok(None);
            };
            for &basket in baskets {
                if self.reserve(tx, basket)? {
                    let last = tx.range(&self.orders, ..).next_back().transpose()?;
                    let number = last.map_or(1, |(number, _)| number + 1);
                    let lines = basket.iter().map(|&(product, units)| (product.into(), units));
                    tx.insert(&self.orders, number, Order { customer, lines: lines.collect() })?;
                    return Ok(Some(number));
                }
            }
            Ok(None)
        })
    }
}

/// Adds up the units sold, until the database is closed.
fn keep_books(feed: Feed, orders: &Table<u64, Serde<Order>>) -> Result<u32> {
    let mut sold = 0;
    for commit in feed {
        for change in commit?.changes(orders) {
            sold += change?.new.map_or(0, |order| order.units());
        }
    }
    Ok(sold)
}

fn email_of(customer: u64) -> String {
    format!("customer{customer}@example.com")
}

/// Returns how many orders each customer placed.
fn trade(shop: &Shop) -> Result<Vec<usize>> {
    let clerk = |customer| {
        let baskets: [&[_]; 2] = [&[("apples", 1), ("pears", 3)], &[("plums", 3)]];
        let orders = (0..ORDERS_EACH).map(|_| shop.order(&email_of(customer), &baskets));
        orders.map(|order| Ok(usize::from(order?.is_some()))).sum()
    };
    thread::scope(|threads| {
        let clerks = Vec::from_iter((0..CUSTOMERS).map(|id| threads.spawn(move || clerk(id))));
        clerks.into_iter().map(|clerk| clerk.join().unwrap()).collect()
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let shop = Shop::open(directory.path())?;
    shop.db.write(|tx| PRODUCTS.iter().try_for_each(|name| tx.insert(&shop.stock, name, STOCK)))?;
    (0..CUSTOMERS).try_for_each(|id| shop.register(id, &email_of(id)))?;
    match shop.register(CUSTOMERS, "Customer0@Example.com") {
        Err(error @ Error::Duplicate(_)) => println!("refused: {error}"),
        other => panic!("an address was registered twice: {other:?}"),
    }

    let (_, feed) = shop.db.feed().table(&shop.orders).subscribe()?;
    let orders = shop.orders.clone();
    let bookkeeper = thread::spawn(move || keep_books(feed, &orders));
    let placed = trade(&shop)?;
    shop.db.close()?;
    let sold = bookkeeper.join().unwrap()?;

    let shop = Shop::open(directory.path())?;
    let snapshot = shop.db.snapshot();
    let left: Vec<_> = snapshot.range(&shop.stock, ..).collect::<Result<_>>()?;
    assert_eq!(left, [("apples", 67), ("pears", 1), ("plums", 1)]);
    assert_eq!(sold + left.iter().map(|(_, units)| units).sum::<u32>(), 3 * STOCK);
    for (customer, &placed) in (0..).zip(&placed) {
        assert_eq!(snapshot.lookup(&shop.by_customer, customer).count(), placed);
    }
    println!("{} orders for {sold} units; left: {left:?}", placed.iter().sum::<usize>());
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
