//! Global transactions on real sites. Those that need PostgreSQL are ignored: run them with
//! `.ci/postgres cargo test --features federation,sqlite,postgres --test federation -- --ignored`.

mod bank;
mod failures;
mod faulty;
mod isolation;
mod kills;
mod managers;
#[cfg(feature = "postgres")]
mod postgresql;
mod stored;
mod usage;

use std::thread;
use std::time::{Duration, Instant};

use pagewise::federation::Criterion;

const CRITERIA: [Criterion; 2] = [Criterion::Serializable, Criterion::Influence];

/// A deadline for a transaction that is meant to miss it.
fn soon() -> Instant {
    Instant::now() + Duration::from_millis(150)
}

fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        thread::sleep(Duration::from_millis(2));
    }
}
