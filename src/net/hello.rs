//! The first thing that each end sends: what it is, and its limits.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::stream::Stream;
use super::{Error, ErrorKind, NetOptions, Result, random_bytes, wire};

/// With the version byte after it, this is the same in every version.
const MAGIC: &[u8; 8] = b"pagewise";
const TRANSPORT_VERSION: u8 = 1;

/// A protocol that runs over a connection. Both ends must name the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Service {
    pub(crate) name: &'static str,
    pub(crate) version: u16,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Hello {
    service: String,
    version: u16,
    keyed: bool,
    /// The server has no room, and will close the connection.
    pub(super) busy: bool,
    pub(super) max_message_bytes: u32,
    idle_milliseconds: u32,
    /// Makes each handshake's prologue new, so that a recorded one cannot hold a connection.
    nonce: [u8; 16],
}

impl Hello {
    pub(super) fn new(service: Service, options: &NetOptions) -> Result<Self> {
        Ok(Self {
            service: service.name.to_owned(),
            version: service.version,
            keyed: options.key.is_some(),
            busy: false,
            max_message_bytes: options.max_message_bytes.try_into().unwrap_or(u32::MAX),
            idle_milliseconds: options.idle_timeout.as_millis().try_into().unwrap_or(u32::MAX),
            nonce: if options.key.is_some() { random_bytes()? } else { [0; 16] },
        })
    }

    pub(super) fn idle_timeout(&self) -> Duration {
        Duration::from_millis(self.idle_milliseconds.into())
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let body = wire::encode(self);
        let length = u8::try_from(body.len()).expect("service names are short");
        [MAGIC, &[TRANSPORT_VERSION, length][..], &body].concat()
    }

    /// Also returns the bytes as they arrived.
    pub(super) fn receive(stream: &mut impl Stream, deadline: Instant) -> Result<(Self, Vec<u8>)> {
        let mut bytes = Vec::new();
        let mut next = |count: usize| {
            let start = bytes.len();
            let received = stream.receive(count, &mut bytes, deadline);
            received.map_err(|error| Error::socket("no hello arrived", error))?;
            Ok::<_, Error>(bytes[start..].to_vec())
        };
        if next(MAGIC.len())? != MAGIC {
            return Err(Error::new(ErrorKind::WrongService, "the other end is not pagewise"));
        }
        let version = next(1)?[0];
        if version != TRANSPORT_VERSION {
            return Err(wrong_version("transport", version.into(), TRANSPORT_VERSION.into()));
        }
        let length = next(1)?[0];
        let hello = wire::decode(&next(length.into())?)?;
        Ok((hello, bytes))
    }

    /// Whether this end can talk to the sender of `theirs`.
    pub(super) fn check(&self, theirs: &Self) -> Result<()> {
        let refuse = |kind, message: &str| Err(Error::new(kind, message));
        if theirs.service != self.service {
            let (theirs, ours) = (&theirs.service, &self.service);
            let message = format!("the other end is the service {theirs:?}, not {ours:?}");
            return refuse(ErrorKind::WrongService, &message);
        }
        if theirs.version != self.version {
            return Err(wrong_version(&self.service, theirs.version, self.version));
        }
        match (self.keyed, theirs.keyed) {
            (true, false) => {
                refuse(ErrorKind::WrongKey, "this end has a key, but the other has none")
            }
            (false, true) => {
                refuse(ErrorKind::WrongKey, "the other end needs a key, but this one has none")
            }
            _ if theirs.busy => {
                refuse(ErrorKind::Busy, "the server is at its limit of connections; try later")
            }
            _ => Ok(()),
        }
    }
}

fn wrong_version(protocol: &str, theirs: u16, ours: u16) -> Error {
    Error::new(
        ErrorKind::WrongVersion,
        format_args!(
            "the other end speaks version {theirs} of the {protocol} protocol, and this one version {ours}; upgrade the older"
        ),
    )
}
