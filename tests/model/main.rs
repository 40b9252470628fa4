//! The engine against a serial model, on seeded random schedules.

mod driver;
mod oracle;

#[test]
fn every_value_and_verdict_matches_the_serial_model() {
    let (mut commits, mut conflicts, mut most_leaves) = (0, 0, 0);
    for seed in 0..200 {
        println!("seed {seed}");
        let mut choices = vec![0; 12_000];
        fastrand::Rng::with_seed(seed).fill(&mut choices);
        let tally = driver::run(&choices);
        commits += tally.commits;
        conflicts += tally.conflicts;
        most_leaves = most_leaves.max(tally.most_leaves);
    }
    // The schedules must go on reaching both verdicts, and trees several levels deep.
    assert!(
        commits > 10_000 && conflicts > 2_000 && most_leaves > 100,
        "{commits} {conflicts} {most_leaves}"
    );
}
