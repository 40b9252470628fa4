//! What a client sends to the server, and what it gets back.

use std::fmt;
use std::str::FromStr;

use blake2::digest::consts::U32;
use blake2::{Blake2b, Digest as _};
use serde::{Deserialize, Serialize};

use super::Error;
use super::air::Label;
use crate::net::Service;

pub(super) const SERVICE: Service = Service { name: "broadcast", version: 1 };

/// Names one submitted update, for [`Client::outcome`](super::Client::outcome). Its text form can
/// be kept, and parsed in another process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UpdateId(pub(super) Id);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Id {
    /// The server's clock as the client last heard it. Verdicts are forgotten in this order.
    pub(super) issued: u64,
    pub(super) nonce: u128,
}

impl fmt::Display for UpdateId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}-{:032x}", self.0.issued, self.0.nonce)
    }
}

impl FromStr for UpdateId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (issued, nonce) =
                text.split_once('-').filter(|it| (it.0.len(), it.1.len()) == (16, 32))?;
            let issued = u64::from_str_radix(issued, 16).ok()?;
            Some(Self(Id { issued, nonce: u128::from_str_radix(nonce, 16).ok()? }))
        };
        parse().ok_or_else(|| Error::invalid("an update id is 16 hex digits, a hyphen and 32 more"))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Request {
    pub(super) id: Id,
    /// On the server's clock.
    pub(super) deadline: u64,
    /// `None` only asks for the verdict, and makes it "late" if there is none yet.
    pub(super) update: Option<Vec<Part>>,
}

/// What an update did in one table. It goes by name, because it may outlive the server's run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Part {
    pub(super) table: Label,
    /// In key order, with no overlap.
    pub(super) reads: Vec<Read>,
    pub(super) writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Read {
    pub(super) start: Vec<u8>,
    pub(super) end: Option<Vec<u8>>,
    pub(super) digest: [u8; 32],
}

/// A digest of the rows in a range.
#[derive(Default)]
pub(super) struct Digest(Blake2b<U32>);

impl Digest {
    pub(super) fn add(&mut self, key: &[u8], value: &[u8]) {
        for bytes in [key, value] {
            self.0.update((bytes.len() as u64).to_le_bytes());
            self.0.update(bytes);
        }
    }

    pub(super) fn finish(self) -> [u8; 32] {
        self.0.finalize().into()
    }
}

/// Stored as well as sent. It never changes, except to `Forgotten`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Verdict {
    Committed,
    /// Something that it read had changed.
    Stale,
    Late,
    Refused(String),
    /// It is older than the verdicts that are kept, and so will not be applied from now on.
    Forgotten,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ruling {
    pub(super) id: Id,
    pub(super) verdict: Verdict,
    /// A run and a timestamp from which the broadcast shows what the verdict was based on.
    pub(super) as_of: (u64, u64),
}

/// The answer to one sending of a request. The strings say why there is no verdict.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Reply {
    Ruled(Ruling),
    /// This sending changed nothing, though another may have.
    Failed(String),
    /// The server's log failed, so only its next run can tell.
    InDoubt(String),
}

impl From<Result<Ruling, Error>> for Reply {
    fn from(ruling: Result<Ruling, Error>) -> Self {
        match ruling {
            Ok(ruling) => Self::Ruled(ruling),
            Err(Error::Database(crate::Error::OutcomeUnknown(why))) => {
                Self::InDoubt(why.to_string())
            }
            Err(error) => Self::Failed(error.to_string()),
        }
    }
}

impl Request {
    /// Refuses overlapping reads, with which a small request could ask for any amount of scanning.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let request: Self = crate::net::wire::decode(bytes).ok()?;
        let parts = request.update.as_deref().unwrap_or_default();
        let precedes = |a: &Read, b: &Read| {
            a.end.as_ref().is_some_and(|end| a.start < *end && *end <= b.start)
        };
        let is_sound = parts.is_sorted_by(|a, b| a.table.name < b.table.name)
            && parts.iter().all(|part| part.reads.is_sorted_by(precedes));
        is_sound.then_some(request)
    }
}
