//! One key space for all the tables on the air, and sets of ranges in it.
//!
//! A key on the air is two bytes that name its table, and then the row's key. A read of one key, a
//! range, a page and a disk are all half-open spans of such keys.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use crate::txn::{KeyBuffer, KeyRange};

pub(super) type AirKey = KeyBuffer;

/// A table's position in the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Channel(pub(super) u16);

impl Channel {
    /// Only even prefixes are used, so that spans of neighbouring tables never merge.
    pub(super) const LIMIT: usize = 1 << 15;

    pub(super) fn prefix(self) -> [u8; 2] {
        (2 * self.0).to_be_bytes()
    }

    pub(super) fn key(self, row_key: &[u8]) -> AirKey {
        let mut key = AirKey::from_slice(&self.prefix());
        key.extend_from_slice(row_key);
        key
    }

    pub(super) fn whole(self) -> Span {
        Span { start: self.key(&[]), end: AirKey::from_slice(&(2 * self.0 + 1).to_be_bytes()) }
    }

    pub(super) fn span(self, range: &KeyRange) -> Span {
        let edge = |bound: &Bound<KeyBuffer>, is_upper| match bound {
            Included(key) if is_upper => Some(after(&self.key(key))),
            Excluded(key) if !is_upper => Some(after(&self.key(key))),
            Included(key) | Excluded(key) => Some(self.key(key)),
            Unbounded => None,
        };
        let Span { start, end } = self.whole();
        Span {
            start: edge(&range.lower, false).unwrap_or(start),
            end: edge(&range.upper, true).unwrap_or(end),
        }
    }

    /// Takes apart a key that [`key`](Self::key) made.
    pub(super) fn split(key: &[u8]) -> (Self, &[u8]) {
        (Self(u16::from_be_bytes([key[0], key[1]]) / 2), &key[2..])
    }
}

/// The first key that is greater.
pub(super) fn after(key: &[u8]) -> AirKey {
    let mut next = AirKey::from_slice(key);
    next.push(0);
    next
}

/// The keys from `start` up to, but not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Span {
    pub(super) start: AirKey,
    pub(super) end: AirKey,
}

pub(super) type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

impl Span {
    pub(super) fn new(start: &[u8], end: &[u8]) -> Self {
        Self { start: start.into(), end: end.into() }
    }

    pub(super) fn of_key(key: &[u8]) -> Self {
        Self { start: key.into(), end: after(key) }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    pub(super) fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && *key < *self.end
    }

    /// For `BTreeMap::range`, which panics on a reversed range.
    pub(super) fn bounds(&self) -> Bounds<'_> {
        (Included(&self.start), Excluded((&self.end).max(&self.start)))
    }

    /// The table of a span that lies in one, its first row key, and its end if it has one.
    pub(super) fn in_table(&self) -> (Channel, &[u8], Option<&[u8]>) {
        let (channel, start) = Channel::split(&self.start);
        (channel, start, self.end.strip_prefix(&channel.prefix()))
    }
}

/// Spans that neither overlap nor touch, as a map from start to end.
#[derive(Clone, Debug, Default)]
pub(super) struct SpanSet(BTreeMap<AirKey, AirKey>);

impl SpanSet {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Span> {
        self.0.iter().map(|(start, end)| Span::new(start, end))
    }

    pub(super) fn contains(&self, key: &[u8]) -> bool {
        let mut earlier = self.0.range::<[u8], _>((Unbounded, Included(key)));
        earlier.next_back().is_some_and(|(_, end)| *key < **end)
    }

    /// The parts of `span` that are in the set, last first.
    pub(super) fn within<'a>(&'a self, span: &'a Span) -> impl Iterator<Item = Span> + 'a {
        let earlier = self.0.range::<[u8], _>((Unbounded, Excluded(&*span.end))).rev();
        earlier
            .take_while(|(_, end)| **end > span.start && !span.is_empty())
            .map(|(start, end)| Span::new(start.max(&span.start), end.min(&span.end)))
    }

    pub(super) fn overlaps(&self, span: &Span) -> bool {
        self.within(span).next().is_some()
    }

    pub(super) fn insert(&mut self, mut span: Span) {
        if span.is_empty() {
            return;
        }
        while let Some((start, end)) =
            self.0.range::<[u8], _>((Unbounded, Included(&*span.end))).next_back()
            && *end >= span.start
        {
            let start = start.clone();
            span = Span::new((&start).min(&span.start), end.max(&span.end));
            self.0.remove(&start);
        }
        self.0.insert(span.start, span.end);
    }

    pub(super) fn remove(&mut self, span: &Span) {
        while !span.is_empty()
            && let Some((start, end)) =
                self.0.range::<[u8], _>((Unbounded, Excluded(&*span.end))).next_back()
            && *end > span.start
        {
            let (start, end) = (start.clone(), end.clone());
            self.0.remove(&start);
            if end > span.end {
                self.0.insert(span.end.clone(), end);
            }
            if start < span.start {
                self.0.insert(start, span.start.clone());
            }
        }
    }
}
