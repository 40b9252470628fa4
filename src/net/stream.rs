//! Bytes with a deadline.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A byte stream on which no call outlasts its deadline.
pub(super) trait Stream {
    /// Waits for a byte, and leaves it unread. `false` means that the stream has ended.
    fn wait(&mut self, deadline: Instant) -> io::Result<bool>;

    /// Appends exactly `count` bytes to `out`, which grows only as they arrive.
    fn receive(&mut self, count: usize, out: &mut Vec<u8>, deadline: Instant) -> io::Result<()>;

    fn send(&mut self, bytes: &[u8], deadline: Instant) -> io::Result<()>;
}

pub(super) fn append_exact(from: impl Read, count: usize, out: &mut Vec<u8>) -> io::Result<()> {
    let arrived = from.take(count as u64).read_to_end(out)?;
    if arrived == count { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

pub(super) fn time_left(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    if left.is_zero() { Err(io::ErrorKind::TimedOut.into()) } else { Ok(left) }
}

#[derive(Debug)]
pub(super) struct Socket(BufReader<Timed>);

impl Socket {
    /// The socket is shared so that another thread can shut it down.
    pub(super) fn new(socket: Arc<TcpStream>) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        Ok(Self(BufReader::new(Timed { socket, deadline: Instant::now() })))
    }

    /// Whether the other end has neither closed the connection nor sent anything unread.
    pub(super) fn is_quiet(&self) -> bool {
        let socket = &self.0.get_ref().socket;
        self.0.buffer().is_empty()
            && socket.set_nonblocking(true).is_ok()
            && socket.peek(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
            && socket.set_nonblocking(false).is_ok()
    }

    fn until(&mut self, deadline: Instant) -> &mut BufReader<Timed> {
        self.0.get_mut().deadline = deadline;
        &mut self.0
    }
}

impl Stream for Socket {
    fn wait(&mut self, deadline: Instant) -> io::Result<bool> {
        Ok(!self.until(deadline).fill_buf()?.is_empty())
    }

    fn receive(&mut self, count: usize, out: &mut Vec<u8>, deadline: Instant) -> io::Result<()> {
        append_exact(self.until(deadline), count, out)
    }

    fn send(&mut self, bytes: &[u8], deadline: Instant) -> io::Result<()> {
        self.until(deadline).get_mut().write_all(bytes)
    }
}

/// A socket's own timeout starts again at each call, so a trickle of bytes would never meet it.
#[derive(Debug)]
struct Timed {
    socket: Arc<TcpStream>,
    deadline: Instant,
}

impl Timed {
    /// Repeats a call that a signal or a coarse timer ended before the deadline.
    fn run(
        &self,
        mut call: impl FnMut(&TcpStream, Duration) -> io::Result<usize>,
    ) -> io::Result<usize> {
        use io::ErrorKind::{Interrupted, WouldBlock};
        loop {
            match call(&self.socket, time_left(self.deadline)?) {
                Err(error) if matches!(error.kind(), Interrupted | WouldBlock) => {}
                result => return result,
            }
        }
    }
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.run(|mut socket, left| {
            socket.set_read_timeout(Some(left))?;
            socket.read(buffer)
        })
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.run(|mut socket, left| {
            socket.set_write_timeout(Some(left))?;
            socket.write(bytes)
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
