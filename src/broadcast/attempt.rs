//! One run of a client's transaction: what it has read, and whether it can still be serialized.
//!
//! Every read is of a set of spans, collected in whatever order they pass. Until all of it is held,
//! a key that a control table names is dropped and taken again. So the first read of a transaction,
//! however many keys it declares, cannot abort.

use std::collections::{BTreeMap, BTreeSet};

use super::Protocol;
use super::air::{Catalog, Control, Page};
use super::span::{AirKey, Channel, Span, SpanSet};
use super::uplink::{Digest, Part, Read};

/// A TCC transaction that would have to avoid more keys than this starts again.
const MAX_INVALID_KEYS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Ready,
    Waiting,
    Aborted,
}

pub(super) struct Attempt {
    protocol: Protocol,
    read: SpanSet,
    /// The rows of `read`, and of what is held of `wanted`.
    rows: BTreeMap<AirKey, Vec<u8>>,
    writes: BTreeMap<AirKey, Option<Vec<u8>>>,
    /// The transaction takes its place before the commit with this timestamp.
    upper_bound: u64,
    /// For TCC: the keys of commits that overwrote a read.
    invalid: BTreeSet<AirKey>,
    is_stale: bool,
    is_aborted: bool,
    /// The read in progress, and the part of it that is not held yet.
    wanted: SpanSet,
    missing: SpanSet,
    awaits_control: bool,
}

impl Attempt {
    pub(super) fn new(protocol: Protocol) -> Self {
        Self {
            protocol,
            read: SpanSet::default(),
            rows: BTreeMap::new(),
            writes: BTreeMap::new(),
            upper_bound: u64::MAX,
            invalid: BTreeSet::new(),
            is_stale: false,
            is_aborted: false,
            wanted: SpanSet::default(),
            missing: SpanSet::default(),
            awaits_control: false,
        }
    }

    pub(super) fn progress(&self) -> Progress {
        if self.is_aborted || self.is_stale && self.has_written() {
            Progress::Aborted
        } else if self.missing.is_empty() && !self.awaits_control {
            Progress::Ready
        } else {
            Progress::Waiting
        }
    }

    pub(super) fn has_written(&self) -> bool {
        !self.writes.is_empty()
    }

    pub(super) fn may_use_cache(&self) -> bool {
        self.protocol == Protocol::BccTi
    }

    pub(super) fn missing(&self) -> &SpanSet {
        &self.missing
    }

    pub(super) fn abort(&mut self) {
        self.is_aborted = true;
    }

    /// Starts to read whatever of `spans` it has neither read nor written.
    pub(super) fn want(&mut self, spans: impl IntoIterator<Item = Span>) {
        for span in spans {
            if !(self.writes.contains_key(&span.start) && span == Span::of_key(&span.start)) {
                self.wanted.insert(span.clone());
                self.read.within(&span).for_each(|known| self.wanted.remove(&known));
            }
        }
        self.missing = self.wanted.clone();
    }

    /// Takes what it is missing from a page that is current, but for `holes`. Returns whether
    /// there was any.
    pub(super) fn take(&mut self, page: &Page<'_>, holes: &SpanSet) -> bool {
        if self.is_aborted || !self.missing.overlaps(&page.span) {
            return false;
        }
        let mut parts = SpanSet::default();
        self.missing.within(&page.span).for_each(|part| parts.insert(part));
        holes.iter().for_each(|hole| parts.remove(&hole));
        for part in parts.iter() {
            let stamp =
                page.read(&part, |key, value| _ = self.rows.insert(key.into(), value.into()));
            self.is_aborted |= match self.protocol {
                Protocol::BccTi => stamp.written >= self.upper_bound,
                Protocol::Tcc => {
                    stamp.reordered > self.upper_bound
                        || self.invalid.range::<[u8], _>(part.bounds()).next().is_some()
                }
            };
            self.missing.remove(&part);
        }
        if self.missing.is_empty() {
            std::mem::take(&mut self.wanted).iter().for_each(|span| self.read.insert(span));
        }
        !parts.is_empty()
    }

    pub(super) fn hear_control(&mut self, control: &Control<'_>) {
        self.awaits_control = false;
        for commit in control.writes.chunk_by(|a, b| a.0 == b.0) {
            if commit.iter().any(|(_, key)| self.read.contains(key)) {
                self.upper_bound = self.upper_bound.min(commit[0].0);
                self.is_stale = true;
                if self.protocol == Protocol::Tcc && !self.is_aborted {
                    self.invalid.extend(commit.iter().map(|&(_, key)| key.into()));
                    self.is_aborted = self.invalid.len() > MAX_INVALID_KEYS;
                }
            }
            for &(_, key) in commit.iter().filter(|(_, key)| self.wanted.contains(key)) {
                self.rows.remove(key);
                self.missing.insert(Span::of_key(key));
            }
        }
    }

    /// `newest` is of the last interval in which the client was current.
    pub(super) fn miss_control(&mut self, newest: u64) {
        self.awaits_control = false;
        if !self.read.is_empty() {
            let bound = newest.saturating_add(u64::from(self.protocol == Protocol::BccTi));
            self.upper_bound = self.upper_bound.min(bound);
        }
        self.rows.retain(|key, _| !self.wanted.contains(key));
        self.missing = self.wanted.clone();
    }

    /// Makes it wait for one more control table.
    pub(super) fn await_control(&mut self) {
        self.awaits_control = true;
    }

    pub(super) fn write(&mut self, key: AirKey, value: Option<Vec<u8>>) {
        self.writes.insert(key, value);
    }

    /// The value of a key that it has read or written.
    pub(super) fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.writes.get(key).map_or_else(|| self.rows.get(key), Option::as_ref).map(Vec::as_slice)
    }

    /// The rows of a span that it has read, as its writes leave them.
    pub(super) fn range(&self, span: &Span) -> Vec<(AirKey, Vec<u8>)> {
        let stored = self.rows.range::<[u8], _>(span.bounds()).map(|(key, _)| key);
        let own = self.writes.range::<[u8], _>(span.bounds()).map(|(key, _)| key);
        let keys: BTreeSet<_> = stored.chain(own).collect();
        keys.into_iter().filter_map(|key| Some((key.clone(), self.get(key)?.to_vec()))).collect()
    }

    /// Its reads and writes, for the server.
    pub(super) fn parts(&self, catalog: &Catalog) -> Vec<Part> {
        fn of<'a>(
            parts: &'a mut BTreeMap<String, Part>,
            catalog: &Catalog,
            channel: Channel,
        ) -> &'a mut Part {
            let table = &catalog.0[usize::from(channel.0)].0;
            let empty = || Part { table: table.clone(), reads: Vec::new(), writes: Vec::new() };
            parts.entry(table.name.clone()).or_insert_with(empty)
        }
        let mut parts = BTreeMap::new();
        for span in self.read.iter() {
            let mut digest = Digest::default();
            for (key, value) in self.rows.range::<[u8], _>(span.bounds()) {
                digest.add(Channel::split(key).1, value);
            }
            let (channel, start, end) = span.in_table();
            let read =
                Read { start: start.into(), end: end.map(Vec::from), digest: digest.finish() };
            of(&mut parts, catalog, channel).reads.push(read);
        }
        for (key, value) in &self.writes {
            let (channel, key) = Channel::split(key);
            of(&mut parts, catalog, channel).writes.push((key.into(), value.clone()));
        }
        parts.into_values().collect()
    }
}
