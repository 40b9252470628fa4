//! The thread and sockets around a [`Tuner`].

use std::fmt;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::air::{Catalog, DATAGRAM_BYTES, Label};
use super::tuner::Tuner;
use super::uplink::{Reply, Request, SERVICE, Verdict};
use super::{
    ClientOptions, ClientStatistics, Error, ReadTransaction, Result, Table, Transaction,
    TransactionBuilder, UpdateId, socket,
};
use crate::net::{self, DatagramSeal, Link, wire};
use crate::{Key, TableInfo, Value};

/// The pause before a request is sent again doubles, from the first to the second.
const PAUSES: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(500));
/// How long the first sending waits for a reply. Each one that times out doubles it.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
const IDLE_LINKS: usize = 8;

/// Listens to a broadcast, and runs transactions on what it hears.
///
/// Threads can share one, and their transactions run at the same time. It sends nothing until a
/// transaction writes. See the [module](super) for an example.
pub struct Client {
    pub(super) shared: Arc<Shared>,
    pub(super) options: ClientOptions,
    address: SocketAddr,
    links: Mutex<Vec<Link>>,
    thread: Option<JoinHandle<()>>,
}

pub(super) struct Shared {
    pub(super) tuner: Mutex<Tuner>,
    news: Condvar,
    started: Instant,
    stopping: AtomicBool,
}

/// What became of an update. See [`Client::outcome`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It was applied, once.
    Committed,
    /// It was not applied, and never will be.
    NotApplied,
    /// It is older than the [verdicts that the server keeps](super::ServerOptions::max_verdicts).
    /// If it has not been applied, it never will be.
    Forgotten,
}

impl Shared {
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

    fn listen(&self, socket: &UdpSocket, seal: &DatagramSeal) {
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

impl Client {
    /// Starts listening on the address that the server sends to. It need not be sending yet.
    ///
    /// # Errors
    ///
    /// [`Error::Net`] if the address cannot be used, or is not loopback and there is no key.
    pub fn listen(address: SocketAddr, options: ClientOptions) -> Result<Self> {
        options.net.permit(address)?;
        options.uplink.map(|uplink| options.net.permit(uplink)).transpose()?;
        let failed = |error| net::Error::io(format_args!("cannot listen on {address}"), error);
        let socket = socket::receiver(address, &options).map_err(failed)?;
        let address = socket.local_addr().map_err(failed)?;
        let shared = Arc::new(Shared {
            tuner: Mutex::new(Tuner::new(&options, net::random_id()?)),
            news: Condvar::new(),
            started: Instant::now(),
            stopping: AtomicBool::new(false),
        });
        let (theirs, seal) = (Arc::clone(&shared), DatagramSeal::new(&options.net));
        let thread = thread::Builder::new()
            .name("pagewise-listen".into())
            .spawn(move || theirs.listen(&socket, &seal))
            .map_err(failed)?;
        Ok(Self { shared, options, address, links: Mutex::default(), thread: Some(thread) })
    }

    /// The address that it listens on, with the port that was picked if it was given as 0.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn default_deadline(&self) -> Instant {
        Instant::now() + self.options.timeout
    }

    /// Says why nothing could be read in time.
    pub(super) fn late(&self) -> Error {
        let (address, heard) = (self.address, self.statistics());
        match heard.datagrams {
            0 => Error::late(format_args!("with nothing heard on {address}")),
            all if all == heard.rejected => Error::late(format_args!(
                "with all that was heard on {address} rejected; has the server the same key?"
            )),
            _ => Error::late(format_args!("while waiting for the broadcast on {address}")),
        }
    }

    fn catalog(&self) -> Result<Arc<Catalog>> {
        let catalog = self.shared.wait(self.default_deadline(), |tuner| tuner.catalog().cloned());
        catalog.ok_or_else(|| self.late())
    }

    /// The tables on the air. It waits until the server has listed them, which it does about ten
    /// times a second.
    pub fn tables(&self) -> Result<Vec<TableInfo>> {
        let info = |Label { name, key_type, value_type }| TableInfo { name, key_type, value_type };
        Ok(self.catalog()?.0.iter().map(|(label, _)| info(label.clone())).collect())
    }

    /// Opens a table that is on the air. It waits as [`tables`](Self::tables) does.
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchTable`], [`Error::WrongType`] and [`Error::DeadlineExceeded`].
    pub fn table<K: Key, V: Value>(&self, name: &str) -> Result<Table<K, V>> {
        Table::open(&*self.catalog()?, name, &K::type_name(), &V::type_name())
    }

    /// Opens a table as its encoded bytes, like [`Database::raw_table`](crate::Database::raw_table).
    pub fn raw_table(
        &self,
        name: &str,
        key_type: &str,
        value_type: &str,
    ) -> Result<Table<Vec<u8>, Vec<u8>>> {
        Table::open(&*self.catalog()?, name, key_type, value_type)
    }

    /// Runs `work` on one consistent state, again after each abort, and sends nothing.
    pub fn read<T>(&self, work: impl FnMut(&ReadTransaction<'_>) -> Result<T>) -> Result<T> {
        self.transaction().read(work)
    }

    /// Runs `work` and submits its writes, and runs it again if what it read was out of date. Later
    /// transactions of this client see the writes.
    ///
    /// # Errors
    ///
    /// After [`Error::OutcomeUnknown`] the update may have been applied, and after any other error
    /// it has not.
    pub fn write<T>(&self, work: impl FnMut(&Transaction<'_>) -> Result<T>) -> Result<T> {
        self.transaction().write(work)
    }

    /// Starts transactions with a deadline, an error type or other settings of their own.
    pub fn transaction(&self) -> TransactionBuilder<'_> {
        TransactionBuilder::new(self)
    }

    /// Asks the server what became of an update that ended in [`Error::OutcomeUnknown`]. The answer
    /// is final: if the update has not arrived yet, it will be refused when it does.
    ///
    /// # Errors
    ///
    /// An error says only that the server did not answer. The outcome is still unknown.
    pub fn outcome(&self, id: UpdateId) -> Result<Outcome> {
        self.shared.tuner.lock().await_verdict(id.0);
        let request = Request { id: id.0, deadline: u64::MAX, update: None };
        Ok(match self.deliver(&request, self.default_deadline())? {
            Verdict::Committed => Outcome::Committed,
            Verdict::Forgotten => Outcome::Forgotten,
            Verdict::Stale | Verdict::Late | Verdict::Refused(_) => Outcome::NotApplied,
        })
    }

    /// What it has heard and done so far.
    pub fn statistics(&self) -> ClientStatistics {
        let tuner = self.shared.tuner.lock();
        ClientStatistics { cache_bytes: tuner.cache_bytes() as u64, ..tuner.statistics }
    }

    /// Sends a request, again and again, until its verdict comes by the uplink or by air.
    pub(super) fn deliver(&self, request: &Request, deadline: Instant) -> Result<Verdict> {
        let verdict = self.send_until_ruled(request, deadline);
        self.shared.tuner.lock().forget(request.id);
        verdict
    }

    fn send_until_ruled(&self, request: &Request, deadline: Instant) -> Result<Verdict> {
        let uplink = self.options.uplink.ok_or_else(|| {
            Error::invalid("this client has no uplink; set `ClientOptions::uplink` to write")
        })?;
        let idle = self.links.lock().pop();
        let mut link = idle.unwrap_or_else(|| Link::new(uplink, SERVICE, &self.options.net));
        let (bytes, mut may_have_arrived) = (wire::encode(request), false);
        let (mut pause, mut patience) = (PAUSES.0, FIRST_PATIENCE);
        loop {
            let mut failure = None;
            match link.call(&bytes, deadline.min(Instant::now() + patience)) {
                Ok(reply) => {
                    may_have_arrived = true;
                    match wire::decode::<Reply>(&reply) {
                        Ok(Ok(ruling)) => self.shared.tuner.lock().hear_ruling(ruling),
                        Ok(Err(reason)) => tracing::warn!(?reason, "the server cannot decide"),
                        Err(error) => failure = Some(error),
                    }
                }
                Err(error) => {
                    may_have_arrived |= error.may_have_arrived();
                    patience *= if error.kind() == net::ErrorKind::TimedOut { 2 } else { 1 };
                    failure = Some(error);
                }
            }
            let until = deadline.min(Instant::now() + pause);
            if let Some(verdict) = self.shared.wait(until, |tuner| tuner.verdict(request.id)) {
                let mut links = self.links.lock();
                links.truncate(IDLE_LINKS - 1);
                links.push(link);
                return Ok(verdict);
            }
            pause = PAUSES.1.min(2 * pause);
            if until == deadline || failure.as_ref().is_some_and(|error| !error.is_transient()) {
                return Err(match failure.filter(|_| !may_have_arrived) {
                    Some(error) if error.is_transient() => {
                        Error::late(format_args!("before the server was reached: {error}"))
                    }
                    Some(error) => error.into(),
                    None => Error::OutcomeUnknown(UpdateId(request.id)),
                });
            }
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Client").field("address", &self.address).finish_non_exhaustive()
    }
}
