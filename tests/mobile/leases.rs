//! Leases, and the writers that they keep out.

use std::time::Duration;

use pagewise::Database;
use pagewise::mobile::*;

use crate::field::*;

#[test]
fn a_connected_writer_is_told_who_holds_the_region() {
    let field = Field::new();
    let mut a = field.crew("alice", 19.0, 21.0);
    let moved_away = Feature::new("road", point(60.0, 0.0));
    for feature in
        [Feature::new("new", point(19.5, 0.5)), Feature::new("new", point(29.0, 0.0)), moved_away]
    {
        let Err(Error::CheckedOut(holder)) = field.put(&feature) else { panic!("{feature}") };
        assert_eq!((&*holder.device, holder.until), ("alice", a.checkout.expires));
    }
    assert!(field.db.try_write(|tx| field.layer.remove(tx, "road")).is_err());
    field.put(&Feature::new("beside", point(29.0, 0.5))).unwrap();
    a.device.cancel(&mut a.client).unwrap();
    field.db.try_write(|tx| field.layer.remove(tx, "road")).unwrap();
}

#[test]
fn a_writer_conflicts_with_a_checkout_that_overtakes_it() {
    let field = Field::new();
    for _ in 0..2 {
        let tx = field.db.begin();
        field.layer.insert(&tx, &Feature::new("new", point(2.0, 0.0))).unwrap();
        let mut a = field.crew("alice", 0.0, 6.0);
        assert!(matches!(tx.commit(), Err(pagewise::Error::Conflict(_))));
        a.upload();
    }
}

#[test]
fn a_checkout_across_the_antimeridian_locks_both_sides_and_nothing_between() {
    let field = Field::new();
    let _a = field.crew("alice", 179.0, -179.0);
    let is_free = |x| field.put(&Feature::new("new", point(x, 0.0))).is_ok();
    assert_eq!([179.5, -179.5, 0.0].map(is_free), [false, false, true]);
}

#[test]
fn a_lease_is_renewed_only_while_it_lasts() {
    let field = Field::new();
    let (mut a, mut b) = field.neighbours();
    b.set("shared", "n", 1);
    b.upload();
    let until = a.device.renew(&mut a.client, 2 * HOUR).unwrap();
    assert_eq!(a.device.renew(&mut a.client, Duration::ZERO).unwrap(), until);
    field.time.pass(7000);
    assert!(matches!(b.verdicts()[0], Verdict::Postponed { until: end, .. } if end == until));
    field.time.pass(300);
    assert!(matches!(a.device.renew(&mut a.client, HOUR), Err(Error::WrongState(_))));
    assert_eq!(b.words(), ["applied"]);
}

#[test]
fn an_uploaded_checkout_keeps_its_place_after_its_lease() {
    let field = Field::new();
    let absent = field.crew_for("absent", strip(0.0, 2.0), 5 * HOUR);
    let (mut a, mut b) = field.neighbours();
    a.append("shared", "a");
    b.append("shared", "b");
    a.upload();
    b.upload();
    field.time.pass(7200);
    let Verdict::Postponed { behind, until, .. } = b.verdicts().remove(0) else { panic!() };
    assert_eq!((&*behind[0].device, until), ("alice", absent.checkout.expires));
    field.time.pass(4 * 3600);
    field.server.settle().unwrap();
    assert_eq!(field.value("shared", "log"), r#""ab""#);
}

#[test]
fn an_edit_runs_with_no_request_when_the_lease_ends() {
    let field = Field::new();
    let (_a, mut b) = field.neighbours();
    b.set("shared", "n", 1);
    b.upload();
    field.time.pass(3600);
    let is_applied = |_| {
        std::thread::sleep(Duration::from_millis(20));
        field.value("shared", "n") == "1"
    };
    assert!((0..3000).any(is_applied));
}

#[test]
fn leases_survive_a_restart_and_a_clock_that_steps_back() {
    let directory = tempfile::tempdir().unwrap();
    let field = Field::in_database(Database::open(directory.path()).unwrap());
    let mut expired = field.crew_for("expired", strip(20.0, 21.0), Duration::from_secs(1));
    let (a, mut b) = field.neighbours();
    b.set("shared", "n", 1);
    b.upload();
    let time = field.time.clone();
    drop(field);

    time.pass(-86_400);
    let field = Field::reopen(Database::open(directory.path()).unwrap(), time);
    (b.client, expired.client) = (field.server.client(), field.server.client());
    assert_eq!(b.words(), ["postponed"]);
    assert!(expired.device.renew(&mut expired.client, HOUR).is_err());
    assert!(field.crew("later", 50.0, 51.0).checkout.began > b.checkout.began);
    assert_eq!(Overview::of(&field.db).unwrap().checkouts[0], a.checkout);
    field.time.pass(86_400 + 3600);
    assert_eq!(b.words(), ["applied"]);
}

#[test]
fn edits_are_not_lost_to_a_cancellation_or_a_new_checkout() {
    let field = Field::new();
    let mut a = field.crew("alice", 0.0, 6.0);
    a.set("shared", "n", 1);
    assert!(matches!(a.device.cancel(&mut a.client), Err(Error::WrongState(_))));
    let again = a.device.checkout(&mut a.client, "map", strip(0.0, 1.0), HOUR);
    assert!(matches!(again, Err(Error::WrongState(_))));
    field.server.cancel(a.checkout.id).unwrap();
    assert_eq!(a.upload(), ["applied"]);
    assert!(matches!(a.device.write(|edit| edit.remove("west")), Err(Error::WrongState(_))));
}

#[test]
fn the_picture_keeps_names_as_text() {
    let field = Field::new();
    let _crew = field.crew("<script>&\u{1}\u{202e}", 0.0, 6.0);
    let svg = field.server.client().draw_svg().unwrap();
    assert!(
        svg.contains("&lt;script&gt;&amp;")
            && !svg.contains("<script")
            && !svg.contains(['\u{1}', '\u{202e}'])
    );
}

#[test]
fn leases_still_end_after_the_clock_was_once_far_ahead() {
    const DECADE: i64 = 10 * 365 * 86_400;
    let field = Field::new();
    field.time.pass(DECADE);
    field.crew("early", 50.0, 51.0).upload();
    field.time.pass(-DECADE);
    let (mut a, mut b) = field.neighbours();
    let until = a.device.renew(&mut a.client, HOUR).unwrap();
    assert_eq!(until, field.time.now() + HOUR);
    b.set("shared", "n", 1);
    b.upload();
    assert!(matches!(b.verdicts()[0], Verdict::Postponed { until: end, .. } if end == until));
    field.time.pass(3600);
    assert_eq!(b.words(), ["applied"]);
}

#[test]
fn a_crowd_in_one_region_is_told_of_the_last_lease_and_runs_in_order() {
    let field = Field::new();
    let absent = field.crew_for("absent", strip(0.0, 2.0), 5 * HOUR);
    let link = field.crew("link", 1.0, 6.0);
    let mut crews: Vec<_> = (0..30).map(|_| field.crew("crew", 4.0, 10.0)).collect();
    let mut log = String::new();
    for place in (0..60).map(|turn| turn * 7 % 30) {
        crews[place].append("shared", &format!("{place} "));
        log += &format!("{place} ");
    }
    crews.iter_mut().for_each(|crew| assert_eq!(crew.upload(), ["postponed"; 2]));
    let last = absent.checkout.expires;
    let waits =
        |edit: &OpenEdit| matches!(edit.verdict, Verdict::Postponed { until, .. } if until == last);
    assert_eq!(field.open_edits().into_iter().filter(waits).count(), 60);
    field.server.cancel(link.checkout.id).unwrap();
    assert_eq!(field.value("shared", "log"), format!("{log:?}"));
}
