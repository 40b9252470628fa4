//! Interleaved transactions against the serial model, which predicts every value and verdict.
#![no_main]

#[path = "../../tests/model/driver.rs"]
mod driver;
#[path = "../../tests/model/oracle.rs"]
mod oracle;

libfuzzer_sys::fuzz_target!(|choices: &[u8]| {
    driver::run(choices);
});
