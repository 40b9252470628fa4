//! Strings, byte strings and byte arrays, which are their own encodings.

use super::{CodecError, Encoder, Key, Prefix, Value};

/// Reads exactly `N` bytes.
#[inline]
pub(super) fn decode_array<const N: usize>(bytes: &[u8]) -> Result<[u8; N], CodecError> {
    bytes.try_into().map_err(|_| CodecError::wrong_length(N, bytes.len()))
}

/// Splits `length` bytes off the front of `input`.
#[inline]
pub(super) fn take<'a>(input: &mut &'a [u8], length: usize) -> Result<&'a [u8], CodecError> {
    input.split_off(..length).ok_or_else(|| CodecError::wrong_length(length, input.len()))
}

/// Implements `Key` and `Value` alike for a type whose view is its encoding.
macro_rules! raw {
    (
        impl[$($generics:tt)*] $type:ty,
        view: $view:ty,
        width: $width:expr,
        name: $name:expr,
        decode: |$bytes:ident| $decode:expr,
    ) => {
        impl<$($generics)*> Key for $type {
            type View<'a> = $view;
            const WIDTH: Option<usize> = $width;

            fn type_name() -> String {
                $name
            }

            #[inline]
            fn encode(key: &Self::View<'_>, out: &mut Encoder) {
                out.write(key.as_ref());
            }

            #[inline]
            fn decode($bytes: &[u8]) -> Result<Self::View<'_>, CodecError> {
                $decode
            }

            #[inline]
            fn as_bytes<'v>(key: &'v Self::View<'_>) -> Option<&'v [u8]> {
                Some(key.as_ref())
            }
        }

        impl<$($generics)*> Value for $type {
            type View<'a> = $view;
            const WIDTH: Option<usize> = $width;

            fn type_name() -> String {
                $name
            }

            #[inline]
            fn encode(value: &Self::View<'_>, out: &mut Encoder) -> Result<(), CodecError> {
                out.write(value.as_ref());
                Ok(())
            }

            #[inline]
            fn decode($bytes: &[u8]) -> Result<Self::View<'_>, CodecError> {
                $decode
            }

            #[inline]
            fn as_bytes<'v>(value: &'v Self::View<'_>) -> Option<&'v [u8]> {
                Some(value.as_ref())
            }
        }
    };
}

raw! {
    impl[] String,
    view: &'a str,
    width: None,
    name: "string".into(),
    decode: |bytes| str::from_utf8(bytes).map_err(CodecError::new),
}

raw! {
    impl[] Vec<u8>,
    view: &'a [u8],
    width: None,
    name: "bytes".into(),
    decode: |bytes| Ok(bytes),
}

raw! {
    impl[const N: usize] [u8; N],
    view: [u8; N],
    width: Some(N),
    name: format!("[u8;{N}]"),
    decode: |bytes| decode_array(bytes),
}

macro_rules! raw_prefixes {
    ($(impl[$($generics:tt)*] $prefix:ty => $key:ty;)*) => {$(
        impl<$($generics)*> Prefix<$key> for $prefix {
            #[inline]
            fn encode_prefix(&self, out: &mut Encoder) {
                out.write(self.as_ref());
            }
        }
    )*};
}

raw_prefixes! {
    impl[] &str => String;
    impl[] &String => String;
    impl[] &[u8] => Vec<u8>;
    impl[] &Vec<u8> => Vec<u8>;
    impl[const M: usize] &[u8; M] => Vec<u8>;
    impl[const N: usize] &[u8] => [u8; N];
    impl[const N: usize] &Vec<u8> => [u8; N];
    impl[const N: usize, const M: usize] &[u8; M] => [u8; N];
}
