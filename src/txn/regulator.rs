//! Decides whether the loser of a conflict should stand aside for a while.
//!
//! Tiny transactions on a few hot pages spend their time moving cache lines, and several threads
//! then commit fewer of them than one would alone. Whether that is so depends on the machine and on
//! the load, so it is measured: now and then the other policy gets a short trial, and the losers
//! go on pausing only for as long as the database commits clearly faster when they do.

use std::time::{Duration, Instant};

use crate::Timestamp;
use crate::sync::Mutex;

/// Long enough for the hot pages to settle in one core's cache, and to be of use there.
const PAUSE: Duration = Duration::from_millis(1);
/// The shortest time over which a rate is measured.
const PERIOD: Duration = Duration::from_millis(8);
/// The most periods between two trials.
const LONGEST_WAIT: u32 = 64;
/// Below this many commits a second, transactions do more than move cache lines.
const BUSY_RATE: f64 = 500_000.0;
/// How much faster pausing has to be, to be worth the losers' wait.
const WORTHWHILE: f64 = 1.3;

#[derive(Default)]
pub(crate) struct Regulator(Mutex<Policy>);

#[derive(Default)]
struct Policy {
    pauses: bool,
    /// The time and the commit clock at the start of this period.
    start: Option<(Instant, Timestamp)>,
    /// During a trial, the rate to compare it with.
    to_beat: Option<f64>,
    /// The periods since the last trial, and those to let pass before the next.
    waited: u32,
    wait: u32,
}

impl Regulator {
    /// How long a transaction that has lost a conflict at `now` should wait, if at all.
    #[cold]
    pub(crate) fn pause(&self, now: Instant, clock: Timestamp) -> Option<Duration> {
        // Queueing here would be one more thing to contend for.
        let mut policy = self.0.try_lock()?;
        let (since, then) = *policy.start.get_or_insert((now, clock));
        let elapsed = now.saturating_duration_since(since);
        if elapsed >= PERIOD {
            let rate = clock.0.saturating_sub(then.0) as f64 / elapsed.as_secs_f64();
            // A period lasts until the next conflict, so a long one means that they are rare.
            policy.end_period(if elapsed < 4 * PERIOD { rate } else { 0.0 });
            policy.start = Some((now, clock));
        }
        policy.pauses.then_some(PAUSE)
    }
}

impl Policy {
    fn end_period(&mut self, rate: f64) {
        if let Some(other) = self.to_beat.take() {
            let (paused, unpaused) = if self.pauses { (rate, other) } else { (other, rate) };
            let pauses = rate >= BUSY_RATE && paused > WORTHWHILE * unpaused;
            self.wait =
                if pauses == self.pauses { 1 } else { (2 * self.wait + 2).min(LONGEST_WAIT) };
            (self.pauses, self.waited) = (pauses, 0);
        } else if rate < BUSY_RATE {
            self.pauses = false;
        } else if self.waited < self.wait {
            self.waited += 1;
        } else {
            (self.pauses, self.to_beat) = (!self.pauses, Some(rate));
        }
    }
}

#[cfg(all(test, not(pagewise_shuttle)))]
mod tests {
    use super::*;

    /// A database with a conflict every `step`, on a clock of its own.
    struct Load {
        regulator: Regulator,
        now: Instant,
        clock: Timestamp,
        step: Duration,
    }

    impl Load {
        fn new(step: Duration) -> Self {
            Self { regulator: Regulator::default(), now: Instant::now(), clock: Timestamp(0), step }
        }

        /// The share of losers that pause, given the commits a second without pauses and with them.
        fn paused_share(&mut self, unpaused: f64, paused: f64) -> f64 {
            const CONFLICTS: u32 = 20_000;
            let mut pauses = 0;
            for _ in 0..CONFLICTS {
                let pause = self.regulator.pause(self.now, self.clock);
                let rate = if pause.is_some() { paused } else { unpaused };
                pauses += u32::from(pause.is_some());
                self.now += self.step;
                self.clock.0 += (rate * self.step.as_secs_f64()) as u64;
            }
            f64::from(pauses) / f64::from(CONFLICTS)
        }
    }

    #[test]
    fn losers_pause_only_while_that_is_clearly_faster() {
        let mut load = Load::new(PAUSE);
        assert!(load.paused_share(1.5e6, 3.5e6) > 0.95);
        assert!(load.paused_share(4e6, 3.5e6) < 0.05);
        assert!(load.paused_share(3e6, 3.5e6) < 0.05);
        assert!(load.paused_share(1.5e6, 3.5e6) > 0.9);
    }

    #[test]
    fn slow_loads_and_rare_conflicts_never_pause() {
        assert_eq!(Load::new(PAUSE).paused_share(1e5, 1e6), 0.0);
        assert_eq!(Load::new(10 * PERIOD).paused_share(1.5e6, 3.5e6), 0.0);
    }

    #[test]
    fn pauses_end_with_the_rush() {
        let mut load = Load::new(PAUSE);
        assert!(load.paused_share(1.5e6, 3.5e6) > 0.95);
        assert!(load.paused_share(1e4, 1e4) < 0.001);
    }
}
