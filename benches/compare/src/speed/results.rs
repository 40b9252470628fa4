//! The measurements, and the arithmetic on them.

use std::collections::{BTreeMap, BTreeSet};

use super::workload::Cell;
use crate::engines::EngineName;
use crate::markdown::grouped;

/// Each round's rate, by the name of the configuration.
type Samples = BTreeMap<String, Vec<f64>>;

/// Rates, in transactions a second.
#[derive(Default)]
pub struct Results(BTreeMap<Cell, BTreeMap<EngineName, Samples>>);

impl Results {
    /// Adds one round's rate for one configuration of `engine`.
    pub fn record(&mut self, cell: Cell, engine: EngineName, configuration: &str, rate: f64) {
        let samples = self.0.entry(cell).or_default().entry(engine).or_default();
        samples.entry(configuration.to_owned()).or_default().push(rate);
    }

    /// The cells that were measured, in the report's order.
    pub fn cells(&self) -> impl Iterator<Item = Cell> {
        self.0.keys().copied()
    }

    /// The engines that were measured, in the report's order.
    pub fn engines(&self) -> BTreeSet<EngineName> {
        self.0.values().flat_map(BTreeMap::keys).copied().collect()
    }

    /// The median rate of the engine's best configuration for this cell.
    pub fn rate(&self, cell: Cell, engine: EngineName) -> Option<f64> {
        let samples = self.0.get(&cell)?.get(&engine)?;
        samples.values().map(|rates| median(rates)).reduce(f64::max)
    }

    /// The peer with the highest rate.
    pub fn fastest_peer(&self, cell: Cell) -> Option<EngineName> {
        let peers = self.engines().into_iter().filter(|engine| engine.is_peer());
        let rates = peers.filter_map(|peer| Some((peer, self.rate(cell, peer)?)));
        Some(rates.max_by(|left, right| left.1.total_cmp(&right.1))?.0)
    }

    /// The rate of pagewise over that of `other`.
    pub fn ratio(&self, cell: Cell, other: EngineName) -> Option<f64> {
        Some(self.rate(cell, EngineName::Pagewise)? / self.rate(cell, other)?)
    }

    /// The rate of pagewise over that of the fastest peer.
    pub fn peer_ratio(&self, cell: Cell) -> Option<f64> {
        self.ratio(cell, self.fastest_peer(cell)?)
    }
}

/// The median of one or more rates.
pub fn median(rates: &[f64]) -> f64 {
    let mut sorted = rates.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

/// The geometric mean, or `None` of nothing.
pub fn geometric_mean(ratios: impl Iterator<Item = f64>) -> Option<f64> {
    let (count, sum) = ratios.fold((0, 0.0), |(count, sum), ratio| (count + 1, sum + ratio.ln()));
    (count > 0).then(|| (sum / f64::from(count)).exp())
}

/// A rate in thousands, with a decimal where the whole number would be too coarse.
pub fn thousands(rate: f64) -> String {
    match rate / 1_000.0 {
        small @ ..99.95 => format!("{small:.1}"),
        large => grouped(large.round() as u64),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::speed::workload::Workload;

    #[test]
    fn medians_and_means() {
        assert_eq!(median(&[9.0, 1.0, 2.0]), 2.0);
        assert_eq!(median(&[9.0, 1.0, 2.0, 4.0]), 3.0);
        let mean = geometric_mean([2.0, 8.0].into_iter());
        assert!(mean.is_some_and(|mean| (mean - 4.0).abs() < 1e-9));
        assert_eq!(geometric_mean([].into_iter()), None);
        assert_eq!([7_340.0, 99_960.0, 1_609_400.0].map(thousands), ["7.3", "100", "1,609"]);
    }

    #[test]
    fn the_ratio_is_to_the_best_configuration_of_the_fastest_peer() {
        let cell = Cell { workload: Workload::Read, threads: 1 };
        let mut results = Results::default();
        results.record(cell, EngineName::Pagewise, "", 12.0);
        results.record(cell, EngineName::Btree, "", 24.0);
        assert_eq!(results.peer_ratio(cell), None);
        results.record(cell, EngineName::Lmdb, "", 3.0);
        results.record(cell, EngineName::Sqlite, "slow", 1.0);
        results.record(cell, EngineName::Sqlite, "fast", 4.0);
        assert_eq!(results.fastest_peer(cell), Some(EngineName::Sqlite));
        assert_eq!(results.peer_ratio(cell), Some(3.0));
        assert_eq!(results.ratio(cell, EngineName::Btree), Some(0.5));
    }
}
