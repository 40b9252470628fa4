//! Runs the server's side of a connection on bytes in memory.

use std::cell::RefCell;
use std::io;
use std::time::Instant;

use super::channel::{Channel, Patience};
use super::hello::Hello;
use super::listener::serve;
use super::stream::{Stream, append_exact};
use super::{DatagramSeal, NetOptions, Service, SharedKey, wire};

const SERVICE: Service = Service { name: "fuzz", version: 1 };
const LIMIT: usize = 1 << 17;

/// A peer that has already sent all that it will.
pub(super) struct Memory<'a> {
    pub(super) input: &'a [u8],
    pub(super) output: &'a mut Vec<u8>,
}

impl Stream for Memory<'_> {
    fn wait(&mut self, _: Instant) -> io::Result<bool> {
        Ok(!self.input.is_empty())
    }

    fn receive(&mut self, count: usize, out: &mut Vec<u8>, _: Instant) -> io::Result<()> {
        append_exact(&mut self.input, count, out)
    }

    fn send(&mut self, bytes: &[u8], _: Instant) -> io::Result<()> {
        self.output.extend_from_slice(bytes);
        Ok(())
    }
}

/// Feeds `input` to an echo server, after a sound hello if `greet`, and panics if it misbehaves.
/// Returns the number of requests that were answered.
pub fn fuzz_server(keyed: bool, greet: bool, input: &[u8]) -> usize {
    let mut options = NetOptions::new().max_message_bytes(LIMIT);
    options.key = keyed.then_some(SharedKey::from_bytes([7; 32]));
    let hello = Hello::new(SERVICE, &options).expect("the random source works").to_bytes();
    let sent = [if greet { &hello[..] } else { &[] }, input].concat();

    let (requests, mut output) = (RefCell::new(Vec::new()), Vec::new());
    let _ = serve(Memory { input: &sent, output: &mut output }, SERVICE, &options, |request| {
        let _ = wire::decode::<Vec<(String, Option<Vec<u8>>, i64)>>(request);
        requests.borrow_mut().push(request.to_vec());
        Some(request.to_vec())
    });
    let requests = requests.into_inner();
    assert!(output.len() <= hello.len() + sent.len(), "the server sent more than it was sent");

    if keyed {
        assert!(requests.is_empty(), "a request got in without the key");
        assert!(DatagramSeal::new(&options).open(input).is_none(), "a tag was forged");
        return 0;
    }
    let (stream, now) = (Memory { input: &output, output: &mut Vec::new() }, Instant::now());
    let mut client = Channel::connect(stream, SERVICE, &options, now).expect("the hello is sound");
    for request in &requests {
        assert!(request.len() <= LIMIT, "a request is over the limit");
        assert_eq!(&client.receive(Patience::Until(now)).expect("each reply is sound"), request);
    }
    assert!(client.stream.input.is_empty(), "the server sent more than its replies");
    requests.len()
}
