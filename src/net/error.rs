//! What can go wrong with a connection or a key.

use std::fmt::{self, Display};
use std::io;
use std::sync::Arc;

/// The result of anything in this module that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a connection, a request or a key failed. It is one pointer wide, and cheap to clone.
///
/// ```
/// use pagewise::net::{ErrorKind, SharedKey};
///
/// let error = "hunter2".parse::<SharedKey>().unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::InvalidKey);
/// ```
#[derive(Clone, Debug)]
pub struct Error(Arc<Inner>);

#[derive(Clone, Debug)]
struct Inner {
    kind: ErrorKind,
    message: String,
    io_kind: Option<io::ErrorKind>,
    may_have_arrived: bool,
}

/// The cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The operating system refused, as when nothing listens at an address or a file is missing.
    Io,
    /// The other end closed the connection.
    Closed,
    /// The deadline passed, or the other end was too slow.
    TimedOut,
    /// The server has [as many connections](super::NetOptions::max_connections) as it allows.
    Busy,
    /// The address is not loopback, and there is neither a key nor the
    /// [opt-out](super::NetOptions::allow_unprotected).
    Unprotected,
    /// The other end is another kind of service.
    WrongService,
    /// The other end speaks another version of the protocol.
    WrongVersion,
    /// The two ends have different keys, or only one has a key.
    WrongKey,
    /// A message is over the [size limit](super::NetOptions::max_message_bytes) of either end.
    TooLarge,
    /// What arrived breaks the protocol, or was changed on the way.
    Malformed,
    /// The text or file does not hold a key.
    InvalidKey,
}

impl Error {
    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The operating system's reason, for an error of kind [`Io`](ErrorKind::Io).
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        self.0.io_kind
    }

    /// Whether the server may have received the request, and so may have acted on it.
    pub fn may_have_arrived(&self) -> bool {
        self.0.may_have_arrived
    }

    /// Whether another try can succeed with no change to either end's settings.
    pub fn is_transient(&self) -> bool {
        use ErrorKind::{Busy, Closed, Io, TimedOut};
        matches!(self.kind(), Io | Closed | TimedOut | Busy)
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        let message = message.to_string();
        Self(Arc::new(Inner { kind, message, io_kind: None, may_have_arrived: false }))
    }

    /// `context` says what failed, as in "cannot listen on 127.0.0.1:80".
    pub(crate) fn io(context: impl Display, error: io::Error) -> Self {
        Self::new(ErrorKind::Io, format_args!("{context}: {error}"))
            .with(|inner| inner.io_kind = Some(error.kind()))
    }

    pub(super) fn malformed(message: impl Display) -> Self {
        Self::new(ErrorKind::Malformed, message)
    }

    /// A failure to connect, read or write.
    pub(super) fn socket(context: &str, error: io::Error) -> Self {
        use io::ErrorKind::{
            BrokenPipe, ConnectionAborted, ConnectionReset, TimedOut, UnexpectedEof, WouldBlock,
        };
        match error.kind() {
            TimedOut | WouldBlock => Self::new(ErrorKind::TimedOut, "timed out").context(context),
            BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof => {
                Self::new(ErrorKind::Closed, "the connection was closed").context(context)
            }
            _ => Self::io(context, error),
        }
    }

    pub(super) fn context(self, context: impl Display) -> Self {
        self.with(|inner| inner.message = format!("{context}: {}", inner.message))
    }

    pub(super) fn after_sending(self) -> Self {
        self.with(|inner| inner.may_have_arrived = true)
    }

    fn with(mut self, change: impl FnOnce(&mut Inner)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}

const _: () = assert!(size_of::<Error>() == size_of::<usize>());
