//! Tags that tell our datagrams from damaged, foreign and forged ones.

use blake2::Blake2bMac;
use blake2::digest::consts::U16;
use blake2::digest::{KeyInit, Mac};

use super::NetOptions;

/// Appends and checks a tag: keyed BLAKE2b with a key, and otherwise a CRC, which anyone can forge.
///
/// It neither hides a datagram nor detects a replay. The payload must carry its own sequence.
#[derive(Clone)]
pub(crate) struct DatagramSeal(Option<Blake2bMac<U16>>);

impl DatagramSeal {
    /// What [`seal`](Self::seal) adds, with or without a key.
    pub(crate) const OVERHEAD: usize = 16;

    pub(crate) fn new(options: &NetOptions) -> Self {
        Self(options.key.as_ref().map(|key| {
            Blake2bMac::new_from_slice(&key.derive("pagewise datagram 1"))
                .expect("BLAKE2b takes keys of up to 64 bytes")
        }))
    }

    /// Appends the tag of all that `datagram` holds.
    pub(crate) fn seal(&self, datagram: &mut Vec<u8>) {
        let tag = match &self.0 {
            Some(mac) => mac.clone().chain_update(&datagram).finalize().into_bytes().into(),
            None => checksum(datagram),
        };
        datagram.extend_from_slice(&tag);
    }

    /// The payload, if the tag is right.
    pub(crate) fn open<'a>(&self, datagram: &'a [u8]) -> Option<&'a [u8]> {
        let (payload, tag) = datagram.split_last_chunk::<{ Self::OVERHEAD }>()?;
        let is_right = match &self.0 {
            // This compares in constant time.
            Some(mac) => mac.clone().chain_update(payload).verify_slice(tag).is_ok(),
            None => checksum(payload) == *tag,
        };
        is_right.then_some(payload)
    }
}

impl std::fmt::Debug for DatagramSeal {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("DatagramSeal").field("keyed", &self.0.is_some()).finish()
    }
}

/// Padded to the size of a keyed tag, so that a key does not change how data is packed.
fn checksum(payload: &[u8]) -> [u8; DatagramSeal::OVERHEAD] {
    let mut tag = *b"pagewise crc\0\0\0\0";
    tag[12..].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
    tag
}
