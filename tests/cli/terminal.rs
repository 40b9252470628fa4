//! The tool is safe to run on a terminal and in a pipeline.

use std::io;

use crate::sandbox::{Outcome, Sandbox};

#[test]
fn control_characters_are_never_printed_raw() {
    const TEXT: &str = "a\u{1b}[2J\u{9b}\u{7f}\u{202e}\u{7}";
    let sandbox = Sandbox::new();
    sandbox.save("bad.jsonl", TEXT);
    sandbox.save("empty.jsonl", "");
    let commands = [
        "put db @ @ @ --key-type string --value-type string",
        "load db custom empty.jsonl --key-type u8 --custom-value-type @",
        "load db @ empty.jsonl",
        "load db @ bad.jsonl",
        "load db @ @",
        "tables db",
        "tables db --json",
        "stats db",
        "dump db @",
        "get db @ @",
        "get db @ @@",
        "get db @@ @",
        "check @",
        "@",
    ];
    for command in commands {
        let Outcome { stdout, stderr, .. } = sandbox.run(&command.replace('@', TEXT));
        let printed = stdout + &stderr;
        let is_safe = |byte| byte == b'\n' || (b' '..=b'~').contains(&byte);
        assert!(printed.bytes().all(is_safe), "{command}: {printed:?}");
    }
    let value = sandbox.run_with("get db", &[TEXT, TEXT]).ok();
    assert_eq!(serde_json::from_str::<String>(&value).unwrap(), TEXT);
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let sandbox = Sandbox::with_accounts();
    for command in ["dump db accounts", "tables db", "stats db --json", "check db", "--help"] {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        Outcome::from(sandbox.command(command).stdout(writer).output().unwrap()).ok();
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_dump_that_cannot_be_written_fails() {
    let sandbox = Sandbox::with_accounts();
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    let output = sandbox.command("dump db accounts").stdout(full).output().unwrap();
    Outcome::from(output).fails(4, "cannot write");
}
