use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::super::{CodecError, Encoder, Value};
use super::{MAX_DEPTH, Serde, TOO_DEEP, structure};

fn encode<T: Serialize + DeserializeOwned + 'static>(value: &T) -> Result<Vec<u8>, CodecError> {
    let mut out = Encoder::new();
    Serde::<T>::encode(value, &mut out)?;
    Ok(out.as_bytes().to_vec())
}

fn round_trip<T: Serialize + DeserializeOwned + PartialEq + Debug + 'static>(value: T) {
    assert_eq!(Serde::<T>::decode(&encode(&value).unwrap()).unwrap(), value);
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct User {
    id: u8,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "User")]
struct Customer {
    #[serde(skip_serializing_if = "Option::is_none")]
    email: Option<String>,
    id: u8,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Host {
    Address(IpAddr),
    Named { name: String },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Login {
    #[serde(flatten)]
    customer: Customer,
    host: Host,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Chain {
    End,
    Link(Box<Chain>),
}

fn chain(links: usize) -> Chain {
    (0..links).fold(Chain::End, |rest, _| Chain::Link(Box::new(rest)))
}

fn login(host: Host) -> Login {
    let customer = Customer { email: None, id: 1 };
    Login { customer, host }
}

#[test]
fn the_format_is_pinned() {
    assert_eq!(encode(&User { id: 7 }).unwrap(), b"\x81\xA2id\x07");
    assert_eq!(encode(&chain(1)).unwrap(), b"\x81\xA4Link\xA3End");
    assert_eq!(encode(&IpAddr::from([1, 2, 3, 4])).unwrap(), b"\xA71.2.3.4");
    assert_eq!(encode(&vec![1_u8, 200]).unwrap(), b"\x92\x01\xCC\xC8");
}

#[test]
fn names_come_from_serde() {
    assert_eq!(Serde::<User>::type_name(), "serde<User>");
    assert_eq!(Serde::<Customer>::type_name(), "serde<User>");
    assert_eq!(Serde::<Box<Chain>>::type_name(), "serde<Chain>");
    assert_eq!(Serde::<Vec<User>>::type_name(), "serde");
    assert_eq!(Serde::<Host>::type_name(), "serde");
    assert_eq!(Serde::<Login>::type_name(), "serde");
}

#[test]
fn old_rows_read_after_an_optional_field_is_added() {
    let customer = Serde::<Customer>::decode(&encode(&User { id: 7 }).unwrap()).unwrap();
    assert_eq!(customer, Customer { email: None, id: 7 });
}

#[test]
fn untagged_flattened_and_skipped_fields_round_trip() {
    round_trip(login(Host::Address(IpAddr::from([1, 2, 3, 4]))));
    round_trip(login(Host::Named { name: "a".into() }));
}

#[test]
fn every_width_round_trips() {
    round_trip((u128::MAX, i128::MIN, 1.5_f32, 1.5_f64, 'é', true, ()));
    for shift in 0..64 {
        round_trip((u64::MAX >> shift, i64::MIN >> shift));
    }
    for length in [0, 15, 16, 31, 32, 255, 256, 65_536] {
        round_trip("a".repeat(length));
        round_trip(vec![true; length]);
        round_trip((0..length).map(|key| (key, ())).collect::<BTreeMap<_, _>>());
    }
}

#[test]
fn works_as_a_tuple_field() {
    type Row = (u8, Serde<User>, Serde<User>);
    let row = (1, User { id: 2 }, User { id: 3 });
    let mut out = Encoder::new();
    Row::encode(&row, &mut out).unwrap();
    assert_eq!(Row::decode(out.as_bytes()).unwrap(), row);
}

#[test]
fn only_what_can_be_read_back_is_written() {
    round_trip(chain(MAX_DEPTH));
    assert!(TOO_DEEP.contains(&MAX_DEPTH.to_string()));
    for links in [MAX_DEPTH + 1, 200_000] {
        let mut deep = chain(links);
        assert_eq!(encode(&deep).unwrap_err().to_string(), TOO_DEEP);
        // Dropping it whole would recurse.
        while let Chain::Link(rest) = deep {
            deep = *rest;
        }
    }
}

#[test]
fn deep_or_overlong_bytes_are_refused() {
    let deep = [b"\x81\xA4Link".repeat(200_000), b"\xA3End".to_vec()].concat();
    assert_eq!(Serde::<Chain>::decode(&deep).unwrap_err().to_string(), TOO_DEEP);
    for bytes in [&b"\xDD\xFF\xFF\xFF\xFF"[..], b"\xC6\xFF\xFF\xFF\xFF", b"\x90\x00", b""] {
        assert!(structure::check(bytes).is_err());
        assert!(Serde::<Vec<u64>>::decode(bytes).is_err());
    }
}

#[test]
fn the_structure_check_agrees_with_the_deserializer() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..100_000 {
        let mut bytes = vec![rng.u8(0x80..0xE0)];
        for _ in 0..rng.usize(..20) {
            let choices = [0, 0, 1, rng.u8(..)];
            bytes.push(rng.choice(choices).unwrap());
        }
        let mut rest = bytes.as_slice();
        let readable = rmp_serde::from_read::<_, IgnoredAny>(&mut rest).is_ok() && rest.is_empty();
        assert_eq!(structure::check(&bytes).is_ok(), readable, "{bytes:02X?}");
        let _ = Serde::<Login>::decode(&bytes);
    }
}
