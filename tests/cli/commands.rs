//! What each command prints, changes and exits with.

use std::fs;

use pagewise::Database;

use crate::sandbox::Sandbox;

const READERS: [&str; 7] = [
    "tables db",
    "stats db",
    "get db accounts alice",
    "dump db accounts",
    "check db",
    "backup db copy",
    "salvage db salvaged",
];

#[test]
fn tables_and_stats_have_a_plain_and_a_json_form() {
    let sandbox = Sandbox::with_accounts();
    assert_eq!(sandbox.run("tables db").ok(), "TABLE     KEY     VALUE\naccounts  string  i64\n");
    assert_eq!(
        sandbox.run("tables db --json").ok().trim(),
        r#"{"name":"accounts","key_type":"string","value_type":"i64"}"#
    );
    assert!(sandbox.run("stats db").ok().contains("\naccounts     1"));
    let stats: serde_json::Value =
        serde_json::from_str(&sandbox.run("stats db --json").ok()).unwrap();
    assert_eq!(stats["tables"][0]["name"], "accounts");
    assert_eq!(stats["tables"][0]["rows"], 1);
    assert!(stats["tables"][0]["memory_bytes"].as_u64().unwrap() > 0);
    assert!(stats["checkpoint_file_bytes"].as_u64().unwrap() > 0);
    assert_eq!(stats["log_file_bytes"], 0);
}

#[test]
fn each_type_has_its_documented_form() {
    let sandbox = Sandbox::new();
    let cases = [
        ("i64", "-5", "-5"),
        ("u8", "7.00", "7"),
        ("i128", &i128::MIN.to_string(), &i128::MIN.to_string()),
        ("u128", &u128::MAX.to_string(), &u128::MAX.to_string()),
        ("f32", "0.1", "0.1"),
        ("f64", "-1e-9", "-1e-9"),
        ("f64", "-0", "-0.0"),
        ("f64", "-inf", r#""-Infinity""#),
        ("f64", "NaN", r#""NaN""#),
        ("f32", "NaN:0xff800001", r#""NaN:0xff800001""#),
        ("bool", "true", "true"),
        ("String", "-12", r#""-12""#),
        ("&str", "", r#""""#),
        ("Vec<u8>", "cafe", r#"{"hex":"63616665"}"#),
        ("[u8; 2]", r#"{"hex":"00FF"}"#, r#"{"hex":"00ff"}"#),
        ("( String, (i8,), u8, )", r#"["a\u0000", [-1], 2]"#, r#"["a\u0000",[-1],2]"#),
        ("u16", r#"{"undecodable":"01"}"#, r#"{"undecodable":"01"}"#),
    ];
    for (table, (kind, typed, shown)) in cases.into_iter().enumerate() {
        let arguments = [typed, typed, "--key-type", kind, "--value-type", kind];
        sandbox.run_with(&format!("put db {table}"), &arguments).ok();
        assert_eq!(sandbox.run_with(&format!("get db {table}"), &[typed]).ok().trim(), shown);
        let by_json = sandbox.run_with(&format!("get db {table} --json-args"), &[shown]);
        assert_eq!(by_json.ok().trim(), shown);
    }
}

#[test]
fn a_program_reads_what_the_tool_wrote() {
    let sandbox = Sandbox::new();
    sandbox.run(r#"put db t ["a",-2] null --key-type (String,i32) --value-type ()"#).ok();
    let database = Database::open(sandbox.path("db")).unwrap();
    let table = database.table::<(String, i32), ()>("t").unwrap();
    assert_eq!(database.snapshot().get(&table, ("a", -2)).unwrap(), Some(()));
}

#[test]
fn what_does_not_fit_its_type_is_refused() {
    let sandbox = Sandbox::new();
    for (kind, value, cause) in [
        ("u8", "256", "256 is out of range for u8, 0 to 255"),
        ("u64", "-1", "out of range"),
        ("i8", "-129", "-128 to 127"),
        ("u128", "340282366920938463463374607431768211456", "out of range"),
        ("f32", "1e39", "out of range for f32"),
        ("f64", "1e-999", "out of range for f64"),
        ("f32", "NaN:0x1", "expected f32"),
        ("i64", "ten", "expected i64"),
        ("i64", r#"{"hex":"0000000000000000"}"#, "expected i64"),
        ("[u8;2]", "abc", "takes 2 bytes, not 3"),
        ("bytes", r#"{"hex":"abc"}"#, "hex digits"),
        ("(u8,u8)", "[1]", "length 2"),
        ("(u8,bool)", "[1,0]", "field 2: expected bool"),
        ("strnig", "a", "--custom-value-type"),
        ("(u8)", "[1]", "(u8,)"),
        ("(u8,,)", "[1]", "not a known type"),
    ] {
        sandbox
            .run(&format!("put db t 1 {value} --key-type u8 --value-type {kind}"))
            .fails(2, cause);
    }
    sandbox.run("put db t null 1 --key-type () --value-type u8").fails(2, "cannot be a key");
    sandbox.run("put db t 1 1 --key-type u8").fails(2, "--value-type");
    assert!(!sandbox.path("db").exists());
}

#[test]
fn types_given_for_an_existing_table_must_be_its_own() {
    let sandbox = Sandbox::with_accounts();
    sandbox.run("put db accounts bob 1 --key-type String").ok();
    sandbox.run("put db accounts bob 2 --value-type u64").fails(2, r#"has value type "i64""#);
    assert_eq!(sandbox.run("get db accounts bob").ok(), "1\n");
}

#[test]
fn a_mistyped_flag_is_not_data() {
    let sandbox = Sandbox::with_accounts();
    sandbox.run("put db accounts --jsno 1").fails(2, "no such flag");
    sandbox.run("put db accounts -- --jsno 1").ok();
}

#[test]
fn an_absent_key_has_a_status_of_its_own() {
    let sandbox = Sandbox::with_accounts();
    assert_eq!(sandbox.run("get db accounts bob").fails(3, r#"no key "bob""#).stdout, "");
    sandbox.run("get db acounts alice").fails(4, r#"no table "acounts""#);
}

#[test]
fn reading_neither_creates_nor_changes_a_database() {
    let sandbox = Sandbox::new();
    for command in READERS {
        sandbox.run(command).fails(4, "not a pagewise database");
        assert!(sandbox.files(".").is_empty(), "{command}");
    }
    let sandbox = Sandbox::with_accounts();
    let before = sandbox.files("db");
    for command in READERS {
        sandbox.run(command).ok();
    }
    sandbox.run("dump db other").fails(4, "no table");
    assert!(sandbox.files("db") == before);
    for copy in ["copy", "salvaged"] {
        assert_eq!(sandbox.run(&format!("get {copy} accounts alice")).ok(), "10\n");
    }
}

#[test]
fn a_directory_in_use_is_left_alone() {
    let sandbox = Sandbox::with_accounts();
    sandbox.run("backup db .").fails(4, "not empty");
    sandbox.run("put . t 1 1 --key-type u8 --value-type u8").fails(4, "not a pagewise database");
    let _open = Database::open(sandbox.path("db")).unwrap();
    sandbox.run("check db").fails(4, "locked");
    sandbox.run("put db accounts bob 1").fails(4, "locked");
}

#[test]
fn check_finds_damage_and_salvage_saves_the_rest() {
    let sandbox = Sandbox::with_accounts();
    sandbox.run("put db accounts mallory 20").ok();
    sandbox.run("put db accounts zoe 30").ok();
    assert_eq!(sandbox.run("check db").ok(), "ok: 1 table\n");
    let found = sandbox.files("db").into_iter().find_map(|(path, bytes)| {
        bytes.windows(7).position(|window| window == b"mallory").map(|at| (path, bytes, at))
    });
    let (path, mut bytes, at) = found.unwrap();
    bytes[at] ^= 1;
    fs::write(&path, bytes).unwrap();

    let name = path.file_name().unwrap().to_str().unwrap();
    sandbox.run("check db").fails(1, name).fails(1, "at offset");
    assert!(sandbox.run("salvage db saved").fails(1, "saved").stdout.contains(name));
    assert_eq!(sandbox.run("get saved accounts zoe").ok(), "30\n");
    sandbox.run("get saved accounts mallory").fails(3, "no key");

    fs::remove_file(sandbox.path("db/pagewise.manifest")).unwrap();
    sandbox.run("check db").fails(1, "missing");
    sandbox.run("put db t 1 1 --key-type u8 --value-type u8").fails(1, "missing");
}
