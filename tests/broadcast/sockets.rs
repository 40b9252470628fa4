//! A server and its clients in one process.

use std::net::{TcpListener, UdpSocket};
use std::time::{Duration, Instant};

use pagewise::broadcast::{
    Client, ClientOptions, Error, Outcome, Protocol, Result, ServerOptions, Submit, UpdateId,
};
use pagewise::net::{ErrorKind, NetOptions, SharedKey};
use pagewise::{Database, Options, Table};

use crate::{air, eventually};

fn accounts() -> Result<(Database, Table<String, i64>)> {
    let db = Database::in_memory();
    let accounts = db.table("accounts")?;
    db.write(|tx| ["alice", "bob"].into_iter().try_for_each(|it| tx.insert(&accounts, it, 100)))?;
    Ok((db, accounts))
}

#[test]
fn transactions_see_their_own_writes_and_those_before() -> Result<()> {
    let ((db, stored), (_holder, air)) = (accounts()?, air());
    let notes = db.table::<(u8, u8), String>("notes")?;
    let server =
        ServerOptions::new().writable_table(&stored).writable_table(&notes).start(&db, air)?;
    let client = ClientOptions::new().uplink(server.local_addr().unwrap()).listen(air)?;
    let accounts = client.table::<String, i64>("accounts")?;
    let notes = client.table::<(u8, u8), String>("notes")?;
    let long = "long ".repeat(2000);
    client.write(|tx| {
        tx.insert(&accounts, "", 1)?;
        tx.remove(&accounts, "bob")?;
        tx.insert(&notes, (1, 2), &long)?;
        assert_eq!(tx.range(&accounts, ..)?, [("", 1), ("alice", 100)]);
        assert_eq!(tx.prefix(&notes, (2,))?, []);
        Ok(())
    })?;
    let undone = client.try_write(|tx| -> Result<(), Box<dyn std::error::Error>> {
        tx.remove(&accounts, "alice")?;
        Err("never mind".into())
    });
    assert_eq!(undone.unwrap_err().to_string(), "never mind");
    client.try_read(|tx| -> Result<()> {
        assert_eq!(tx.get_many(&accounts, ["bob", "alice", ""])?, [None, Some(100), Some(1)]);
        assert!(tx.contains_key(&accounts, "alice")? && !tx.contains_key(&accounts, "carol")?);
        assert_eq!(tx.range(&accounts, "b".."a")?, []);
        assert_eq!(tx.prefix(&notes, (1,))?, [((1, 2), long.as_str())]);
        Ok(())
    })?;
    assert_eq!(db.snapshot().get_many(&stored, ["", "bob"])?, [Some(1), None]);
    Ok(())
}

#[test]
fn concurrent_transfers_keep_the_total() -> Result<()> {
    let ((db, stored), (_holder, air)) = (accounts()?, air());
    let net = NetOptions::new().key(SharedKey::generate()?);
    let options = ServerOptions::new().writable_table(&stored).protocol(Protocol::Tcc);
    let server = options.net(net.clone()).start(&db, air)?;
    let options = ClientOptions::new().uplink(server.local_addr().unwrap()).net(net);
    let transfer = |options: ClientOptions| -> Result<()> {
        let client = options.listen(air)?;
        let accounts = client.table::<String, i64>("accounts")?;
        for _ in 0..10 {
            client.write(|tx| {
                tx.insert(&accounts, "alice", tx.get(&accounts, "alice")?.unwrap() - 1)?;
                tx.insert(&accounts, "bob", tx.get(&accounts, "bob")?.unwrap() + 1)
            })?;
            let both =
                client.read(|tx| Ok((tx.get(&accounts, "bob")?, tx.get(&accounts, "alice")?)))?;
            assert_eq!(both.0.unwrap() + both.1.unwrap(), 200);
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let (waiting, cached) =
            (options.clone().submit(Submit::Wait), options.clone().cache_bytes(1 << 20));
        for options in [waiting, cached, options.protocol(Protocol::Tcc)] {
            scope.spawn(|| transfer(options).unwrap());
        }
    });
    assert_eq!(db.snapshot().get_many(&stored, ["alice", "bob"])?, [Some(70), Some(130)]);
    Ok(())
}

#[test]
fn mistakes_get_errors_that_name_them() -> Result<()> {
    let ((db, stored), (client, air)) = (accounts()?, air());
    assert!(matches!(ServerOptions::new().start(&db, air), Err(Error::Invalid(_))));
    let foreign = ServerOptions::new().table(&stored).start(&Database::in_memory(), air);
    assert!(matches!(foreign, Err(Error::Database(pagewise::Error::WrongDatabase(_)))));

    let open = db.table::<u8, u8>("open")?;
    let _server = ServerOptions::new().table(&stored).writable_table(&open).start(&db, air)?;
    let other = client.table::<String, i64>("other");
    assert!(matches!(other, Err(Error::NoSuchTable(it)) if it.table() == Some("other")));
    let mistyped = client.table::<String, u8>("accounts");
    assert!(matches!(mistyped, Err(Error::WrongType(it)) if it.table() == Some("accounts")));
    let (accounts, open) =
        (client.table::<String, i64>("accounts")?, client.table::<u8, u8>("open")?);
    assert!(matches!(client.write(|tx| tx.remove(&accounts, "bob")), Err(Error::Refused(_))));
    assert!(matches!(client.write(|tx| tx.remove(&open, 1)), Err(Error::Invalid(_))));
    let long = client.read(|tx| tx.get(&accounts, &"k".repeat(5000)));
    assert!(matches!(long, Err(Error::Database(pagewise::Error::TooLarge(_)))));
    let late = client.transaction().deadline(Instant::now()).read(|tx| tx.get(&accounts, "bob"));
    assert!(matches!(late, Err(Error::DeadlineExceeded(_))));
    assert!(matches!("7".parse::<UpdateId>(), Err(Error::Invalid(_))));
    Ok(())
}

#[test]
fn other_addresses_need_a_key() {
    let refused = Client::listen("0.0.0.0:0".parse().unwrap());
    assert!(matches!(refused, Err(Error::Net(error)) if error.kind() == ErrorKind::Unprotected));
}

#[test]
fn foreign_datagrams_are_dropped_and_counted() -> Result<()> {
    let (db, stored) = accounts()?;
    let keyed = NetOptions::new().key(SharedKey::generate()?);
    let options = ClientOptions::new().net(keyed).timeout(Duration::from_millis(20));
    let client = options.listen("127.0.0.1:0".parse().unwrap())?;
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&[0; 5000], client.local_addr()).unwrap();
    let server = ServerOptions::new().table(&stored).start(&db, client.local_addr())?;
    assert_eq!(server.local_addr(), None);
    eventually(|| client.statistics().rejected > 10);
    eventually(|| client.tables().unwrap_err().to_string().contains("the same key"));
    Ok(())
}

#[test]
fn an_update_that_cannot_be_sent_is_known_to_have_failed() -> Result<()> {
    let ((db, stored), (_holder, air)) = (accounts()?, air());
    let server = ServerOptions::new().writable_table(&stored).start(&db, air)?;
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = ClientOptions::new().uplink(silent.local_addr().unwrap()).listen(air)?;
    let accounts = client.table::<String, i64>("accounts")?;
    let soon = client.transaction().deadline(Instant::now() + Duration::from_millis(100));
    assert!(matches!(
        soon.write(|tx| tx.remove(&accounts, "bob")),
        Err(Error::DeadlineExceeded(_))
    ));

    let client = ClientOptions::new().uplink(server.local_addr().unwrap()).listen(air)?;
    let id: UpdateId = format!("{:016x}-{:032x}", 1, 2).parse()?;
    assert_eq!(
        (id.to_string().parse::<UpdateId>()?, client.outcome(id)?),
        (id, Outcome::NotCommitted)
    );
    Ok(())
}

#[test]
fn a_read_only_database_is_broadcast_and_a_dropped_table_ends_it() -> Result<()> {
    let (directory, (db, stored), (client, air)) =
        (tempfile::tempdir().unwrap(), accounts()?, air());
    db.backup(directory.path())?;
    let copy = Options::new().read_only(true).open(directory.path())?;
    let copied = copy.table::<String, i64>("accounts")?;
    let writable = ServerOptions::new().writable_table(&copied).start(&copy, air);
    assert!(matches!(writable, Err(Error::Database(pagewise::Error::ReadOnly(_)))));
    let server = ServerOptions::new().table(&copied).start(&copy, air)?;
    let accounts = client.table::<String, i64>("accounts")?;
    assert_eq!(client.read(|tx| tx.get(&accounts, "bob"))?, Some(100));
    drop(server);

    let server = ServerOptions::new().table(&stored).start(&db, air)?;
    db.drop_table("accounts")?;
    eventually(|| {
        matches!(server.failure(), Some(Error::Database(pagewise::Error::TableDropped(_))))
    });
    Ok(())
}

#[test]
fn sending_keeps_to_its_rate() -> Result<()> {
    let ((db, stored), (_holder, air), start) = (accounts()?, air(), Instant::now());
    let server = ServerOptions::new().table(&stored).bytes_per_second(10_000).start(&db, air)?;
    eventually(|| server.statistics().bytes > 2000);
    // A slow machine can only lower the rate.
    let bytes = server.statistics().bytes as f64;
    assert!(bytes < 10_000.0 * start.elapsed().as_secs_f64() + 300.0);
    Ok(())
}
