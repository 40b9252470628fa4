//! Admission under influence serializability, by the algorithm DGTM.
//!
//! `rules` says who may run together, `node` is the protocol among managers, and `gate` and `peers`
//! put threads and sockets around it.

mod gate;
mod latch;
mod messages;
mod node;
mod peers;
mod rules;
#[cfg(test)]
mod tests;

pub(super) use gate::{Admission, Gate};
pub(super) use peers::Peers;
pub(super) use rules::{Access, Writes};
#[cfg(test)]
pub(super) use {
    messages::{Reply, Request},
    node::{Node, Status},
    rules::Id,
};
