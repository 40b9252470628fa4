//! `load` takes files as people save them, and takes all of one or none.

use std::process::Stdio;

use crate::sandbox::{LOAD, Outcome, Sandbox};

const ROWS: &str = "{\"key\":\"alice\",\"value\":10}\n{\"key\":\"zoë 🦀\",\"value\":-3}\n";

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn many_rows() -> String {
    (0..9000).map(|row| format!("{{\"key\":\"🦀é{row:04}\",\"value\":{row}}}\r\n")).collect()
}

#[test]
fn every_way_of_saving_gives_the_same_rows() {
    let marked = format!("\u{feff}{ROWS}");
    let files: [Vec<u8>; _] = [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(ROWS, u16::to_le_bytes),
        utf16(ROWS, u16::to_be_bytes),
        ROWS.replace('\n', "\r\n").into(),
        ROWS.replace('\n', "\r").into(),
        ROWS.replace('\n', "\n\n \t\n").into(),
        ROWS.replace('\n', "\n\u{feff}").into(),
        ROWS.replace(':', " : ").into(),
        ROWS.trim_end().into(),
    ];
    for file in files {
        let sandbox = Sandbox::new();
        assert_eq!(sandbox.load(file).ok(), "loaded 2 rows into table \"accounts\"\n");
        assert_eq!(sandbox.run("dump db accounts").ok(), ROWS);
    }
}

#[test]
fn characters_and_line_ends_may_straddle_reads() {
    let rows = many_rows();
    let sandbox = Sandbox::new();
    sandbox.load(utf16(&format!("{rows}oops"), u16::to_le_bytes)).fails(2, "line 9001:");
    sandbox.load([rows.as_bytes(), b"\xff"].concat()).fails(2, "line 9001:");
    sandbox.load(&rows).ok();
    assert!(sandbox.run("dump db accounts").ok() == rows.replace('\r', ""));
}

#[test]
fn a_bad_line_is_named_and_nothing_is_created() {
    let long_key = format!(r#"{{"key":"{}","value":1}}"#, "k".repeat(4097));
    let cases: [(&[u8], &str); _] = [
        (br#"{"key":"a","value":9223372036854775808}"#, "out of range for i64"),
        (br#"{"key":"a","value":1.5}"#, "whole number"),
        (br#"{"key":"a","value":"1"}"#, "without quotes"),
        (br#"{"key":"a","value":NaN}"#, "in quotes"),
        (br#"{"key":7,"value":1}"#, "bad key: expected string"),
        (br#"{"key":"\ud800","value":1}"#, "surrogate"),
        (br#"{"key":"a"}"#, "missing field `value`"),
        (br#"{"key":"a","value":1,"note":2}"#, "unknown field `note`"),
        (br#"{"key":"a","key":"b","value":1}"#, "duplicate field `key`"),
        (br#"{"key":"a","value":1},"#, "column 22"),
        (br#"{"key":"a","#, "ends before"),
        (br#"["a",1]"#, "one JSON object"),
        (b"{\"key\":\"zo\xeb\",\"value\":1}", "--encoding"),
        (long_key.as_bytes(), "4097 bytes is over the limit of 4096"),
    ];
    let sandbox = Sandbox::new();
    for (line, cause) in cases {
        let file = [ROWS.as_bytes(), b"\r\n", line, b"\n", ROWS.as_bytes()].concat();
        sandbox.load(file).fails(2, "\"rows.jsonl\", line 4: ").fails(2, cause);
        assert!(!sandbox.path("db").exists());
    }
}

#[test]
fn a_failed_load_leaves_an_existing_database_as_it_was() {
    let sandbox = Sandbox::with_accounts();
    sandbox.load(format!("{}oops", ROWS.replace("10", "11"))).fails(2, "line 3");
    sandbox.run(&LOAD.replace("accounts", "other")).fails(2, "line 3");
    assert_eq!(sandbox.run("dump db accounts").ok(), "{\"key\":\"alice\",\"value\":10}\n");
    assert!(!sandbox.run("tables db").ok().contains("other"));
}

#[test]
fn a_refused_table_name_creates_no_database() {
    let sandbox = Sandbox::new();
    sandbox.save("rows.jsonl", ROWS);
    sandbox.run(&LOAD.replace("accounts", &"n".repeat(5000))).fails(2, "over the limit");
    assert!(!sandbox.path("db").exists());
}

#[test]
fn a_code_page_can_be_named() {
    let sandbox = Sandbox::new();
    sandbox.save("rows.jsonl", b"{\"key\":\"zo\xeb\",\"value\":1}");
    sandbox.run(&format!("{LOAD} --encoding windows-1252")).ok();
    assert_eq!(sandbox.run("get db accounts zoë").ok(), "1\n");
}

#[test]
fn lines_are_bounded() {
    let sandbox = Sandbox::new();
    sandbox.save("rows.jsonl", ROWS);
    sandbox.run(&format!("{LOAD} --max-line-bytes 26")).fails(2, "line 2: it is longer than 26");
}

#[test]
fn the_last_line_with_a_key_wins_with_a_warning() {
    let sandbox = Sandbox::with_accounts();
    let file = format!(r#"{ROWS}{{"value":11,"key":"alice"}}"#);
    sandbox.load(file).warns("line 1, replaced by line 3");
    assert_eq!(sandbox.run("get db accounts alice").ok(), "11\n");
}

#[test]
fn an_empty_file_makes_an_empty_table_with_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.load("").warns("no rows");
    assert_eq!(sandbox.run("dump db accounts").ok(), "");
}

#[test]
fn a_dump_can_be_piped_into_the_same_database() {
    let sandbox = Sandbox::new();
    sandbox.load(many_rows()).ok();
    let mut dump = sandbox.command("dump db accounts").stdout(Stdio::piped()).spawn().unwrap();
    let mut load = sandbox.command("load db copy - --key-type string --value-type i64");
    Outcome::from(load.stdin(dump.stdout.take().unwrap()).output().unwrap()).ok();
    assert!(dump.wait().unwrap().success());
    assert!(sandbox.run("dump db copy").ok() == sandbox.run("dump db accounts").ok());
}
