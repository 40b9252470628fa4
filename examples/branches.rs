//! A bank whose branches each run a different database. Tellers move money between them, an auditor
//! checks the total meanwhile, and no transfer is ever seen half done.
//!
//! ```sh
//! cargo run --release --features federation,sqlite --example branches
//! cargo run --release --features federation,sqlite,postgres --example branches -- "host=localhost user=alice"
//! ```
//!
//! With a connection string, PostgreSQL is a third branch, in a table `branches_example` that is
//! created and then dropped.

use std::process::ExitCode;
use std::time::Instant;
use std::{env, thread};

#[cfg(feature = "postgres")]
use pagewise::federation::PostgresSite;
use pagewise::federation::{
    BoxError, GlobalTransaction, Manager, ManagerOptions, PagewiseSite, SiteHandle, SqliteSite,
    TransactionBuilder,
};
use pagewise::{Database, Table};

const ACCOUNTS: i64 = 20;
const OPENING_BALANCE: i64 = 1000;
const TELLERS: u64 = 3;
const TRANSFERS: u32 = 200;

const CREATE: &str = "CREATE TABLE branches_example (id bigint PRIMARY KEY, balance bigint)";
const ADD: &str = "INSERT INTO branches_example AS old VALUES ($1, $2)
                   ON CONFLICT (id) DO UPDATE SET balance = old.balance + $2";
const TOTAL: &str = "SELECT CAST(sum(balance) AS bigint) FROM branches_example";

enum Branch {
    Pagewise(SiteHandle<PagewiseSite>, Table<i64, i64>),
    Sqlite(SiteHandle<SqliteSite>),
    #[cfg(feature = "postgres")]
    Postgres(SiteHandle<PostgresSite>),
}

impl Branch {
    fn declare<'m>(&self, builder: TransactionBuilder<'m>, writes: bool) -> TransactionBuilder<'m> {
        match self {
            Self::Pagewise(site, _) if writes => builder.writes(site),
            Self::Pagewise(site, _) => builder.reads(site),
            Self::Sqlite(site) if writes => builder.writes(site),
            Self::Sqlite(site) => builder.reads(site),
            #[cfg(feature = "postgres")]
            Self::Postgres(site) if writes => builder.writes(site),
            #[cfg(feature = "postgres")]
            Self::Postgres(site) => builder.reads(site),
        }
    }

    fn add(&self, global: &mut GlobalTransaction<'_>, id: i64, sum: i64) -> Result<(), BoxError> {
        match self {
            Self::Pagewise(site, accounts) => {
                let tx = global.at(site)?;
                tx.insert(accounts, id, tx.get(accounts, id)?.unwrap_or(0) + sum)?;
            }
            Self::Sqlite(site) => _ = global.at(site)?.execute(ADD, [id, sum])?,
            #[cfg(feature = "postgres")]
            Self::Postgres(site) => _ = global.at(site)?.execute(ADD, &[&id, &sum])?,
        }
        Ok(())
    }

    fn total(&self, global: &mut GlobalTransaction<'_>) -> Result<i64, BoxError> {
        match self {
            Self::Pagewise(site, accounts) => {
                global.at(site)?.range(accounts, ..).map(|row| Ok(row?.1)).sum()
            }
            Self::Sqlite(site) => Ok(global.at(site)?.query_row(TOTAL, [], |row| row.get(0))?),
            #[cfg(feature = "postgres")]
            Self::Postgres(site) => Ok(global.at(site)?.query_one(TOTAL, &[])?.try_get(0)?),
        }
    }
}

fn teller(manager: &Manager, branches: &[Branch], seed: u64) -> Result<(), BoxError> {
    let mut dice = fastrand::Rng::with_seed(seed);
    for _ in 0..TRANSFERS {
        let mut pair = dice.choose_multiple(branches, 2);
        dice.shuffle(&mut pair);
        let (from, to, sum) = (dice.i64(0..ACCOUNTS), dice.i64(0..ACCOUNTS), dice.i64(1..50));
        pair[0].declare(pair[1].declare(manager.transaction(), true), true).run(|global| {
            pair[0].add(global, from, -sum)?;
            pair[1].add(global, to, sum)
        })?;
    }
    Ok(())
}

fn audit(manager: &Manager, branches: &[Branch]) -> Result<Vec<i64>, BoxError> {
    let all = branches.iter().fold(manager.transaction(), |all, one| one.declare(all, false));
    let totals: Vec<i64> =
        all.run(|global| branches.iter().map(|branch| branch.total(global)).collect())?;
    if totals.iter().sum::<i64>() != branches.len() as i64 * ACCOUNTS * OPENING_BALANCE {
        return Err(format!("the books do not balance: {totals:?}").into());
    }
    Ok(totals)
}

fn trade(manager: &Manager, branches: &[Branch]) -> Result<(), BoxError> {
    for branch in branches {
        branch.declare(manager.transaction(), true).run(|global| {
            (0..ACCOUNTS).try_for_each(|id| branch.add(global, id, OPENING_BALANCE))
        })?;
    }
    let (started, mut audits) = (Instant::now(), 0);
    thread::scope(|threads| {
        let tellers: Vec<_> = (0..TELLERS)
            .map(|seed| threads.spawn(move || teller(manager, branches, seed)))
            .collect();
        while tellers.iter().any(|teller| !teller.is_finished()) {
            audit(manager, branches)?;
            audits += 1;
        }
        tellers.into_iter().try_for_each(|teller| teller.join().expect("a teller panicked"))
    })?;
    println!(
        "{} transfers and {audits} audits in {:.1?}, with {} retries",
        TELLERS * u64::from(TRANSFERS),
        started.elapsed(),
        manager.statistics().retries,
    );
    let totals = audit(manager, branches)?;
    for (name, total) in ["pagewise", "SQLite", "PostgreSQL"].iter().zip(&totals) {
        println!("{name:>10} {total:>6}");
    }
    println!("{:>10} {:>6}, as at the start", "total", totals.iter().sum::<i64>());
    Ok(())
}

fn run() -> Result<(), BoxError> {
    let directory = tempfile::tempdir()?;
    let database = Database::open(directory.path().join("north"))?;
    let north = SiteHandle::new("north", PagewiseSite::new(&database));
    let south = SiteHandle::new("south", SqliteSite::open(directory.path().join("south.db"))?);
    let options = ManagerOptions::new().site(&north).site(&south);
    let branches =
        vec![Branch::Pagewise(north, database.table("accounts")?), Branch::Sqlite(south.clone())];
    let open = |options: ManagerOptions| {
        // A site's database can be the journal too.
        let manager = options.open(&database)?;
        let create = manager.transaction().writes(&south);
        create.run(|global| Ok(global.at(&south)?.execute_batch(CREATE)?)).map(|()| manager)
    };
    match env::args().nth(1) {
        None => trade(&open(options)?, &branches),
        #[cfg(feature = "postgres")]
        Some(parameters) => {
            let west = SiteHandle::new("west", PostgresSite::connect(&parameters)?);
            let manager = open(options.site(&west))?;
            let at_west = manager.transaction().writes(&west);
            let execute = |sql| at_west.run(|global| Ok(global.at(&west)?.batch_execute(sql)?));
            execute(CREATE)?;
            let branches = branches.into_iter().chain([Branch::Postgres(west.clone())]);
            let traded = trade(&manager, &branches.collect::<Vec<_>>());
            let dropped = execute("DROP TABLE branches_example");
            traded.and(dropped.map_err(Into::into))
        }
        #[cfg(not(feature = "postgres"))]
        Some(_) => Err("a PostgreSQL branch needs --features federation,sqlite,postgres".into()),
    }
}

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
