//! Pins the file format. A failure here means that existing databases would be misread.

use std::marker::PhantomData;

use super::super::{CodecError, Key, Prefix, Value};
use super::{key_bytes, prefix_bytes, value_bytes};

fn hex(digits: &str) -> Vec<u8> {
    let digits = digits.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

macro_rules! golden {
    ($($type:ty, $name:literal, $view:expr => $key:literal, $value:literal;)*) => {$(
        assert_eq!(<$type as Key>::type_name(), $name);
        assert_eq!(<$type as Value>::type_name(), $name);
        assert_eq!(key_bytes::<$type>($view), hex($key), "{} as a key", $name);
        assert_eq!(value_bytes::<$type>($view), hex($value), "{} as a value", $name);
    )*};
}

#[test]
fn scalars() {
    golden! {
        u8, "u8", 1 => "01", "01";
        u16, "u16", 258 => "0102", "0201";
        u32, "u32", 258 => "00000102", "02010000";
        u64, "u64", 258 => "0000000000000102", "0201000000000000";
        usize, "usize", 258 => "0000000000000102", "0201000000000000";
        u128, "u128", 258 => "00000000000000000000000000000102", "02010000000000000000000000000000";
        i8, "i8", -2 => "7E", "FE";
        i16, "i16", 258 => "8102", "0201";
        i32, "i32", -2 => "7FFFFFFE", "FEFFFFFF";
        i64, "i64", -2 => "7FFFFFFFFFFFFFFE", "FEFFFFFFFFFFFFFF";
        isize, "isize", -2 => "7FFFFFFFFFFFFFFE", "FEFFFFFFFFFFFFFF";
        i128, "i128", -2 => "7FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFE", "FEFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF";
        f32, "f32", 1.0 => "BF800000", "0000803F";
        f64, "f64", -1.0 => "400FFFFFFFFFFFFF", "000000000000F0BF";
        bool, "bool", false => "00", "00";
        bool, "bool", true => "01", "01";
    }
    assert_eq!(<()>::type_name(), "()");
    assert_eq!(value_bytes::<()>(()), b"");
    assert!(<()>::decode(&[0]).is_err());
}

#[test]
fn strings_and_tuples() {
    golden! {
        String, "string", "a\0é" => "6100C3A9", "6100C3A9";
        Vec<u8>, "bytes", &[0, 255] => "00FF", "00FF";
        [u8; 2], "[u8;2]", [0, 255] => "00FF", "00FF";
        (String,), "(string,)", ("a\0",) => "6100", "6100";
        (u16, String), "(u16,string)", (1, "a\0") => "0001 6100", "0100 6100";
        (String, u8), "(string,u8)", ("", 7) => "0000 07", "00 07";
        (String, u8), "(string,u8)", ("ab", 7) => "6162 0000 07", "02 6162 07";
        (String, u8), "(string,u8)", ("a\0b", 7) => "6100FF62 0000 610062 07", "03 610062 07";
        ((u8, bool), u8), "((u8,bool),u8)", ((0, true), 7) => "00 01 07", "00 01 07";
        ((String, u8), u8), "((string,u8),u8)", (("a", 1), 7)
            => "6100FF00FF01 0000 61000001 07", "03 016101 07";
    }
    assert_eq!(value_bytes::<((), u8, ())>(((), 7, ())), [7]);
    assert_eq!(value_bytes::<(Vec<u8>, ())>((&[1; 300], ()))[..2], hex("AC02"));
}

#[test]
fn other_spellings_are_refused() {
    for key in ["61", "6100", "610001 0000 6100", "6100FF 0000 61", "6100FF 0000 0061"] {
        assert!(<(Vec<u8>, Vec<u8>) as Key>::decode(&hex(key)).is_err(), "{key}");
    }
    for value in
        ["", "80", "8000", "8100 61", "02 61", "80808080808080808002", "FFFFFFFFFFFFFFFFFF01"]
    {
        assert!(<(Vec<u8>, Vec<u8>) as Value>::decode(&hex(value)).is_err(), "{value}");
    }
}

#[test]
fn prefixes_need_no_annotations() {
    fn prefix<K: Key>(_table: &PhantomData<K>, prefix: impl Prefix<K>) -> Vec<u8> {
        prefix_bytes(prefix)
    }

    let table = PhantomData::<(u16, i8, String, u8)>;
    assert_eq!(prefix(&table, (1,)), hex("0001"));
    assert_eq!(prefix(&table, (1, 2)), hex("0001 82"));
    assert_eq!(prefix(&table, (1, 2, String::from("a").as_str())), hex("0001 82 610000"));
    assert_eq!(prefix(&PhantomData::<String>, "a"), b"a");
    assert_eq!(prefix(&PhantomData::<Vec<u8>>, b"a"), b"a");
    assert_eq!(prefix(&PhantomData::<[u8; 4]>, &[1, 2]), [1, 2]);
}

#[test]
fn the_error_is_small_and_crosses_threads() {
    fn is_error<E: std::error::Error + Send + Sync + 'static>() {}
    is_error::<CodecError>();
    assert_eq!(size_of::<Result<(), CodecError>>(), size_of::<usize>());
}
