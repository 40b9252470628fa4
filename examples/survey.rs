//! Two crews survey overlapping parts of a park with no connection, and upload over loopback.
//! One edit is postponed, one merges, and one is held and then resolved.

use std::time::Duration;

use pagewise::Database;
use pagewise::mobile::geo_types::Point;
use pagewise::mobile::{
    Client, Device, Feature, Geometry, Layer, Overview, Region, Resolution, ServerOptions, Verdict,
};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let db = Database::open(directory.path().join("office"))?;
    let trees = Layer::open(&db, "trees")?;
    for (id, longitude) in [("birch", 4.862), ("oak", 4.868), ("elm", 4.869), ("ash", 4.876)] {
        let tree = Feature::new(id, Geometry::new(Point::new(longitude, 52.358))?);
        let tree = tree.with_property("height", 20).with_property("visits", 0);
        db.try_write(|tx| trees.insert(tx, &tree))?;
    }
    let server = ServerOptions::new().listen(([127, 0, 0, 1], 0).into()).start(&db)?;
    let client = &mut Client::connect(server.local_addr().ok_or("the server has no address")?)?;

    let west = Device::open(&Database::open(directory.path().join("west"))?, "west crew")?;
    let east = Device::open(&Database::open(directory.path().join("east"))?, "east crew")?;
    let day = Duration::from_hours(10);
    west.checkout(client, "trees", Region::new(4.860, 52.35, 4.870, 52.36)?, day)?;
    let checkout = east.checkout(client, "trees", Region::new(4.866, 52.35, 4.880, 52.36)?, day)?;
    println!("Both crews check out. The oak and the elm are in both regions.");

    println!("\nOffline, the west crew measures the oak at 22 m and the elm at 18 m.");
    west.write(|edit| {
        edit.set_property("oak", "height", 22)?;
        edit.add("oak", "visits", 1)
    })?;
    west.write(|edit| edit.set_property("elm", "height", 18))?;

    println!("Later, the east crew finds a nest in the oak, and measures the elm at 19 m.");
    east.write(|edit| {
        edit.set_property("oak", "nest", true)?;
        edit.add("oak", "visits", 1)
    })?;
    east.write(|edit| edit.set_property("elm", "height", 19))?;

    let verdicts = tell("The east crew is back first, and uploads", east.upload(client)?);
    assert!(matches!(verdicts[..], [Verdict::Postponed { .. }, Verdict::Postponed { .. }]));

    let verdicts = tell("The west crew uploads", west.upload(client)?);
    assert_eq!(verdicts, [Verdict::Applied, Verdict::Applied]);

    let verdicts = tell("The east crew asks again", east.verdicts(client, checkout.id)?);
    assert!(matches!(verdicts[..], [Verdict::Applied, Verdict::Held(_)]));

    let oak = trees.get(&db.snapshot(), "oak")?.ok_or("the oak is gone")?;
    println!("\nThe edits of the oak have merged:\n  {oak}");
    let merged = ["height", "nest", "visits"].map(|name| oak.property(name).cloned());
    assert_eq!(merged, [Some(22.into()), Some(true.into()), Some(2.into())]);

    let held = Overview::of(&db)?.edits.pop().ok_or("no edit is held")?;
    let elm = &held.features[0];
    let [seen, mine, current] = [&elm.seen, &elm.mine, &elm.current].map(|version| {
        version
            .as_ref()
            .and_then(|elm| elm.property("height")?.to::<f64>().ok())
            .unwrap_or(f64::NAN)
    });
    println!("\nThe elm was {seen} m; the east crew says {mine} m, and the map {current} m.");
    let mean = mine.midpoint(current);
    let amended = elm.current.clone().ok_or("the elm is gone")?.with_property("height", mean);
    server.resolve(held.id, Resolution::Amend(vec![amended]))?;

    let verdicts =
        tell(&format!("The office settles on {mean} m"), east.verdicts(client, checkout.id)?);
    assert_eq!(verdicts, [Verdict::Applied, Verdict::Amended]);
    let elm = trees.get(&db.snapshot(), "elm")?.ok_or("the elm is gone")?;
    assert_eq!(elm.property("height"), Some(&18.5.into()));
    println!("\nNo edit was lost, and none silently replaced another.");
    Ok(())
}

fn tell(what: &str, verdicts: Vec<Verdict>) -> Vec<Verdict> {
    println!("\n{what}:");
    for (verdict, tree) in verdicts.iter().zip(["oak", "elm"]) {
        println!("  {tree}: {verdict}");
    }
    verdicts
}

#[test]
fn the_story_holds() -> Result<(), Box<dyn std::error::Error>> {
    main()
}
