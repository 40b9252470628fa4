//! What a key protects, and the loopback rule.

use std::io::Write;
use std::net::{Shutdown, TcpListener};

use super::*;
use crate::net::DatagramSeal;
use crate::net::hello::Hello;

const SECRET: &[u8] = b"alice has 10";

/// Makes one call through a relay that flips a bit of the client's byte `flip`. Also returns what
/// the client sent.
fn relayed(server: &Listener, options: &NetOptions, flip: usize) -> (Result<Vec<u8>>, Vec<u8>) {
    let relay = TcpListener::bind(ANY_PORT).unwrap();
    let mut link = Link::new(relay.local_addr().unwrap(), ECHO, options);
    let call = thread::spawn(move || link.call(SECRET, far()));
    let (client, server) =
        (relay.accept().unwrap().0, TcpStream::connect(server.local_addr()).unwrap());
    let mut sent = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            let _ = std::io::copy(&mut &server, &mut &client);
            let _ = client.shutdown(Shutdown::Write);
        });
        for byte in std::io::BufReader::new(&client).bytes().map_while(|byte| byte.ok()) {
            let _ = (&server).write_all(&[byte ^ u8::from(sent.len() == flip)]);
            sent.push(byte);
        }
        let _ = server.shutdown(Shutdown::Write);
    });
    (call.join().unwrap(), sent)
}

#[test]
fn a_key_hides_messages() {
    for (options, visible) in [(plain(), true), (keyed(1), false)] {
        let (reply, sent) = relayed(&echo(&options), &options, usize::MAX);
        assert_eq!(reply.unwrap(), SECRET);
        assert_eq!(sent.windows(SECRET.len()).any(|window| window == SECRET), visible);
    }
}

#[test]
fn a_changed_hello_handshake_or_record_is_refused() {
    let server = echo(&keyed(1));
    let hello = Hello::new(ECHO, &keyed(1)).unwrap().to_bytes().len();
    let cases = [
        (hello - 1, ErrorKind::WrongKey),
        (hello + 10, ErrorKind::WrongKey),
        (hello + 60, ErrorKind::Closed),
    ];
    for (flip, kind) in cases {
        fails(relayed(&server, &keyed(1), flip).0, kind, "");
    }
    assert_eq!(server.rejected(), 3);
}

#[test]
fn a_recorded_handshake_does_not_open_a_connection() {
    let server = echo(&keyed(1));
    let (_, sent) = relayed(&server, &keyed(1), usize::MAX);
    let handshake = Hello::new(ECHO, &keyed(1)).unwrap().to_bytes().len() + 50;
    let mut socket = TcpStream::connect(server.local_addr()).unwrap();
    socket.write_all(&sent[..handshake]).unwrap();
    assert_closes(&socket);
    assert_eq!(server.rejected(), 1);
}

#[test]
fn only_loopback_goes_without_a_key_or_the_opt_out() {
    let at = |ip: &str| SocketAddr::new(ip.parse().unwrap(), 1);
    for ip in ["127.0.0.1", "127.9.8.7", "127.255.255.255", "::1", "::ffff:127.0.0.2"] {
        plain().permit(at(ip)).unwrap();
    }
    let others =
        ["0.0.0.0", "::", "192.0.2.1", "233.252.0.1", "ff01::1", "::ffff:192.0.2.1", "::127.0.0.1"];
    for ip in others {
        fails(plain().permit(at(ip)), ErrorKind::Unprotected, "not a loopback address");
        keyed(1).permit(at(ip)).unwrap();
        plain().allow_unprotected(true).permit(at(ip)).unwrap();
    }
}

#[test]
fn both_ends_apply_the_loopback_rule() {
    // Without the rule, this would reach only the test's own server.
    let server = echo(&plain());
    let address = SocketAddr::from((Ipv4Addr::UNSPECIFIED, server.local_addr().port()));
    fails(Listener::start(address, ECHO, &plain(), |_| None), ErrorKind::Unprotected, "0.0.0.0");
    fails(Link::new(address, ECHO, &plain()).call(b"", far()), ErrorKind::Unprotected, "0.0.0.0");
}

fn sealed(options: &NetOptions, payload: &[u8]) -> Vec<u8> {
    let mut datagram = payload.to_vec();
    DatagramSeal::new(options).seal(&mut datagram);
    datagram
}

#[test]
fn a_seal_opens_only_its_own_unchanged_datagrams() {
    let all = [plain(), keyed(1), keyed(2)];
    for (index, options) in all.iter().enumerate() {
        let (seal, datagram) = (DatagramSeal::new(options), sealed(options, SECRET));
        assert_eq!(datagram.len(), SECRET.len() + DatagramSeal::OVERHEAD);
        assert_eq!(seal.open(&sealed(options, b"")), Some(&[][..]));
        for (other, options) in all.iter().enumerate() {
            assert_eq!(seal.open(&sealed(options, SECRET)), (other == index).then_some(SECRET));
        }
        for bit in 0..8 * datagram.len() {
            let mut changed = datagram.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!((seal.open(&changed), seal.open(&datagram[..bit / 8])), (None, None));
        }
    }
}

/// The expected tags come from Python's `hashlib` and `zlib`.
#[test]
fn tags_are_those_of_version_1() {
    let tag = |options| hex::encode(&sealed(&options, SECRET)[SECRET.len()..]);
    assert_eq!(tag(keyed(1)), "a16bff50cfda0ce0cb5fb245278ba9db");
    assert_eq!(tag(plain()), "706167657769736520637263294af06c");
}
