//! The choices of a run.

use std::ops::Bound;

use crate::items::{Bounds, Bytes, index_key, only};

/// Turns bytes into choices. They are all zero once the bytes run out.
pub struct Dice<'a> {
    pub bytes: std::slice::Iter<'a, u8>,
    pub keys: usize,
    pub values_made: u32,
}

impl Dice<'_> {
    pub fn below(&mut self, limit: usize) -> usize {
        let mut byte = || usize::from(self.bytes.next().copied().unwrap_or(0));
        (if limit <= 64 { byte() } else { byte() << 8 | byte() }) % limit
    }

    /// Keys in runs of several shapes: short, prefixes of one another, with equal heads, and too
    /// long for a page.
    pub fn key_number(number: usize) -> Bytes {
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

    pub fn key(&mut self) -> Bytes {
        Self::key_number(self.below(self.keys))
    }

    pub fn value(&mut self) -> Bytes {
        self.values_made += 1;
        let length = [0, 2, 4, 4, 4, 4, 4, 4, 4, 4, 9, 20, 100, 300, 700, 3000][self.below(16)];
        self.values_made.to_le_bytes().into_iter().cycle().take(length).collect()
    }

    pub fn bounds(&mut self) -> Bounds {
        let start = self.below(self.keys);
        let end = if self.below(4) == 0 { self.below(self.keys) } else { start + self.below(12) };
        [start, end].map(|number| self.bound(Self::key_number(number))).into()
    }

    /// A single index key, as for a look-up, or a range of them.
    pub fn index_bounds(&mut self) -> Bounds {
        let keys = [13, 60][self.below(2)];
        let first = index_key(self.below(keys));
        if self.below(2) == 0 {
            return only(&first);
        }
        [first, index_key(self.below(keys))].map(|key| self.bound(key)).into()
    }

    fn bound(&mut self, key: Bytes) -> Bound<Bytes> {
        match self.below(9) {
            0 => Bound::Unbounded,
            1..5 => Bound::Included(key),
            _ => Bound::Excluded(key),
        }
    }
}
