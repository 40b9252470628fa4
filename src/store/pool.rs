//! Memory for frames: large anonymous maps, cut into chunks, cut into frames.
//!
//! Nothing is unmapped before the pool is dropped, because the search for an old frame may read
//! the header of one that has been freed. Empty chunks go back to the system with `madvise`.

use std::collections::BTreeMap;
use std::ptr::NonNull;

use crossbeam_utils::CachePadded;
use memmap2::{MmapMut, MmapRaw};

use super::Refusal;
use super::bytes::CACHE_LINE;
use super::frame::{FRAME_BYTES, Frame};
use super::warmer::Warmer;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU64, Mutex};

/// The size and alignment of a huge page on x86-64 and on most ARM systems.
const CHUNK_BYTES: usize = 2 << 20;
const FRAMES_PER_CHUNK: usize = CHUNK_BYTES / FRAME_BYTES;
/// A small database stays on ordinary pages, where it pays only for the frames it touches.
const SMALL_CHUNKS: usize = 2;
const LARGEST_MAP_CHUNKS: usize = 512;

pub(super) struct Pool {
    state: CachePadded<Mutex<State>>,
    /// A copy of the count in `state`, which can be read without its lock.
    in_use: CachePadded<AtomicU64>,
}

#[derive(Default)]
struct State {
    /// Has the chunk that growth will need next. It comes first, to be dropped before the maps.
    warmer: Option<Warmer>,
    maps: Vec<MmapRaw>,
    /// Free frames of the chunks that are partly used, by chunk address. Always taking from the
    /// lowest lets the others drain when the database shrinks.
    partial: BTreeMap<usize, Vec<Frame>>,
    /// Unused chunks that are still resident, so that a steady load does not fault them back in.
    warm: Vec<Frame>,
    /// Unused chunks that take no memory.
    cold: Vec<Frame>,
    chunks: usize,
    frames_in_use: usize,
    serial: u32,
}

impl Pool {
    pub(super) fn new() -> Self {
        Self { state: CachePadded::default(), in_use: CachePadded::default() }
    }

    /// A frame with arbitrary contents.
    pub(super) fn allocate(&self) -> Result<Frame, Refusal> {
        let mut state = self.state.lock();
        loop {
            if let Some(mut chunk) = state.partial.first_entry() {
                let frame = chunk.get_mut().pop().expect("a partial chunk has a free frame");
                if chunk.get().is_empty() {
                    chunk.remove();
                }
                state.frames_in_use += 1;
                self.in_use.store(state.frames_in_use as u64, Relaxed);
                poison::lift(frame.as_ptr(), FRAME_BYTES);
                state.serial = state.serial.wrapping_add(1);
                frame.set_serial(state.serial);
                return Ok(frame);
            }
            state.open_chunk()?;
        }
    }

    /// Takes frames back.
    ///
    /// # Safety
    /// They came from this pool, and nothing but their chain words will be read again.
    pub(super) unsafe fn free(&self, frames: impl IntoIterator<Item = Frame>) {
        let mut state = self.state.lock();
        for frame in frames {
            // SAFETY: the caller gives up everything after the first cache line.
            unsafe { poison::apply(frame.as_ptr().add(CACHE_LINE), FRAME_BYTES - CACHE_LINE) };
            state.frames_in_use -= 1;
            let address = frame.as_ptr().addr() & !(CHUNK_BYTES - 1);
            let free = state.partial.entry(address).or_default();
            free.push(frame);
            if free.len() == FRAMES_PER_CHUNK {
                state.partial.remove(&address);
                state.warm.push(frame_at(frame.as_ptr().with_addr(address)));
                state.cool_surplus();
            }
        }
        self.in_use.store(state.frames_in_use as u64, Relaxed);
    }

    pub(super) fn frames_in_use(&self) -> usize {
        self.in_use.load(Relaxed) as usize
    }
}

fn frame_at(address: *mut u8) -> Frame {
    // SAFETY: every caller passes the address of a frame inside one of the pool's maps.
    unsafe { Frame::from_raw(NonNull::new_unchecked(address)) }
}

impl State {
    #[cold]
    fn open_chunk(&mut self) -> Result<(), Refusal> {
        let first = match self.warm.pop() {
            Some(chunk) => chunk,
            None => self.grow()?,
        };
        let frames = (0..FRAMES_PER_CHUNK).rev();
        let frames = frames.map(|index| frame_at(first.as_ptr().wrapping_add(index * FRAME_BYTES)));
        self.partial.insert(first.as_ptr().addr(), frames.collect());
        Ok(())
    }

    /// A chunk that has not been in use lately. If it is a huge page, the next is got ready.
    fn grow(&mut self) -> Result<Frame, Refusal> {
        let chunk = match self.warmer.take_if(|warmer| warmer.is_done()) {
            Some(warmer) => warmer.into_chunk(),
            None => self.take_cold()?,
        };
        if cfg!(target_os = "linux")
            && self.chunks > SMALL_CHUNKS
            && self.warmer.is_none()
            && let Ok(next) = self.take_cold()
        {
            // SAFETY: the chunk is in no list now, and the maps outlive the warmer.
            self.warmer = unsafe { Warmer::start(next) };
            self.cold.extend(self.warmer.is_none().then_some(next));
        }
        Ok(chunk)
    }

    fn take_cold(&mut self) -> Result<Frame, Refusal> {
        if self.cold.is_empty() {
            self.map_more()?;
        }
        Ok(self.cold.pop().expect("a map has chunks"))
    }

    fn map_more(&mut self) -> Result<(), Refusal> {
        let chunks = (self.chunks / 4).clamp(SMALL_CHUNKS, LARGEST_MAP_CHUNKS);
        // One chunk more than needed leaves room to align them.
        let map =
            MmapMut::map_anon((chunks + 1) * CHUNK_BYTES).map_err(|_| Refusal::OutOfMemory)?;
        let map = MmapRaw::from(map);
        #[cfg(target_os = "linux")]
        {
            use memmap2::Advice::{HugePage, NoHugePage};
            // Only advice: a kernel without huge pages refuses it, and all still works.
            let _ = map.advise(if self.chunks == 0 { NoHugePage } else { HugePage });
        }
        let start = map.as_mut_ptr().map_addr(|address| address.next_multiple_of(CHUNK_BYTES));
        let firsts =
            (0..chunks).rev().map(|index| frame_at(start.wrapping_add(index * CHUNK_BYTES)));
        self.cold.extend(firsts);
        self.chunks += chunks;
        self.maps.push(map);
        Ok(())
    }

    fn cool_surplus(&mut self) {
        let keep = 1 + self.frames_in_use / FRAMES_PER_CHUNK / 32;
        for chunk in self.warm.split_off(keep.min(self.warm.len())) {
            #[cfg(unix)]
            for map in &self.maps {
                let offset = chunk.as_ptr().addr().wrapping_sub(map.as_ptr().addr());
                if offset < map.len() {
                    let advice = memmap2::UncheckedAdvice::DontNeed;
                    // SAFETY: every frame in the chunk is free. A late search for an old frame
                    // may read zeros from it, and then discards what it read.
                    let _ = unsafe { map.unchecked_advise_range(advice, offset, CHUNK_BYTES) };
                }
            }
            self.cold.push(chunk);
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        for map in &self.maps {
            poison::lift(map.as_mut_ptr(), map.len());
        }
    }
}

/// Makes a use after free loud: garbage in debug builds, a report under AddressSanitizer.
mod poison {
    #[cfg(pagewise_asan)]
    unsafe extern "C" {
        safe fn __asan_poison_memory_region(address: *const u8, length: usize);
        safe fn __asan_unpoison_memory_region(address: *const u8, length: usize);
    }

    /// # Safety
    /// The bytes must be the caller's to overwrite.
    pub(super) unsafe fn apply(address: *mut u8, length: usize) {
        if cfg!(debug_assertions) {
            // SAFETY: the caller owns the bytes.
            unsafe { address.write_bytes(0xdd, length) };
        }
        #[cfg(pagewise_asan)]
        __asan_poison_memory_region(address, length);
    }

    pub(super) fn lift(_address: *mut u8, _length: usize) {
        #[cfg(pagewise_asan)]
        __asan_unpoison_memory_region(_address, _length);
    }
}
