//! What must hold for every key and value, checked on seeded samples.

use fastrand::Rng;

use super::super::{Key, Value};
use super::sample::{Sample, Word, byte};
use super::{key_bytes, prefix_bytes, value_bytes};

type Bytes = Vec<u8>;

fn samples<K: Sample>() -> Vec<(K, Bytes)> {
    let mut rng = Rng::with_seed(1);
    let encoded = |key: K| {
        let bytes = key_bytes::<K>(key.view());
        (key, bytes)
    };
    (0..200).map(|_| encoded(K::random(&mut rng))).collect()
}

/// Noise, and copies of `bytes` with small faults, which get further into a decoder.
fn damaged(bytes: &[u8], rng: &mut Rng) -> Vec<Bytes> {
    let mut damage = |_| {
        let mut bytes = bytes.to_vec();
        let at = rng.usize(..=bytes.len());
        match rng.u8(..5) {
            0 if at < bytes.len() => bytes[at] = byte(rng),
            1 if at < bytes.len() => _ = bytes.remove(at),
            2 => bytes.truncate(at),
            3 => bytes.insert(at, byte(rng)),
            _ => bytes = (0..rng.usize(..12)).map(|_| byte(rng)).collect(),
        }
        bytes
    };
    (0..20).map(&mut damage).collect()
}

fn check<T>()
where
    T: Sample + for<'a> Value<View<'a> = <T as Key>::View<'a>>,
{
    let mut rng = Rng::with_seed(2);
    let samples = samples::<T>();
    for (sample, as_key) in &samples {
        for (other, other_key) in &samples {
            assert_eq!(as_key.cmp(other_key), sample.order(other), "{sample:?} against {other:?}");
        }

        let as_value = value_bytes::<T>(sample.view());
        for decoded in [<T as Key>::decode(as_key), <T as Value>::decode(&as_value)] {
            let decoded = T::own(decoded.unwrap());
            assert!(decoded.order(sample).is_eq(), "{sample:?} became {decoded:?}");
        }

        for bytes in damaged(as_key, &mut rng) {
            if let Ok(key) = <T as Key>::decode(&bytes) {
                assert_eq!(key_bytes::<T>(key), bytes);
            }
        }
        for bytes in damaged(&as_value, &mut rng) {
            if let Ok(value) = <T as Value>::decode(&bytes) {
                assert_eq!(value_bytes::<T>(value), bytes);
            }
        }
    }
}

macro_rules! order_round_trip_and_strictness {
    ($($name:ident: $($type:ty),*;)*) => {$(
        #[test]
        fn $name() {
            $(check::<$type>();)*
        }
    )*};
}

order_round_trip_and_strictness! {
    unsigned_integers: u8, u16, u32, u64, u128, usize;
    signed_integers: i8, i16, i32, i64, i128, isize;
    floats_and_bools: f32, f64, bool;
    strings_and_bytes: String, Bytes, [u8; 0], [u8; 3];
    fixed_tuples: (u8,), (i8, f32), ([u8; 0], bool, [u8; 3]);
    variable_tuples: (String,), (String, u64), (Bytes, Bytes), (bool, String), (Bytes, Bytes, u8);
    nested_tuples:
        ((Bytes,), Bytes), ((Bytes, Bytes), u8), (bool, (Bytes, i8)), ((bool, i8), String),
        (((Bytes, bool), Bytes), Bytes);
    longest_tuples: (bool, Bytes, bool, String, [u8; 0], i8, f32, Bytes);
    tuples_of_user_types: Word, (Word, u8), ((Word, Word), Word);
}

/// Checks that the prefix taken from each sample selects just the samples that `shares` says.
fn check_prefix<K: Sample>(prefix_of: impl Fn(&K) -> Bytes, shares: impl Fn(&K, &K) -> bool) {
    let samples = samples::<K>();
    for (source, _) in &samples {
        let prefix = prefix_of(source);
        for (key, bytes) in &samples {
            assert_eq!(
                bytes.starts_with(&prefix),
                shares(key, source),
                "{key:?} against the prefix of {source:?}"
            );
        }
    }
}

#[test]
fn prefixes_select_exactly_their_keys() {
    check_prefix::<String>(|s| prefix_bytes::<String>(s), |k, s| k.starts_with(s));
    check_prefix::<Bytes>(|s| prefix_bytes::<Bytes>(s), |k, s| k.starts_with(s));
    check_prefix::<[u8; 3]>(|s| prefix_bytes::<[u8; 3]>(&s[..2]), |k, s| k[..2] == s[..2]);

    type Flat = (Bytes, String, Bytes);
    check_prefix::<Flat>(|s| prefix_bytes::<Flat>((s.0.view(),)), |k, s| k.0 == s.0);
    check_prefix::<Flat>(
        |s| prefix_bytes::<Flat>((s.0.view(), s.1.view())),
        |k, s| k.0 == s.0 && k.1 == s.1,
    );

    type Nested = ((bool, Bytes), Bytes);
    check_prefix::<Nested>(|s| prefix_bytes::<Nested>((s.0.view(),)), |k, s| k.0 == s.0);
}

#[test]
fn awkward_keys_follow_their_types_order() {
    fn ascending<K: Key>(keys: Vec<K::View<'_>>) {
        let encoded: Vec<_> = keys.into_iter().map(key_bytes::<K>).collect();
        assert!(encoded.is_sorted_by(|a, b| a < b), "{}", K::type_name());
    }

    let (nan, infinity) = (f64::NAN.abs(), f64::INFINITY);
    ascending::<i64>(vec![i64::MIN, -256, -1, 0, 255, 256, i64::MAX]);
    ascending::<u64>(vec![0, 255, 256, u64::MAX]);
    ascending::<f64>(vec![-nan, -infinity, -1.0, -0.0, 0.0, 1.0, infinity, nan]);
    ascending::<(String, u64)>(vec![("", u64::MAX), ("a", 2), ("a\0", 1), ("ab", 0)]);
}
