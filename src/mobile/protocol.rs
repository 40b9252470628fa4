//! The messages between a client and the server. Every request is safe to repeat.
//!
//! They are encoded as rows are, whose decoder bounds the depth of a nested geometry.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::json::Members;
use super::ledger::{Seal, Secret};
use super::operation::Tentative;
use super::{Checkout, EditId, Error, Feature, Holder, Overview, Region, Resolution, Verdict};
use crate::net::Service;

pub(super) const SERVICE: Service = Service { name: "mobile", version: 1 };

/// A checkout, and the proof that it is the sender's.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Ticket {
    pub checkout: u64,
    pub secret: Secret,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Wanted {
    pub device: String,
    pub secret: Secret,
    /// The latest checkout that the device has received. Any later one was lost on the way.
    pub previous: Option<u64>,
    pub layer: String,
    pub region: Region,
    pub lease: Duration,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    Checkout(Wanted),
    Renew(Ticket, Duration),
    Cancel(Ticket),
    /// Some edits of an upload, numbered from `first`. They have no effect until `Finish`.
    Send {
        ticket: Ticket,
        first: u32,
        edits: Vec<Tentative>,
    },
    Finish(Ticket, Seal),
    Verdicts(Ticket),
    Overview,
    Draw,
    Resolve(EditId, Resolution),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Reply {
    Features(Checkout, Vec<Feature>, Members),
    Checkout(Checkout),
    Verdicts(Vec<Verdict>),
    Overview(Overview),
    Picture(String),
    Done,
    Refused(Refusal),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Refusal {
    Invalid(String),
    CheckedOut(Holder),
    NotFound(String),
    NotAllowed(String),
    WrongState(String),
    Failed(String),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(message) => Self::Invalid(message),
            Error::CheckedOut(holder) => Self::CheckedOut(holder),
            Error::NotFound(message) => Self::NotFound(message),
            Error::NotAllowed(message) => Self::NotAllowed(message),
            Error::WrongState(message) => Self::WrongState(message),
            other => Self::Failed(other.to_string()),
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Invalid(message) => Self::Invalid(message),
            Refusal::CheckedOut(holder) => Self::CheckedOut(holder),
            Refusal::NotFound(message) => Self::NotFound(message),
            Refusal::NotAllowed(message) => Self::NotAllowed(message),
            Refusal::WrongState(message) => Self::WrongState(message),
            Refusal::Failed(message) => Self::Server(message),
        }
    }
}
