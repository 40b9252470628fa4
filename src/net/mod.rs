//! Keys and limits for the network front-ends.
//!
//! A server and its clients are each given a [`NetOptions`]. Loopback addresses work as they are.
//! Any other address needs a [`SharedKey`], which authenticates and encrypts connections and
//! authenticates datagrams, or an explicit [opt-out](NetOptions::allow_unprotected).
//!
//! ```
//! use pagewise::net::{NetOptions, SharedKey};
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path().join("bank.key");
//!
//! // Once, or with `pagewise keygen`. Copy the file to each machine.
//! SharedKey::generate()?.write_file(&path)?;
//!
//! let options = NetOptions::new().key(SharedKey::read_file(&path)?).max_connections(64);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// Listener ─┐                         hello: who is speaking, and their limits
//           ├─ Channel ── Stream      channel: the handshake, then whole messages
// Link ─────┘                         stream: bytes with a deadline, from TCP or from memory
#![cfg_attr(
    not(all(feature = "broadcast", feature = "federation", feature = "mobile")),
    allow(dead_code, unused_imports, reason = "each front-end uses only a part of this module")
)]

mod channel;
mod error;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod hello;
mod key;
mod link;
mod listener;
mod options;
mod seal;
mod stream;
#[cfg(test)]
mod tests;
pub(crate) mod wire;

pub use error::{Error, ErrorKind, Result};
#[cfg(fuzzing)]
#[doc(hidden)]
pub use fuzz::fuzz_server;
pub(crate) use hello::Service;
pub use key::SharedKey;
pub(crate) use link::Link;
pub(crate) use listener::Listener;
pub use options::NetOptions;
pub(crate) use seal::DatagramSeal;

/// An id that no other process will ever draw, for a client, a session or a server's run.
pub(crate) fn random_id() -> Result<u128> {
    random_bytes().map(u128::from_le_bytes)
}

fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::io("cannot get random bytes", error.into()))?;
    Ok(bytes)
}
