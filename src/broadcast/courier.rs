//! The client's end of the uplink: it sends a request until the verdict comes, there or by air.
//!
//! A request is *in doubt* once a sending of it may have been applied without the client's being
//! told. Until then a failure is final, since nobody else will send it. From then on only a verdict
//! settles it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::error::details;
use super::reception::Reception;
use super::uplink::{Id, Reply, Request, SERVICE, Verdict};
use super::{Error, Outcome, Result};
use crate::net::{self, Link, NetOptions, wire};

/// The pause before a request is sent again doubles, from the first to the second.
const PAUSES: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(500));
const IDLE_LINKS: usize = 8;

pub(super) struct Courier {
    uplink: SocketAddr,
    net: NetOptions,
    idle: Mutex<Vec<Link>>,
    /// How long the first sending waits for a reply. Each one that times out doubles it.
    pub(super) patience: Duration,
}

impl Courier {
    pub(super) fn new(uplink: SocketAddr, net: &NetOptions) -> Self {
        Self { uplink, net: net.clone(), idle: Mutex::default(), patience: Duration::from_secs(1) }
    }

    /// Has an update applied. After [`Error::Conflict`], its transaction may run again.
    pub(super) fn submit(
        &self,
        reception: &Reception,
        request: &Request,
        deadline: Instant,
    ) -> Result<()> {
        let mut in_doubt = false;
        match self.deliver(reception, request, deadline, &mut in_doubt)? {
            Verdict::Committed => Ok(()),
            Verdict::Forgotten if in_doubt => Err(Error::unknown(
                request.id,
                "it is older than the verdicts that the server keeps",
            )),
            Verdict::Stale | Verdict::Forgotten => Err(Error::Conflict),
            Verdict::Late => Err(Error::late("before the server could apply the update")),
            Verdict::Refused(reason) => Err(Error::Refused(details(reason))),
        }
    }

    /// Settles an update that is in doubt.
    pub(super) fn ask(&self, reception: &Reception, id: Id, deadline: Instant) -> Result<Outcome> {
        let request = Request { id, deadline: u64::MAX, update: None };
        Ok(match self.deliver(reception, &request, deadline, &mut true)? {
            Verdict::Committed => Outcome::Committed,
            Verdict::Forgotten => Outcome::Forgotten,
            Verdict::Stale | Verdict::Late | Verdict::Refused(_) => Outcome::NotCommitted,
        })
    }

    fn deliver(
        &self,
        reception: &Reception,
        request: &Request,
        deadline: Instant,
        in_doubt: &mut bool,
    ) -> Result<Verdict> {
        let idle = self.idle.lock().pop();
        let mut link = idle.unwrap_or_else(|| Link::new(self.uplink, SERVICE, &self.net));
        let (bytes, mut pause, mut patience) = (wire::encode(request), PAUSES.0, self.patience);
        reception.tuner.lock().await_verdict(request.id);
        let verdict = loop {
            let now = Instant::now();
            let reply = link.call(&bytes, now + patience.min(deadline.duration_since(now)));
            *in_doubt |= reply.as_ref().is_err_and(net::Error::may_have_arrived);
            let reply =
                reply.and_then(|reply| wire::decode(&reply).inspect_err(|_| *in_doubt = true));
            let (failure, is_final) = match reply {
                Ok(Reply::Ruled(ruling)) if ruling.id == request.id => {
                    let mut tuner = reception.tuner.lock();
                    tuner.hear_ruling(ruling.clone());
                    // One that came earlier by air may have been forgotten since.
                    break Ok(tuner.verdict(request.id).unwrap_or(ruling.verdict));
                }
                Ok(Reply::Ruled(_)) => {
                    *in_doubt = true;
                    (refused("it answered about another update"), true)
                }
                Ok(Reply::Failed(reason)) => (refused(&reason), !*in_doubt),
                Ok(Reply::InDoubt(reason)) => {
                    *in_doubt = true;
                    (refused(&reason), false)
                }
                Err(error) => {
                    if error.kind() == net::ErrorKind::TimedOut {
                        patience = patience.saturating_mul(2);
                    }
                    (error.clone().into(), !error.is_transient())
                }
            };
            let until = deadline.min(Instant::now() + pause);
            pause = PAUSES.1.min(2 * pause);
            match reception.wait(until, |tuner| tuner.verdict(request.id)) {
                Some(verdict) => break Ok(verdict),
                None if !is_final && until < deadline => {}
                None if *in_doubt => break Err(Error::unknown(request.id, failure)),
                None if is_final => break Err(failure),
                None => {
                    break Err(Error::late(format_args!(
                        "before the server was reached: {failure}"
                    )));
                }
            }
        };
        reception.tuner.lock().forget(request.id);
        let mut idle = self.idle.lock();
        idle.truncate(IDLE_LINKS - 1);
        idle.push(link);
        verdict
    }
}

fn refused(reason: &str) -> Error {
    Error::Refused(details(format_args!("the server failed: {reason}")))
}
