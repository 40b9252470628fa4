//! Checks that no bytes make the server's side of a connection panic, pass a limit, garble a
//! message, or answer a client that lacks the key.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: (bool, bool, &[u8])| {
    let (keyed, greet, bytes) = input;
    pagewise::net::fuzz_server(keyed, greet, bytes);
});
