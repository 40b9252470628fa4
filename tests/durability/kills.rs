//! Kills a real process while it writes. The child is this binary, running only [`child`].

use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use pagewise::{Database, Options, Result, Table};

use crate::common::{self, Numbers, assert_error};
use crate::{buffered, scratch};

const DIRECTORY: &str = "PAGEWISE_TEST_DIRECTORY";
const MODE: &str = "PAGEWISE_TEST_MODE";
const WRITERS: u64 = 3;
/// Each writer keeps a row for this many of its latest commits.
const KEPT: u64 = 20;
/// The key in "counts" of the sum of the others.
const TOTAL: u64 = u64::MAX;

type Recent = Table<(u64, u64), Vec<u8>>;

fn filler(count: u64) -> Vec<u8> {
    vec![count as u8; if count.is_multiple_of(16) { 20_000 } else { 100 }]
}

fn write_for_ever(db: &Database, writer: u64) -> Result<()> {
    let (counts, recent): (Numbers, Recent) = (db.table("counts")?, db.table("recent")?);
    loop {
        let count = db.write(|tx| {
            let count = tx.get(&counts, writer)?.unwrap_or(0) + 1;
            tx.insert(&counts, writer, count)?;
            common::increment(tx, &counts, TOTAL)?;
            tx.insert(&recent, (writer, count), &filler(count))?;
            tx.remove(&recent, (writer, count.saturating_sub(KEPT))).map(|()| count)
        })?;
        println!("acknowledged {writer} {count}");
    }
}

#[test]
#[ignore = "the other tests here run it as a child process"]
fn child() -> Result<()> {
    let Some(directory) = std::env::var_os(DIRECTORY) else { return Ok(()) };
    let is_buffered = std::env::var(MODE).is_ok_and(|mode| mode == "buffered");
    let db = if is_buffered { buffered() } else { Options::new() }.open(directory)?;
    println!("\nopened");
    std::thread::scope(|scope| {
        let db = &db;
        for writer in 0..WRITERS {
            scope.spawn(move || fail(write_for_ever(db, writer)));
        }
        scope.spawn(move || fail(std::iter::repeat(db).try_for_each(Database::checkpoint)));
        // The pipe closes when the parent goes, so the child never outlives it.
        fail(std::io::stdin().read(&mut [0]))
    })
}

fn fail(outcome: impl std::fmt::Debug) -> ! {
    eprintln!("the child has stopped: {outcome:?}");
    std::process::exit(1)
}

fn spawn(directory: &Path, mode: &str) -> (Child, impl Iterator<Item = String> + use<>) {
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["kills::child", "--exact", "--ignored", "--nocapture"])
        .env(DIRECTORY, directory)
        .env(MODE, mode)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    (child, lines)
}

/// Sends `SIGKILL`, and checks that the child had not failed by itself.
fn kill(mut child: Child) {
    child.kill().unwrap();
    let status = child.wait().unwrap();
    assert!(!cfg!(unix) || status.code().is_none(), "{status}");
}

fn acknowledgement(line: &str) -> Option<(usize, u64)> {
    let (writer, count) = line.strip_prefix("acknowledged ")?.split_once(' ')?;
    Some((writer.parse().unwrap(), count.parse().unwrap()))
}

/// Checks that each commit is whole, and gives how many each writer has made.
fn recovered_counts(directory: &Path) -> Result<Vec<u64>> {
    // Read-only, so that the next child has to recover too.
    let db = Options::new().read_only(true).open(directory)?;
    common::check(&db);
    let (counts, recent): (Numbers, Recent) = (db.table("counts")?, db.table("recent")?);
    let snapshot = db.snapshot();
    let made =
        Vec::from_iter(snapshot.get_many(&counts, 0..WRITERS)?.iter().map(|n| n.unwrap_or(0)));
    assert_eq!(snapshot.get(&counts, TOTAL)?, Some(made.iter().sum()));
    for (writer, &count) in (0..).zip(&made) {
        let rows = snapshot.range(&recent, (writer, 0)..(writer + 1, 0)).map(Result::unwrap);
        let expected = (count.saturating_sub(KEPT) + 1..=count).map(|count| (count, filler(count)));
        assert!(rows.map(|(key, value)| (key.1, value.to_vec())).eq(expected));
    }
    Ok(made)
}

fn kill_repeatedly(mode: &str, most_commits: usize) -> Result<()> {
    let (directory, mut random) = (scratch(), fastrand::Rng::with_seed(1));
    let mut acknowledged = vec![0; WRITERS as usize];
    for round in 0..40 {
        let (child, lines) = spawn(directory.path(), mode);
        let mut acknowledgements = lines.filter_map(|line| acknowledgement(&line));
        let mut note = |(writer, count): (usize, u64)| acknowledged[writer] = count;
        if round % 4 == 3 {
            // This one is likely to be still recovering.
            std::thread::sleep(std::time::Duration::from_micros(random.u64(..10_000)));
        } else {
            acknowledgements.by_ref().take(random.usize(1..most_commits)).for_each(&mut note);
        }
        kill(child);
        acknowledgements.for_each(note);
        let recovered = recovered_counts(directory.path())?;
        for (&found, &least) in recovered.iter().zip(&acknowledged) {
            assert!(found == least || found == least + 1, "{found} commits of {least}");
        }
        acknowledged = recovered;
    }
    Ok(())
}

#[test]
fn sigkill_loses_no_synced_commit() -> Result<()> {
    kill_repeatedly("synced", 80)
}

#[test]
fn sigkill_loses_no_buffered_commit() -> Result<()> {
    kill_repeatedly("buffered", 600)
}

#[test]
fn a_directory_that_another_process_has_open_is_refused_until_it_dies() -> Result<()> {
    let directory = scratch();
    let (child, mut lines) = spawn(directory.path(), "synced");
    assert!(lines.any(|line| line == "opened"));
    assert_error!(Database::open(&directory), Locked, "another process");
    kill(child);
    Database::open(&directory)?.close()
}
