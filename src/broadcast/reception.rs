//! A [`Tuner`] that one thread feeds from a socket, and others wait on.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::air::DATAGRAM_BYTES;
use super::tuner::Tuner;
use crate::net::DatagramSeal;

pub(super) struct Reception {
    pub(super) tuner: Mutex<Tuner>,
    news: Condvar,
    started: Instant,
    stopping: AtomicBool,
}

impl Reception {
    pub(super) fn new(tuner: Tuner) -> Self {
        let (tuner, stopping) = (Mutex::new(tuner), AtomicBool::new(false));
        Self { tuner, news: Condvar::new(), started: Instant::now(), stopping }
    }

    /// Makes [`listen`](Self::listen) return.
    pub(super) fn stop(&self) {
        self.stopping.store(true, Relaxed);
    }

    /// An instant on the tuner's clock.
    pub(super) fn micros(&self, time: Instant) -> u64 {
        time.duration_since(self.started).as_micros().try_into().unwrap_or(u64::MAX)
    }

    /// Waits until `look` finds something, or else until the deadline.
    pub(super) fn wait<T>(
        &self,
        deadline: Instant,
        mut look: impl FnMut(&mut Tuner) -> Option<T>,
    ) -> Option<T> {
        let mut tuner = self.tuner.lock();
        loop {
            let found = look(&mut tuner);
            if found.is_some() || Instant::now() >= deadline {
                return found;
            }
            self.news.wait_until(&mut tuner, deadline);
        }
    }

    pub(super) fn listen(&self, socket: &UdpSocket, seal: &DatagramSeal) {
        // One byte more, so that a datagram that is too long fails its seal.
        let mut buffer = [0; DATAGRAM_BYTES + 1];
        while !self.stopping.load(Relaxed) {
            let Ok(length) = socket.recv(&mut buffer) else {
                // Usually the timeout, but an error that lasts must not make this spin.
                thread::sleep(Duration::from_millis(1));
                continue;
            };
            let (datagram, now) = (seal.open(&buffer[..length]), self.micros(Instant::now()));
            if self.tuner.lock().receive(datagram.unwrap_or_default(), now) {
                self.news.notify_all();
            }
        }
    }
}
