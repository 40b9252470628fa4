//! Integers, floats, `bool` and `()`.

use super::bytes::decode_array;
use super::{CodecError, Encoder, Key, Value};

/// Implements `Key` and `Value` from conversions to and from `[u8; $width]`.
macro_rules! scalar {
    (
        $type:ident, $width:expr, |$scalar:ident, $array:ident|
        key: $to_key:expr, $from_key:expr;
        value: $to_value:expr, $from_value:expr;
    ) => {
        impl Key for $type {
            type View<'a> = Self;
            const WIDTH: Option<usize> = Some($width);

            fn type_name() -> String {
                stringify!($type).into()
            }

            #[inline]
            fn encode(key: &Self, out: &mut Encoder) {
                let $scalar = *key;
                out.write(&$to_key);
            }

            #[inline]
            fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
                let $array = decode_array(bytes)?;
                $from_key
            }
        }

        impl Value for $type {
            type View<'a> = Self;
            const WIDTH: Option<usize> = Some($width);

            fn type_name() -> String {
                stringify!($type).into()
            }

            #[inline]
            fn encode(value: &Self, out: &mut Encoder) -> Result<(), CodecError> {
                let $scalar = *value;
                out.write(&$to_value);
                Ok(())
            }

            #[inline]
            fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
                let $array = decode_array(bytes)?;
                $from_value
            }
        }
    };
}

// XOR with `MIN` flips the sign bit of a signed integer, which puts the negatives first, and leaves
// an unsigned one alone.
macro_rules! integers {
    ($($type:ident)*) => {$(
        scalar! {
            $type, size_of::<$type>(), |number, array|
            key: (number ^ Self::MIN).to_be_bytes(), Ok(Self::from_be_bytes(array) ^ Self::MIN);
            value: number.to_le_bytes(), Ok(Self::from_le_bytes(array));
        }
    )*};
}

integers!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128);

// Stored at one width so that files move between platforms.
macro_rules! pointer_sized {
    ($($type:ident as $stored:ident),*) => {$(
        scalar! {
            $type, size_of::<$stored>(), |number, array|
            key:
                (number as $stored ^ $stored::MIN).to_be_bytes(),
                Self::try_from($stored::from_be_bytes(array) ^ $stored::MIN)
                    .map_err(CodecError::new);
            value:
                (number as $stored).to_le_bytes(),
                Self::try_from($stored::from_le_bytes(array)).map_err(CodecError::new);
        }
    )*};
}

pointer_sized!(usize as u64, isize as i64);

// A float is a sign and a magnitude. Setting the sign bit lifts the positives above the negatives,
// and inverting the negatives puts the largest magnitude first, which is the order of `total_cmp`.
macro_rules! floats {
    ($($type:ident as $bits:ident),*) => {$(
        const _: () = {
            const SIGN: $bits = 1 << ($bits::BITS - 1);

            scalar! {
                $type, size_of::<$type>(), |number, array|
                key:
                    {
                        let bits = number.to_bits();
                        (if bits & SIGN == 0 { bits ^ SIGN } else { !bits }).to_be_bytes()
                    },
                    {
                        let bits = $bits::from_be_bytes(array);
                        Ok(Self::from_bits(if bits & SIGN == 0 { !bits } else { bits ^ SIGN }))
                    };
                value: number.to_le_bytes(), Ok(Self::from_le_bytes(array));
            }
        };
    )*};
}

floats!(f32 as u32, f64 as u64);

scalar! {
    bool, 1, |flag, array|
    key: [u8::from(flag)], decode_bool(array);
    value: [u8::from(flag)], decode_bool(array);
}

#[inline]
fn decode_bool([byte]: [u8; 1]) -> Result<bool, CodecError> {
    match byte {
        0 => Ok(false),
        1 => Ok(true),
        _ => Err(CodecError::new("a bool is neither 0 nor 1")),
    }
}

impl Value for () {
    type View<'a> = ();
    const WIDTH: Option<usize> = Some(0);

    fn type_name() -> String {
        "()".into()
    }

    #[inline]
    fn encode((): &(), _: &mut Encoder) -> Result<(), CodecError> {
        Ok(())
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Result<(), CodecError> {
        decode_array(bytes).map(|[]| ())
    }
}
