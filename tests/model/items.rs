//! What the model's transactions read and write: rows, and the entries of indexes.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

pub type Bytes = Vec<u8>;
pub type Rows = BTreeMap<Bytes, Bytes>;
pub type Bounds = (Bound<Bytes>, Bound<Bytes>);

/// An index key and a row's key.
pub type Entry = (Bytes, Bytes);

pub fn only(key: &Bytes) -> Bounds {
    (Bound::Included(key.clone()), Bound::Included(key.clone()))
}

/// Something written, with the number of its table or index.
#[derive(Clone, PartialEq)]
pub enum Item {
    Row(usize, Bytes),
    Entry(usize, Entry),
}

/// Something read, with the number of its table or index.
#[derive(Clone)]
pub enum Read {
    Rows(usize, Bounds),
    /// The index keys asked for, and the part of their entries that was consumed.
    Entries(usize, Bounds, (Bound<Entry>, Bound<Entry>)),
}

impl Read {
    pub fn covers(&self, item: &Item) -> bool {
        match (self, item) {
            (Self::Rows(read, bounds), Item::Row(table, key)) => {
                read == table && bounds.contains(key)
            }
            (Self::Entries(read, keys, reached), Item::Entry(index, entry)) => {
                read == index && keys.contains(&entry.0) && reached.contains(entry)
            }
            _ => false,
        }
    }
}

/// Every string of the bytes that escaping could get wrong, shortest first.
pub fn index_key(mut number: usize) -> Bytes {
    let mut key = Vec::new();
    while number > 0 {
        key.push([0, 1, 255][(number - 1) % 3]);
        number = (number - 1) / 3;
    }
    key
}

/// The index function: none, one or two keys, which may be equal. Few rows are in a unique index,
/// or it could hardly ever be built.
pub fn index_keys(unique: bool, value: &[u8]) -> Vec<Bytes> {
    let (count, keys) = match (unique, value.len()) {
        (true, 9) => (1, 60),
        (true, 20) => (2, 60),
        (true, _) | (false, 0) => (0, 1),
        (false, length) => (if length > 4 { 2 } else { 1 }, 13),
    };
    (1..=count).map(|factor| index_key(usize::from(value[0]) * factor % keys)).collect()
}

pub struct IndexModel {
    pub number: usize,
    pub table: usize,
    pub unique: bool,
    /// How many items had been written when it was declared.
    pub declared: usize,
    pub exists: bool,
}

impl IndexModel {
    pub fn entries_of(&self, key: &Bytes, value: Option<&Bytes>) -> Vec<Entry> {
        let mut keys = value.map_or(Vec::new(), |value| index_keys(self.unique, value));
        keys.dedup();
        keys.into_iter().map(|index_key| (index_key, key.clone())).collect()
    }

    pub fn entries<'a>(&'a self, rows: &'a Rows) -> impl Iterator<Item = Entry> + 'a {
        rows.iter().flat_map(|(key, value)| self.entries_of(key, Some(value)))
    }
}
