//! The limits on size, connections and time.

use std::io::Write;

use super::*;
use crate::net::channel::Patience;
use crate::net::hello::Hello;

#[test]
fn the_lower_size_limit_holds_before_a_request_is_sent() {
    let small = plain().max_message_bytes(100);
    for (server_options, options) in [(small.clone(), plain()), (plain(), small)] {
        let server = echo(&server_options);
        let mut link = link(&server, &options);
        let error = fails(link.call(&[0; 101], far()), ErrorKind::TooLarge, "limit of 100");
        assert!(!error.may_have_arrived() && !error.is_transient());
        assert_eq!(link.call(&[0; 100], far()).unwrap().len(), 100);
    }
}

#[test]
fn a_reply_that_is_too_large_is_named() {
    let options = keyed(1).max_message_bytes(100);
    let server = Listener::start(ANY_PORT, ECHO, &options, |_| Some(vec![0; 101])).unwrap();
    let error = fails(link(&server, &keyed(1)).call(b"", far()), ErrorKind::TooLarge, "101 bytes");
    assert!(error.may_have_arrived());
}

#[test]
fn a_full_server_says_so_until_a_client_leaves() {
    let server = echo(&keyed(1).max_connections(2));
    let [mut first, mut second, mut third] = [(); 3].map(|()| link(&server, &keyed(1)));
    first.call(b"", far()).unwrap();
    second.call(b"", far()).unwrap();
    let error = fails(third.call(b"", far()), ErrorKind::Busy, "limit of connections");
    assert!(error.is_transient() && !error.may_have_arrived());
    assert_eq!(server.rejected(), 1);
    drop(first);
    eventually(|| third.call(b"", far()).is_ok());
}

#[test]
fn a_panic_in_the_handler_frees_its_connection() {
    let server = Listener::start(ANY_PORT, ECHO, &plain().max_connections(1), |request| {
        assert!(request.is_empty(), "this panic is expected");
        Some(Vec::new())
    })
    .unwrap();
    let mut link = link(&server, &plain());
    assert!(fails(link.call(b"x", far()), ErrorKind::Closed, "closed").may_have_arrived());
    link.call(b"", far()).unwrap();
}

#[test]
fn an_idle_connection_is_closed_and_made_again() {
    let server = echo(&plain().idle_timeout(Duration::from_millis(500)));
    let mut link = link(&server, &plain());
    link.call(b"", far()).unwrap();
    eventually(|| server.connections() == 0);
    link.call(b"", far()).unwrap();
    assert_eq!(server.rejected(), 0);
}

#[test]
fn a_handshake_or_a_message_may_not_dribble_in() {
    let server = echo(&plain().idle_timeout(Duration::from_millis(500)));
    let mut greeting = TcpStream::connect(server.local_addr()).unwrap();
    greeting.write_all(b"pagewise\x01\xff").unwrap();
    let (_, sending) = raw(&server, &plain());
    (&*sending).write_all(&[0xff, 0]).unwrap();
    let silent = TcpStream::connect(server.local_addr()).unwrap();
    // Each byte comes well within the timeout, and there are too few to finish either record.
    let dropped_meanwhile = (0..250).any(|_| {
        let _ = (greeting.write_all(&[0]), (&*sending).write_all(&[0]));
        thread::sleep(Duration::from_millis(50));
        server.rejected() == 3
    });
    assert!(dropped_meanwhile);
    [&greeting, &*sending, &silent].into_iter().for_each(assert_closes);
}

#[test]
fn a_client_that_does_not_read_its_reply_is_dropped() {
    let options = plain().idle_timeout(Duration::from_millis(500));
    let server = Listener::start(ANY_PORT, ECHO, &options, |_| Some(vec![0; 16 << 20])).unwrap();
    let (mut channel, _) = raw(&server, &plain());
    channel.send(b"", Patience::Until(far())).unwrap();
    eventually(|| server.connections() == 0);
    fails(channel.receive(Patience::Until(far())), ErrorKind::Closed, "closed");
}

#[test]
fn foreign_input_is_dropped_and_counted_but_a_port_check_is_not() {
    let server = echo(&plain());
    drop(TcpStream::connect(server.local_addr()).unwrap());
    let hello = Hello::new(ECHO, &plain()).unwrap().to_bytes();
    let oversized = [&hello[..], &[4, 0, 0xff, 0xff, 0xff, 0xff]].concat();
    for input in [&b"GET / HTTP/1.1\r\n\r\n"[..], b"pagewise\x09", &oversized] {
        let mut socket = TcpStream::connect(server.local_addr()).unwrap();
        socket.write_all(input).unwrap();
        assert_closes(&socket);
    }
    eventually(|| server.connections() == 0);
    assert_eq!(server.rejected(), 3);
    assert_eq!(link(&server, &plain()).call(b"hi", far()).unwrap(), b"hi");
}
