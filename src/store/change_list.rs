//! A transaction's own writes, already in the form in which pages will hold them.

use std::cell::{Cell, Ref, RefCell};
use std::cmp::Ordering;
use std::mem::MaybeUninit;
use std::sync::Arc;

use super::bytes::{self, SearchKey, Tag};
use super::leaf::NO_SLOT;
use super::record::{Blob, Record};
use super::{PageId, Refusal, Spot, Store};

const FIRST_CHUNK_BYTES: usize = 32 << 10;
const LARGEST_CHUNK_BYTES: usize = 1 << 20;
/// Room for more changes than this is not kept for the next transaction.
const KEPT_CHANGES: usize = 256;

type Chunk = Vec<MaybeUninit<u8>>;

/// One write.
#[derive(Clone)]
pub(crate) struct Change<'a> {
    pub(super) record: Record<'a>,
    /// The key's page, if the same session has already looked it up.
    pub(super) page: Cell<Option<PageId>>,
    /// The slot that the key had then. The page may have been compacted since.
    pub(super) slot: u8,
    /// Whether the batch that has staged it has already put it in a fresh frame.
    pub(super) built_in: Cell<bool>,
    /// The caller's number for the tree.
    pub(crate) table: u32,
    /// Decides most comparisons of a sort without a look at the key.
    word: u64,
    pub(crate) tag: Tag,
    pub(crate) undone: bool,
}

impl<'a> Change<'a> {
    #[inline(always)]
    pub(crate) fn key(&self) -> &'a [u8] {
        self.record.key()
    }

    /// The key, and the value unless the row is to be removed.
    #[inline(always)]
    pub(crate) fn row(&self) -> (&'a [u8], Option<&'a [u8]>) {
        self.record.row()
    }
}

/// An append-only list of changes. Their keys and values stay where they are until it is cleared.
#[derive(Default)]
pub(crate) struct ChangeList {
    /// They live until `clear`, and are only ever lent out for less.
    changes: RefCell<Vec<Change<'static>>>,
    /// Never grown beyond their capacity, so their bytes never move.
    chunks: RefCell<Vec<Chunk>>,
    blobs: RefCell<Vec<Arc<Blob>>>,
}

impl ChangeList {
    #[inline(always)]
    pub(crate) fn push(
        &self,
        store: &Store,
        table: u32,
        (key, value): (&[u8], Option<&[u8]>),
        tag: Tag,
        spot: Option<Spot>,
    ) -> Result<(), Refusal> {
        let (removes, value) = (value.is_none(), value.unwrap_or_default());
        let mut changes = self.changes.borrow_mut();
        changes.try_reserve(1).map_err(|_| Refusal::OutOfMemory)?;
        let record = if key.len() + value.len() <= store.geometry.inline_bytes {
            let body = self.allocate(key.len() + value.len())?;
            // SAFETY: the room is new, and stays until `clear`.
            unsafe {
                body.copy_from_nonoverlapping(key.as_ptr(), key.len());
                body.add(key.len()).copy_from_nonoverlapping(value.as_ptr(), value.len());
                Record::inline(
                    std::slice::from_raw_parts(body, key.len() + value.len()),
                    key.len(),
                    removes,
                )
            }
        } else {
            self.large_record(store, key, value, removes)?
        };
        changes.push(Change {
            record,
            page: Cell::new(spot.map(|spot| spot.page)),
            slot: spot.map_or(NO_SLOT, |spot| spot.slot),
            built_in: Cell::new(false),
            table,
            tag,
            undone: false,
            word: SearchKey::new(key).word,
        });
        Ok(())
    }

    /// Makes the blob that the page will share, so that a large value is copied only once.
    #[cold]
    fn large_record(
        &self,
        store: &Store,
        key: &[u8],
        value: &[u8],
        removes: bool,
    ) -> Result<Record<'static>, Refusal> {
        const POINTER_BYTES: usize = size_of::<*const Blob>();
        let (blob, body) = (Blob::new(store, key, value)?, self.allocate(POINTER_BYTES)?);
        let pointer = Arc::into_raw(blob);
        // SAFETY: this takes back the count that was just given up.
        self.blobs.borrow_mut().push(unsafe { Arc::from_raw(pointer) });
        // SAFETY: the room is new, and it and the count in `blobs` stay until `clear`.
        unsafe {
            body.cast::<*const Blob>().write_unaligned(pointer);
            Ok(Record::outside(std::slice::from_raw_parts(body, POINTER_BYTES), removes))
        }
    }

    /// Room for a record's body, which the caller must fill.
    #[inline(always)]
    fn allocate(&self, bytes: usize) -> Result<*mut u8, Refusal> {
        let mut chunks = self.chunks.borrow_mut();
        let chunk = match chunks.last_mut() {
            Some(chunk) if chunk.capacity() - chunk.len() >= bytes => chunk,
            _ => Self::grow(&mut chunks)?,
        };
        let start = chunk.len();
        // SAFETY: a body is far smaller than a new chunk, whose items need no initialising.
        unsafe {
            chunk.set_len(start + bytes);
            Ok(chunk.as_mut_ptr().add(start).cast())
        }
    }

    #[cold]
    fn grow(chunks: &mut Vec<Chunk>) -> Result<&mut Chunk, Refusal> {
        let bytes = chunks.last().map_or(FIRST_CHUNK_BYTES, |last| last.capacity() * 2);
        let mut chunk = Vec::new();
        chunk
            .try_reserve_exact(bytes.min(LARGEST_CHUNK_BYTES))
            .map_err(|_| Refusal::OutOfMemory)?;
        Ok(chunks.push_mut(chunk))
    }

    /// The changes in the order in which they were made.
    #[inline(always)]
    pub(crate) fn all(&self) -> Ref<'_, [Change<'_>]> {
        Ref::map(self.changes.borrow(), Vec::as_slice)
    }

    /// Marks the changes from `start` on as undone.
    pub(crate) fn undo(&self, start: usize) {
        self.changes.borrow_mut()[start..].iter_mut().for_each(|change| change.undone = true);
    }

    /// Leaves only the final change of each key, by table in the given order and then by key.
    #[inline(always)]
    pub(crate) fn finish(&mut self, order: impl Fn(u32, u32) -> Ordering) -> &[Change<'_>] {
        let changes = self.changes.get_mut();
        if changes.iter().any(|change| change.undone) {
            changes.retain(|change| !change.undone);
        }
        let order = |a: &Change<'_>, b: &Change<'_>| {
            if a.table == b.table {
                a.word.cmp(&b.word).then_with(|| bytes::compare(a.key(), b.key()))
            } else {
                order(a.table, b.table)
            }
        };
        if let [a, b] = changes.as_mut_slice() {
            // Two writes are common enough to be worth sparing the sort's set-up.
            match order(a, b) {
                Ordering::Less => {}
                Ordering::Equal => drop(changes.swap_remove(0)),
                Ordering::Greater => std::mem::swap(a, b),
            }
        } else if changes.len() > 2 {
            changes.sort_by(order);
            changes.dedup_by(|later, earlier| {
                let same = later.tag == earlier.tag
                    && later.table == earlier.table
                    && later.key() == earlier.key();
                if same {
                    earlier.record = later.record;
                }
                same
            });
        }
        changes
    }

    /// The changes as [`Self::finish`] left them.
    #[inline(always)]
    pub(crate) fn finished(&mut self) -> &[Change<'_>] {
        self.changes.get_mut()
    }

    /// Forgets everything, and keeps some room for the next transaction.
    #[inline(always)]
    pub(crate) fn clear(&mut self) {
        let (changes, chunks) = (self.changes.get_mut(), self.chunks.get_mut());
        if changes.capacity() > KEPT_CHANGES || chunks.len() > 1 || !self.blobs.get_mut().is_empty()
        {
            self.shrink();
        }
        self.changes.get_mut().clear();
        if let Some(only) = self.chunks.get_mut().first_mut() {
            only.clear();
        }
    }

    #[cold]
    fn shrink(&mut self) {
        *self.changes.get_mut() = Vec::new();
        self.chunks.get_mut().truncate(1);
        *self.blobs.get_mut() = Vec::new();
    }
}
