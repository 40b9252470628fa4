//! The `soak` command: does a durable database stay level under a long, mixed load?
//!
//! Two paced writers, one buffered and one synced, move amounts between indexed accounts and push
//! rows through a queue. An auditor holds each snapshot for a while and then sums it. A subscriber
//! keeps the same sum from the feed, and checkpoints run by themselves.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use fastrand::Rng;
use pagewise::{Database, Durability, Feed, Table};
use parking_lot::Mutex;

use crate::durable::files::{Listing, megabytes};
use crate::key::scramble;
use crate::latency::Latencies;
use crate::markdown::{self, grouped};
use crate::memory::resident_bytes;
use crate::value;

const ACCOUNTS: u64 = 200_000;
const QUEUE_LENGTH: u64 = 10_000;
const PERIODS: u32 = 10;
const SNAPSHOT_LIFE: Duration = Duration::from_secs(15);
/// Each writer's mode, and how many commits it makes between pauses.
const WRITERS: [(Durability, u64); 2] = [(Durability::Buffered, 100), (Durability::Synced, 2)];
const PAUSE: Duration = Duration::from_millis(5);

/// How long to run, and where.
#[derive(Args)]
pub struct Options {
    /// Length of the run
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    minutes: u32,
    /// Where to keep the database, on a real disk
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target/durable"))]
    directory: PathBuf,
}

struct Soak {
    database: Database,
    accounts: Table<u64, Vec<u8>>,
    queue: Table<(u8, u64), Vec<u8>>,
    /// Each writer's latencies in this period.
    latencies: [Mutex<Latencies>; 2],
    stop: AtomicBool,
}

fn balance(account: u64, bytes: Option<&[u8]>) -> Result<i64> {
    bytes
        .and_then(|bytes| value::counter(account, bytes))
        .context("an account is missing or damaged")
}

impl Soak {
    fn write(&self, writer: usize) -> Result<()> {
        let ((durability, burst), mut random) = (WRITERS[writer], Rng::with_seed(writer as u64));
        for turn in (0..).take_while(|_| !self.stop.load(Relaxed)) {
            let moves = [1, -1].map(|amount| (scramble(random.u64(..ACCOUNTS)), amount));
            let started = Instant::now();
            self.database.transaction().durability(durability).try_write(|tx| {
                for (account, amount) in moves {
                    let changed = tx
                        .get(&self.accounts, account)?
                        .and_then(|old| value::add(account, old, amount));
                    tx.insert(&self.accounts, account, &changed.context("an account is missing")?)?;
                }
                tx.insert(&self.queue, (writer as u8, turn + QUEUE_LENGTH), &value::new(turn))?;
                anyhow::Ok(tx.remove(&self.queue, (writer as u8, turn))?)
            })?;
            self.latencies[writer].lock().record(started.elapsed());
            if turn % burst == 0 {
                thread::sleep(PAUSE);
            }
        }
        Ok(())
    }

    fn audit(&self, database: &Database, hold: Duration) -> Result<()> {
        let (snapshot, accounts) =
            (database.snapshot(), database.table::<u64, Vec<u8>>(self.accounts.name())?);
        thread::sleep(hold);
        let balances = snapshot
            .range(&accounts, ..)
            .map(|row| row.map_err(Into::into).and_then(|(key, bytes)| balance(key, Some(bytes))));
        ensure!(balances.sum::<Result<i64>>()? == 0, "a snapshot's total is off");
        Ok(())
    }

    fn follow(&self, mut feed: Feed) -> Result<()> {
        while !self.stop.load(Relaxed) {
            let Some(commit) = feed.recv_timeout(Duration::from_secs(1))? else { continue };
            let moved = commit.changes(&self.accounts).map(|change| {
                let change = change?;
                anyhow::Ok(balance(change.key, change.new)? - balance(change.key, change.old)?)
            });
            ensure!(moved.sum::<Result<i64>>()? == 0, "the feed showed part of a commit");
        }
        Ok(())
    }

    /// A row of the report for each period, with the peaks of memory and disk in it.
    fn watch(&self, minutes: u32, directory: &std::path::Path) -> Result<Vec<Vec<String>>> {
        let header = [
            "Minute",
            "Commits",
            "Checkpoints",
            "Resident",
            "Directory",
            "Buffered p50 / p99",
            "Synced p50 / p99",
        ];
        let (mut rows, started) = (vec![header.map(String::from).to_vec()], Instant::now());
        for period in 1..=PERIODS {
            let end = Duration::from_secs(u64::from(minutes) * 60) * period / PERIODS;
            let (mut resident, mut disk) = (0, 0);
            while started.elapsed() < end && !self.stop.load(Relaxed) {
                thread::sleep(Duration::from_millis(250));
                resident = resident.max(resident_bytes()? as u64);
                disk = disk.max(Listing::of(directory)?.bytes);
            }
            let statistics = self.database.statistics();
            let checkpoints = statistics.disk.map_or(0, |disk| disk.checkpoints);
            let mut row = vec![
                format!("{:.1}", end.as_secs_f64() / 60.0),
                grouped(statistics.commits),
                grouped(checkpoints),
                megabytes(resident),
                megabytes(disk),
            ];
            for latencies in &self.latencies {
                let period = std::mem::replace(&mut *latencies.lock(), Latencies::new()?);
                row.push(format!("{} / {}", period.quantile(0.5), period.quantile(0.99)));
            }
            eprintln!("{}", row.join("  "));
            rows.push(row);
        }
        Ok(rows)
    }
}

/// Runs the soak, checks the database after reopening it, and prints the report.
pub fn run(options: &Options) -> Result<()> {
    std::fs::create_dir_all(&options.directory)?;
    let directory = tempfile::tempdir_in(&options.directory)?;
    let database = Database::open(directory.path())?;
    let (accounts, queue) = (database.table("accounts")?, database.table("queue")?);
    let latencies = [Latencies::new()?, Latencies::new()?].map(Mutex::new);
    let soak = &Soak { database, accounts, queue, latencies, stop: AtomicBool::new(false) };
    soak.database.write(|tx| {
        (0..ACCOUNTS)
            .map(scramble)
            .try_for_each(|key| tx.insert(&soak.accounts, key, &value::new(key)))
    })?;
    soak.database.index::<_, _, i64>(&soak.accounts, "by_balance", |key, bytes, keys| {
        value::counter(key, bytes).into_iter().for_each(|balance| keys.add(balance))
    })?;
    let (_, feed) = soak.database.feed().capacity(256 << 20).subscribe()?;

    let rows = thread::scope(|scope| {
        let stop = |outcome: Result<()>| outcome.inspect_err(|_| soak.stop.store(true, Relaxed));
        let mut audits = (0..).take_while(|_| !soak.stop.load(Relaxed));
        let workers = [
            scope.spawn(move || stop(soak.write(0))),
            scope.spawn(move || stop(soak.write(1))),
            scope.spawn(move || stop(soak.follow(feed))),
            scope.spawn(move || {
                stop(audits.try_for_each(|_: u64| soak.audit(&soak.database, SNAPSHOT_LIFE)))
            }),
        ];
        let rows = soak.watch(options.minutes, directory.path());
        soak.stop.store(true, Relaxed);
        workers
            .into_iter()
            .try_for_each(|worker| worker.join().map_err(|_| anyhow!("a thread panicked"))?)
            .and(rows)
    })?;
    soak.database.check()?;
    soak.database.clone().close()?;
    soak.audit(&Database::open(directory.path())?, Duration::ZERO)?;
    print!("{}", markdown::table(&rows));
    Ok(())
}
