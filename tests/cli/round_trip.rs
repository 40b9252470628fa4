//! The tool's conversions against the library's, on seeded random rows.

use fastrand::Rng;
use pagewise::{Database, Encoder, Key, Value};

use crate::sandbox::Sandbox;

const SEED: u64 = 0x7061_6765;
const ROWS: usize = 300;

/// Mostly the bytes that are edges of numbers, delimiters and escapes.
fn noise(rng: &mut Rng, length: usize) -> Vec<u8> {
    const EDGES: [u8; 9] = [0, 0, 1, 0x7f, 0x80, 0xf0, 0xff, 0xff, b'"'];
    let mut bytes = vec![rng.choice(EDGES).unwrap(); length];
    for _ in 0..rng.usize(..=length) {
        bytes[rng.usize(..length)] =
            if rng.bool() { rng.u8(..) } else { rng.choice(EDGES).unwrap() };
    }
    bytes
}

fn text(rng: &mut Rng) -> String {
    let length = if rng.u8(..10) == 0 { 200 } else { rng.usize(..5) };
    let awkward = ['\0', '"', '\\', '\n', '\u{85}', '\u{feff}', '\u{2028}', ' '];
    (0..length)
        .map(|_| if rng.bool() { rng.char(..) } else { rng.choice(awkward).unwrap() })
        .collect()
}

fn rows(database: &Database, name: &str) -> Vec<(Vec<u8>, Vec<u8>)> {
    let info = database.tables().into_iter().find(|table| table.name == name).unwrap();
    let table = database.raw_table(name, &info.key_type, &info.value_type).unwrap();
    let snapshot = database.snapshot();
    let rows = snapshot.range(&table, ..).map(Result::unwrap);
    rows.map(|(key, value)| (key.to_vec(), value.to_vec())).collect()
}

/// Fills a table, asserts that `dump` and `load` copy it bit for bit, and returns the dump.
fn copy(key_type: &str, value_type: &str, mut row: impl FnMut() -> (Vec<u8>, Vec<u8>)) -> String {
    let sandbox = Sandbox::new();
    let original = Database::in_memory();
    let table = original.raw_table("t", key_type, value_type).unwrap();
    for (key, value) in (0..ROWS).map(|_| row()) {
        original.write(|tx| tx.insert(&table, &key, &value)).unwrap();
    }
    original.backup(sandbox.path("db")).unwrap();

    let dump = sandbox.run("dump db t").ok();
    sandbox.save("dump", &dump);
    let types = ["--custom-key-type", key_type, "--custom-value-type", value_type];
    sandbox.run_with("load copy t dump", &types).ok();
    let copy = Database::open(sandbox.path("copy")).unwrap();
    assert_eq!(copy.tables(), original.tables());
    assert!(rows(&copy, "t") == rows(&original, "t"), "{key_type} to {value_type} differs");
    dump
}

fn encode<K: Key, V: Value>(key: K::View<'_>, value: V::View<'_>) -> (Vec<u8>, Vec<u8>) {
    let (mut keys, mut values) = (Encoder::new(), Encoder::new());
    K::encode(&key, &mut keys);
    V::encode(&value, &mut values).unwrap();
    (keys.as_bytes().to_vec(), values.as_bytes().to_vec())
}

#[test]
fn numbers_are_shown_as_rust_shows_them() {
    let mut rng = Rng::with_seed(SEED);
    macro_rules! check {
        ($($type:ident)*) => {$(
            let mut expected = Vec::new();
            let dump = copy(stringify!($type), stringify!($type), || {
                let bytes = noise(&mut rng, size_of::<$type>());
                let number = $type::from_le_bytes(bytes.try_into().unwrap());
                if (number as f64).is_finite() {
                    expected.push(format!(r#"{{"key":{number:?},"value":{number:?}}}"#));
                }
                encode::<$type, $type>(number, number)
            });
            for line in expected {
                assert!(dump.contains(&line), "{} lacks {line}", stringify!($type));
            }
            assert!(!dump.contains("undecodable"));
        )*};
    }
    check!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize f32 f64);
}

#[test]
fn nested_tuples_are_shown_field_by_field() {
    type Nested = (String, (i16, Vec<u8>), (bool, [u8; 2]), ((String,), String));
    let mut rng = Rng::with_seed(SEED);
    let mut expected = Vec::new();
    let dump = copy(&<Nested as Key>::type_name(), &<((), Nested)>::type_name(), || {
        let [a, b, c] = [(); 3].map(|()| text(&mut rng));
        let (number, flag, bytes) = (rng.i16(..), rng.bool(), noise(&mut rng, 3));
        let hex = hex::encode(&bytes);
        let json =
            serde_json::json!([a, [number, {"hex": hex}], [flag, {"hex": "0001"}], [[b], c]]);
        expected.push(serde_json::json!({"key": json, "value": [null, json]}));
        let view = (&*a, (number, &*bytes), (flag, [0, 1]), ((&*b,), &*c));
        encode::<Nested, ((), Nested)>(view, ((), view))
    });
    assert_eq!(dump.lines().count(), ROWS);
    for line in dump.lines() {
        assert!(expected.contains(&serde_json::from_str(line).unwrap()), "{line}");
    }
}

#[test]
fn any_bytes_survive_under_any_type_name() {
    let mut rng = Rng::with_seed(SEED);
    let deep = format!("{}u8{}", "(".repeat(1000), ",)".repeat(1000));
    let huge = format!("(([u8;{0}],[u8;{0}]),u8)", usize::MAX);
    let known = ["bool", "string", "f32", "[u8;3]", "(bytes,u8)", "((u8,string),bytes)", &huge];
    let unknown = ["serde<Account>", "(u8,point)", "String", "(u8, u8)", "[u8;03]", "", &deep];
    for name in known.into_iter().chain(unknown).chain(["()"]) {
        let dump = copy(name, name, || {
            [rng.usize(..9), rng.usize(..9)].map(|length| noise(&mut rng, length)).into()
        });
        if unknown.contains(&name) {
            assert!(dump.lines().all(|line| line.matches(r#"{"hex":"#).count() == 2), "{name}");
        }
    }
}
