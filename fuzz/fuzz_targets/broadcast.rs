//! Datagrams for a broadcast client and requests for its server, mixed with real ones.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| pagewise::broadcast::fuzz(input));
