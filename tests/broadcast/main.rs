//! The broadcast front-end through its public API, over loopback.

mod figures;
mod kills;
mod sockets;
#[cfg(feature = "cli")]
mod tool;

use std::net::SocketAddr;

use pagewise::broadcast::{Client, ClientOptions};

/// A free port of the loopback broadcast address, and a client that keeps it ours.
fn air() -> (Client, SocketAddr) {
    let holder =
        Client::listen("127.255.255.255:0".parse().unwrap(), ClientOptions::new()).unwrap();
    let address = holder.local_addr();
    (holder, address)
}
