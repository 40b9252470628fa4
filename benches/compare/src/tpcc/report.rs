//! The measurements of one case, and their rows in the table.

use anyhow::Result;

use super::driver::Round;
use super::{Case, Contestant};
use crate::latency::Latencies;
use crate::markdown::{self, grouped};
use crate::speed::results::median;

/// All the rounds of one engine in one case.
pub struct Score {
    engine: Contestant,
    rates: Vec<f64>,
    aborts: u64,
    latencies: Latencies,
}

impl Score {
    /// No rounds yet.
    pub fn new(engine: Contestant) -> Result<Self> {
        Ok(Self { engine, rates: Vec::new(), aborts: 0, latencies: Latencies::new()? })
    }

    /// Adds a round.
    pub fn record(&mut self, round: &Round) -> Result<()> {
        self.rates.push(round.rate);
        self.aborts += round.aborts;
        self.latencies.merge(&round.latencies)
    }
}

/// A row for each engine in each case.
pub fn render(cases: &[(Case, Vec<Score>)]) -> String {
    let header = ["Case", "Engine", "Transactions/s", "To fastest peer", "Aborts", "p50", "p99"];
    let mut rows = vec![header.map(String::from).to_vec()];
    for (case, scores) in cases {
        let peers = scores.iter().filter(|score| score.engine != Contestant::Pagewise);
        let fastest = peers.map(|score| median(&score.rates)).reduce(f64::max);
        for score in scores {
            let rate = median(&score.rates);
            let emphasis = if score.engine == Contestant::Pagewise { "**" } else { "" };
            let ratio = fastest.map(|peer| format!("{emphasis}{:.2}x{emphasis}", rate / peer));
            let attempts = score.aborts + score.latencies.count();
            rows.push(vec![
                case.label().to_owned(),
                score.engine.label().to_owned(),
                grouped(rate as u64),
                ratio.unwrap_or_default(),
                format!("{:.2}%", 100.0 * score.aborts as f64 / attempts as f64),
                score.latencies.quantile(0.5),
                score.latencies.quantile(0.99),
            ]);
        }
    }
    markdown::table(&rows)
}
