//! A counter server under tokio, with clients that check it. It listens on loopback and then exits.
//!
//! - **Short reads run inline.** A snapshot waits for no lock and no disk.
//! - **Writes go to `spawn_blocking`.** A commit may wait for the disk or for another transaction.
//!   So do opening, closing, building an index, and scans that take long.
//! - **The feed is awaited.** It needs no thread.
//!
//! The protocol is one line each way: `add NAME` or `get NAME`, answered by the count.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use pagewise::{Database, Error, Feed, Table};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinSet, spawn_blocking};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const CLIENTS: u64 = 4;
const REQUESTS_EACH: u64 = 25;
const LONGEST_LINE: u64 = 1024;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone)]
struct Counters {
    db: Database,
    table: Table<String, u64>,
}

impl Counters {
    fn get(&self, name: &str) -> Result<u64> {
        Ok(self.db.snapshot().get(&self.table, name)?.unwrap_or(0))
    }

    async fn add(&self, name: &str) -> Result<u64> {
        let (Self { db, table }, name) = (self.clone(), name.to_owned());
        // Dropping this future would not stop the blocking task, but the deadline does.
        let deadline = Instant::now() + PATIENCE;
        let write = move || {
            db.transaction().deadline(deadline).write(|tx| {
                let count = tx.get(&table, &name)?.unwrap_or(0) + 1;
                tx.insert(&table, &name, count).map(|()| count)
            })
        };
        Ok(spawn_blocking(write).await??)
    }
}

/// `None` once the other side has hung up.
async fn read_line(stream: &mut BufReader<TcpStream>) -> Result<Option<String>> {
    let mut line = String::new();
    if stream.take(LONGEST_LINE).read_line(&mut line).await? == 0 {
        return Ok(None);
    }
    Ok(Some(line.strip_suffix('\n').ok_or("a line is too long or cut short")?.to_owned()))
}

async fn answer(counters: Counters, stream: TcpStream) -> Result<()> {
    let mut stream = BufReader::new(stream);
    while let Some(request) = read_line(&mut stream).await? {
        let count = match request.split_once(' ') {
            Some(("get", name)) => counters.get(name),
            Some(("add", name)) => counters.add(name).await,
            _ => Err("say `add NAME` or `get NAME`".into()),
        };
        let reply =
            count.map_or_else(|error| format!("error: {error}\n"), |count| format!("{count}\n"));
        stream.write_all(reply.as_bytes()).await?;
    }
    Ok(())
}

/// Follows the additions until the database is closed, and returns how many there were.
async fn audit(mut feed: Feed, table: Table<String, u64>) -> Result<u64> {
    let mut seen = 0;
    loop {
        let commit = match feed.recv_async().await {
            Err(Error::Closed(_)) => return Ok(seen),
            commit => commit?,
        };
        for change in commit.changes(&table) {
            seen += 1;
            assert_eq!(change?.new, Some(seen), "commits come in order, each once");
        }
    }
}

async fn ask(stream: &mut BufReader<TcpStream>, request: &str) -> Result<u64> {
    stream.write_all(request.as_bytes()).await?;
    let reply = read_line(stream).await?.ok_or("the server hung up")?;
    Ok(reply.parse().map_err(|_| reply)?)
}

async fn client(address: SocketAddr) -> Result<()> {
    let mut stream = BufReader::new(TcpStream::connect(address).await?);
    for _ in 0..REQUESTS_EACH {
        let added = ask(&mut stream, "add visits\n").await?;
        assert!(ask(&mut stream, "get visits\n").await? >= added, "a client sees its own write");
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().to_owned();
    let open = move || -> Result<_> {
        let db = Database::open(path)?;
        let table = db.table("counters")?;
        let (_, feed) = db.feed().table(&table).subscribe()?;
        Ok((Counters { db, table }, feed))
    };
    let (counters, feed) = spawn_blocking(open).await??;
    let auditor = tokio::spawn(audit(feed, counters.table.clone()));

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let mut tasks = JoinSet::new();
    for _ in 0..CLIENTS {
        tasks.spawn(client(listener.local_addr()?));
        tasks.spawn(answer(counters.clone(), listener.accept().await?.0));
    }
    while let Some(outcome) = tasks.join_next().await {
        outcome??;
    }

    let visits = counters.get("visits")?;
    spawn_blocking(move || counters.db.close()).await??;
    assert_eq!([visits, auditor.await??], [CLIENTS * REQUESTS_EACH; 2]);
    println!("{visits} visits from {CLIENTS} clients, each seen once by the feed");
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
