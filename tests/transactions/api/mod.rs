//! The rules of the public API.

mod handles;
mod limits;
mod reading;
mod tables;
mod types;
mod writing;
