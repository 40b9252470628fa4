//! The typed iterator over a table's rows.

use std::fmt;
use std::iter::FusedIterator;
use std::marker::PhantomData;

use crate::readable::Sealed;
use crate::store::Direction;
use crate::table::decode_row;
use crate::txn::{KeyRange, Scan};
use crate::{Key, Readable, Result, Table, Value};

/// Rows in key order, from either end. Made by [`Readable::range`] and [`Readable::prefix`].
///
/// Its rows borrow the snapshot or transaction `R` for `'a`, and it borrows the table for `'t`.
///
/// A row that cannot be decoded gives an error in its place, and the scan goes on after it. An
/// error about the table itself comes first and ends the scan.
#[must_use = "a range reads nothing until it is iterated"]
pub struct Range<'a, 't, K, V, R: Readable> {
    scan: Scan<'a, 't, <R as Sealed>::Source>,
    types: PhantomData<fn() -> (K, V)>,
}

impl<'a, 't, K: Key, V: Value, R: Readable> Range<'a, 't, K, V, R> {
    #[inline]
    pub(crate) fn new(reader: &'a R, table: &'t Table<K, V>, range: KeyRange) -> Self {
        Self { scan: Scan::new(reader.source(), &table.state, range), types: PhantomData }
    }

    #[inline(always)]
    fn step(&mut self, direction: Direction) -> Option<Result<(K::View<'a>, V::View<'a>)>> {
        Some(decode_row::<K, V>(self.scan.table, self.scan.next(direction)?))
    }
}

impl<'a, K: Key, V: Value, R: Readable> Iterator for Range<'a, '_, K, V, R> {
    type Item = Result<(K::View<'a>, V::View<'a>)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.step(Direction::Forward)
    }
}

impl<K: Key, V: Value, R: Readable> DoubleEndedIterator for Range<'_, '_, K, V, R> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(Direction::Backward)
    }
}

impl<K: Key, V: Value, R: Readable> FusedIterator for Range<'_, '_, K, V, R> {}

impl<K, V, R: Readable> fmt::Debug for Range<'_, '_, K, V, R> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Range")
            .field("table", &self.scan.table.name)
            .finish_non_exhaustive()
    }
}
