//! Puts messages back together from their datagrams.

use std::collections::{BTreeMap, VecDeque};

use super::air::{FRAGMENT_BYTES, Header};

/// The server sends one message at a time, so only reordering leaves several unfinished.
const UNFINISHED: usize = 4;

/// Memory is taken only for fragments that have arrived.
pub(super) struct Assembler {
    unfinished: VecDeque<(Header, BTreeMap<u32, Vec<u8>>)>,
    max_bytes: usize,
}

impl Assembler {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { unfinished: VecDeque::new(), max_bytes }
    }

    pub(super) fn admits(&self, header: &Header) -> bool {
        header.fragments as usize - 1 <= self.max_bytes / FRAGMENT_BYTES
    }

    /// Returns the message if this was its last missing fragment.
    pub(super) fn add(&mut self, header: Header, index: u32, bytes: &[u8]) -> Option<Vec<u8>> {
        let known = self.unfinished.iter().position(|(other, _)| *other == header);
        let mut parts =
            known.and_then(|at| self.unfinished.remove(at)).map_or_else(BTreeMap::new, |old| old.1);
        parts.insert(index, bytes.to_vec());
        if parts.len() == header.fragments as usize {
            return Some(parts.into_values().collect::<Vec<_>>().concat());
        }
        self.unfinished.truncate(UNFINISHED - 1);
        self.unfinished.push_front((header, parts));
        None
    }
}
