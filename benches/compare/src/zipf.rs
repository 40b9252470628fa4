//! Zipf sampling with exponent 0.9, in a handful of multiplications and with no table.
//!
//! Rank `k` gets the area under `x^-0.9` between `k - 1/2` and `k + 1/2`. That area grows as
//! `x^0.1`, so inverting it is raising to the tenth power. The area overstates the first rank by
//! 8%, so that rank's interval is cut to its exact weight. Every other rank's weight is within 2%.
//! A general sampler calls `powf`, which costs about as much as the cached read it is picking.

/// `1 / (1 - 0.9)`.
const POWER: i32 = 10;

/// Picks indexes below a count, where index `i` has weight `(i + 1)^-0.9`.
#[derive(Clone, Copy)]
pub struct Zipf {
    start: f64,
    width: f64,
    count: u64,
}

impl Zipf {
    /// A sampler over `0..count`, which must not be empty.
    pub fn new(count: u64) -> Self {
        let root = f64::from(POWER).recip();
        let start = 1.5_f64.powf(root) - root;
        let width = (count as f64 + 0.5).powf(root) - start;
        Self { start, width, count }
    }

    /// The index at `fraction`, from 0 to 1, of the way through the distribution.
    #[inline]
    pub fn index(&self, fraction: f64) -> u64 {
        let rank = (self.start + fraction * self.width).powi(POWER) + 0.5;
        (rank as u64).clamp(1, self.count) - 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn covers_the_range_and_no_more() {
        for count in [1, 2, 1_000_000] {
            assert_eq!(Zipf::new(count).index(0.0), 0);
            assert_eq!(Zipf::new(count).index(1.0), count - 1);
        }
    }

    #[test]
    fn every_rank_is_within_two_percent_of_the_exact_law() {
        let steps = 2_000_000;
        let zipf = Zipf::new(1_000);
        let mut hits = [0.0; 1_000];
        for step in 0..steps {
            hits[zipf.index(f64::from(step) / f64::from(steps)) as usize] += 1.0;
        }
        let weight = |rank: i32| f64::from(rank).powf(-0.9);
        let total: f64 = (1..=1_000).map(weight).sum();
        for (rank, hits) in (1..).zip(hits) {
            let expected = f64::from(steps) * weight(rank) / total;
            assert!((hits / expected - 1.0).abs() < 0.02, "rank {rank}");
        }
    }
}
