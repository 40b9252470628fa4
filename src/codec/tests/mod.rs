mod format;
mod properties;
mod sample;

use super::{Encoder, Key, Prefix, Value};

fn key_bytes<K: Key>(key: K::View<'_>) -> Vec<u8> {
    let mut out = Encoder::new();
    K::encode(&key, &mut out);
    assert!(K::as_bytes(&key).is_none_or(|bytes| bytes == out.as_bytes()));
    assert!(K::WIDTH.is_none_or(|width| width == out.as_bytes().len()));
    out.as_bytes().to_vec()
}

fn value_bytes<V: Value>(value: V::View<'_>) -> Vec<u8> {
    let mut out = Encoder::new();
    V::encode(&value, &mut out).unwrap();
    assert!(V::as_bytes(&value).is_none_or(|bytes| bytes == out.as_bytes()));
    assert!(V::WIDTH.is_none_or(|width| width == out.as_bytes().len()));
    out.as_bytes().to_vec()
}

fn prefix_bytes<K: Key>(prefix: impl Prefix<K>) -> Vec<u8> {
    let mut out = Encoder::new();
    prefix.encode_prefix(&mut out);
    out.as_bytes().to_vec()
}
