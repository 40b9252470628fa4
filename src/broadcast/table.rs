//! A client's typed handle to a table.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::air::{Catalog, Label};
use super::span::Channel;
use super::{Error, Result};
use crate::{CodecError, Details};

/// A table on the air, made by [`Client::table`](super::Client::table).
///
/// It is cheap to clone. It goes by name, so it works with any client and after the server has
/// restarted.
pub struct Table<K, V> {
    label: Arc<Label>,
    types: PhantomData<fn() -> (K, V)>,
}

impl<K, V> Table<K, V> {
    pub(super) fn open(catalog: &Catalog, name: &str, key: &str, value: &str) -> Result<Self> {
        let label = Label { name: name.into(), key_type: key.into(), value_type: value.into() };
        let table = Self { label: Arc::new(label), types: PhantomData };
        table.locate(catalog)?;
        Ok(table)
    }

    /// The name that the table was opened with.
    pub fn name(&self) -> &str {
        &self.label.name
    }

    /// Its channel in one run of the server, and whether it is writable.
    pub(super) fn locate(&self, catalog: &Catalog) -> Result<(Channel, bool)> {
        let Label { name, key_type, value_type } = &*self.label;
        match catalog.find(name) {
            Some((channel, label, is_writable)) if *label == *self.label => {
                Ok((channel, is_writable))
            }
            Some((_, label, _)) => Err(Error::WrongType(Details::about(
                name,
                format!(
                    "table {name:?} maps {:?} to {:?}, not {key_type:?} to {value_type:?}",
                    label.key_type, label.value_type
                ),
            ))),
            None => Err(Error::NoSuchTable(Details::about(
                name,
                format!("table {name:?} is not on the air"),
            ))),
        }
    }

    pub(super) fn codec_error(&self, verb: &str, cause: &CodecError) -> Error {
        Error::Codec(Details::about(
            self.name(),
            format!("cannot {verb} a row of table {:?}: {cause}", self.name()),
        ))
    }
}

impl<K, V> Clone for Table<K, V> {
    fn clone(&self) -> Self {
        Self { label: Arc::clone(&self.label), types: PhantomData }
    }
}

impl<K, V> fmt::Debug for Table<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Table").field(&self.name()).finish()
    }
}
