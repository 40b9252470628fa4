//! One version of one row, as it lies in a leaf.
//!
//! ```text
//! | flags, key length: 2 | value length: 2 | lock-check entry: 10, optional | key | value |
//! ```
//!
//! A large record has a counted pointer to a [`Blob`] in place of its key and value.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::Arc;
use std::{ptr, slice};

use super::bytes::Tag;
use super::lock_check_directory::Entry;
use super::{PageId, Refusal};

const HEADER_BYTES: usize = 4;
const POINTER_BYTES: usize = size_of::<*const Blob>();

const KEY_LENGTH: u32 = 0x0fff;
const HAS_ENTRY: u32 = 0x1000;
/// Written by the commit that built the frame, which spares it an entry.
const FRESH: u32 = 0x2000;
const REMOVED: u32 = 0x4000;
const OUTSIDE: u32 = 0x8000;
const VALUE_LENGTH_SHIFT: u32 = 16;

/// A key and value too large for a page. Every frame that lists it holds a count on it.
pub(crate) struct Blob {
    key_length: usize,
    bytes: Vec<u8>,
    /// The pointer that `Arc` hands out, which alone may be used to reach the counts.
    this: std::sync::Weak<Blob>,
}

impl Blob {
    pub(super) fn new(key: &[u8], value: &[u8]) -> Result<Arc<Self>, Refusal> {
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(key.len() + value.len()).map_err(|_| Refusal::OutOfMemory)?;
        bytes.extend_from_slice(key);
        bytes.extend_from_slice(value);
        Ok(Arc::new_cyclic(|this| Self { key_length: key.len(), bytes, this: this.clone() }))
    }

    #[inline]
    pub(super) fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length]
    }

    #[inline]
    pub(super) fn value(&self) -> &[u8] {
        &self.bytes[self.key_length..]
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// A pointer that owns one more count.
    fn share(&self) -> *const Self {
        Arc::into_raw(self.this.upgrade().expect("a borrowed blob is alive"))
    }
}

/// A write that a commit is about to make.
pub(crate) struct Change<'a> {
    pub(crate) key: &'a [u8],
    /// `None` removes the row.
    pub(crate) value: Option<&'a [u8]>,
    /// Holds the key and value, if the store [needs](super::Store::needs_blob) that.
    pub(crate) blob: Option<&'a Blob>,
    pub(crate) tag: Tag,
    /// The key's page, if the same session has already looked it up.
    pub(crate) page: Cell<Option<PageId>>,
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
    #[inline]
    pub(super) fn bytes(self) -> usize {
        if matches!(self, Self::Recent(_)) { Entry::BYTES } else { 0 }
    }

    /// Writes a record's header and entry, and returns where its body goes.
    ///
    /// # Safety
    /// `target` has room for them.
    #[inline]
    unsafe fn write(self, header: u32, target: *mut u8) -> *mut u8 {
        let flag = match self {
            Self::Settled => 0,
            Self::Fresh => FRESH,
            Self::Recent(_) => HAS_ENTRY,
        };
        // SAFETY: the caller has made room.
        unsafe {
            target.cast::<u32>().write_unaligned(header & !(FRESH | HAS_ENTRY) | flag);
            if let Self::Recent(entry) = self {
                target.add(HEADER_BYTES).cast::<Entry>().write(entry);
            }
            target.add(HEADER_BYTES + self.bytes())
        }
    }
}

impl Change<'_> {
    /// The size of its record, without an entry.
    #[inline]
    pub(super) fn record_bytes(&self) -> usize {
        let inline = self.key.len() + self.value.map_or(0, <[u8]>::len);
        HEADER_BYTES + if self.blob.is_some() { POINTER_BYTES } else { inline }
    }

    /// # Safety
    /// `target` has room for `record_bytes() + age.bytes()`, and nobody else can see it.
    #[inline]
    pub(super) unsafe fn write(&self, age: Age, target: *mut u8) {
        let removed = if self.value.is_none() { REMOVED } else { 0 };
        // SAFETY: the caller has made room for exactly what is written here.
        unsafe {
            if let Some(blob) = self.blob {
                let header = removed | OUTSIDE | (POINTER_BYTES as u32) << VALUE_LENGTH_SHIFT;
                age.write(header, target).cast::<*const Blob>().write_unaligned(blob.share());
                return;
            }
            let (key, value) = (self.key, self.value.unwrap_or_default());
            assert!(key.len() + value.len() <= KEY_LENGTH as usize);
            let header = removed | key.len() as u32 | (value.len() as u32) << VALUE_LENGTH_SHIFT;
            let body = age.write(header, target);
            ptr::copy_nonoverlapping(key.as_ptr(), body, key.len());
            ptr::copy_nonoverlapping(value.as_ptr(), body.add(key.len()), value.len());
        }
    }
}

/// A published record in a frame that lives for `'a`.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    body: *const u8,
    header: u32,
    frame: PhantomData<&'a [u8]>,
}

impl<'a> Record<'a> {
    /// # Safety
    /// A whole record starts at `address`, and is not freed during `'a`.
    #[inline(always)]
    pub(super) unsafe fn at(address: *const u8) -> Self {
        // SAFETY: the header and the entry it announces are part of the record.
        unsafe {
            let header = address.cast::<u32>().read_unaligned();
            let entry_bytes = if header & HAS_ENTRY == 0 { 0 } else { Entry::BYTES };
            Self { body: address.add(HEADER_BYTES + entry_bytes), header, frame: PhantomData }
        }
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
        // SAFETY: the flag says that the body is a pointer.
        (self.header & OUTSIDE != 0)
            .then(|| unsafe { self.body.cast::<*const Blob>().read_unaligned() })
    }

    #[inline(always)]
    pub(super) fn blob(self) -> Option<&'a Blob> {
        // SAFETY: the record's count keeps the blob alive for as long as the frame.
        self.blob_pointer().map(|blob| unsafe { &*blob })
    }

    #[inline(always)]
    pub(super) fn key(self) -> &'a [u8] {
        self.blob().map_or_else(|| &self.body()[..self.key_length()], Blob::key)
    }

    /// `None` if this version says that the row was removed.
    #[inline(always)]
    pub(super) fn value(self) -> Option<&'a [u8]> {
        (!self.is_removal())
            .then(|| self.blob().map_or_else(|| &self.body()[self.key_length()..], Blob::value))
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

    /// Its size, without an entry.
    #[inline]
    pub(super) fn bytes(self) -> usize {
        HEADER_BYTES + self.body().len()
    }

    /// # Safety
    /// `target` has room for `bytes() + age.bytes()`, and nobody else can see it.
    #[inline]
    pub(super) unsafe fn copy(self, age: Age, target: *mut u8) {
        // SAFETY: the caller has made room, and this record's own count keeps its blob alive.
        unsafe {
            let body = age.write(self.header, target);
            ptr::copy_nonoverlapping(self.body, body, self.body().len());
            if let Some(blob) = self.blob_pointer() {
                Arc::increment_strong_count(blob);
            }
        }
    }

    /// # Safety
    /// Called once, when the frame is freed.
    pub(super) unsafe fn release_blob(self) {
        if let Some(blob) = self.blob_pointer() {
            // SAFETY: the record owns one count, and is not used again.
            unsafe { Arc::decrement_strong_count(blob) };
        }
    }
}
