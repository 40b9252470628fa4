//! The server's end: a thread that accepts, and a thread for each connection.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, mem};

use parking_lot::Mutex;

use super::channel::{Channel, Patience};
use super::hello::Hello;
use super::stream::{Socket, Stream};
use super::{Error, NetOptions, Result, Service};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The wait for a shortage, such as of file descriptors, to pass.
const PAUSE: Duration = Duration::from_millis(20);
const WAKE_TRIES: usize = 25;

/// Answers requests until it is stopped or dropped.
pub(crate) struct Listener {
    address: SocketAddr,
    shared: Arc<Shared>,
    acceptor: Mutex<Option<JoinHandle<()>>>,
}

struct Shared {
    service: Service,
    options: NetOptions,
    /// Set and checked under the lock of `connections`, so that `stop` misses none of them.
    stopping: AtomicBool,
    connections: Mutex<Vec<Connection>>,
    rejected: AtomicU64,
}

struct Connection {
    /// Weak, so that the socket closes as its thread ends, even by a panic in the handler.
    socket: Weak<TcpStream>,
    thread: JoinHandle<()>,
}

type Handler = dyn Fn(&[u8]) -> Option<Vec<u8>> + Send + Sync;

impl Listener {
    /// `handler` answers one request, and may block. `None` counts the request as malformed and
    /// drops its connection.
    pub(crate) fn start(
        address: SocketAddr,
        service: Service,
        options: &NetOptions,
        handler: impl Fn(&[u8]) -> Option<Vec<u8>> + Send + Sync + 'static,
    ) -> Result<Self> {
        options.permit(address)?;
        let failure = |error| Error::io(format_args!("cannot listen on {address}"), error);
        let socket = TcpListener::bind(address).map_err(failure)?;
        let address = socket.local_addr().map_err(failure)?;
        let shared = Arc::new(Shared {
            service,
            options: options.clone(),
            stopping: AtomicBool::new(false),
            connections: Mutex::default(),
            rejected: AtomicU64::new(0),
        });
        let (handler, accepting): (Arc<Handler>, _) = (Arc::new(handler), Arc::clone(&shared));
        let acceptor = thread::Builder::new()
            .name("pagewise-accept".into())
            .spawn(move || accepting.accept_all(&socket, &handler))
            .map_err(failure)?;
        Ok(Self { address, shared, acceptor: Mutex::new(Some(acceptor)) })
    }

    pub(crate) fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// How many connections were turned away or dropped: for foreign, malformed, oversized,
    /// unfinished or unauthenticated input, or for lack of room.
    pub(crate) fn rejected(&self) -> u64 {
        self.shared.rejected.load(Ordering::Relaxed)
    }

    /// How many connections are open.
    #[cfg(test)]
    pub(crate) fn connections(&self) -> usize {
        count_open(&self.shared.connections.lock())
    }

    /// Closes the port and every connection, and waits for running handlers, whose replies are
    /// lost. So wake any handler that blocks before calling this.
    pub(crate) fn stop(&self) {
        let Some(acceptor) = self.acceptor.lock().take() else { return };
        let connections = {
            let mut connections = self.shared.connections.lock();
            self.shared.stopping.store(true, Ordering::Release);
            mem::take(&mut *connections)
        };
        for socket in connections.iter().filter_map(|connection| connection.socket.upgrade()) {
            let _ = socket.shutdown(Shutdown::Both);
        }
        if self.wake(&acceptor) {
            let _ = acceptor.join();
        } else {
            tracing::warn!(address = %self.address, "the port stays open until its next connection");
        }
        for Connection { thread, .. } in connections {
            // A handler may be the one that stops its listener.
            if thread.thread().id() != thread::current().id() {
                let _ = thread.join();
            }
        }
    }

    /// Only a connection ends a blocked `accept` on every system.
    fn wake(&self, acceptor: &JoinHandle<()>) -> bool {
        let mut address = self.address;
        match address.ip().to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        (0..WAKE_TRIES).any(|_| {
            acceptor.is_finished()
                || TcpStream::connect_timeout(&address, 5 * PAUSE)
                    .inspect_err(|_| thread::sleep(PAUSE))
                    .is_ok()
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stop();
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Listener").field("address", &self.address).finish_non_exhaustive()
    }
}

impl Shared {
    fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Acquire)
    }

    fn accept_all(self: &Arc<Self>, listener: &TcpListener, handler: &Arc<Handler>) {
        while !self.is_stopping() {
            let admitted =
                listener.accept().and_then(|(socket, peer)| self.admit(socket, peer, handler));
            if let Err(error) = admitted {
                tracing::warn!(service = self.service.name, %error, "cannot take a connection");
                thread::sleep(PAUSE);
            }
        }
    }

    fn admit(
        self: &Arc<Self>,
        socket: TcpStream,
        peer: SocketAddr,
        handler: &Arc<Handler>,
    ) -> io::Result<()> {
        let mut connections = self.connections.lock();
        if self.is_stopping() {
            return Ok(());
        }
        connections.retain(|connection| !connection.thread.is_finished());
        if count_open(&connections) >= self.options.max_connections {
            drop(connections);
            self.turn_away(socket, peer);
            return Ok(());
        }
        let socket = Arc::new(socket);
        let (shared, handler, weak) = (self.clone(), handler.clone(), Arc::downgrade(&socket));
        let thread = thread::Builder::new().name("pagewise-link".into()).spawn(move || {
            // `socket` outlives the count, so a client that sees the close sees the count too.
            let Ok(stream) = Socket::new(Arc::clone(&socket)) else { return };
            if let Err(error) = serve(stream, shared.service, &shared.options, &*handler) {
                shared.reject(peer, error);
            }
        })?;
        connections.push(Connection { socket: weak, thread });
        Ok(())
    }

    fn turn_away(&self, mut socket: TcpStream, peer: SocketAddr) {
        self.reject(peer, "too many connections");
        let Ok(mut hello) = Hello::new(self.service, &self.options) else { return };
        hello.busy = true;
        let _ = socket.set_nonblocking(true).and_then(|()| socket.write_all(&hello.to_bytes()));
    }

    fn reject(&self, peer: SocketAddr, reason: impl fmt::Display) {
        if !self.is_stopping() {
            self.rejected.fetch_add(1, Ordering::Relaxed);
            tracing::debug!(service = self.service.name, %peer, %reason, "dropped a connection");
        }
    }
}

fn count_open(connections: &[Connection]) -> usize {
    connections.iter().filter(|connection| connection.socket.strong_count() > 0).count()
}

/// Serves one connection to its end. An error means that the client was at fault.
pub(super) fn serve(
    stream: impl Stream,
    service: Service,
    options: &NetOptions,
    handler: impl Fn(&[u8]) -> Option<Vec<u8>>,
) -> Result<()> {
    let idle = options.idle_timeout;
    let deadline = Instant::now() + idle.min(HANDSHAKE_TIMEOUT);
    let Some(mut channel) = Channel::accept(stream, service, options, deadline)? else {
        return Ok(());
    };
    while channel.stream.wait(Instant::now() + idle).unwrap_or(false) {
        let request = channel.receive(Patience::EachRecord(idle))?;
        let reply = handler(&request).ok_or_else(|| Error::malformed("a request is malformed"))?;
        if let Err(error) = channel.send(&reply, Patience::EachRecord(idle)) {
            tracing::debug!(service = service.name, %error, "a reply was not delivered");
            break;
        }
    }
    Ok(())
}
