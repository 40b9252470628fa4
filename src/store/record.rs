//! One version of one row, as it lies in a leaf.
//!
//! ```text
//! | flags, key length: 2 | value length: 2 | lock-check entry: 10, optional | key | value |
//! ```
//!
//! The key and value are its *body*. A large record's body is a counted pointer to a [`Blob`].

use std::marker::PhantomData;
use std::sync::Arc;
use std::{ptr, slice};

use crossbeam_utils::CachePadded;

use super::lock_check_directory::Entry;
use super::{Refusal, Store};
use crate::Timestamp;
use crate::sync::{AtomicU64, Ordering};

const HEADER_BYTES: usize = 4;

const KEY_LENGTH: u32 = 0x0fff;
const HAS_ENTRY: u32 = 0x1000;
/// Written by the commit that built the frame, which spares it an entry.
const FRESH: u32 = 0x2000;
const REMOVED: u32 = 0x4000;
const OUTSIDE: u32 = 0x8000;
const VALUE_LENGTH_SHIFT: u32 = 16;

/// A key and value too large for a page. Every record that lists it holds a count on it.
pub(super) struct Blob {
    key_length: usize,
    bytes: Vec<u8>,
    total: Arc<CachePadded<AtomicU64>>,
}

impl Blob {
    pub(super) fn new(store: &Store, key: &[u8], value: &[u8]) -> Result<Arc<Self>, Refusal> {
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(key.len() + value.len()).map_err(|_| Refusal::OutOfMemory)?;
        bytes.extend_from_slice(key);
        bytes.extend_from_slice(value);
        store.memory.blob_bytes.fetch_add(Self::cost(bytes.len()), Ordering::Relaxed);
        Ok(Arc::new(Self {
            key_length: key.len(),
            bytes,
            total: Arc::clone(&store.memory.blob_bytes),
        }))
    }

    /// The memory that a blob of this length takes, with a word or two for each allocation.
    pub(super) fn cost(length: usize) -> u64 {
        (length + size_of::<Self>() + 6 * size_of::<usize>()) as u64
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        self.total.fetch_sub(Self::cost(self.bytes.len()), Ordering::Relaxed);
    }
}

/// What a record says about when it was written.
#[derive(Clone, Copy)]
pub(super) enum Age {
    /// So long ago that no transaction needs to know.
    Settled,
    /// When its frame was born.
    Fresh,
    Recent(Entry),
}

impl Age {
    #[inline(always)]
    pub(super) fn bytes(self) -> usize {
        if matches!(self, Self::Recent(_)) { Entry::BYTES } else { 0 }
    }
}

/// A record that lives for `'a`, in a frame or among a transaction's own writes.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    body: *const u8,
    header: u32,
    lifetime: PhantomData<&'a [u8]>,
}

// SAFETY: it stands for a shared reference to bytes that never change.
unsafe impl Send for Record<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Record<'_> {}

impl<'a> Record<'a> {
    /// # Safety
    /// A whole record starts at `address`, and is not freed during `'a`.
    #[inline(always)]
    pub(super) unsafe fn at(address: *const u8) -> Self {
        // SAFETY: the header and the entry it announces are part of the record.
        unsafe {
            let header = address.cast::<u32>().read_unaligned();
            let entry_bytes = if header & HAS_ENTRY == 0 { 0 } else { Entry::BYTES };
            Self { body: address.add(HEADER_BYTES + entry_bytes), header, lifetime: PhantomData }
        }
    }

    /// A record that is not in a frame yet, whose body is a key followed by a value.
    #[inline(always)]
    pub(super) fn inline(body: &'a [u8], key_length: usize, removes: bool) -> Self {
        assert!(key_length <= body.len() && body.len() <= KEY_LENGTH as usize);
        let lengths = key_length as u32 | ((body.len() - key_length) as u32) << VALUE_LENGTH_SHIFT;
        Self {
            body: body.as_ptr(),
            header: lengths | if removes { REMOVED } else { 0 },
            lifetime: PhantomData,
        }
    }

    /// # Safety
    /// `body` holds a pointer from [`Arc::into_raw`], whose count lasts for `'a`.
    pub(super) unsafe fn outside(body: &'a [u8], removes: bool) -> Self {
        let record = Self::inline(body, 0, removes);
        Self { header: record.header | OUTSIDE, ..record }
    }

    #[inline(always)]
    fn key_length(self) -> usize {
        (self.header & KEY_LENGTH) as usize
    }

    #[inline(always)]
    fn body(self) -> &'a [u8] {
        let length = self.key_length() + (self.header >> VALUE_LENGTH_SHIFT) as usize;
        // SAFETY: the header gives the length of the body, which never changes.
        unsafe { slice::from_raw_parts(self.body, length) }
    }

    #[inline(always)]
    fn blob_pointer(self) -> Option<*const Blob> {
        if self.header & OUTSIDE == 0 {
            return None;
        }
        std::hint::cold_path();
        // SAFETY: the flag says that the body is a pointer.
        Some(unsafe { self.body.cast::<*const Blob>().read_unaligned() })
    }

    #[inline(always)]
    fn blob(self) -> Option<&'a Blob> {
        // SAFETY: the record's count keeps the blob alive for as long as the record.
        self.blob_pointer().map(|blob| unsafe { &*blob })
    }

    /// How much of the record is outside the page.
    #[inline(always)]
    pub(super) fn blob_bytes(self) -> u64 {
        self.blob().map_or(0, |blob| blob.bytes.len() as u64)
    }

    /// The key, and the value unless this version says that the row was removed.
    #[inline(always)]
    pub(super) fn row(self) -> (&'a [u8], Option<&'a [u8]>) {
        let (key, value) = match self.blob() {
            Some(blob) => blob.bytes.split_at(blob.key_length),
            None => self.body().split_at(self.key_length()),
        };
        (key, (!self.is_removal()).then_some(value))
    }

    #[inline(always)]
    pub(super) fn key(self) -> &'a [u8] {
        self.row().0
    }

    #[inline(always)]
    pub(super) fn is_removal(self) -> bool {
        self.header & REMOVED != 0
    }

    #[inline(always)]
    pub(super) fn age(self) -> Age {
        if self.header & HAS_ENTRY != 0 {
            // SAFETY: the flag says that an entry, which needs no alignment, precedes the body.
            Age::Recent(unsafe { self.body.sub(Entry::BYTES).cast::<Entry>().read() })
        } else if self.header & FRESH != 0 {
            Age::Fresh
        } else {
            Age::Settled
        }
    }

    /// Whether it has an entry that says that it was committed after `time`.
    #[inline(always)]
    pub(super) fn is_later_than(self, time: Timestamp) -> bool {
        // A branch on the flag would be mispredicted late, at the cost of all that came after it.
        let committed = std::hint::select_unpredictable(
            self.header & HAS_ENTRY == 0,
            ptr::from_ref(&Timestamp::ZERO),
            self.body.wrapping_sub(Entry::BYTES).cast(),
        );
        // SAFETY: if the flag is set an entry precedes the body, and it starts with its timestamp.
        unsafe { committed.read_unaligned() > time }
    }

    /// The value, if this is `key`'s record, in its page, no removal and no later than `time`.
    #[inline(always)]
    pub(super) fn value_if_plain(self, key: &[u8], time: Timestamp) -> Option<&'a [u8]> {
        if (self.header & (KEY_LENGTH | REMOVED | OUTSIDE)) as usize != key.len()
            || key.len() > KEY_LENGTH as usize
        {
            return None;
        }
        let value_length = (self.header >> VALUE_LENGTH_SHIFT) as usize;
        // SAFETY: the body is a key of this length and a value.
        unsafe {
            let stored = slice::from_raw_parts(self.body, key.len());
            (!self.is_later_than(time) && super::bytes::equal(key, stored))
                .then(|| slice::from_raw_parts(self.body.add(key.len()), value_length))
        }
    }

    /// Whether both are rows in their pages, with keys and values of the same lengths.
    #[inline(always)]
    pub(super) fn is_plain_like(self, other: Self) -> bool {
        (self.header ^ other.header) & !(HAS_ENTRY | FRESH) | self.header & (REMOVED | OUTSIDE) == 0
    }

    /// The version that this one replaced, if the frame has it.
    #[inline(always)]
    pub(super) fn replaced(self) -> Option<Self> {
        let Age::Recent(Entry { previous: Some(distance), .. }) = self.age() else { return None };
        // SAFETY: an entry points back at an earlier record of the same frame.
        Some(unsafe {
            Self::at(self.body.sub(Entry::BYTES + HEADER_BYTES + usize::from(distance.get())))
        })
    }

    /// Its size in a frame, without an entry.
    #[inline(always)]
    pub(super) fn bytes(self) -> usize {
        HEADER_BYTES + self.body().len()
    }

    /// Writes the record into a frame, with a new age.
    ///
    /// # Safety
    /// `target` has room for `bytes() + age.bytes()`, and nobody else can see it.
    #[inline(always)]
    pub(super) unsafe fn copy(self, age: Age, target: *mut u8) {
        let flag = match age {
            Age::Settled => 0,
            Age::Fresh => FRESH,
            Age::Recent(_) => HAS_ENTRY,
        };
        // SAFETY: the caller has made room, and this record's own count keeps its blob alive.
        unsafe {
            target.cast::<u32>().write_unaligned(self.header & !(FRESH | HAS_ENTRY) | flag);
            if let Age::Recent(entry) = age {
                target.add(HEADER_BYTES).cast::<Entry>().write(entry);
            }
            ptr::copy_nonoverlapping(
                self.body,
                target.add(HEADER_BYTES + age.bytes()),
                self.body().len(),
            );
            if let Some(blob) = self.blob_pointer() {
                Arc::increment_strong_count(blob);
            }
        }
    }

    /// # Safety
    /// Called once, when the record is freed.
    pub(super) unsafe fn release_blob(self) {
        if let Some(blob) = self.blob_pointer() {
            // SAFETY: the record owns one count, and is not used again.
            unsafe { Arc::decrement_strong_count(blob) };
        }
    }
}
