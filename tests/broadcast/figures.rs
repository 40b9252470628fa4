//! The simulator against an independent model, on samples small enough for a test.

use pagewise::broadcast::simulation::{Reads, Updates};
use pagewise::broadcast::{Cycle, Error, Protocol, Submit};

#[test]
fn reads_match_the_reference() {
    let reads = Reads::new().commits(36).transactions(1000);
    for (reads, aborts, slots) in [
        (reads.clone(), 0.564, 926.0),
        (reads.clone().protocol(Protocol::Tcc), 0.542, 916.0),
        (reads.declared(true), 0.0, 291.0),
    ] {
        let figures = reads.run().unwrap();
        assert!((figures.aborts_per_commit - aborts).abs() <= 0.2 * aborts, "{figures:?}");
        assert!((figures.response_slots - slots).abs() <= 0.1 * slots, "{figures:?}");
    }
}

#[test]
fn waiting_spares_the_uplink_and_frequent_control_tables_meet_more_deadlines() {
    let updates = Updates::new().transactions(400);
    let major = updates.clone().control_every(Cycle::Major);
    let [minor, major, waiting] =
        [updates, major.clone(), major.submit(Submit::Wait)].map(|it| it.run().unwrap());
    assert!(minor.missed_per_100 < major.missed_per_100, "{minor:?} {major:?}");
    assert!(major.missed_per_100 < waiting.missed_per_100, "{major:?} {waiting:?}");
    assert!(major.wasted_per_100 > waiting.wasted_per_100, "{major:?} {waiting:?}");
}

#[test]
fn impossible_settings_are_errors() {
    assert!(matches!(Reads::new().length(301).run(), Err(Error::Invalid(_))));
    assert!(matches!(Reads::new().write_share(f64::NAN).run(), Err(Error::Invalid(_))));
    assert!(matches!(Updates::new().arrivals(0.0).run(), Err(Error::Invalid(_))));
    let hopeless = Reads::new().items(8).length(8).commits(1).write_share(1.0).transactions(1);
    assert!(matches!(hopeless.run(), Err(Error::DeadlineExceeded(_))));
}
