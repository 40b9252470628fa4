//! A server and its crews on one clock, which the test moves.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime};

use pagewise::Database;
use pagewise::mobile::geo_types::{LineString, Point};
use pagewise::mobile::*;

pub const HOUR: Duration = Duration::from_hours(1);

/// Seconds since the test began.
#[derive(Clone, Default)]
pub struct Time(Arc<AtomicI64>);

impl Time {
    pub fn pass(&self, seconds: i64) {
        self.0.fetch_add(seconds, Ordering::SeqCst);
    }

    pub fn now(&self) -> SystemTime {
        let seconds = 1_800_000_000 + self.0.load(Ordering::SeqCst);
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds as u64)
    }

    pub fn clock(&self) -> impl Fn() -> SystemTime + Send + Sync + 'static {
        let time = self.clone();
        move || time.now()
    }
}

pub fn point(x: f64, y: f64) -> Geometry {
    Geometry::new(Point::new(x, y)).unwrap()
}

pub fn line(positions: &[(f64, f64)]) -> Geometry {
    Geometry::new(LineString::from(positions.to_vec())).unwrap()
}

/// From `west` to `east`, along the equator.
pub fn strip(west: f64, east: f64) -> Region {
    Region::new(west, -1.0, east, 1.0).unwrap()
}

pub fn operations() -> Operations {
    Operations::new().register("append", |feature, letter| {
        let log = feature.property("log").map_or(Ok(String::new()), Json::to::<String>);
        let text = log.and_then(|log| Ok(log + &letter.to::<String>()?));
        feature.set_property("log", text.map_err(|error| error.to_string())?);
        Ok(())
    })
}

/// Layer "map" has points "west" at 1, "shared" at 5 and "east" at 9, and a "road" from 20 to 30.
pub struct Field {
    pub db: Database,
    pub layer: Layer,
    pub server: Server,
    pub time: Time,
}

pub struct Crew {
    pub device: Device,
    pub client: Client,
    pub checkout: Checkout,
    time: Time,
}

impl Field {
    pub fn new() -> Self {
        Self::in_database(Database::in_memory())
    }

    pub fn in_database(db: Database) -> Self {
        let field = Self::reopen(db, Time::default());
        let places = [
            ("west", point(1.0, 0.0)),
            ("shared", point(5.0, 0.0)),
            ("east", point(9.0, 0.0)),
            ("road", line(&[(20.0, 0.0), (30.0, 0.0)])),
        ];
        for (id, place) in places {
            field.put(&Feature::new(id, place).with_property("n", 0)).unwrap();
        }
        field
    }

    pub fn reopen(db: Database, time: Time) -> Self {
        let layer = Layer::open(&db, "map").unwrap();
        let server = ServerOptions::new().clock(time.clock()).operations(operations()).start(&db);
        Self { server: server.unwrap(), db, layer, time }
    }

    pub fn put(&self, feature: &Feature) -> Result<()> {
        self.db.try_write(|tx| self.layer.insert(tx, feature))
    }

    pub fn device(&self, db: &Database, name: &str) -> Device {
        DeviceOptions::new()
            .clock(self.time.clock())
            .operations(operations())
            .open(db, name)
            .unwrap()
    }

    pub fn crew(&self, name: &str, west: f64, east: f64) -> Crew {
        self.crew_for(name, strip(west, east), HOUR)
    }

    pub fn crew_for(&self, name: &str, region: Region, lease: Duration) -> Crew {
        self.time.pass(1);
        let (device, mut client) =
            (self.device(&Database::in_memory(), name), self.server.client());
        let checkout = device.checkout(&mut client, "map", region, lease).unwrap();
        Crew { device, client, checkout, time: self.time.clone() }
    }

    /// Alice has "west" and "shared", and bob "shared" and "east".
    pub fn neighbours(&self) -> (Crew, Crew) {
        (self.crew("alice", 0.0, 6.0), self.crew("bob", 4.0, 10.0))
    }

    pub fn feature(&self, id: &str) -> Option<Feature> {
        self.layer.get(&self.db.snapshot(), id).unwrap()
    }

    /// A property as JSON, or "none".
    pub fn value(&self, id: &str, name: &str) -> String {
        self.feature(id).unwrap().property(name).map_or("none".into(), Json::to_string)
    }

    pub fn open_edits(&self) -> Vec<OpenEdit> {
        Overview::of(&self.db).unwrap().edits
    }
}

impl Crew {
    pub fn edit(&self, work: impl FnMut(&mut Edit<'_>) -> Result<()>) {
        self.time.pass(1);
        self.device.write(work).unwrap();
    }

    pub fn set(&self, id: &str, name: &str, value: i64) {
        self.edit(|edit| edit.set_property(id, name, value));
    }

    pub fn append(&self, id: &str, letter: &str) {
        self.edit(|edit| edit.call(id, "append", letter));
    }

    pub fn upload(&mut self) -> Vec<&'static str> {
        self.time.pass(1);
        self.device.upload(&mut self.client).unwrap().iter().map(word).collect()
    }

    pub fn verdicts(&mut self) -> Vec<Verdict> {
        self.device.verdicts(&mut self.client, self.checkout.id).unwrap()
    }

    pub fn words(&mut self) -> Vec<&'static str> {
        self.verdicts().iter().map(word).collect()
    }
}

pub fn word(verdict: &Verdict) -> &'static str {
    match verdict {
        Verdict::Applied => "applied",
        Verdict::Postponed { .. } => "postponed",
        Verdict::Held(_) => "held",
        _ => "resolved",
    }
}
