//! Checks that encodings keep their type's order, round-trip, match prefixes exactly, and are the
//! only bytes that decode.

#![no_main]

use std::cmp::Ordering;
use std::fmt::Debug;

use arbitrary::Arbitrary;
use pagewise::{Encoder, Key, Prefix, Value};

type Bytes = Vec<u8>;
type Flat = (Bytes, String, i16);
type Nested = ((Bytes, Bytes), (bool, String), Bytes);
type Numbers = (i8, f32, u16, f64, i64, isize, u128, [u8; 3]);

#[derive(Arbitrary, Debug)]
enum Input {
    Integer(Case<i128>),
    Float(Case<f64>),
    Text(Case<String>),
    Raw(Case<Bytes>),
    Numbers(Case<Numbers>),
    Flat(Case<Flat>),
    Nested(Case<Nested>),
}

#[derive(Arbitrary, Debug)]
struct Case<T> {
    left: T,
    right: T,
    noise: Bytes,
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    match input {
        Input::Integer(case) => case.check(),
        Input::Float(case) => case.check(),
        Input::Numbers(case) => case.check(),
        Input::Text(case) => {
            case.check();
            case.check_prefix(&case.right, case.left.starts_with(&case.right));
        }
        Input::Raw(case) => {
            case.check();
            case.check_prefix(&case.right, case.left.starts_with(&case.right));
        }
        Input::Flat(case) => {
            case.check();
            let (left, right) = (case.left.view(), case.right.view());
            case.check_prefix((right.0,), left.0 == right.0);
            case.check_prefix((right.0, right.1), (left.0, left.1) == (right.0, right.1));
        }
        Input::Nested(case) => {
            case.check();
            let (left, right) = (case.left.view(), case.right.view());
            case.check_prefix((right.0,), left.0 == right.0);
            case.check_prefix((right.0, right.1), (left.0, left.1) == (right.0, right.1));
        }
    }
});

impl<T> Case<T>
where
    T: Model + for<'a> Value<View<'a> = <T as Key>::View<'a>>,
{
    fn check(&self) {
        let key = key_bytes::<T>(self.left.view());
        let other = key_bytes::<T>(self.right.view());
        assert_eq!(key.cmp(&other), self.left.order(&self.right));

        let value = value_bytes::<T>(self.left.view());
        for decoded in [<T as Key>::decode(&key), <T as Value>::decode(&value)] {
            let decoded = T::own(decoded.expect("an encoding decodes"));
            assert_eq!(decoded.order(&self.left), Ordering::Equal);
        }

        if let Ok(key) = <T as Key>::decode(&self.noise) {
            assert_eq!(key_bytes::<T>(key), self.noise);
        }
        if let Ok(value) = <T as Value>::decode(&self.noise) {
            assert_eq!(value_bytes::<T>(value), self.noise);
        }
    }

    fn check_prefix(&self, prefix: impl Prefix<T>, selects_left: bool) {
        let mut out = Encoder::new();
        prefix.encode_prefix(&mut out);
        let key = key_bytes::<T>(self.left.view());
        assert_eq!(key.starts_with(out.as_bytes()), selects_left);
    }
}

fn key_bytes<K: Key>(key: K::View<'_>) -> Bytes {
    let mut out = Encoder::new();
    K::encode(&key, &mut out);
    out.as_bytes().to_vec()
}

fn value_bytes<V: Value>(value: V::View<'_>) -> Bytes {
    let mut out = Encoder::new();
    V::encode(&value, &mut out).expect("built-in values always encode");
    out.as_bytes().to_vec()
}

/// An owned key, and its order defined without any encoding.
trait Model: Key + Debug {
    fn order(&self, other: &Self) -> Ordering;
    fn view(&self) -> Self::View<'_>;
    fn own(view: Self::View<'_>) -> Self;
}

macro_rules! fields {
    ($($($type:ty),*: $order:ident, |$key:ident| $view:expr;)*) => {$($(
        impl Model for $type {
            fn order(&self, other: &Self) -> Ordering {
                self.$order(other)
            }
            fn view(&self) -> <Self as Key>::View<'_> {
                let $key = self;
                $view
            }
            fn own(view: <Self as Key>::View<'_>) -> Self {
                view.to_owned()
            }
        }
    )*)*};
}

fields! {
    bool, i8, i16, i64, i128, isize, u16, u128, [u8; 3]: cmp, |key| *key;
    f32, f64: total_cmp, |key| *key;
    String, Bytes: cmp, |key| key;
}

macro_rules! tuples {
    ($(($($Field:ident $index:tt)*))*) => {$(
        impl<$($Field: Model),*> Model for ($($Field,)*) {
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

tuples!((A 0 B 1) (A 0 B 1 C 2) (A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7));
