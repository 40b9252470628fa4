//! Bytes that stay put while more are added, for a transaction's own writes.

use std::cell::RefCell;
use std::sync::Arc;

use super::{Blob, Refusal};

const FIRST_CHUNK_BYTES: usize = 16 << 10;
const LARGEST_CHUNK_BYTES: usize = 1 << 20;

/// Append-only storage. What it returns stays valid until it is cleared, which needs `&mut`.
#[derive(Default)]
pub(crate) struct Arena {
    /// Never grown beyond their capacity, so their bytes never move.
    chunks: RefCell<Vec<Vec<u8>>>,
    blobs: RefCell<Vec<Arc<Blob>>>,
}

/// Where an [`Arena`] put a key and its value.
#[derive(Clone, Copy)]
pub(crate) enum Span {
    Inline { chunk: u32, start: u32, key_length: u16, length: u16 },
    Blob(u32),
}

impl Arena {
    /// Stores a record that is small enough to live in a page.
    #[inline]
    pub(crate) fn push(&self, key: &[u8], value: &[u8]) -> Result<Span, Refusal> {
        let length = key.len() + value.len();
        assert!(length <= FIRST_CHUNK_BYTES);
        let mut chunks = self.chunks.borrow_mut();
        if chunks.last().is_none_or(|last| last.capacity() - last.len() < length) {
            Self::grow(&mut chunks)?;
        }
        let index = chunks.len() - 1;
        let chunk = &mut chunks[index];
        let start = chunk.len();
        chunk.extend_from_slice(key);
        chunk.extend_from_slice(value);
        Ok(Span::Inline {
            chunk: index as u32,
            start: start as u32,
            key_length: key.len() as u16,
            length: length as u16,
        })
    }

    #[cold]
    fn grow(chunks: &mut Vec<Vec<u8>>) -> Result<(), Refusal> {
        let bytes = chunks.last().map_or(FIRST_CHUNK_BYTES, |last| last.capacity() * 2);
        let mut chunk = Vec::new();
        chunk
            .try_reserve_exact(bytes.min(LARGEST_CHUNK_BYTES))
            .map_err(|_| Refusal::OutOfMemory)?;
        chunks.push(chunk);
        Ok(())
    }

    /// Stores a large record in the form that its page will share, so that it is copied once.
    pub(crate) fn push_blob(&self, key: &[u8], value: &[u8]) -> Result<Span, Refusal> {
        let mut blobs = self.blobs.borrow_mut();
        blobs.push(Blob::new(key, value)?);
        Ok(Span::Blob(blobs.len() as u32 - 1))
    }

    /// The key, the value, and the blob if they are in one.
    #[inline]
    pub(crate) fn get(&self, span: Span) -> (&[u8], &[u8], Option<&Blob>) {
        match span {
            Span::Inline { chunk, start, key_length, length } => {
                let chunks = self.chunks.borrow();
                let bytes: *const [u8] = &chunks[chunk as usize][start as usize..][..length.into()];
                // SAFETY: until `clear`, a chunk is only appended to, within its capacity.
                let (key, value) = unsafe { &*bytes }.split_at(key_length.into());
                (key, value, None)
            }
            Span::Blob(index) => {
                // SAFETY: the arena holds its count on the blob until `clear`.
                let blob = unsafe { &*Arc::as_ptr(&self.blobs.borrow()[index as usize]) };
                (blob.key(), blob.value(), Some(blob))
            }
        }
    }

    /// Forgets everything, and keeps the first chunk for the next transaction.
    #[inline]
    pub(crate) fn clear(&mut self) {
        let chunks = self.chunks.get_mut();
        chunks.truncate(1);
        chunks.iter_mut().for_each(Vec::clear);
        if !self.blobs.get_mut().is_empty() {
            *self.blobs.get_mut() = Vec::new();
        }
    }
}
