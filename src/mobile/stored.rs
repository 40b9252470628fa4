//! How rows and messages become bytes: a version byte, then MessagePack.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Error, Result};
use crate::{Database, Key, Readable, Table, Transaction};

pub(super) const VERSION: u8 = 1;
/// Room for the deepest valid geometry, and too little to overflow a stack.
const MAX_DEPTH: usize = 64;

pub(super) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = vec![VERSION];
    rmp_serde::encode::write(&mut bytes, value).map_err(Error::invalid)?;
    Ok(bytes)
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    decode_body(after_version(bytes)?)
}

#[inline]
pub(super) fn after_version(bytes: &[u8]) -> Result<&[u8]> {
    match bytes {
        [VERSION, rest @ ..] => Ok(rest),
        [other, ..] => Err(malformed(format_args!("it is in format {other}, not {VERSION}"))),
        [] => Err(malformed("it is empty")),
    }
}

pub(super) fn decode_body<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let mut decoder = rmp_serde::Deserializer::from_read_ref(bytes);
    decoder.set_max_depth(MAX_DEPTH);
    T::deserialize(&mut decoder).map_err(malformed)
}

#[cold]
pub(super) fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::Malformed(format!("cannot decode a row or message of the mobile front-end: {cause}"))
}

/// Opens one of the front-end's own tables.
pub(super) fn table<K: Key, V: crate::Value>(db: &Database, name: &str) -> Result<Table<K, V>> {
    Ok(db.table(&format!("pagewise.mobile.{name}"))?)
}

/// A table of encoded values.
#[derive(Debug)]
pub(super) struct Rows<K, V> {
    pub table: Table<K, Vec<u8>>,
    value: PhantomData<fn() -> V>,
}

impl<K: Key, V: Serialize + DeserializeOwned> Rows<K, V> {
    pub fn open(db: &Database, name: &str) -> Result<Self> {
        Ok(Self { table: table(db, name)?, value: PhantomData })
    }

    pub fn get(&self, reader: &impl Readable, key: K::View<'_>) -> Result<Option<V>> {
        reader.get(&self.table, key)?.map(decode).transpose()
    }

    /// A row that another row refers to.
    pub fn require(&self, reader: &impl Readable, key: K::View<'_>) -> Result<V> {
        let missing = || malformed(format_args!("a row of {} is missing", self.table.name()));
        self.get(reader, key)?.ok_or_else(missing)
    }

    pub fn put(&self, tx: &Transaction, key: K::View<'_>, value: &V) -> Result<()> {
        Ok(tx.insert(&self.table, key, &encode(value)?)?)
    }

    pub fn remove(&self, tx: &Transaction, key: K::View<'_>) -> Result<()> {
        Ok(tx.remove(&self.table, key)?)
    }
}
