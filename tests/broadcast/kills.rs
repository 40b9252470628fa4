//! Kills a real server while clients update it. The server is this binary, running only [`child`].

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use pagewise::Database;
use pagewise::broadcast::{Client, ClientOptions, Error, Outcome, Result, ServerOptions};

const SETTINGS: &str = "PAGEWISE_TEST_BROADCAST";
const UPDATERS: u64 = 4;
const KILLS: u64 = 6;

#[test]
#[ignore = "the other test here runs it as a child process"]
fn child() -> Result<()> {
    let Ok(settings) = std::env::var(SETTINGS) else { return Ok(()) };
    let settings: Vec<_> = settings.splitn(3, ' ').collect();
    let db = Database::open(settings[2])?;
    let options = ServerOptions::new().writable_table(&db.table::<u64, u64>("counts")?);
    let options = options.uplink(settings[1].parse().unwrap());
    let server = options.start(&db, settings[0].parse().unwrap())?;
    println!("\nuplink {}", server.local_addr().unwrap());
    // The pipe closes when the parent goes, so the child never outlives it.
    let _ = std::io::stdin().read(&mut [0]);
    Ok(())
}

fn spawn(air: SocketAddr, uplink: SocketAddr, directory: &Path) -> (Child, SocketAddr) {
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["kills::child", "--exact", "--ignored", "--nocapture"])
        .env(SETTINGS, format!("{air} {uplink} {}", directory.display()))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
    let uplink = lines.find_map(|line| line.strip_prefix("uplink ")?.parse().ok());
    (child, uplink.expect("the server starts"))
}

/// Adds one to a count of its own until told to stop, and returns how often that was applied.
fn update(client: &Client, key: u64, progress: &AtomicU64, stop: &AtomicBool) -> Result<u64> {
    let (counts, mut applied) = (client.table::<u64, u64>("counts")?, 0);
    // The impatient ones give up while the server is down, and have to ask.
    let patience = Duration::from_millis(if key.is_multiple_of(2) { 30_000 } else { 40 });
    while !stop.load(SeqCst) {
        let terms = client.transaction().deadline(Instant::now() + patience);
        let add = terms.write(|tx| tx.insert(&counts, key, tx.get(&counts, key)?.unwrap_or(0) + 1));
        applied += match add {
            Ok(()) => 1,
            Err(Error::DeadlineExceeded(_)) => 0,
            Err(Error::OutcomeUnknown { id, .. }) => {
                u64::from(client.outcome(id)? == Outcome::Committed)
            }
            Err(error) => return Err(error),
        };
        progress.fetch_add(1, SeqCst);
    }
    Ok(applied)
}

#[test]
fn each_update_is_applied_exactly_once() -> Result<()> {
    let (directory, (_holder, air)) = (tempfile::tempdir().unwrap(), crate::air());
    let (mut server, uplink) = spawn(air, "127.0.0.1:0".parse().unwrap(), directory.path());
    let (progress, stop) = (AtomicU64::new(0), AtomicBool::new(false));
    let applied = std::thread::scope(|scope| {
        let (progress, stop) = (&progress, &stop);
        let updater = |key| {
            scope.spawn(move || {
                update(&ClientOptions::new().uplink(uplink).listen(air)?, key, progress, stop)
            })
        };
        let updaters: Vec<_> = (0..UPDATERS).map(updater).collect();
        for _ in 0..KILLS {
            let goal = progress.load(SeqCst) + 40;
            while progress.load(SeqCst) < goal && !updaters.iter().any(|it| it.is_finished()) {
                std::thread::sleep(Duration::from_millis(1));
            }
            server.kill().unwrap();
            server.wait().unwrap();
            std::thread::sleep(Duration::from_millis(50));
            server = spawn(air, uplink, directory.path()).0;
        }
        stop.store(true, SeqCst);
        updaters.into_iter().map(|updater| updater.join().unwrap()).collect::<Result<Vec<_>>>()
    });
    server.kill().unwrap();
    server.wait().unwrap();

    let (db, applied) = (Database::open(directory.path())?, applied?);
    let counts = db.table::<u64, u64>("counts")?;
    let stored = db.snapshot().get_many(&counts, 0..UPDATERS)?;
    assert_eq!(stored.into_iter().map(Option::unwrap_or_default).collect::<Vec<_>>(), applied);
    assert!(applied.iter().sum::<u64>() > KILLS);
    Ok(())
}
