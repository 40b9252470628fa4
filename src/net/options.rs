//! Settings that servers and clients share, and the loopback rule.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Error, ErrorKind, Result, SharedKey};

/// The key and the limits of a server or a client.
///
/// ```
/// use std::time::Duration;
/// use pagewise::net::{NetOptions, SharedKey};
///
/// let options = NetOptions::new()
///     .key(SharedKey::generate()?)
///     .max_message_bytes(1 << 20)
///     .idle_timeout(Duration::from_secs(300));
/// # Ok::<(), pagewise::net::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct NetOptions {
    pub(crate) key: Option<SharedKey>,
    pub(crate) allow_unprotected: bool,
    pub(crate) max_message_bytes: usize,
    pub(crate) max_connections: usize,
    pub(crate) idle_timeout: Duration,
}

impl NetOptions {
    /// The default settings: no key, and so loopback only.
    pub fn new() -> Self {
        Self {
            key: None,
            allow_unprotected: false,
            max_message_bytes: 16 << 20,
            max_connections: 256,
            idle_timeout: Duration::from_secs(60),
        }
    }

    /// Authenticates and encrypts connections, and authenticates datagrams. Both ends need the
    /// same key.
    pub fn key(mut self, key: SharedKey) -> Self {
        self.key = Some(key);
        self
    }

    /// Allows addresses other than loopback without a key. Anyone who can reach the network can
    /// then read and forge messages. It has no effect if there is a key.
    pub fn allow_unprotected(mut self, allow: bool) -> Self {
        self.allow_unprotected = allow;
        self
    }

    /// The largest request or reply. A connection uses the lower of its two ends' limits. The
    /// default is 16 MiB, and the most is one byte under 4 GiB.
    pub fn max_message_bytes(mut self, bytes: usize) -> Self {
        self.max_message_bytes = bytes.min(u32::MAX as usize);
        self
    }

    /// How many connections a server keeps at once, each with a thread. Further clients get
    /// [`ErrorKind::Busy`]. The default is 256, and the least is 1.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.max_connections = connections.max(1);
        self
    }

    /// How long a server keeps a connection with no request, and how long it waits for each
    /// 64 KiB of a message. Clients reconnect by themselves. The default is 60 seconds, and the
    /// range is 1 millisecond to 30 days.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = timeout.clamp(Duration::from_millis(1), Duration::from_hours(30 * 24));
        self
    }

    /// Checks that these settings allow binding or sending to `address`.
    pub(crate) fn permit(&self, address: SocketAddr) -> Result<()> {
        if self.key.is_some() || self.allow_unprotected || address.ip().to_canonical().is_loopback()
        {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Unprotected,
            format_args!(
                "{address} is not a loopback address; set a shared key, or allow unprotected traffic"
            ),
        ))
    }
}

impl Default for NetOptions {
    fn default() -> Self {
        Self::new()
    }
}
