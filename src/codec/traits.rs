//! The traits that let a type be stored and searched for.

use std::fmt::Debug;

use super::{CodecError, Encoder};

/// A type that a table can be keyed by.
///
/// It is implemented for integers, floats (in `total_cmp` order), `bool`, `String`, `Vec<u8>`,
/// `[u8; N]`, and tuples of up to eight keys, which may themselves be tuples.
///
/// The limit on a key's size applies to its encoding. In a tuple, each field of variable width
/// other than the last takes two extra bytes. If such a field holds a zero byte, it is stored twice
/// and takes one more byte for each zero.
///
/// # Examples
///
/// A key that scans from the newest to the oldest:
///
/// ```
/// use pagewise::{CodecError, Database, Encoder, Key, Table};
///
/// #[derive(Debug, PartialEq)]
/// struct NewestFirst(u64);
///
/// impl Key for NewestFirst {
///     type View<'a> = Self;
///     const WIDTH: Option<usize> = Some(8);
///
///     fn type_name() -> String {
///         "news::NewestFirst".into()
///     }
///
///     fn encode(key: &Self, out: &mut Encoder) {
///         <u64 as Key>::encode(&!key.0, out);
///     }
///
///     fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
///         Ok(Self(!<u64 as Key>::decode(bytes)?))
///     }
/// }
///
/// let db = Database::in_memory();
/// let news: Table<NewestFirst, String> = db.table("news")?;
/// db.write(|tx| {
///     tx.insert(&news, NewestFirst(1), "old")?;
///     tx.insert(&news, NewestFirst(2), "new")
/// })?;
///
/// let snapshot = db.snapshot();
/// let first = snapshot.range(&news, ..).next().transpose()?;
/// assert_eq!(first, Some((NewestFirst(2), "new")));
/// # Ok::<(), pagewise::Error>(())
/// ```
pub trait Key: 'static {
    /// The form in which keys go in and come out, such as `&str` for `String`.
    type View<'a>: Debug;

    /// The length of every encoding, if they all have the same one.
    ///
    /// A tuple need not delimit such a field, so changing this changes how tuples are stored.
    const WIDTH: Option<usize> = None;

    /// The name that a table remembers this type by, and checks when it is opened.
    ///
    /// Keep it the same for as long as the encoding is, even if the Rust type is renamed.
    fn type_name() -> String;

    /// Appends the encoding of `key`.
    ///
    /// Tables compare encodings bytewise. That order is the order of scans, and two keys are the
    /// same key exactly when their encodings are equal.
    fn encode(key: &Self::View<'_>, out: &mut Encoder);

    /// Reads a key from the whole of `bytes`.
    ///
    /// # Errors
    ///
    /// Fails if [`encode`](Self::encode) could not have produced `bytes`.
    fn decode(bytes: &[u8]) -> Result<Self::View<'_>, CodecError>;

    /// The encoding of `key`, if the view already holds it, which saves a copy.
    ///
    /// The bytes must be those that [`encode`](Self::encode) appends.
    #[inline]
    fn as_bytes<'v>(key: &'v Self::View<'_>) -> Option<&'v [u8]> {
        let _ = key;
        None
    }
}

/// A type that a table can hold.
///
/// It is implemented for integers, floats, `bool`, `String`, `Vec<u8>`, `[u8; N]`, `()`, and tuples
/// of up to eight values. With the `serde` feature, `Serde<T>` stores a serde type.
///
/// # Examples
///
/// A value that borrows from the page it is read from:
///
/// ```
/// use pagewise::{CodecError, Database, Encoder, Table, Value};
///
/// #[derive(Debug, PartialEq)]
/// struct User<'a> {
///     age: u8,
///     name: &'a str,
/// }
///
/// impl Value for User<'static> {
///     type View<'a> = User<'a>;
///
///     fn type_name() -> String {
///         "shop::User".into()
///     }
///
///     fn encode(user: &User<'_>, out: &mut Encoder) -> Result<(), CodecError> {
///         <(u8, String)>::encode(&(user.age, user.name), out)
///     }
///
///     fn decode(bytes: &[u8]) -> Result<User<'_>, CodecError> {
///         let (age, name) = <(u8, String)>::decode(bytes)?;
///         Ok(User { age, name })
///     }
/// }
///
/// let db = Database::in_memory();
/// let users: Table<u64, User<'static>> = db.table("users")?;
/// db.write(|tx| tx.insert(&users, 1, User { age: 36, name: "Ada" }))?;
/// assert_eq!(db.snapshot().get(&users, 1)?, Some(User { age: 36, name: "Ada" }));
/// # Ok::<(), pagewise::Error>(())
/// ```
pub trait Value: 'static {
    /// The form in which values go in and come out, such as `&str` for `String`.
    type View<'a>;

    /// The length of every encoding, if they all have the same one.
    ///
    /// A tuple need not delimit such a field, so changing this changes how tuples are stored.
    const WIDTH: Option<usize> = None;

    /// The name that a table remembers this type by, and checks when it is opened.
    ///
    /// Keep it the same for as long as old values can be decoded, even if the Rust type is renamed.
    fn type_name() -> String;

    /// Appends the encoding of `value`.
    ///
    /// # Errors
    ///
    /// Fails if `value` cannot be stored. Part of an encoding may be left in `out`.
    fn encode(value: &Self::View<'_>, out: &mut Encoder) -> Result<(), CodecError>;

    /// Reads a value from the whole of `bytes`.
    ///
    /// # Errors
    ///
    /// Fails if `bytes` is not the encoding of a value of this type.
    fn decode(bytes: &[u8]) -> Result<Self::View<'_>, CodecError>;

    /// The encoding of `value`, if the view already holds it, which saves a copy.
    ///
    /// The bytes must be those that [`encode`](Self::encode) appends.
    #[inline]
    fn as_bytes<'v>(value: &'v Self::View<'_>) -> Option<&'v [u8]> {
        let _ = value;
        None
    }
}

/// The start of a key of type `K`, for scanning all the keys that share it.
///
/// | Key                     | Prefixes                                                  |
/// |-------------------------|-----------------------------------------------------------|
/// | `String`                | `&str`, `&String`                                         |
/// | `Vec<u8>`, `[u8; N]`    | `&[u8]`, `&[u8; M]`, `&Vec<u8>`                           |
/// | a tuple                 | a shorter tuple of the views of its leading fields        |
///
/// Tuple fields match whole: `("a",)` selects `("a", 1)` but not `("ab", 1)`. They are not coerced
/// to their views, so write `(name.as_str(),)` rather than `(&name,)`.
///
/// # Examples
///
/// ```
/// use pagewise::{Encoder, Key, Prefix};
///
/// type Order = (String, u64);
///
/// let mut prefix = Encoder::new();
/// Prefix::<Order>::encode_prefix(&("alice",), &mut prefix);
///
/// let mut key = Encoder::new();
/// Order::encode(&("alice", 7), &mut key);
/// assert!(key.as_bytes().starts_with(prefix.as_bytes()));
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a prefix of keys of type `{K}`",
    note = "a tuple key takes a shorter tuple of its leading fields, such as `(1,)`"
)]
pub trait Prefix<K: Key> {
    /// Appends the bytes that start the encoding of every key with this prefix, and of no other.
    fn encode_prefix(&self, out: &mut Encoder);
}
