//! Every socket here is on loopback, and both its ends belong to the test.

mod calls;
mod framing;
mod keys;
mod limits;
mod protection;

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::channel::Channel;
use super::stream::Socket;
use super::{ErrorKind, Link, Listener, NetOptions, Result, Service, SharedKey};

const ECHO: Service = Service { name: "echo", version: 1 };
const ANY_PORT: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0));
/// Only a failing test waits this long. It is under the default idle timeout.
const LONG: Duration = Duration::from_secs(30);

fn far() -> Instant {
    Instant::now() + LONG
}

fn plain() -> NetOptions {
    NetOptions::new()
}

fn keyed(seed: u8) -> NetOptions {
    NetOptions::new().key(SharedKey::from_bytes([seed; 32]))
}

fn echo(options: &NetOptions) -> Listener {
    Listener::start(ANY_PORT, ECHO, options, |request| Some(request.to_vec())).unwrap()
}

fn link(server: &Listener, options: &NetOptions) -> Link {
    Link::new(server.local_addr(), ECHO, options)
}

/// A connection past its handshake, and its socket, for writing what a `Link` never would.
fn raw(server: &Listener, options: &NetOptions) -> (Channel<Socket>, Arc<TcpStream>) {
    let socket = Arc::new(TcpStream::connect(server.local_addr()).unwrap());
    let stream = Socket::new(Arc::clone(&socket)).unwrap();
    (Channel::connect(stream, ECHO, options, far()).unwrap(), socket)
}

#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = far();
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened");
        thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
fn assert_closes(mut socket: &TcpStream) {
    socket.set_read_timeout(Some(LONG)).unwrap();
    if let Err(error) = socket.read_to_end(&mut Vec::new()) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
}

#[track_caller]
fn fails<T>(result: Result<T>, kind: ErrorKind, words: &str) -> super::Error {
    let Err(error) = result else { panic!("it succeeded") };
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "no {words:?} in: {error}");
    error
}
