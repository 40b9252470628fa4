//! The client's end: one request at a time, over a connection that is made when needed.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Instant;

use super::channel::{Channel, Patience};
use super::stream::{Socket, time_left};
use super::{Error, NetOptions, Result, Service};

#[derive(Debug)]
pub(crate) struct Link {
    address: SocketAddr,
    service: Service,
    options: NetOptions,
    /// With the time of its last reply.
    idle: Option<(Channel<Socket>, Instant)>,
}

impl Link {
    /// Does not connect. To refuse an address early, call [`NetOptions::permit`].
    pub(crate) fn new(address: SocketAddr, service: Service, options: &NetOptions) -> Self {
        Self { address, service, options: options.clone(), idle: None }
    }

    /// Sends `request` at most once, and waits for the reply.
    ///
    /// A failure closes the connection, so a late reply is never taken for that of the next call.
    /// [`Error::may_have_arrived`] says whether the server may act on the request, even later.
    pub(crate) fn call(&mut self, request: &[u8], deadline: Instant) -> Result<Vec<u8>> {
        self.options.permit(self.address)?;
        self.exchange(request, deadline).map_err(|error| {
            error.context(format_args!("{} at {}", self.service.name, self.address))
        })
    }

    fn exchange(&mut self, request: &[u8], deadline: Instant) -> Result<Vec<u8>> {
        let mut channel = self.reusable().map_or_else(|| self.connect(deadline), Ok)?;
        channel.check_size(request.len())?;
        time_left(deadline).map_err(|error| Error::socket("cannot send", error))?;
        let patience = Patience::Until(deadline);
        let reply = channel.send(request, patience).and_then(|()| channel.receive(patience));
        let reply = reply.map_err(Error::after_sending)?;
        self.idle = Some((channel, Instant::now()));
        Ok(reply)
    }

    /// A request that crossed the server's close would be left in doubt, so a connection near the
    /// server's idle timeout is given up too.
    fn reusable(&mut self) -> Option<Channel<Socket>> {
        let (channel, since) = self.idle.take()?;
        let is_fresh = since.elapsed() < channel.peer.idle_timeout() * 3 / 4;
        (is_fresh && channel.stream.is_quiet()).then_some(channel)
    }

    fn connect(&self, deadline: Instant) -> Result<Channel<Socket>> {
        let socket = time_left(deadline)
            .and_then(|left| TcpStream::connect_timeout(&self.address, left))
            .and_then(|socket| Socket::new(Arc::new(socket)))
            .map_err(|error| Error::socket("cannot connect", error))?;
        Channel::connect(socket, self.service, &self.options, deadline)
    }
}
