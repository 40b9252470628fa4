//! A copy of the database that knows only what a feed has told it.

use std::collections::BTreeMap;

use pagewise::{Database, Feed, Timestamp};

use crate::items::Rows;
use crate::oracle::Tables;
use crate::step::BytesTable;

pub struct Replica {
    feed: Feed,
    tables: BTreeMap<String, Rows>,
}

impl Replica {
    pub fn subscribe(db: &Database, tables: &[BytesTable]) -> Self {
        let (snapshot, feed) = db.feed().subscribe().unwrap();
        // A dropped table gives one error, and so no rows.
        let copy = |table: &BytesTable| {
            let rows = snapshot.range(table, ..).flatten();
            (table.name().to_owned(), rows.map(|(key, value)| (key.into(), value.into())).collect())
        };
        Self { feed, tables: tables.iter().map(copy).collect() }
    }

    /// Replays the commits that are waiting, and returns their timestamps.
    pub fn catch_up(&mut self, tables: &[BytesTable]) -> Vec<Timestamp> {
        let mut replayed = Vec::new();
        while let Some(commit) = self.feed.try_recv().unwrap() {
            for table in tables {
                let rows = self.tables.entry(table.name().to_owned()).or_default();
                for change in commit.changes(table).map(Result::unwrap) {
                    let old = match change.new {
                        Some(value) => rows.insert(change.key.into(), value.into()),
                        None => rows.remove(change.key),
                    };
                    assert_eq!(old.as_deref(), change.old);
                }
            }
            commit.dropped_table().and_then(|name| self.tables.remove(name));
            replayed.push(commit.timestamp());
        }
        replayed
    }

    pub fn assert_holds(&self, tables: &Tables) {
        for (number, rows) in tables.iter().enumerate() {
            let copy = self.tables.get(&number.to_string());
            assert!(copy.into_iter().flatten().eq(rows.iter().flatten()), "table {number} differs");
        }
    }
}
