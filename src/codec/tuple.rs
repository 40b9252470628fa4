//! Tuples as keys, values and prefixes.
//!
//! The last field runs to the end of the bytes, so only the fields before it are delimited. A
//! prefix never includes the last field, which is why it matches whole fields and nothing longer.

use super::{CodecError, Encoder, Key, Prefix, Value, key_field, value_field};

const fn total_width(mut widths: &[Option<usize>]) -> Option<usize> {
    let mut total: usize = 0;
    while let [width, rest @ ..] = widths {
        let Some(width) = width else { return None };
        let Some(sum) = total.checked_add(*width) else {
            return None;
        };
        (total, widths) = (sum, rest);
    }
    Some(total)
}

fn tuple_name(fields: &[String]) -> String {
    match fields {
        [only] => format!("({only},)"),
        _ => format!("({})", fields.join(",")),
    }
}

macro_rules! tuple {
    ($($Field:ident $index:tt)*; $Last:ident $last:tt) => {
        impl<$($Field: Key,)* $Last: Key> Key for ($($Field,)* $Last,) {
            type View<'a> = ($($Field::View<'a>,)* $Last::View<'a>,);
            const WIDTH: Option<usize> = total_width(&[$($Field::WIDTH,)* $Last::WIDTH]);

            fn type_name() -> String {
                tuple_name(&[$($Field::type_name(),)* $Last::type_name()])
            }

            #[inline]
            fn encode(key: &Self::View<'_>, out: &mut Encoder) {
                $(key_field::encode::<$Field>(&key.$index, out);)*
                $Last::encode(&key.$last, out);
            }

            #[inline]
            fn decode(bytes: &[u8]) -> Result<Self::View<'_>, CodecError> {
                let input = &mut { bytes };
                Ok(($(key_field::decode::<$Field>(input)?,)* $Last::decode(input)?,))
            }
        }

        impl<$($Field: Value,)* $Last: Value> Value for ($($Field,)* $Last,) {
            type View<'a> = ($($Field::View<'a>,)* $Last::View<'a>,);
            const WIDTH: Option<usize> = total_width(&[$($Field::WIDTH,)* $Last::WIDTH]);

            fn type_name() -> String {
                tuple_name(&[$($Field::type_name(),)* $Last::type_name()])
            }

            #[inline]
            fn encode(value: &Self::View<'_>, out: &mut Encoder) -> Result<(), CodecError> {
                $(value_field::encode::<$Field>(&value.$index, out)?;)*
                $Last::encode(&value.$last, out)
            }

            #[inline]
            fn decode(bytes: &[u8]) -> Result<Self::View<'_>, CodecError> {
                let input = &mut { bytes };
                Ok(($(value_field::decode::<$Field>(input)?,)* $Last::decode(input)?,))
            }
        }

        prefixes!([] $($Field $index)*; $Last);
    };
}

/// Moves one field at a time into the brackets, and implements `Prefix` for each stage.
macro_rules! prefixes {
    ([$($leading:tt)*]; $Last:ident) => {};
    (
        [$($Field:ident $index:tt)*] $Next:ident $next:tt $($Rest:ident $rest:tt)*; $Last:ident
    ) => {
        impl<$($Field: Key,)* $Next: Key, $($Rest: Key,)* $Last: Key>
            Prefix<($($Field,)* $Next, $($Rest,)* $Last)>
            for ($($Field::View<'_>,)* $Next::View<'_>,)
        {
            #[inline]
            fn encode_prefix(&self, out: &mut Encoder) {
                $(key_field::encode::<$Field>(&self.$index, out);)*
                key_field::encode::<$Next>(&self.$next, out);
            }
        }

        prefixes!([$($Field $index)* $Next $next] $($Rest $rest)*; $Last);
    };
}

tuple!(; A 0);
tuple!(A 0; B 1);
tuple!(A 0 B 1; C 2);
tuple!(A 0 B 1 C 2; D 3);
tuple!(A 0 B 1 C 2 D 3; E 4);
tuple!(A 0 B 1 C 2 D 3 E 4; F 5);
tuple!(A 0 B 1 C 2 D 3 E 4 F 5; G 6);
tuple!(A 0 B 1 C 2 D 3 E 4 F 5 G 6; H 7);
