//! The bytes on the wire, with no socket.

use super::*;
use crate::net::channel::RECORD_BYTES;
use crate::net::fuzz::{Memory, fuzz_server};
use crate::net::listener::serve;
use crate::net::stream::append_exact;
use crate::net::wire;

const HELLO: &[u8] = b"pagewise\x01\x1f\x04echo\x01\0\0\x80\x80\x80\x08\xe0\xd4\x03\
                       \0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

fn serve_bytes(records: &[u8]) -> Result<Vec<u8>> {
    let (input, mut output) = (&[HELLO, records].concat(), Vec::new());
    let reverse = |request: &[u8]| Some(request.iter().rev().copied().collect());
    serve(Memory { input, output: &mut output }, ECHO, &plain(), reverse)?;
    Ok(output)
}

#[test]
fn the_format_is_that_of_version_1() {
    let output = serve_bytes(b"\x06\0\x02\0\0\0hi").unwrap();
    assert_eq!(output, [HELLO, b"\x06\0\x02\0\0\0ih"].concat());
}

#[test]
fn records_must_fit_their_message() {
    let mut short_second = vec![0; 2 + RECORD_BYTES];
    short_second[..2].copy_from_slice(&(RECORD_BYTES as u16).to_le_bytes());
    short_second[2..6].copy_from_slice(&100_000_u32.to_le_bytes());
    short_second.extend(b"\x01\0x");
    let cases = [&b"\0\0"[..], b"\x06\0\x01\0\0\0hi", b"\x05\0\x02\0\0\0h\x01\0i", &short_second];
    for records in cases {
        fails(serve_bytes(records), ErrorKind::Malformed, "does not fit");
    }
    fails(serve_bytes(b"\x06\0\x02\0\0\0h"), ErrorKind::Closed, "cannot receive");
    fails(serve_bytes(b"\x04\0\x01\0\0\x01"), ErrorKind::TooLarge, "16777217 bytes");
}

#[test]
fn an_announced_length_allocates_nothing() {
    let mut out = Vec::new();
    append_exact(&b"abc"[..], 1 << 30, &mut out).unwrap_err();
    assert!(out.capacity() < 1024);
}

#[test]
fn damaged_conversations_pass_the_fuzz_checks() {
    let sound = b"\x06\0\x02\0\0\0hi\x04\0\0\0\0\0\x07\0\x03\0\0\0abc";
    assert_eq!(fuzz_server(false, true, sound), 3);
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..2000 {
        let greet = random.bool();
        let hello = [&HELLO[..11], b"fuzz", &HELLO[15..]].concat();
        let mut input = [if greet { &[] } else { &hello[..] }, sound].concat();
        for _ in 0..random.usize(..3) {
            let at = random.usize(..input.len());
            input[at] ^= 1 << random.u8(..8);
        }
        input.truncate(random.usize(..2 * input.len()));
        fuzz_server(random.u8(..20) == 0, greet, &input);
    }
}

#[test]
fn a_message_decodes_only_from_exactly_its_bytes() {
    type Message<'a> = (u64, &'a str, Vec<u32>);
    let message: Message = (300, "alice", vec![1, 2]);
    let bytes = wire::encode(&message);
    assert_eq!(wire::decode::<Message>(&bytes).unwrap(), message);
    fails(wire::decode::<Message>(&[&bytes[..], &[0]].concat()), ErrorKind::Malformed, "after");
    for end in 0..bytes.len() {
        fails(wire::decode::<Message>(&bytes[..end]), ErrorKind::Malformed, "does not decode");
    }
    let huge = wire::encode(&(usize::MAX / 2));
    fails(wire::decode::<Vec<u64>>(&huge), ErrorKind::Malformed, "does not decode");
}
