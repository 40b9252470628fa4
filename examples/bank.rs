//! Threads transfer money between accounts while an auditor sums snapshots. No transfer changes
//! the total, so every audit must find the same one.
//!
//! Run it with `cargo run --release --example bank`.

use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use pagewise::{Database, Result, Table};

const ACCOUNTS: u32 = 1000;
const OPENING_BALANCE: i64 = 100;
const TOTAL: i64 = ACCOUNTS as i64 * OPENING_BALANCE;
const RUNNING_TIME: Duration = Duration::from_secs(2);
/// Reading the clock for every transfer would be a good part of the work.
const TRANSFERS_PER_CLOCK_READ: u64 = 256;

struct Bank {
    db: Database,
    accounts: Table<u32, i64>,
}

#[derive(Default)]
struct Transfers {
    closure_runs: u64,
    commits: u64,
}

#[derive(Default)]
struct Audits {
    made: u64,
    failed: u64,
}

impl Bank {
    fn open() -> Result<Self> {
        let db = Database::in_memory();
        let accounts = db.table("accounts")?;
        db.write(|tx| (0..ACCOUNTS).try_for_each(|id| tx.insert(&accounts, id, OPENING_BALANCE)))?;
        Ok(Self { db, accounts })
    }

    fn transfer_until(&self, closing_time: Instant, seed: u64) -> Result<Transfers> {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut transfers = Transfers::default();
        while transfers.commits % TRANSFERS_PER_CLOCK_READ != 0 || Instant::now() < closing_time {
            // Chosen outside the closure, so that a retry repeats the same transfer.
            let from = random.u32(..ACCOUNTS);
            let to = (from + random.u32(1..ACCOUNTS)) % ACCOUNTS;
            let wanted = random.i64(1..=20);
            self.db.write(|tx| {
                transfers.closure_runs += 1;
                let source = tx.get(&self.accounts, from)?.unwrap_or(0);
                let target = tx.get(&self.accounts, to)?.unwrap_or(0);
                let amount = wanted.min(source);
                tx.insert(&self.accounts, from, source - amount)?;
                tx.insert(&self.accounts, to, target + amount)
            })?;
            transfers.commits += 1;
        }
        Ok(transfers)
    }

    fn audit(&self, audits: &mut Audits) -> Result<()> {
        let snapshot = self.db.snapshot();
        let total: i64 =
            snapshot.range(&self.accounts, ..).map(|row| Ok(row?.1)).sum::<Result<_>>()?;
        audits.made += 1;
        audits.failed += u64::from(total != TOTAL);
        Ok(())
    }
}

fn main() -> Result<ExitCode> {
    let bank = &Bank::open()?;
    let tellers = thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 8)) as u64;
    println!("{tellers} threads transfer money among {ACCOUNTS} accounts for {RUNNING_TIME:?}");

    let (start, mut audits) = (Instant::now(), Audits::default());
    let transfers: Vec<Transfers> = thread::scope(|scope| {
        let teller = |seed| scope.spawn(move || bank.transfer_until(start + RUNNING_TIME, seed));
        let threads: Vec<_> = (0..tellers).map(teller).collect();
        while !threads.iter().all(|thread| thread.is_finished()) {
            bank.audit(&mut audits)?;
            // Leaves the cores to the tellers.
            thread::sleep(Duration::from_micros(200));
        }
        threads
            .into_iter()
            .map(|thread| thread.join().expect("a teller panicked"))
            .collect::<Result<_>>()
    })?;
    let seconds = start.elapsed().as_secs_f64();
    bank.audit(&mut audits)?;

    let commits: u64 = transfers.iter().map(|teller| teller.commits).sum();
    let conflicts = transfers.iter().map(|teller| teller.closure_runs).sum::<u64>() - commits;
    let share = 100.0 * conflicts as f64 / (commits + conflicts).max(1) as f64;
    println!("transfers  {commits} ({:.0} a second)", commits as f64 / seconds);
    println!("conflicts  {conflicts} ({share:.2}% of attempts, all retried)");
    let Audits { made, failed } = audits;
    if failed > 0 {
        println!("audit      FAILED: the total was not {TOTAL} in {failed} of {made} snapshots");
        return Ok(ExitCode::FAILURE);
    }
    println!("audit      passed: the total was {TOTAL} in all {made} snapshots");
    Ok(ExitCode::SUCCESS)
}
