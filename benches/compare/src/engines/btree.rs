//! The baseline: a `BTreeMap<Vec<u8>, Vec<u8>>` behind a `parking_lot::RwLock`.
//!
//! It holds the same types as the pagewise table. A "transaction" holds the lock throughout and
//! changes values in place. There is no rollback and no snapshot, and a reader blocks writers, so
//! it is shown beside the peers but not counted among them.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::RwLock;

use super::{Body, Engine, Transaction};
use crate::key::Key;
use crate::value::Value;

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

/// A shared, locked map.
#[derive(Clone, Default)]
pub struct LockedMap(Arc<RwLock<Map>>);

impl<K: Key> Engine<K> for LockedMap {
    fn create(_ram_disk: &Path) -> Result<Self> {
        Ok(Self::default())
    }

    fn connect(&self) -> Result<Self> {
        Ok(self.clone())
    }

    fn read(&mut self, keys: &[K], mut visit: impl FnMut(&K, &[u8])) -> Result<()> {
        let map = self.0.read();
        for key in keys {
            if let Some(value) = map.get(key.as_bytes()) {
                visit(key, value);
            }
        }
        Ok(())
    }

    fn scan(
        &mut self,
        start: &K,
        limit: usize,
        mut visit: impl FnMut(Option<u64>, &[u8]),
    ) -> Result<()> {
        let bounds = (Bound::Included(start.as_bytes()), Bound::Unbounded);
        for (key, value) in self.0.read().range::<[u8], _>(bounds).take(limit) {
            visit(K::decode(key), value);
        }
        Ok(())
    }

    fn write(&mut self, body: &impl Body<K>) -> Result<bool> {
        Ok(body.run(&mut Writer(&mut self.0.write()))?)
    }
}

struct Writer<'a>(&'a mut Map);

impl<K: Key> Transaction<K> for Writer<'_> {
    type Error = Infallible;

    fn get<T>(
        &mut self,
        key: &K,
        inspect: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<Option<T>, Infallible> {
        Ok(self.0.get(key.as_bytes()).and_then(|value| inspect(value)))
    }

    fn insert(&mut self, key: &K, value: &Value) -> Result<(), Infallible> {
        self.0.insert(key.as_bytes().to_vec(), value.to_vec());
        Ok(())
    }

    fn update(
        &mut self,
        key: &K,
        change: impl FnOnce(&[u8]) -> Option<Value>,
    ) -> Result<bool, Infallible> {
        let Some(stored) = self.0.get_mut(key.as_bytes()) else {
            return Ok(false);
        };
        Ok(change(stored).map(|value| stored.copy_from_slice(&value)).is_some())
    }
}
