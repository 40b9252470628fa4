//! The schedules that every scenario runs under.

use shuttle::scheduler::{PctScheduler, RandomScheduler, Schedule, Scheduler, Task, TaskId};
use shuttle::{Config, FailurePersistence, Runner};

/// Runs `scenario` under about `schedules` schedules. Its own thread should only set up, join and
/// check, because that thread's atomic operations are not scheduling points.
pub fn explore(schedules: usize, scenario: fn()) {
    let seed = std::env::var("PAGEWISE_SEED").map_or(1, |seed| seed.parse().expect("a number"));
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    config.failure_persistence = FailurePersistence::None;
    let share = schedules / 8;
    Runner::new(RandomScheduler::new_from_seed(seed, share), config.clone()).run(scenario);
    for depth in 2..=4 {
        Runner::new(PctScheduler::new_from_seed(seed, depth, share), config.clone()).run(scenario);
    }
    Runner::new(Bursts::new(seed, 4 * share), config).run(scenario);
}

/// Runs a random thread for anything from one step to many commits. Reclamation races need a
/// thread to stall several times for that long, which uniform switching never does and PCT rarely.
struct Bursts {
    random: fastrand::Rng,
    schedules: usize,
    /// The longest burst of this schedule, as a power of two.
    scale: u32,
    steps: u32,
}

impl Bursts {
    fn new(seed: u64, schedules: usize) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), schedules, scale: 0, steps: 0 }
    }
}

impl Scheduler for Bursts {
    fn new_execution(&mut self) -> Option<Schedule> {
        self.schedules = self.schedules.checked_sub(1)?;
        (self.scale, self.steps) = (self.random.u32(4..=10), 0);
        Some(Schedule::new(self.random.get_seed()))
    }

    fn next_task(
        &mut self,
        runnable: &[&Task],
        current: Option<TaskId>,
        _is_yielding: bool,
    ) -> Option<TaskId> {
        if self.steps > 0 && runnable.iter().any(|task| Some(task.id()) == current) {
            self.steps -= 1;
            return current;
        }
        let longest = 1 << self.random.u32(..=self.scale);
        self.steps = self.random.u32(..longest);
        self.random.choice(runnable).map(|task| task.id())
    }

    fn next_u64(&mut self) -> u64 {
        self.random.u64(..)
    }
}
