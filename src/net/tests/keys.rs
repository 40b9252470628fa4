//! Keys as text and as files.

use std::fs;

use super::*;
use crate::net::random_id;

const HEX: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

fn read(contents: impl AsRef<[u8]>) -> Result<SharedKey> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    SharedKey::read_file(&file)
}

#[test]
fn keys_and_ids_are_new_each_time() {
    assert_ne!(SharedKey::generate().unwrap().to_hex(), SharedKey::generate().unwrap().to_hex());
    assert_ne!(random_id().unwrap(), random_id().unwrap());
}

#[test]
fn a_key_shows_only_when_asked() {
    let key = SharedKey::from_bytes(std::array::from_fn(|index| index as u8));
    assert_eq!(key.to_hex(), HEX);
    assert_eq!(format!("{:?}", plain().key(key)), format!("{:?}", keyed(9)));
}

#[test]
fn a_key_file_is_read_however_it_was_saved() {
    let texts = [HEX.to_owned(), format!("\r\n\r\n  {HEX}\t\r\n\r\n"), HEX.to_uppercase() + "\r"];
    for text in texts.iter().flat_map(|text| [text.clone(), format!("\u{feff}{text}")]) {
        let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [little, big, text.into_bytes()] {
            assert_eq!(read(&bytes).unwrap().to_hex(), HEX, "{bytes:?}");
        }
    }
}

#[test]
fn a_bad_key_file_is_explained_without_quoting_it() {
    let cases = [
        ("\r\n".to_owned(), "is empty"),
        (HEX[1..].to_owned(), "has 63"),
        (format!("{HEX}00"), "has 66"),
        (format!("{HEX}\n{HEX}\n"), "more than one line"),
        (format!("{HEX}é"), "at character 65"),
        (HEX.repeat(100), "far longer"),
    ];
    for (contents, words) in cases {
        let message = fails(read(contents), ErrorKind::InvalidKey, words).to_string();
        assert!(message.contains("bad key file") && !message.contains(&HEX[8..16]));
    }
    fails(read([0x9c; 32]), ErrorKind::InvalidKey, "at character 1");
    let directory = tempfile::tempdir().unwrap();
    fails(SharedKey::read_file(directory.path().join("absent")), ErrorKind::Io, "absent");
    fails(SharedKey::read_file(&directory), ErrorKind::Io, "cannot read the key file");
}
