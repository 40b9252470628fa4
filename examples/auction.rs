//! An auction over a loopback broadcast: bidders raise each other while watchers only listen.
//!
//! ```sh
//! cargo run --release --features broadcast --example auction
//! ```

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use pagewise::Database;
use pagewise::broadcast::{Client, ClientOptions, Result, ServerOptions};

const LOTS: u32 = 8;
const BIDDERS: u32 = 4;
const WATCHERS: usize = 6;
const RAISE: u64 = 5;

/// By lot: the price, and the bidder who leads.
type Lot = (u64, u32);

/// Raises lots in turn, and returns the lot and the price of each bid.
fn bid(air: SocketAddr, uplink: SocketAddr, bidder: u32, count: u32) -> Result<Vec<(u32, u64)>> {
    let client = ClientOptions::new().uplink(uplink).listen(air)?;
    let lots = client.table::<u32, Lot>("lots")?;
    let bids = client.table::<(u32, u64), u32>("bids")?;
    let raise = |lot| {
        client.write(|tx| {
            let price = tx.get(&lots, lot)?.map_or(0, |(price, _)| price) + RAISE;
            tx.insert(&lots, lot, (price, bidder))?;
            tx.insert(&bids, (lot, price), bidder)?;
            Ok((lot, price))
        })
    };
    (0..count).map(|round| raise((round + bidder / 2) % LOTS)).collect()
}

/// Checks that each lot agrees with its list of bids, and returns how often it looked.
fn watch(air: SocketAddr, options: ClientOptions, closed: &AtomicBool) -> Result<u32> {
    let client = options.listen(air)?;
    let lots = client.table::<u32, Lot>("lots")?;
    let bids = client.table::<(u32, u64), u32>("bids")?;
    let mut looks = 0;
    while looks == 0 || !closed.load(Relaxed) {
        let lot = looks % LOTS;
        let (leader, history) =
            client.read(|tx| Ok((tx.get(&lots, lot)?, tx.prefix(&bids, (lot,))?)))?;
        let latest = history.last().map(|&((_, price), bidder)| (price, bidder));
        assert_eq!(leader, latest, "a watcher saw a torn state");
        looks += 1;
        thread::sleep(std::time::Duration::from_millis(1));
    }
    Ok(looks)
}

fn auction(bids_each: u32) -> Result<()> {
    let db = Database::in_memory();
    let lots = db.table::<u32, Lot>("lots")?;
    let bids = db.table::<(u32, u64), u32>("bids")?;

    // Listening on port 0 finds a free one, which the others then share.
    let first = Client::listen(([127, 255, 255, 255], 0).into())?;
    let air = first.local_addr();
    let options = ServerOptions::new().writable_table(&lots).writable_table(&bids);
    let server = options.bytes_per_second(5_000_000).start(&db, air)?;
    let uplink = server.local_addr().expect("the tables are writable");

    let closed = &AtomicBool::new(false);
    let (placed, looks) = thread::scope(|scope| {
        // Every other watcher has a cache.
        let options = |watcher| ClientOptions::new().cache_bytes((watcher % 2) << 20);
        let watchers: Vec<_> =
            (0..WATCHERS).map(|it| scope.spawn(move || watch(air, options(it), closed))).collect();
        let bidders: Vec<_> =
            (0..BIDDERS).map(|it| scope.spawn(move || bid(air, uplink, it, bids_each))).collect();
        let placed: Vec<_> = bidders.into_iter().map(|bidder| bidder.join()).collect();
        closed.store(true, Relaxed);
        let looks = watchers.into_iter().map(|watcher| watcher.join().expect("a watcher panicked"));
        (placed, looks.sum::<Result<u32>>())
    });

    let snapshot = db.snapshot();
    for (bidder, placed) in (0..).zip(placed) {
        for bid in placed.expect("a bidder panicked")? {
            assert_eq!(snapshot.get(&bids, bid)?, Some(bidder), "a bid was lost");
        }
    }
    let mut total = 0;
    for row in snapshot.range(&lots, ..) {
        let (lot, (price, bidder)) = row?;
        println!("lot {lot} goes to bidder {bidder} for {price}");
        total += price;
    }
    let count = BIDDERS * bids_each;
    assert_eq!(total, u64::from(count) * RAISE, "a bid was lost or counted twice");
    println!("{count} bids in {} submissions, none lost", server.statistics().submissions);
    println!("{WATCHERS} watchers read {} states, none torn, and sent nothing", looks?);
    Ok(())
}

fn main() -> Result<()> {
    auction(100)
}

#[test]
fn no_bid_is_lost_and_no_state_is_torn() -> Result<()> {
    auction(10)
}
