//! Bounds how far serializing a value may recurse, and changes nothing else.

use serde::ser::{self, Error as _, Serialize, Serializer};

use super::{MAX_DEPTH, TOO_DEEP};

/// Options and newtypes recurse without nesting the output, so they get room of their own.
const MAX_CALLS: usize = 4 * MAX_DEPTH;

/// Serializes as `value` does, but fails instead of recursing without bound.
pub(super) fn limit<T: Serialize>(value: &T) -> impl Serialize {
    Limited::new(value, MAX_CALLS)
}

/// A value, a serializer or a half-written container, with the recursion left to it.
struct Limited<T> {
    inner: T,
    budget: usize,
}

impl<T> Limited<T> {
    fn new(inner: T, budget: usize) -> Self {
        Self { inner, budget }
    }
}

impl<T: Serialize + ?Sized> Serialize for Limited<&T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.budget.checked_sub(1) {
            Some(budget) => self.inner.serialize(Limited::new(serializer, budget)),
            None => Err(S::Error::custom(TOO_DEEP)),
        }
    }
}

macro_rules! leaves {
    ($($method:ident($($argument:ident: $type:ty),*);)*) => {$(
        fn $method(self, $($argument: $type),*) -> Result<S::Ok, S::Error> {
            self.inner.$method($($argument),*)
        }
    )*};
}

macro_rules! wrappers {
    ($($method:ident($($argument:ident: $type:ty),*);)*) => {$(
        fn $method<T: Serialize + ?Sized>(
            self,
            $($argument: $type,)*
            value: &T,
        ) -> Result<S::Ok, S::Error> {
            self.inner.$method($($argument,)* &Limited::new(value, self.budget))
        }
    )*};
}

macro_rules! containers {
    ($($method:ident($($argument:ident: $type:ty),*) -> $Container:ident;)*) => {$(
        type $Container = Limited<S::$Container>;

        fn $method(self, $($argument: $type),*) -> Result<Self::$Container, S::Error> {
            Ok(Limited::new(self.inner.$method($($argument),*)?, self.budget))
        }
    )*};
}

type Name = &'static str;

impl<S: Serializer> Serializer for Limited<S> {
    type Ok = S::Ok;
    type Error = S::Error;

    leaves! {
        serialize_bool(value: bool);
        serialize_i8(value: i8);
        serialize_i16(value: i16);
        serialize_i32(value: i32);
        serialize_i64(value: i64);
        serialize_i128(value: i128);
        serialize_u8(value: u8);
        serialize_u16(value: u16);
        serialize_u32(value: u32);
        serialize_u64(value: u64);
        serialize_u128(value: u128);
        serialize_f32(value: f32);
        serialize_f64(value: f64);
        serialize_char(value: char);
        serialize_str(value: &str);
        serialize_bytes(value: &[u8]);
        serialize_none();
        serialize_unit();
        serialize_unit_struct(name: Name);
        serialize_unit_variant(name: Name, index: u32, variant: Name);
    }

    wrappers! {
        serialize_some();
        serialize_newtype_struct(name: Name);
        serialize_newtype_variant(name: Name, index: u32, variant: Name);
    }

    containers! {
        serialize_seq(length: Option<usize>) -> SerializeSeq;
        serialize_map(length: Option<usize>) -> SerializeMap;
        serialize_tuple(length: usize) -> SerializeTuple;
        serialize_tuple_struct(name: Name, length: usize) -> SerializeTupleStruct;
        serialize_struct(name: Name, length: usize) -> SerializeStruct;
        serialize_tuple_variant(name: Name, index: u32, variant: Name, length: usize)
            -> SerializeTupleVariant;
        serialize_struct_variant(name: Name, index: u32, variant: Name, length: usize)
            -> SerializeStructVariant;
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

macro_rules! items {
    ($($Container:ident: $($method:ident($($field:ident)?)),*;)*) => {$(
        impl<C: ser::$Container> ser::$Container for Limited<C> {
            type Ok = C::Ok;
            type Error = C::Error;

            $(fn $method<T: Serialize + ?Sized>(
                &mut self,
                $($field: Name,)?
                value: &T,
            ) -> Result<(), C::Error> {
                self.inner.$method($($field,)? &Limited::new(value, self.budget))
            })*

            fn end(self) -> Result<C::Ok, C::Error> {
                self.inner.end()
            }
        }
    )*};
}

items! {
    SerializeSeq: serialize_element();
    SerializeMap: serialize_key(), serialize_value();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeStruct: serialize_field(field);
    SerializeTupleVariant: serialize_field();
    SerializeStructVariant: serialize_field(field);
}
