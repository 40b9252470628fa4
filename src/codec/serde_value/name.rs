//! Finds the name that a type gives serde, without needing a value of the type.

use std::fmt::Display;

use serde::de::{self, DeserializeOwned, Deserializer, Visitor};

/// The name of the struct or enum that `T` asks a deserializer for, if it asks for one.
pub(super) fn of<T: DeserializeOwned>() -> Option<&'static str> {
    T::deserialize(Probe).err()?.0
}

/// Fails the first request, and carries the name out in the error.
struct Probe;

#[derive(Debug, thiserror::Error)]
#[error("only the type's name was wanted")]
struct Found(Option<&'static str>);

impl de::Error for Found {
    fn custom<M: Display>(_: M) -> Self {
        Self(None)
    }
}

macro_rules! named {
    ($($method:ident($($argument:ty),*);)*) => {$(
        fn $method<V: Visitor<'de>>(
            self,
            name: &'static str,
            $(_: $argument,)*
            _: V,
        ) -> Result<V::Value, Found> {
            Err(Found(Some(name)))
        }
    )*};
}

impl<'de> Deserializer<'de> for Probe {
    type Error = Found;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Found> {
        Err(Found(None))
    }

    named! {
        deserialize_unit_struct();
        deserialize_newtype_struct();
        deserialize_tuple_struct(usize);
        deserialize_struct(&'static [&'static str]);
        deserialize_enum(&'static [&'static str]);
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf
        option unit seq tuple map identifier ignored_any
    }
}
