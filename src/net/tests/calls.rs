//! Requests and replies, mismatched ends, lost connections, and stopping.

use std::io::Write;
use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Barrier, mpsc};

use parking_lot::Mutex;

use super::*;
use crate::net::channel::{Patience, RECORD_BYTES};

#[test]
fn messages_of_every_shape_come_back_whole() {
    let mut random = fastrand::Rng::with_seed(1);
    for options in [plain(), keyed(1)] {
        let server = echo(&options);
        let mut link = link(&server, &options);
        for size in [0, 1, RECORD_BYTES - 5, RECORD_BYTES - 4, RECORD_BYTES - 3, 2 * RECORD_BYTES] {
            let mut message = vec![0; size];
            random.fill(&mut message);
            assert!(link.call(&message, far()).unwrap() == message, "{size} bytes");
        }
        drop(link);
        eventually(|| server.connections() == 0);
        assert_eq!(server.rejected(), 0);
    }
}

#[test]
fn a_link_connects_once_and_only_when_called() {
    let name_thread = |_: &[u8]| Some(format!("{:?}", thread::current().id()).into_bytes());
    let server = Listener::start(ANY_PORT, ECHO, &plain(), name_thread).unwrap();
    let (_unused, mut link) = (link(&server, &plain()), link(&server, &plain()));
    assert_eq!(link.call(b"", far()).unwrap(), link.call(b"", far()).unwrap());
    assert_eq!(server.connections(), 1);
}

#[test]
fn a_blocked_handler_holds_up_no_other_connection() {
    let all_in = Barrier::new(4);
    let server = Listener::start(ANY_PORT, ECHO, &plain(), move |request| {
        all_in.wait();
        Some(request.to_vec())
    })
    .unwrap();
    thread::scope(|scope| {
        for client in 0..4 {
            let mut link = link(&server, &plain());
            scope.spawn(move || assert_eq!(link.call(&[client], far()).unwrap(), [client]));
        }
    });
}

#[test]
fn a_mismatch_is_named_and_counted() {
    use ErrorKind::{WrongKey, WrongService, WrongVersion};
    let cases = [
        (
            plain(),
            plain(),
            Service { name: "other", ..ECHO },
            WrongService,
            "\"echo\", not \"other\"",
        ),
        (plain(), plain(), Service { version: 2, ..ECHO }, WrongVersion, "version 1 of the echo"),
        (keyed(1), plain(), ECHO, WrongKey, "needs a key"),
        (plain(), keyed(1), ECHO, WrongKey, "the other has none"),
        (keyed(1), keyed(2), ECHO, WrongKey, "a different key"),
    ];
    for (server_options, options, service, kind, words) in cases {
        let server = echo(&server_options);
        let result = Link::new(server.local_addr(), service, &options).call(b"hi", far());
        let error = fails(result, kind, words);
        assert!(error.to_string().contains(&server.local_addr().to_string()));
        assert!(!error.may_have_arrived() && !error.is_transient());
        eventually(|| server.rejected() == 1);
    }
}

#[test]
fn a_foreign_or_newer_server_is_named() {
    let cases = [
        (&b"220 mail ready\r\n"[..], ErrorKind::WrongService, "not pagewise"),
        (b"pagewise\x02", ErrorKind::WrongVersion, "version 2 of the transport"),
        (b"pagewise\x01\x01\xff", ErrorKind::Malformed, "does not decode"),
        (b"page", ErrorKind::Closed, "no hello"),
    ];
    for (greeting, kind, words) in cases {
        let server = TcpListener::bind(ANY_PORT).unwrap();
        let mut link = Link::new(server.local_addr().unwrap(), ECHO, &plain());
        thread::scope(|scope| {
            scope.spawn(|| server.accept().unwrap().0.write_all(greeting).unwrap());
            assert!(!fails(link.call(b"hi", far()), kind, words).may_have_arrived());
        });
    }
}

#[test]
fn a_request_that_never_left_says_so() {
    let silent = TcpListener::bind(ANY_PORT).unwrap();
    let address = silent.local_addr().unwrap();
    // A client's port is taken, but nothing listens on it.
    let client = TcpStream::connect(address).unwrap();
    let cases = [
        (client.local_addr().unwrap(), LONG, ErrorKind::Io),
        (address, Duration::ZERO, ErrorKind::TimedOut),
        (address, Duration::from_millis(50), ErrorKind::TimedOut),
    ];
    for (address, time, kind) in cases {
        let result = Link::new(address, ECHO, &plain()).call(b"hi", Instant::now() + time);
        let error = fails(result, kind, "echo at");
        assert!(!error.may_have_arrived() && error.is_transient());
    }

    let server = echo(&plain());
    let mut link = link(&server, &plain());
    link.call(b"hi", far()).unwrap();
    assert!(!fails(link.call(b"hi", Instant::now()), ErrorKind::TimedOut, "").may_have_arrived());
}

#[test]
fn a_refused_request_is_in_doubt_and_is_not_sent_again() {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&calls);
    let server = Listener::start(ANY_PORT, ECHO, &plain(), move |request| {
        counted.fetch_add(1, Ordering::Relaxed);
        (request == b"good").then(Vec::new)
    })
    .unwrap();
    let mut link = link(&server, &plain());
    link.call(b"good", far()).unwrap();
    assert!(fails(link.call(b"bad", far()), ErrorKind::Closed, "closed").may_have_arrived());
    assert_eq!((calls.load(Ordering::Relaxed), server.rejected()), (2, 1));
    link.call(b"good", far()).unwrap();
}

#[test]
fn a_late_reply_is_not_taken_for_the_next() {
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let server = Listener::start(ANY_PORT, ECHO, &plain(), move |request| {
        if request == b"slow" {
            let _ = released.lock().recv_timeout(LONG);
        }
        Some(request.to_vec())
    })
    .unwrap();
    let mut link = link(&server, &plain());
    // On a busy machine the deadline can pass before the request leaves.
    eventually(|| {
        let soon = Instant::now() + Duration::from_millis(100);
        fails(link.call(b"slow", soon), ErrorKind::TimedOut, "timed out").may_have_arrived()
    });
    assert_eq!(link.call(b"next", far()).unwrap(), b"next");
    drop(release);
}

#[test]
fn a_link_notices_a_close_before_it_sends() {
    let server = TcpListener::bind(ANY_PORT).unwrap();
    let mut link = Link::new(server.local_addr().unwrap(), ECHO, &keyed(1));
    let (closed, has_closed) = mpsc::channel();
    thread::spawn(move || {
        for _ in 0..2 {
            let socket = Socket::new(Arc::new(server.accept().unwrap().0)).unwrap();
            let mut channel = Channel::accept(socket, ECHO, &keyed(1), far()).unwrap().unwrap();
            let request = channel.receive(Patience::Until(far())).unwrap();
            channel.send(&request, Patience::Until(far())).unwrap();
            drop(channel);
            closed.send(()).unwrap();
        }
    });
    for request in [b"one", b"two"] {
        assert_eq!(link.call(request, far()).unwrap(), request);
        has_closed.recv_timeout(LONG).unwrap();
    }
}

#[test]
fn stop_ends_every_thread_whatever_it_waits_for() {
    let (answered, token) = (Arc::new(AtomicUsize::new(0)), Arc::new(()));
    let (counted, held) = (Arc::clone(&answered), Arc::clone(&token));
    let options = plain().idle_timeout(Duration::MAX);
    let server = Listener::start(ANY_PORT, ECHO, &options, move |_| {
        let _held = &held;
        counted.fetch_add(1, Ordering::Relaxed);
        Some(vec![0; 16 << 20])
    })
    .unwrap();
    let silent = TcpStream::connect(server.local_addr()).unwrap();
    let (_, idle) = raw(&server, &options);
    let (_, halfway) = raw(&server, &options);
    (&*halfway).write_all(&[9, 0, 5]).unwrap();
    let (mut not_reading, _) = raw(&server, &options);
    not_reading.send(b"", Patience::Until(far())).unwrap();
    eventually(|| answered.load(Ordering::Relaxed) == 1);

    server.stop();
    assert_eq!(Arc::strong_count(&token), 1, "a thread still holds the handler");
    [&silent, &*idle, &*halfway].into_iter().for_each(assert_closes);
    assert_eq!((server.connections(), server.rejected()), (0, 0));
    server.stop();
}

#[test]
fn a_handler_may_drop_its_own_listener() {
    let slot = Arc::new(Mutex::new(None::<Listener>));
    let (own, (done, is_done)) = (Arc::clone(&slot), mpsc::channel());
    let server = Listener::start(ANY_PORT, ECHO, &plain(), move |_| {
        drop(own.lock().take());
        done.send(()).unwrap();
        Some(Vec::new())
    })
    .unwrap();
    let mut link = link(&server, &plain());
    *slot.lock() = Some(server);
    fails(link.call(b"", far()), ErrorKind::Closed, "closed");
    is_done.recv_timeout(LONG).unwrap();
}

#[test]
fn a_port_in_use_is_named() {
    let server = echo(&plain());
    let second = Listener::start(server.local_addr(), ECHO, &plain(), |_| None);
    let error = fails(second, ErrorKind::Io, &format!("cannot listen on {}", server.local_addr()));
    assert_eq!(error.io_kind(), Some(std::io::ErrorKind::AddrInUse));
}
