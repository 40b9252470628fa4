//! The threads and sockets around a [`Station`] and a [`Judge`].

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, io};

use parking_lot::Mutex;

use super::judge::{Docket, Judge, begin_run};
use super::station::Station;
use super::uplink::{Reply, Request, Ruling, SERVICE};
use super::{Error, Result, ServerOptions, ServerStatistics, socket};
use crate::Database;
use crate::net::{self, DatagramSeal, Listener, wire};

/// Keeps a small broadcast from taking snapshots as fast as it can.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);
/// How far the sender may run ahead of its rate, and how much lost time it may make up for.
const BURST: Duration = Duration::from_micros(500);
const CATCH_UP: Duration = Duration::from_millis(5);
/// Several updates are decided at once, so that they can share a sync.
const JUDGES: usize = 8;
/// Further verdicts in one interval reach their clients by the uplink alone.
const RULINGS_PER_CONTROL: usize = 1024;

/// Sends tables of a live database, over and over, and takes clients' updates to them.
///
/// It keeps the database open, and stops when dropped. See the [module](super) for an example.
pub struct Server {
    shared: Arc<Shared>,
    listener: Option<Listener>,
    /// Dropping the sender tells the thread to stop.
    thread: Mutex<Option<(Sender<()>, JoinHandle<()>)>>,
}

struct Shared {
    run: u64,
    started: Instant,
    rulings: Mutex<Vec<Ruling>>,
    statistics: Mutex<ServerStatistics>,
    failure: Mutex<Option<Error>>,
}

impl Shared {
    fn clock(&self, now: Instant) -> u64 {
        self.run.saturating_add(now.duration_since(self.started).as_micros() as u64)
    }
}

impl Server {
    /// Starts sending to a unicast, broadcast or multicast address. Clients on this host alone can
    /// share a port of 127.255.255.255.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if there is no table or the program is unsound, and [`Error::Net`] if an
    /// address cannot be used, or is not loopback and there is no key.
    pub fn start(
        database: &Database,
        destination: SocketAddr,
        options: ServerOptions,
    ) -> Result<Self> {
        options.net.permit(destination)?;
        if destination.port() == 0 {
            return Err(Error::invalid("a broadcast cannot be sent to port 0"));
        }
        let socket = socket::sender(destination, &options)
            .map_err(|error| net::Error::io(format_args!("cannot send to {destination}"), error))?;
        let time_of_day = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let started = Instant::now();
        let run = begin_run(database, time_of_day)?;
        let station = Station::new(database, &options, run)?;
        let shared = Arc::new(Shared {
            run,
            started,
            rulings: Mutex::default(),
            statistics: Mutex::default(),
            failure: Mutex::default(),
        });
        let mut listener = None;
        if options.tables.iter().any(|offer| offer.check.is_some()) {
            let court = Court {
                judge: Judge::new(database, &options, run)?,
                shared: Arc::clone(&shared),
                turns: Mutex::new((JUDGES, Docket::new())),
            };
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
        Ok(Self { shared, listener, thread: Mutex::new(Some((stop, thread))) })
    }

    /// The address of the uplink, for [`ClientOptions::uplink`](super::ClientOptions::uplink).
    /// There is none unless a table is writable.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.listener.as_ref().map(Listener::local_addr)
    }

    /// What it has sent and answered so far.
    pub fn statistics(&self) -> ServerStatistics {
        let mut statistics = *self.shared.statistics.lock();
        statistics.rejected = self.listener.as_ref().map_or(0, Listener::rejected);
        statistics
    }

    /// Why the broadcast has ended by itself, if it has: the database was closed, its log failed,
    /// or a table on the air was dropped.
    pub fn failure(&self) -> Option<Error> {
        self.shared.failure.lock().clone()
    }

    /// Stops sending and closes the uplink, and waits for both.
    pub fn stop(&self) {
        self.listener.iter().for_each(Listener::stop);
        if let Some((stop, thread)) = self.thread.lock().take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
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

/// Lets the connections' threads take turns at the judge.
struct Court {
    judge: Judge,
    shared: Arc<Shared>,
    /// How many more may start now, and those that wait: at most one for each connection.
    turns: Mutex<(usize, Docket<Sender<()>>)>,
}

struct Turn<'a>(&'a Court);

impl Court {
    fn take_turn(&self, deadline: u64) -> Turn<'_> {
        let mut turns = self.turns.lock();
        if turns.0 > 0 {
            turns.0 -= 1;
        } else {
            let (call, called) = mpsc::channel();
            turns.1.push(deadline, call);
            drop(turns);
            let _ = called.recv();
        }
        Turn(self)
    }

    fn answer(&self, request: &[u8]) -> Option<Vec<u8>> {
        let (request, shared) = (Request::decode(request)?, &self.shared);
        let turn = self.take_turn(request.deadline);
        let after_start = Duration::from_micros(request.deadline.saturating_sub(shared.run));
        let deadline = shared.started.checked_add(after_start);
        let ruling = self.judge.rule(&request, shared.clock(Instant::now()), deadline);
        drop(turn);
        shared.statistics.lock().submissions += 1;
        let mut rulings = shared.rulings.lock();
        if rulings.len() < RULINGS_PER_CONTROL {
            rulings.extend(ruling.iter().cloned());
        }
        Some(wire::encode::<Reply>(&ruling.map_err(|error| error.to_string())))
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut turns = self.0.turns.lock();
        // Hanging up on the next in line hands it the turn.
        if turns.1.pop().is_none() {
            turns.0 += 1;
        }
    }
}
