//! What transactions promise, tested through the public API.
//!
//! The modules share one binary so that they are linked once. Every test ends with the integrity
//! check, through the helpers in `common`.

#[path = "../common/mod.rs"]
mod common;

mod anomalies;
mod api;
mod guarantees;
mod history;
mod hostile;
mod pitfalls;
mod schedule;
