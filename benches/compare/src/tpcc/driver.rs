//! Runs requests on threads, times them, and remembers what the database should now hold.

use std::ops::Range;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};

use super::consistency::{Census, Totals};
use super::request::{Kind, Request};
use super::rows::ITEMS;
use super::system::{Session, System, UnusedItem};
use super::{population, rules};
use crate::latency::Latencies;

/// An engine with its warehouses loaded.
pub struct Driver {
    /// The database.
    pub system: Box<dyn System>,
    expected: Totals,
}

/// What one round measured.
pub struct Round {
    /// Transactions a second, of all five kinds, with the orders that must roll back.
    pub rate: f64,
    /// The attempts that were lost to a conflict.
    pub aborts: u64,
    /// The time of each transaction, with its retries.
    pub latencies: Latencies,
    /// Sums up the replies. It is the same for every engine if only one thread has ever run.
    pub digest: i64,
}

/// What one thread did.
struct Share {
    span: Range<Instant>,
    aborts: u64,
    latencies: Latencies,
    digest: i64,
    totals: Totals,
}

impl Driver {
    /// Loads an empty `system`.
    pub fn load(system: Box<dyn System>, warehouses: u16) -> Result<Self> {
        population::generate(warehouses, |records| system.load(records))?;
        system.settle()?;
        Ok(Self { system, expected: Totals::initial(warehouses) })
    }

    /// Runs each series of requests on a thread of its own, all at once.
    pub fn run(&mut self, series: &[Vec<Request>]) -> Result<Round> {
        let (system, start) = (&*self.system, &Barrier::new(series.len()));
        let shares: Vec<Share> = thread::scope(|scope| {
            let threads: Vec<_> = series
                .iter()
                .map(|requests| scope.spawn(|| work(system, requests, start)))
                .collect();
            let joined = threads.into_iter().map(|thread| thread.join());
            joined
                .map(|share| share.map_err(|_| anyhow!("a thread panicked"))?)
                .collect::<Result<_>>()
        })?;
        system.settle()?;
        let began = shares.iter().map(|share| share.span.start).min();
        let ended = shares.iter().map(|share| share.span.end).max();
        let (began, ended) = began.zip(ended).context("no thread ran")?;
        let mut round = Round { rate: 0.0, aborts: 0, latencies: Latencies::new()?, digest: 0 };
        for share in shares {
            round.aborts += share.aborts;
            round.latencies.merge(&share.latencies)?;
            round.digest ^= share.digest;
            self.expected.merge(share.totals);
        }
        round.rate = round.latencies.count() as f64 / (ended - began).as_secs_f64();
        Ok(round)
    }

    /// Checks the whole database against everything that was committed.
    pub fn audit(&self) -> Result<()> {
        let mut census = Census::default();
        self.system.survey(&mut census)?;
        census.check(self.expected)
    }
}

fn work(system: &dyn System, requests: &[Request], start: &Barrier) -> Result<Share> {
    let latencies = Latencies::new();
    start.wait();
    let mut latencies = latencies?;
    let (mut session, mut totals, mut digest) = (Session::default(), Totals::default(), 0);
    let began = Instant::now();
    let mut previous = began;
    for request in requests {
        let result = system.execute(request, &mut session);
        let now = Instant::now();
        latencies.record(now - std::mem::replace(&mut previous, now));
        let must_roll_back = matches!(&request.kind, Kind::NewOrder { lines, .. }
            if lines.last().is_some_and(|line| line.item > ITEMS));
        let reply = match result {
            Err(error) if must_roll_back && error.is::<UnusedItem>() => continue,
            other => other?,
        };
        ensure!(!must_roll_back, "an order for an unused item committed");
        digest = rules::digest(&[digest, reply.digest]);
        match &request.kind {
            Kind::NewOrder { .. } => totals.orders += 1,
            Kind::Payment(payment) => {
                totals.payments += 1;
                totals.takings += payment.amount;
            }
            Kind::Delivery { .. } => {
                for (known, order) in session.delivered.iter_mut().zip(reply.delivered) {
                    totals.deliveries += u64::from(order != 0);
                    *known = order.max(*known);
                }
            }
            Kind::OrderStatus(_) | Kind::StockLevel { .. } => {}
        }
    }
    Ok(Share { span: began..previous, aborts: session.aborts, latencies, digest, totals })
}
