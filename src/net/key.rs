//! The shared key, and its file.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::str::FromStr;

use blake2::Blake2sMac256;
use blake2::digest::{KeyInit, Mac};

use super::{Error, ErrorKind, Result, random_bytes};

const KEY_BYTES: usize = 32;
const MAX_FILE_BYTES: usize = 4096;

/// A secret of 32 random bytes that a server and all its clients hold.
///
/// Whoever has it can act as any of them. `Debug` does not show it.
///
/// ```
/// use pagewise::net::SharedKey;
///
/// let key = SharedKey::generate()?;
/// let copy: SharedKey = key.to_hex().parse()?;
/// assert_eq!(copy.to_hex(), key.to_hex());
/// assert_eq!(format!("{key:?}"), "SharedKey(..)");
/// # Ok::<(), pagewise::net::Error>(())
/// ```
#[derive(Clone)]
pub struct SharedKey([u8; KEY_BYTES]);

impl SharedKey {
    /// A new key from the operating system's random source.
    pub fn generate() -> Result<Self> {
        random_bytes().map(Self)
    }

    /// The key with these bytes. They must be random: a password can be guessed offline.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The key as 64 hexadecimal digits, which [`str::parse`] reads back.
    pub fn to_hex(&self) -> String {
        hex::encode(self.0)
    }

    /// Reads a file of 64 hexadecimal digits, in UTF-8 or UTF-16 with or without a byte-order
    /// mark. Blank lines and spaces around the digits are ignored.
    pub fn read_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| Error::io(format_args!("cannot read the key file {path:?}"), error))?;
        let key = match bytes.len() {
            ..=MAX_FILE_BYTES => decode_text(&bytes).parse(),
            _ => Err(invalid("is far longer")),
        };
        key.map_err(|error| error.context(format_args!("bad key file {path:?}")))
    }

    /// Writes the key to a new file, which on Unix only its owner can read. It fails if the path
    /// exists.
    pub fn write_file(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        self.create(path)
            .map_err(|error| Error::io(format_args!("cannot create the key file {path:?}"), error))
    }

    fn create(&self, path: &Path) -> io::Result<()> {
        let mut options = File::options();
        options.write(true).create_new(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let mut file = options.open(path)?;
        let written = file.write_all((self.to_hex() + "\n").as_bytes());
        written.and_then(|()| file.sync_all()).inspect_err(|_| {
            // Half a key would stand in the way of the next try.
            let _ = fs::remove_file(path);
        })
    }

    /// An independent key for each `purpose`, so that no two algorithms share one.
    pub(super) fn derive(&self, purpose: &str) -> [u8; KEY_BYTES] {
        Blake2sMac256::new(&self.0.into()).chain_update(purpose).finalize().into_bytes().into()
    }
}

impl FromStr for SharedKey {
    type Err = Error;

    /// The errors never quote the text, which may be most of a secret.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        if text.is_empty() {
            return Err(invalid("is empty"));
        }
        if text.contains(['\r', '\n']) {
            return Err(invalid("has more than one line"));
        }
        if let Some(index) = text.chars().position(|c| !c.is_ascii_hexdigit()) {
            return Err(invalid(format_args!("has something else at character {}", index + 1)));
        }
        let mut bytes = [0; KEY_BYTES];
        hex::decode_to_slice(text, &mut bytes)
            .map_err(|_| invalid(format_args!("has {}", text.len())))?;
        Ok(Self(bytes))
    }
}

impl fmt::Debug for SharedKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("SharedKey(..)")
    }
}

fn invalid(problem: impl fmt::Display) -> Error {
    Error::new(
        ErrorKind::InvalidKey,
        format_args!(
            "a key is 64 hexadecimal digits, but this {problem}; `pagewise keygen` makes one"
        ),
    )
}

/// A key is ASCII, so UTF-16 without a byte-order mark shows itself by its zero bytes.
fn decode_text(bytes: &[u8]) -> String {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}
