//! The threads and sockets around a [`Station`] and a [`Judge`].

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, io};

use parking_lot::Mutex;

use super::court::Court;
use super::judge::{Judge, begin_run};
use super::station::Station;
use super::uplink::{Ruling, SERVICE};
use super::{Error, Result, ServerOptions, ServerStatistics, socket};
use crate::Database;
use crate::net::{self, DatagramSeal, Listener};

/// Keeps a small broadcast from taking snapshots as fast as it can.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);
/// How far the sender may run ahead of its rate, and how much lost time it may make up for.
const BURST: Duration = Duration::from_micros(500);
const CATCH_UP: Duration = Duration::from_millis(5);

/// Sends tables of a live database, over and over, and takes clients' updates to them.
///
/// It is made by [`ServerOptions::start`], keeps the database open, and stops when dropped. See the
/// [module](super) for an example.
#[must_use = "a server stops when it is dropped"]
pub struct Server {
    shared: Arc<Shared>,
    listener: Option<Listener>,
    /// Dropping the sender tells the thread to stop.
    thread: Option<(Sender<()>, JoinHandle<()>)>,
}

pub(super) struct Shared {
    pub(super) run: u64,
    pub(super) started: Instant,
    /// For the next control table.
    pub(super) rulings: Mutex<Vec<Ruling>>,
    pub(super) statistics: Mutex<ServerStatistics>,
    failure: Mutex<Option<Error>>,
}

impl Shared {
    pub(super) fn clock(&self, now: Instant) -> u64 {
        self.run.saturating_add(now.duration_since(self.started).as_micros() as u64)
    }
}

impl Server {
    pub(super) fn start(
        database: &Database,
        destination: SocketAddr,
        options: &ServerOptions,
    ) -> Result<Self> {
        options.net.permit(destination)?;
        if destination.port() == 0 {
            return Err(Error::invalid("a broadcast cannot be sent to port 0"));
        }
        let socket = socket::sender(destination, options)
            .map_err(|error| net::Error::io(format_args!("cannot send to {destination}"), error))?;
        let time_of_day = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let started = Instant::now();
        let run = begin_run(database, time_of_day)?;
        let station = Station::new(database, options, run)?;
        let shared = Arc::new(Shared {
            run,
            started,
            rulings: Mutex::default(),
            statistics: Mutex::default(),
            failure: Mutex::default(),
        });
        let mut listener = None;
        if options.tables.iter().any(|offer| offer.check.is_some()) {
            let court = Court::new(Judge::new(database, options, run)?, Arc::clone(&shared));
            let answer = move |request: &[u8]| court.answer(request);
            listener = Some(Listener::start(options.uplink, SERVICE, &options.net, answer)?);
        }
        let (stop, stopped) = mpsc::channel();
        let transmitter = Transmitter {
            shared: Arc::clone(&shared),
            socket,
            seal: DatagramSeal::new(&options.net),
            bytes_per_second: options.bytes_per_second,
            due: Instant::now(),
            stopped,
        };
        let thread = thread::Builder::new()
            .name("pagewise-broadcast".into())
            .spawn(move || transmitter.run(station))
            .map_err(|error| net::Error::io("cannot start a thread", error))?;
        Ok(Self { shared, listener, thread: Some((stop, thread)) })
    }

    /// The address of the uplink, for [`ClientOptions::uplink`](super::ClientOptions::uplink).
    /// There is none unless a table is writable.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.listener.as_ref().map(Listener::local_addr)
    }

    /// What it has sent and answered so far.
    pub fn statistics(&self) -> ServerStatistics {
        let mut statistics = self.shared.statistics.lock().clone();
        statistics.rejected = self.listener.as_ref().map_or(0, Listener::rejected);
        statistics
    }

    /// Why the broadcast has ended by itself, if it has: the database was closed, its log failed,
    /// or a table on the air was dropped.
    pub fn failure(&self) -> Option<Error> {
        self.shared.failure.lock().clone()
    }

    /// Stops sending and closes the uplink, and waits for both, as dropping it does.
    pub fn stop(self) {}
}

impl Drop for Server {
    fn drop(&mut self) {
        self.listener.iter().for_each(Listener::stop);
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Server").field("uplink", &self.local_addr()).finish_non_exhaustive()
    }
}

struct Transmitter {
    shared: Arc<Shared>,
    socket: UdpSocket,
    seal: DatagramSeal,
    bytes_per_second: u64,
    /// When what has been sent will have been paid for.
    due: Instant,
    stopped: Receiver<()>,
}

impl Transmitter {
    fn run(mut self, mut station: Station) {
        let (mut next_interval, mut send_failures) = (Instant::now(), 0);
        while self.stopped.try_recv() == Err(TryRecvError::Empty) {
            if station.is_between_intervals() {
                self.sleep(next_interval.saturating_duration_since(Instant::now()));
                next_interval = Instant::now() + SHORTEST_INTERVAL;
                station.announce(std::mem::take(&mut *self.shared.rulings.lock()));
            }
            let clock = self.shared.clock(Instant::now());
            let sent =
                station.step(clock, |datagram| send_failures += u64::from(!self.send(datagram)));
            if let Err(error) = sent {
                tracing::error!(%error, "the broadcast has ended");
                *self.shared.failure.lock() = Some(error);
                return;
            }
            let mut statistics = self.shared.statistics.lock();
            let submissions = statistics.submissions;
            *statistics = ServerStatistics { send_failures, submissions, ..station.statistics };
        }
    }

    /// Returns false if it was told to stop.
    fn sleep(&self, time: Duration) -> bool {
        self.stopped.recv_timeout(time) == Err(RecvTimeoutError::Timeout)
    }

    /// Returns false if the operating system refused, which to clients is a loss like any other.
    fn send(&mut self, datagram: &mut Vec<u8>) -> bool {
        let now = Instant::now();
        if self.due > now + BURST && !self.sleep(self.due - now) {
            return true;
        }
        self.seal.seal(datagram);
        let cost =
            Duration::from_nanos(datagram.len() as u64 * 1_000_000_000 / self.bytes_per_second);
        self.due = self.due.max(now.checked_sub(CATCH_UP).unwrap_or(now)) + cost;
        // A refusal only reports that an earlier datagram found no listener.
        let send = || self.socket.send(datagram).map_err(|error| error.kind());
        let refused = Err(io::ErrorKind::ConnectionRefused);
        let sent = send();
        sent.is_ok() || sent == refused && send().is_ok()
    }
}
