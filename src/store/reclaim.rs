//! Frees replaced frames once no running transaction can see them.
//!
//! A frame is compared with each pin's exact timestamps, not with the oldest one. So a snapshot
//! that stays open holds one frame of each page, and every later version is freed as usual.

use std::collections::BTreeMap;

use crossbeam_utils::CachePadded;

use super::commit_check_table::Pin;
use super::frame::{FRAME_BYTES, Frame, Kind};
use super::leaf::Leaf;
use super::node::Node;
use super::{PageId, Store};
use crate::Timestamp;
use crate::sync::Ordering::{Acquire, Release};
use crate::sync::{AtomicU64, Mutex};

/// Retired memory that makes a pass worth its look at every slot.
const PASS_BYTES: u64 = if cfg!(pagewise_shuttle) { 1 } else { 16 * FRAME_BYTES as u64 };
const PASS_BYTES_PER_SLOT: u64 = if cfg!(pagewise_shuttle) { 0 } else { 256 };
/// A transaction that holds back this much is asked at once to run a pass when it ends.
const CHORE_BYTES: u64 = 2 * PASS_BYTES;

/// A frame that is no longer current.
pub(super) struct Retired {
    page: PageId,
    frame: Frame,
    born: Timestamp,
    died: Timestamp,
    bytes: u64,
}

impl Retired {
    /// # Safety
    /// `frame` has been built and has not been freed.
    pub(super) unsafe fn new(page: PageId, frame: Frame, died: Timestamp) -> Self {
        // SAFETY: as the caller promises.
        let outside = unsafe {
            match frame.kind() {
                Kind::Leaf => Leaf::new(frame).blob_bytes(),
                Kind::Node => Node::new(frame).separator_bytes(),
            }
        };
        Self { page, frame, born: frame.born(), died, bytes: FRAME_BYTES as u64 + outside }
    }
}

#[derive(Default)]
struct Heap {
    frames: Vec<Retired>,
    bytes: u64,
    /// Whether its holder has been there for more than one pass.
    lingers: bool,
}

impl Heap {
    fn push(&mut self, retired: Retired) {
        self.bytes += retired.bytes;
        self.frames.push(retired);
    }
}

#[derive(Default)]
struct Pass {
    /// Frames by the pin that holds them, so that they are not looked at again while it lasts.
    held: BTreeMap<(Timestamp, Timestamp), Heap>,
    candidates: Vec<Retired>,
    pins: Pins,
}

/// The pins in order, each with the latest time that it or an earlier one reaches.
#[derive(Default)]
struct Pins(Vec<(Pin, Timestamp)>);

impl Pins {
    fn read(&mut self, store: &Store) {
        self.0.clear();
        self.0.extend(store.commits.pins().map(|pin| (pin, pin.to)));
        self.0.sort_unstable_by_key(|(pin, _)| (pin.from, pin.to));
        let mut reach = Timestamp::ZERO;
        for (pin, reach_so_far) in &mut self.0 {
            reach = reach.max(pin.to);
            *reach_so_far = reach;
        }
    }

    /// The oldest pin within the frame's lifetime.
    fn holder(&self, retired: &Retired) -> Option<&Pin> {
        let first = self.0.partition_point(|&(_, reach)| reach < retired.born);
        self.0.get(first).map(|(pin, _)| pin).filter(|pin| pin.from < retired.died)
    }

    fn find(&self, times: (Timestamp, Timestamp)) -> Option<&Pin> {
        let index = self.0.binary_search_by_key(&times, |(pin, _)| (pin.from, pin.to)).ok()?;
        Some(&self.0[index].0)
    }

    fn oldest_validator(&self) -> Option<&Pin> {
        self.0.iter().map(|(pin, _)| pin).find(|pin| pin.validates())
    }
}

pub(super) struct Reclaimer {
    /// Frames that no pass has looked at. Committers wait only for this lock.
    inbox: CachePadded<Mutex<Heap>>,
    pass: CachePadded<Mutex<Pass>>,
    horizon: CachePadded<AtomicU64>,
}

impl Reclaimer {
    pub(super) fn new() -> Self {
        Self {
            inbox: CachePadded::default(),
            pass: CachePadded::default(),
            horizon: CachePadded::default(),
        }
    }

    /// No running or future read-write transaction has a snapshot before this.
    #[inline]
    pub(super) fn horizon(&self) -> Timestamp {
        Timestamp(self.horizon.load(Acquire))
    }

    /// Takes over frames whose successors have been installed. Returns whether a pass is due.
    pub(super) fn retire(&self, frames: impl IntoIterator<Item = Retired>, slots: u32) -> bool {
        let mut inbox = self.inbox.lock();
        frames.into_iter().for_each(|retired| inbox.push(retired));
        inbox.bytes >= PASS_BYTES + u64::from(slots) * PASS_BYTES_PER_SLOT
    }

    /// How many frames are waiting to be freed.
    pub(super) fn waiting(&self) -> usize {
        let held: usize = self.pass.lock().held.values().map(|heap| heap.frames.len()).sum();
        held + self.inbox.lock().frames.len()
    }
}

impl Store {
    /// Frees every retired frame that nobody pins, and moves the horizon up.
    pub(super) fn reclaim(&self) {
        // A holder may end between being seen and being asked to clean up.
        const TRIES: usize = 3;
        let mut pass = self.reclaimer.pass.lock();
        for _ in 0..TRIES {
            self.run_pass(&mut pass);
            let Pass { held, pins, .. } = &*pass;
            let worth_a_pass = u64::from(self.commits.len()) * PASS_BYTES_PER_SLOT;
            let heavy = held.iter().filter(|(_, heap)| {
                heap.bytes >= if heap.lingers { worth_a_pass } else { CHORE_BYTES }
            });
            let blocker =
                pins.oldest_validator().filter(|pin| self.untidy.is_backed_up_behind(pin.from));
            let mut holders = heavy.filter_map(|(&times, _)| pins.find(times)).chain(blocker);
            if holders.all(|pin| self.commits.request_chores(pin)) {
                break;
            }
        }
    }

    /// The oldest session's snapshot, and the bytes of the replaced frames that it can see.
    pub(crate) fn oldest_pin(&self) -> Option<(Timestamp, u64)> {
        self.reclaim();
        let pass = self.reclaimer.pass.lock();
        let (oldest, _) = pass.pins.0.iter().find(|(pin, _)| pin.is_a_session())?;
        Some((oldest.from, pass.held.get(&(oldest.from, oldest.to)).map_or(0, |heap| heap.bytes)))
    }

    fn run_pass(&self, Pass { held, candidates, pins }: &mut Pass) {
        // First the frames and the clock, then the pins: whoever is missed began after both.
        {
            let mut inbox = self.reclaimer.inbox.lock();
            candidates.append(&mut inbox.frames);
            inbox.frames.shrink_to(256);
            inbox.bytes = 0;
        }
        let now = self.commits.now();
        pins.read(self);
        let horizon = pins.oldest_validator().map_or(now, |pin| pin.from.min(now));
        self.reclaimer.horizon.fetch_max(horizon.0, Release);

        held.retain(|&times, heap| {
            let still_pinned = pins.find(times).is_some();
            heap.lingers = true;
            if !still_pinned {
                candidates.append(&mut heap.frames);
            }
            still_pinned
        });
        let mut free = Vec::with_capacity(candidates.len());
        for retired in candidates.drain(..) {
            if let Some(pin) = pins.holder(&retired) {
                held.entry((pin.from, pin.to)).or_default().push(retired);
            } else {
                self.directory.unlink(retired.page, retired.frame);
                // SAFETY: nobody pins a time in the frame's life, and nobody ever will.
                unsafe { retired.frame.drop_contents() };
                free.push(retired.frame);
            }
        }
        candidates.shrink_to(256);
        // A few at a time, so that committers get at the pool in between.
        for frames in free.chunks(64) {
            // SAFETY: the frames are unpinned and out of their chains.
            unsafe { self.pool.free(frames.iter().copied()) };
        }
    }
}
