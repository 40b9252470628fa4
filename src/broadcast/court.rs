//! The server's end of the uplink: connections take turns at the [`Judge`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::judge::Judge;
use super::server::Shared;
use super::uplink::{Reply, Request};
use crate::net::wire;

/// Several updates are decided at once, so that they can share a sync.
const JUDGES: usize = 8;
/// Further verdicts in one interval reach their clients by the uplink alone.
const RULINGS_PER_CONTROL: usize = 1024;

pub(super) struct Court {
    judge: Judge,
    shared: Arc<Shared>,
    /// How many more may start now, and those that wait: at most one for each connection.
    turns: Mutex<(usize, Docket<Sender<()>>)>,
}

struct Turn<'a>(&'a Court);

impl Court {
    pub(super) fn new(judge: Judge, shared: Arc<Shared>) -> Self {
        Self { judge, shared, turns: Mutex::new((JUDGES, Docket::new())) }
    }

    fn take_turn(&self, deadline: u64) -> Turn<'_> {
        let mut turns = self.turns.lock();
        if turns.0 > 0 {
            turns.0 -= 1;
        } else {
            let (call, called) = mpsc::channel();
            turns.1.push(deadline, call);
            drop(turns);
            let _ = called.recv();
        }
        Turn(self)
    }

    /// `None` if the request is malformed.
    pub(super) fn answer(&self, request: &[u8]) -> Option<Vec<u8>> {
        let (request, shared) = (Request::decode(request)?, &self.shared);
        let turn = self.take_turn(request.deadline);
        let after_start = Duration::from_micros(request.deadline.saturating_sub(shared.run));
        let deadline = shared.started.checked_add(after_start);
        let ruling = self.judge.rule(&request, shared.clock(Instant::now()), deadline);
        drop(turn);
        shared.statistics.lock().submissions += 1;
        let mut rulings = shared.rulings.lock();
        if rulings.len() < RULINGS_PER_CONTROL {
            rulings.extend(ruling.iter().cloned());
        }
        Some(wire::encode(&Reply::from(ruling)))
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut turns = self.0.turns.lock();
        // Hanging up on the next in line hands it the turn.
        if turns.1.pop().is_none() {
            turns.0 += 1;
        }
    }
}

/// Submissions that wait for their turn: earliest deadline first, and then first come.
pub(super) struct Docket<T> {
    waiting: BTreeMap<(u64, u64), T>,
    arrivals: u64,
}

impl<T> Docket<T> {
    pub(super) fn new() -> Self {
        Self { waiting: BTreeMap::new(), arrivals: 0 }
    }

    pub(super) fn push(&mut self, deadline: u64, submission: T) {
        self.arrivals += 1;
        self.waiting.insert((deadline, self.arrivals), submission);
    }

    pub(super) fn pop(&mut self) -> Option<T> {
        self.waiting.pop_first().map(|(_, submission)| submission)
    }
}
