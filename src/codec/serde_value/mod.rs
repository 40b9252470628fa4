//! Serde types as values.
//!
//! Serde recurses once for each level of nesting and trusts the lengths it is told. So `structure`
//! checks the bytes before they are deserialized or stored, and `recursion` stops a serialization
//! that would use up the stack before there are any bytes to check.

mod name;
mod recursion;
mod structure;
#[cfg(test)]
mod tests;

use std::marker::PhantomData;
use std::{fmt, io};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{CodecError, Encoder, Value};

/// How many arrays and maps may enclose one another.
const MAX_DEPTH: usize = 128;
const TOO_DEEP: &str = "the value is nested too deeply; the limit is 128 levels";

/// Marks a table's values as a serde type. They go in and come out as plain `T`.
///
/// # Format
///
/// Values are MessagePack with named fields and variants, so `untagged`, `flatten` and `skip` work,
/// and old rows still read after fields are reordered or an optional one is added. Types that have
/// both a compact and a human-readable form, such as `IpAddr`, use the readable one, because it is
/// the only one that serde can read inside an untagged enum or a flattened struct.
///
/// # Type name
///
/// A table remembers the type as `serde<Name>`, where `Name` is the name that `T` gives serde. To
/// rename the type and keep opening the table, add `#[serde(rename = "OldName")]`.
///
/// A type that gives no name is remembered as plain `serde`, and all such types pass for each other
/// when a table is opened. They include collections, options, untagged and internally tagged enums,
/// and structs with a flattened field, so adding a struct's first `flatten` changes its name.
///
/// # Limits
///
/// - Values may nest 128 levels deep, and writing a deeper one is an error. Each struct, tuple,
///   collection and enum variant with data is a level; a struct or tuple variant is two.
/// - `Some` is not recorded, so `Some(None)` and `Some(())` read back as `None`. Likewise,
///   a type that recurses through nothing but `Option`, like `struct A(Option<Box<A>>)`, is not
///   supported.
/// - Serde cannot read 128-bit integers inside flattened fields, or inside untagged or internally
///   tagged enums.
/// - A `Vec<u8>` field takes up to two bytes for each byte, unless it uses `serde_bytes`.
/// - Every read builds a new `T`, where other value types borrow from the page.
///
/// # Examples
///
/// ```
/// use pagewise::{Database, Serde, Table};
///
/// #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
/// struct User {
///     name: String,
///     email: Option<String>,
/// }
///
/// let ada = || User { name: "Ada".into(), email: None };
///
/// let db = Database::in_memory();
/// let users: Table<u64, Serde<User>> = db.table("users")?;
/// db.write(|tx| tx.insert(&users, 1, ada()))?;
/// assert_eq!(db.snapshot().get(&users, 1)?, Some(ada()));
/// # Ok::<(), pagewise::Error>(())
/// ```
pub struct Serde<T>(PhantomData<fn() -> T>);

impl<T> fmt::Debug for Serde<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Serde")
    }
}

impl<T: Serialize + DeserializeOwned + 'static> Value for Serde<T> {
    type View<'a> = T;

    fn type_name() -> String {
        name::of::<T>().map_or_else(|| "serde".into(), |name| format!("serde<{name}>"))
    }

    fn encode(value: &T, out: &mut Encoder) -> Result<(), CodecError> {
        let start = out.as_bytes().len();
        let mut serializer =
            rmp_serde::Serializer::new(Writer(out)).with_struct_map().with_human_readable();
        recursion::limit(value).serialize(&mut serializer).map_err(CodecError::new)?;
        structure::check(out.as_bytes().get(start..).unwrap_or_default())
    }

    fn decode(bytes: &[u8]) -> Result<T, CodecError> {
        structure::check(bytes)?;
        let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
        T::deserialize(&mut deserializer).map_err(CodecError::new)
    }
}

/// Keeps `io::Write`, whose `write` would clash with the encoder's own, out of the public API.
struct Writer<'a>(&'a mut Encoder);

impl io::Write for Writer<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes);
        Ok(bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
