//! Tests that run the `pagewise` executable.

mod commands;
mod load;
mod round_trip;
mod sandbox;
mod terminal;
