//! Takes a growing database's page faults on another thread.
//!
//! The first touch of a huge page has the kernel clear it, and in a virtual machine the host find
//! it, which can take milliseconds. A committer would spend them holding its latches.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread::{Builder, JoinHandle};

use super::frame::{Frame, Kind};

/// A short-lived thread that touches one unused chunk. Nobody waits for it but its owner's drop.
pub(super) struct Warmer {
    chunk: Frame,
    thread: Option<JoinHandle<()>>,
    /// Orders the touch before the chunk's next use, which `JoinHandle::is_finished` does not.
    done: Arc<AtomicBool>,
    /// The child of a fork inherits the handle, but not the thread.
    process: u32,
}

impl Warmer {
    /// `None` if the system will not start a thread.
    ///
    /// # Safety
    /// The chunk stays mapped and unused until the result is dropped.
    pub(super) unsafe fn start(chunk: Frame) -> Option<Self> {
        let builder = Builder::new().name("pagewise-warmer".into());
        let step_aside = away_from_this_core();
        let done = Arc::new(AtomicBool::new(false));
        let signal = Arc::clone(&done);
        let work = move || {
            step_aside();
            chunk.set_kind(Kind::Leaf);
            signal.store(true, Release);
        };
        let thread = builder.spawn(work).ok()?;
        Some(Self { chunk, thread: Some(thread), done, process: std::process::id() })
    }

    pub(super) fn is_done(&self) -> bool {
        self.done.load(Acquire)
    }

    pub(super) fn into_chunk(self) -> Frame {
        self.chunk
    }
}

impl Drop for Warmer {
    fn drop(&mut self) {
        if self.process != std::process::id() {
            std::mem::forget(self.thread.take());
        } else if !self.is_done() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

/// Moves whoever calls the result to another core, if there is one. A scheduler that packs threads
/// together would otherwise run the warmer in place of the thread that it is meant to relieve.
fn away_from_this_core() -> impl FnOnce() + Send {
    #[cfg(target_os = "linux")]
    let core = rustix::thread::sched_getcpu();
    move || {
        #[cfg(target_os = "linux")]
        if is_unfiltered()
            && let Ok(mut cores) = rustix::thread::sched_getaffinity(None)
            && core < rustix::thread::CpuSet::MAX_CPU
        {
            cores.unset(core);
            // This fails if no core is left, and the thread then stays where it is.
            let _ = rustix::thread::sched_setaffinity(None, &cores);
        }
    }
}

/// Whether the thread has no seccomp filter. Common ones kill a process that sets its affinity.
#[cfg(target_os = "linux")]
fn is_unfiltered() -> bool {
    std::fs::read_to_string("/proc/thread-self/status")
        .is_ok_and(|status| status.contains("\nSeccomp:\t0\n"))
}
