//! Takes a growing database's page faults on another thread.
//!
//! The first touch of a huge page has the kernel clear it, and in a virtual machine the host find
//! it, which can take milliseconds. A committer would spend them holding its latches.

use std::thread::{Builder, JoinHandle};

use super::frame::{Frame, Kind};

/// A short-lived thread that touches one unused chunk. Nobody waits for it but its owner's drop.
pub(super) struct Warmer {
    chunk: Frame,
    thread: Option<JoinHandle<()>>,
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
        let thread = builder.spawn(move || chunk.set_kind(Kind::Leaf)).ok()?;
        Some(Self { chunk, thread: Some(thread), process: std::process::id() })
    }

    pub(super) fn is_done(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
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
