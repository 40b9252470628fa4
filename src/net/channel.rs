//! One connection: a handshake, and then whole messages.
//!
//! ```text
//! server  hello ─▶
//!               ◀─ hello, and with a key, a record: psk, e        client
//!         with a key, a record: e, ee ─▶                          (empty if the key is wrong)
//!               ◀─ request
//!         reply ─▶
//! ```
//!
//! A record is a 16-bit length and that many bytes, encrypted if there is a key. A message is its
//! 32-bit length and its bytes, cut into records. Every record but the last must be full, so a time
//! limit on each record is a lower limit on the sender's speed.

use std::time::{Duration, Instant};

use snow::{HandshakeState, TransportState};

use super::hello::Hello;
use super::stream::Stream;
use super::{Error, ErrorKind, NetOptions, Result, Service, SharedKey};

const NOISE_PROTOCOL: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
const TAG_BYTES: usize = 16;
/// An ephemeral public key, and the tag of an empty payload.
const HANDSHAKE_BYTES: usize = 32 + TAG_BYTES;
const LENGTH_BYTES: usize = size_of::<u32>();
/// What a full record carries.
pub(super) const RECORD_BYTES: usize = u16::MAX as usize - TAG_BYTES;

/// How long a message may take.
#[derive(Clone, Copy)]
pub(super) enum Patience {
    Until(Instant),
    EachRecord(Duration),
}

impl Patience {
    fn next_deadline(self) -> Instant {
        match self {
            Self::Until(deadline) => deadline,
            Self::EachRecord(time) => Instant::now() + time,
        }
    }
}

/// After any error, it must be dropped.
#[derive(Debug)]
pub(super) struct Channel<S> {
    pub(super) stream: S,
    pub(super) peer: Hello,
    cipher: Option<TransportState>,
    max_message_bytes: usize,
}

impl<S: Stream> Channel<S> {
    /// The client's side of the handshake.
    pub(super) fn connect(
        mut stream: S,
        service: Service,
        options: &NetOptions,
        deadline: Instant,
    ) -> Result<Self> {
        let hello = Hello::new(service, options)?;
        let ours = hello.to_bytes();
        let (peer, theirs) = Hello::receive(&mut stream, deadline)?;
        // Sent even to the wrong server, so that it too can say what is wrong.
        let sent = send(&mut stream, &ours, deadline);
        hello.check(&peer).and(sent)?;
        let mut channel = Self::new(stream, peer, options);
        if let Some(key) = &options.key {
            let mut noise = start_noise(key, &[theirs, ours].concat(), true)?;
            channel.send_handshake(&mut noise, deadline)?;
            channel.receive_handshake(&mut noise, deadline)?;
            channel.cipher = Some(noise.into_transport_mode().map_err(noise_failure)?);
        }
        Ok(channel)
    }

    /// The server's side of the handshake. `None` if the client left without a word.
    pub(super) fn accept(
        mut stream: S,
        service: Service,
        options: &NetOptions,
        deadline: Instant,
    ) -> Result<Option<Self>> {
        let hello = Hello::new(service, options)?;
        let ours = hello.to_bytes();
        // If the client has already gone, what it left behind decides whether it is counted.
        let _ = stream.send(&ours, deadline);
        match stream.wait(deadline).map_err(|error| Error::socket("no hello arrived", error)) {
            Ok(true) => {}
            Err(error) if error.kind() != ErrorKind::Closed => return Err(error),
            _ => return Ok(None),
        }
        let (peer, theirs) = Hello::receive(&mut stream, deadline)?;
        hello.check(&peer)?;
        let mut channel = Self::new(stream, peer, options);
        if let Some(key) = &options.key {
            let mut noise = start_noise(key, &[ours, theirs].concat(), false)?;
            channel.receive_handshake(&mut noise, deadline).inspect_err(|error| {
                // Merely closing would look like a failure of the network.
                if error.kind() == ErrorKind::WrongKey {
                    let _ = channel.stream.send(&[0, 0], deadline);
                }
            })?;
            channel.send_handshake(&mut noise, deadline)?;
            channel.cipher = Some(noise.into_transport_mode().map_err(noise_failure)?);
        }
        Ok(Some(channel))
    }

    fn new(stream: S, peer: Hello, options: &NetOptions) -> Self {
        let max_message_bytes = options.max_message_bytes.min(peer.max_message_bytes as usize);
        Self { stream, peer, cipher: None, max_message_bytes }
    }

    fn send_handshake(&mut self, noise: &mut HandshakeState, deadline: Instant) -> Result<()> {
        let mut record = [0; 2 + HANDSHAKE_BYTES];
        record[..2].copy_from_slice(&(HANDSHAKE_BYTES as u16).to_le_bytes());
        noise.write_message(&[], &mut record[2..]).map_err(noise_failure)?;
        send(&mut self.stream, &record, deadline)
    }

    fn receive_handshake(&mut self, noise: &mut HandshakeState, deadline: Instant) -> Result<()> {
        let record = self.receive_raw(deadline)?;
        if record.len() == HANDSHAKE_BYTES && noise.read_message(&record, &mut []).is_ok() {
            return Ok(());
        }
        Err(Error::new(ErrorKind::WrongKey, "the other end has a different key"))
    }

    pub(super) fn check_size(&self, bytes: usize) -> Result<()> {
        let limit = self.max_message_bytes;
        if bytes <= limit {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::TooLarge,
            format_args!(
                "a message of {bytes} bytes is over the limit of {limit}; send less at once, or raise the limit at both ends"
            ),
        ))
    }

    /// Of a message that is too large it sends only the length, which tells the other end why.
    pub(super) fn send(&mut self, message: &[u8], patience: Patience) -> Result<()> {
        let length = u32::try_from(message.len()).unwrap_or(u32::MAX).to_le_bytes();
        if let Err(error) = self.check_size(message.len()) {
            return self.send_record(&length, patience).and(Err(error));
        }
        let (first, rest) = message.split_at(message.len().min(RECORD_BYTES - LENGTH_BYTES));
        self.send_record(&[&length, first].concat(), patience)?;
        rest.chunks(RECORD_BYTES).try_for_each(|part| self.send_record(part, patience))
    }

    pub(super) fn receive(&mut self, patience: Patience) -> Result<Vec<u8>> {
        let misfit = || Error::malformed("a record does not fit the length of its message");
        let first = self.receive_record(patience)?;
        let (length, start) = first.split_first_chunk().ok_or_else(misfit)?;
        let length = u32::from_le_bytes(*length) as usize;
        self.check_size(length)?;
        if start.len() != length.min(RECORD_BYTES - LENGTH_BYTES) {
            return Err(misfit());
        }
        let mut message = start.to_vec();
        while message.len() < length {
            let part = self.receive_record(patience)?;
            if part.len() != RECORD_BYTES.min(length - message.len()) {
                return Err(misfit());
            }
            message.extend_from_slice(&part);
        }
        Ok(message)
    }

    fn send_record(&mut self, part: &[u8], patience: Patience) -> Result<()> {
        let length = part.len() + if self.cipher.is_some() { TAG_BYTES } else { 0 };
        let mut record = vec![0; 2 + length];
        record[..2].copy_from_slice(&(length as u16).to_le_bytes());
        match &mut self.cipher {
            Some(cipher) => {
                cipher.write_message(part, &mut record[2..]).map_err(noise_failure)?;
            }
            None => record[2..].copy_from_slice(part),
        }
        send(&mut self.stream, &record, patience.next_deadline())
    }

    fn receive_record(&mut self, patience: Patience) -> Result<Vec<u8>> {
        let record = self.receive_raw(patience.next_deadline())?;
        let Some(cipher) = &mut self.cipher else { return Ok(record) };
        let mut part = vec![0; record.len()];
        let length = cipher
            .read_message(&record, &mut part)
            .map_err(|_| Error::malformed("a record was changed on the way"))?;
        part.truncate(length);
        Ok(part)
    }

    fn receive_raw(&mut self, deadline: Instant) -> Result<Vec<u8>> {
        let failure = |error| Error::socket("cannot receive", error);
        let mut record = Vec::new();
        self.stream.receive(2, &mut record, deadline).map_err(failure)?;
        let length = u16::from_le_bytes([record[0], record[1]]);
        record.clear();
        self.stream.receive(length.into(), &mut record, deadline).map_err(failure)?;
        Ok(record)
    }
}

fn send(stream: &mut impl Stream, bytes: &[u8], deadline: Instant) -> Result<()> {
    stream.send(bytes, deadline).map_err(|error| Error::socket("cannot send", error))
}

/// The prologue is both hellos, so the handshake fails if either was changed on the way.
fn start_noise(key: &SharedKey, prologue: &[u8], is_client: bool) -> Result<HandshakeState> {
    let key = key.derive("pagewise link 1");
    let build = || {
        let noise = snow::Builder::new(NOISE_PROTOCOL.parse()?).psk(0, &key)?.prologue(prologue)?;
        if is_client { noise.build_initiator() } else { noise.build_responder() }
    };
    build().map_err(noise_failure)
}

/// A failure at this end, such as that of the random source.
fn noise_failure(error: snow::Error) -> Error {
    Error::io("cannot encrypt", std::io::Error::other(error.to_string()))
}
