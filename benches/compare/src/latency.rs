//! The distribution of how long transactions took.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;

/// Longer times count as this many nanoseconds: an hour.
const LONGEST: u64 = 3_600_000_000_000;

/// Times, to three significant digits. Recording one allocates nothing.
pub struct Latencies(Histogram<u64>);

impl Latencies {
    /// No times yet.
    pub fn new() -> Result<Self> {
        Ok(Self(Histogram::new_with_max(LONGEST, 3)?))
    }

    /// Notes one time.
    #[inline]
    pub fn record(&mut self, time: Duration) {
        self.0.saturating_record(time.as_nanos().try_into().unwrap_or(LONGEST));
    }

    /// Notes everything in `other`.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        Ok(self.0.add(&other.0)?)
    }

    /// The number of times.
    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// The time that this share of all are within, with its unit. A share of 1 gives the worst.
    pub fn quantile(&self, share: f64) -> String {
        match self.0.value_at_quantile(share) as f64 / 1_000.0 {
            micros @ ..999.95 => format!("{micros:.1} µs"),
            micros => format!("{:.1} ms", micros / 1_000.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slow_time_shows_only_as_the_worst() -> Result<()> {
        let (mut fast, mut slow) = (Latencies::new()?, Latencies::new()?);
        (0..999).for_each(|_| fast.record(Duration::from_micros(2)));
        slow.record(Duration::from_millis(30));
        fast.merge(&slow)?;
        assert_eq!([0.5, 0.99, 1.0].map(|at| fast.quantile(at)), ["2.0 µs", "2.0 µs", "30.0 ms"]);
        Ok(())
    }
}
