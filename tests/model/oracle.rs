//! A plain serial model: whole copies of ordered maps, and a list of everything ever written.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

pub type Bytes = Vec<u8>;
pub type Rows = BTreeMap<Bytes, Bytes>;
pub type Bounds = (Bound<Bytes>, Bound<Bytes>);

/// Tables by the number of their creation. A dropped one is `None`.
pub type Tables = Vec<Option<Rows>>;

#[derive(Default)]
pub struct Oracle {
    pub tables: Tables,
    /// The table and key of each committed write, in order.
    written: Vec<(usize, Bytes)>,
}

/// What the model knows of one open transaction or snapshot.
pub struct View {
    began: usize,
    /// Its snapshot, with its own writes applied.
    tables: Tables,
    reads: Vec<(usize, Bounds)>,
    writes: Vec<(usize, Bytes, Option<Bytes>)>,
}

/// Why a commit must fail. It must succeed if both are empty.
#[derive(Debug, Default)]
pub struct Objections {
    pub overwritten: Vec<(usize, Bytes)>,
    pub dropped: Vec<usize>,
}

impl Oracle {
    pub fn begin(&self) -> View {
        let tables = self.tables.clone();
        View { began: self.written.len(), tables, reads: Vec::new(), writes: Vec::new() }
    }

    pub fn commit(&mut self, view: View) -> Objections {
        if view.writes.is_empty() {
            return Objections::default();
        }
        let was_read = |(table, key): &&(usize, Bytes)| {
            view.reads.iter().any(|(read, bounds)| read == table && bounds.contains(key))
        };
        let used =
            view.reads.iter().map(|read| read.0).chain(view.writes.iter().map(|write| write.0));
        let objections = Objections {
            overwritten: self.written[view.began..].iter().filter(was_read).cloned().collect(),
            dropped: used.filter(|&table| self.tables[table].is_none()).collect(),
        };
        if objections.overwritten.is_empty() && objections.dropped.is_empty() {
            for (table, key, value) in view.writes {
                apply(self.tables[table].as_mut().expect("no table was dropped"), &key, value);
                self.written.push((table, key));
            }
        }
        objections
    }
}

fn apply(rows: &mut Rows, key: &[u8], value: Option<Bytes>) {
    match value {
        Some(value) => rows.insert(key.to_vec(), value),
        None => rows.remove(key),
    };
}

impl View {
    /// `None` if the table had been dropped. One that was created later is empty.
    pub fn rows(&mut self, table: usize) -> Option<&mut Rows> {
        if self.tables.len() <= table {
            self.tables.resize(table + 1, Some(Rows::new()));
        }
        self.tables[table].as_mut()
    }

    pub fn get(&mut self, table: usize, key: &Bytes) -> Option<Option<Bytes>> {
        let value = self.rows(table)?.get(key).cloned();
        if !self.writes.iter().any(|write| write.0 == table && write.1 == *key) {
            self.note_read(table, (Bound::Included(key.clone()), Bound::Included(key.clone())));
        }
        Some(value)
    }

    /// The rows in `bounds`, without counting as a read.
    pub fn peek(&mut self, table: usize, bounds: &Bounds) -> Option<Vec<(Bytes, Bytes)>> {
        let rows = self.rows(table)?.iter().filter(|(key, _)| bounds.contains(*key));
        Some(rows.map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    pub fn note_read(&mut self, table: usize, bounds: Bounds) {
        self.reads.push((table, bounds));
    }

    pub fn write(&mut self, table: usize, key: Bytes, value: Option<Bytes>) -> Option<()> {
        apply(self.rows(table)?, &key, value.clone());
        self.writes.push((table, key, value));
        Some(())
    }
}
