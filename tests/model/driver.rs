//! Interleaves transactions on one thread, and compares every value and verdict with the oracle.
//!
//! All choices come from a string of bytes, so the seeded test and the fuzzer share this file.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::ops::Bound;

use pagewise::{Database, Error, Options, Readable, Snapshot, Table, Transaction};

use crate::oracle::{Bounds, Bytes, Oracle, Rows, View};

const TRANSACTIONS: usize = 4;
const SNAPSHOTS: usize = 2;

type BytesTable = Table<Bytes, Bytes>;

/// How much of what matters a run exercised.
#[derive(Debug, Default)]
pub struct Tally {
    pub commits: usize,
    pub conflicts: usize,
    pub most_leaves: usize,
}

/// Turns bytes into choices. They are all zero once the bytes run out.
struct Dice<'a> {
    bytes: std::slice::Iter<'a, u8>,
    keys: usize,
    values_made: u32,
}

impl Dice<'_> {
    fn below(&mut self, limit: usize) -> usize {
        let mut byte = || usize::from(self.bytes.next().copied().unwrap_or(0));
        (if limit <= 64 { byte() } else { byte() << 8 | byte() }) % limit
    }

    /// Keys in runs of several shapes: short, prefixes of one another, with equal heads, and too
    /// long for a page.
    fn key_number(number: usize) -> Bytes {
        let [high, low] = (number as u16).to_be_bytes();
        let group = (number / 16) as u8;
        match (number, group % 8) {
            (0, _) => Vec::new(),
            (_, 1) => [vec![group], vec![0; number % 16]].concat(),
            (_, 2 | 3) => [&[group, 255, 255, 255, 255, 255][..], &[high, low]].concat(),
            (_, 4) if number.is_multiple_of(4) => [vec![group; 900], vec![high, low]].concat(),
            _ => vec![group, high, low],
        }
    }

    fn key(&mut self) -> Bytes {
        Self::key_number(self.below(self.keys))
    }

    fn value(&mut self) -> Bytes {
        self.values_made += 1;
        let length = [0, 2, 4, 4, 4, 4, 4, 4, 4, 4, 9, 20, 100, 300, 700, 3000][self.below(16)];
        self.values_made.to_le_bytes().into_iter().cycle().take(length).collect()
    }

    fn bounds(&mut self) -> Bounds {
        let start = self.below(self.keys);
        let end = if self.below(4) == 0 { self.below(self.keys) } else { start + self.below(12) };
        [start, end]
            .map(|number| match self.below(9) {
                0 => Bound::Unbounded,
                1..5 => Bound::Included(Self::key_number(number)),
                _ => Bound::Excluded(Self::key_number(number)),
            })
            .into()
    }
}

fn borrowed((lower, upper): &Bounds) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (lower.as_ref().map(Vec::as_slice), upper.as_ref().map(Vec::as_slice))
}

/// The oracle says `None` where the table has been dropped.
#[track_caller]
fn agree<T: Debug + PartialEq>(actual: Result<T, Error>, expected: Option<T>) {
    match actual {
        Err(Error::TableDropped(_)) => assert_eq!(None, expected),
        actual => assert_eq!(Some(actual.expect("only a dropped table fails")), expected),
    }
}

/// One operation's context: a table, and the model of the transaction that uses it.
struct Step<'a, 'd> {
    dice: &'a mut Dice<'d>,
    view: &'a mut View,
    table: &'a BytesTable,
    number: usize,
}

impl Step<'_, '_> {
    fn get(&mut self, reader: &impl Readable) {
        let key = self.dice.key();
        let expected = self.view.get(self.number, &key);
        agree(reader.get(self.table, &key).map(|value| value.map(<[u8]>::to_vec)), expected);
    }

    fn get_many(&mut self, reader: &impl Readable) {
        let keys: Vec<Bytes> = (0..=self.dice.below(20)).map(|_| self.dice.key()).collect();
        let expected: Option<Vec<_>> =
            keys.iter().map(|key| self.view.get(self.number, key)).collect();
        let actual = reader.get_many(self.table, keys.iter().map(Vec::as_slice));
        agree(
            actual.map(|values| values.iter().map(|value| value.map(<[u8]>::to_vec)).collect()),
            expected,
        );
    }

    /// Consumes some of a range from both ends, calling `between` between rows.
    fn scan(&mut self, reader: &impl Readable, mut between: impl FnMut(&mut Self)) {
        let bounds = self.dice.bounds();
        let mut actual = reader.range(self.table, borrowed(&bounds));
        let Some(expected) = self.view.peek(self.number, &bounds) else {
            assert!(matches!(actual.next(), Some(Err(Error::TableDropped(_)))));
            return assert!(actual.next().is_none());
        };
        let mut expected = VecDeque::from(expected);
        let mut kept = Vec::new();
        let ends = self.dice.below(3);
        for _ in 0..[0, 1, 3, 1000][self.dice.below(4)] {
            between(self);
            let forward = if ends == 2 { self.dice.below(2) == 0 } else { ends == 0 };
            let (row, wanted) = if forward {
                (actual.next(), expected.pop_front())
            } else {
                (actual.next_back(), expected.pop_back())
            };
            let row = row.transpose().expect("the table exists");
            assert_eq!(row.map(|(key, value)| (key.to_vec(), value.to_vec())), wanted);
            let covered = match &wanted {
                Some((key, _)) if forward => (bounds.0.clone(), Bound::Included(key.clone())),
                Some((key, _)) => (Bound::Included(key.clone()), bounds.1.clone()),
                None => bounds.clone(),
            };
            self.view.note_read(self.number, covered);
            let Some(both) = row.zip(wanted) else { break };
            kept.push(both);
        }
        for ((key, value), wanted) in kept {
            assert_eq!((key.to_vec(), value.to_vec()), wanted, "a view changed");
        }
    }

    fn write(&mut self, tx: &Transaction, key: Bytes, value: Option<Bytes>) {
        let actual = match &value {
            Some(value) => tx.insert(self.table, &key, value),
            None => tx.remove(self.table, &key),
        };
        agree(actual, self.view.write(self.number, key, value));
    }

    fn write_any(&mut self, tx: &Transaction) {
        let (key, value) = (self.dice.key(), (self.dice.below(3) > 0).then(|| self.dice.value()));
        self.write(tx, key, value);
    }

    fn write_run(&mut self, tx: &Transaction) {
        let (start, length, removes) =
            (self.dice.below(self.dice.keys), self.dice.below(60), self.dice.below(3) == 0);
        for number in start..start + length {
            let value = (!removes).then(|| self.dice.value());
            self.write(tx, Dice::key_number(number), value);
        }
    }

    fn remove_range(&mut self, tx: &Transaction) {
        let bounds = self.dice.bounds();
        let rows = self.view.peek(self.number, &bounds);
        agree(tx.remove_range(self.table, borrowed(&bounds)), rows.as_ref().map(Vec::len));
        if let Some(rows) = rows {
            self.view.note_read(self.number, bounds);
            for (key, _) in rows {
                self.view.write(self.number, key, None);
            }
        }
    }

    fn in_transaction(&mut self, tx: &Transaction) {
        match self.dice.below(24) {
            0..5 => self.get(tx),
            5 => self.get_many(tx),
            6..9 => self.scan(tx, |_| {}),
            9 => self.scan(tx, |step| step.write_any(tx)),
            10 => self.remove_range(tx),
            11 | 12 => self.write_run(tx),
            13 | 14 => {
                let (key, value) = (self.dice.key(), self.dice.value());
                agree(
                    tx.contains_key(self.table, &key),
                    self.view.get(self.number, &key).map(|old| old.is_some()),
                );
                self.write(tx, key, Some(value));
            }
            _ => self.write_any(tx),
        }
    }

    fn in_snapshot(&mut self, snapshot: &Snapshot) {
        match self.dice.below(4) {
            0 => self.get(snapshot),
            1 => self.get_many(snapshot),
            _ => self.scan(snapshot, |_| {}),
        }
    }
}

struct Run<'d> {
    dice: Dice<'d>,
    db: Database,
    oracle: Oracle,
    tables: Vec<BytesTable>,
    transactions: [Option<(Transaction, View)>; TRANSACTIONS],
    snapshots: [Option<(Snapshot, View)>; SNAPSHOTS],
    tally: Tally,
}

impl Run<'_> {
    fn create_table(&mut self) {
        self.tables.push(self.db.table(&self.tables.len().to_string()).unwrap());
        self.oracle.tables.push(Some(Rows::new()));
    }

    /// Nearly always one of the two tables that exist.
    fn choose_table(&mut self) -> usize {
        let age = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 2][self.dice.below(16)];
        (self.tables.len() - 1).saturating_sub(age)
    }

    /// The first are chosen most, so the last stay open across many commits.
    fn choose_transaction(&mut self) -> usize {
        match self.dice.below(64) {
            0..40 => 0,
            40..56 => 1,
            56..63 => 2,
            _ => 3,
        }
    }

    fn commit(&mut self, index: usize) {
        let Some((tx, view)) = self.transactions[index].take() else { return };
        let objections = self.oracle.commit(view);
        let number = |name: &str| name.parse::<usize>().unwrap();
        match tx.commit() {
            Ok(_) => {
                assert!(
                    objections.overwritten.is_empty() && objections.dropped.is_empty(),
                    "missed {objections:?}"
                );
                self.tally.commits += 1;
            }
            Err(Error::Conflict(conflict)) => {
                let item = (number(conflict.table()), conflict.key().to_vec());
                assert!(objections.overwritten.contains(&item), "needless {conflict}");
                self.tally.conflicts += 1;
            }
            Err(Error::TableDropped(details)) => {
                assert!(objections.dropped.contains(&number(details.table().unwrap())))
            }
            Err(other) => panic!("{other}"),
        }
    }

    fn step(&mut self) {
        let (number, index) = (self.choose_table(), self.choose_transaction());
        let table = &self.tables[number];
        match self.dice.below(64) {
            0..40 => {
                let (tx, view) = self.transactions[index]
                    .get_or_insert_with(|| (self.db.begin(), self.oracle.begin()));
                Step { dice: &mut self.dice, view, table, number }.in_transaction(tx);
            }
            40..54 => self.commit(index),
            54 => self.transactions[index] = None,
            55..62 => {
                let open = &mut self.snapshots[index % SNAPSHOTS];
                let (snapshot, view) =
                    open.get_or_insert_with(|| (self.db.snapshot(), self.oracle.begin()));
                Step { dice: &mut self.dice, view, table, number }.in_snapshot(snapshot);
            }
            62 => self.snapshots[index % SNAPSHOTS] = None,
            _ if self.dice.below(16) == 0 => {
                let oldest = self.tables.len() - 2;
                assert!(self.db.drop_table(&oldest.to_string()).unwrap());
                self.oracle.tables[oldest] = None;
                self.create_table();
            }
            _ => self.check(),
        }
    }

    fn check(&mut self) {
        let census = self.db.check_idle().unwrap();
        assert_eq!(census.rows, self.oracle.tables.iter().flatten().map(Rows::len).sum::<usize>());
        self.tally.most_leaves = self.tally.most_leaves.max(census.leaves);
    }

    /// Compares the final state, and then sees that emptying the tables gives every page back.
    fn finish(mut self) -> Tally {
        (0..TRANSACTIONS).for_each(|index| self.commit(index));
        self.check();
        self.snapshots = Default::default();
        for (table, rows) in self.tables.iter().zip(&self.oracle.tables) {
            let Some(rows) = rows else { continue };
            let snapshot = self.db.snapshot();
            let stored = snapshot.range(table, ..).map(Result::unwrap);
            assert!(stored.eq(rows.iter().map(|(key, value)| (&key[..], &value[..]))));
            assert_eq!(self.db.write(|tx| tx.remove_range(table, ..)).unwrap(), rows.len());
        }
        let census = self.db.check_idle().unwrap();
        assert_eq!((census.rows, census.leaves, census.nodes, census.retired_frames), (0, 2, 2, 0));
        self.tally
    }
}

/// Runs the schedule that `choices` spells, and panics where the engine and the oracle differ.
pub fn run(choices: &[u8]) -> Tally {
    let mut dice = Dice { bytes: choices.iter(), keys: 1, values_made: 0 };
    dice.keys = [6, 40, 200, 600][dice.below(4)];
    let options = if dice.below(4) == 3 { Options::new() } else { Options::new().tiny_pages() };
    let mut run = Run {
        dice,
        db: options.in_memory(),
        oracle: Oracle::default(),
        tables: Vec::new(),
        transactions: Default::default(),
        snapshots: Default::default(),
        tally: Tally::default(),
    };
    run.create_table();
    run.create_table();
    while run.dice.bytes.len() > 0 {
        run.step();
    }
    run.finish()
}
