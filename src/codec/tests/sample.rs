//! Random keys that often collide or nearly do, and their order, defined without any encoding.

use std::cmp::Ordering;
use std::fmt::Debug;

use fastrand::Rng;

use super::super::{CodecError, Encoder, Key, Value};

pub trait Sample: Key + Debug + Sized {
    fn random(rng: &mut Rng) -> Self;
    fn order(&self, other: &Self) -> Ordering;
    fn view(&self) -> Self::View<'_>;
    fn own(view: Self::View<'_>) -> Self;
}

/// Favours the bytes that delimiters, sign bits and varints are made of.
pub fn byte(rng: &mut Rng) -> u8 {
    let any = rng.u8(..);
    rng.choice([0, 0, 0, 1, 0x7F, 0x80, 0xFF, 0xFF, any]).unwrap()
}

/// Mostly short, so that samples share prefixes, and sometimes past the encoder's inline space.
fn length(rng: &mut Rng) -> usize {
    if rng.u8(..32) == 0 { rng.usize(120..300) } else { rng.usize(..4) }
}

macro_rules! by_value {
    ($($($type:ty),*: $order:ident, |$rng:ident| $random:expr;)*) => {$($(
        impl Sample for $type {
            fn random($rng: &mut Rng) -> Self {
                $random
            }
            fn order(&self, other: &Self) -> Ordering {
                self.$order(other)
            }
            fn view(&self) -> Self {
                *self
            }
            fn own(view: Self) -> Self {
                view
            }
        }
    )*)*};
}

fn array<const N: usize>(rng: &mut Rng) -> [u8; N] {
    std::array::from_fn(|_| byte(rng))
}

by_value! {
    u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize: cmp, |rng| {
        let any = Self::from_le_bytes(array(rng));
        rng.choice([Self::MIN, Self::MAX, 0, !0, any, any, any, any]).unwrap()
    };
    f32, f64: total_cmp, |rng| {
        let any = Self::from_le_bytes(array(rng));
        let number = rng.choice([0.0, Self::NAN, Self::INFINITY, any, any, any]).unwrap();
        if rng.bool() { number } else { -number }
    };
    bool: cmp, |rng| rng.bool();
    [u8; 0], [u8; 3]: cmp, |rng| array(rng);
    Word: cmp, |rng| Word(rng.u32(..) >> rng.u32(..32));
}

impl Sample for String {
    fn random(rng: &mut Rng) -> Self {
        let letters = ['\0', '\0', '\u{1}', 'a', 'b', 'é', char::MAX];
        (0..length(rng)).map(|_| rng.choice(letters).unwrap()).collect()
    }
    fn order(&self, other: &Self) -> Ordering {
        self.cmp(other)
    }
    fn view(&self) -> &str {
        self
    }
    fn own(view: &str) -> Self {
        view.into()
    }
}

impl Sample for Vec<u8> {
    fn random(rng: &mut Rng) -> Self {
        (0..length(rng)).map(|_| byte(rng)).collect()
    }
    fn order(&self, other: &Self) -> Ordering {
        self.cmp(other)
    }
    fn view(&self) -> &[u8] {
        self
    }
    fn own(view: &[u8]) -> Self {
        view.into()
    }
}

macro_rules! tuples {
    ($(($($Field:ident $index:tt)*))*) => {$(
        impl<$($Field: Sample),*> Sample for ($($Field,)*) {
            fn random(rng: &mut Rng) -> Self {
                ($($Field::random(rng),)*)
            }
            fn order(&self, other: &Self) -> Ordering {
                Ordering::Equal$(.then(self.$index.order(&other.$index)))*
            }
            fn view(&self) -> Self::View<'_> {
                ($(self.$index.view(),)*)
            }
            fn own(view: Self::View<'_>) -> Self {
                ($($Field::own(view.$index),)*)
            }
        }
    )*};
}

tuples!((A 0) (A 0 B 1) (A 0 B 1 C 2) (A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7));

/// A user's type of variable width, whose encoding holds zeros and is not held by its view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Word(u32);

impl Key for Word {
    type View<'a> = Self;

    fn type_name() -> String {
        "word".into()
    }

    fn encode(key: &Self, out: &mut Encoder) {
        let significant = 4 - key.0.trailing_zeros() as usize / 8;
        out.write(&key.0.to_be_bytes()[..significant]);
    }

    fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        if bytes.len() > 4 || bytes.last() == Some(&0) {
            return Err(CodecError::new("not a word"));
        }
        let mut padded = [0; 4];
        padded[..bytes.len()].copy_from_slice(bytes);
        Ok(Self(u32::from_be_bytes(padded)))
    }
}

impl Value for Word {
    type View<'a> = Self;

    fn type_name() -> String {
        "word".into()
    }

    fn encode(value: &Self, out: &mut Encoder) -> Result<(), CodecError> {
        <Self as Key>::encode(value, out);
        Ok(())
    }

    fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        <Self as Key>::decode(bytes)
    }
}
