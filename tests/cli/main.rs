//! Tests that run the `pagewise` executable.

mod commands;
#[cfg(feature = "net")]
mod keygen;
mod load;
mod round_trip;
mod sandbox;
mod terminal;
