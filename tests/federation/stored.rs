//! Format 1 of what a manager stores, spelled out. Every later release must still recover from it.

use pagewise::Database;
use pagewise::federation::rusqlite::Connection;
use pagewise::federation::{Criterion, ManagerOptions, PagewiseSite, SiteHandle, SqliteSite};

use crate::bank::{Bank, Branch};

const PREFIX: &str = "pagewise.1.00000000000000ab.";

/// A manager's journal after a crash in epoch 26, in which it decided to commit transaction 1.
pub fn journal(identity: u64, sites: &[(&str, &str)]) -> pagewise::Result<Database> {
    let journal = Database::in_memory();
    let facts = journal.table::<String, u64>("pagewise.federation.manager")?;
    let known = journal.table::<String, String>("pagewise.federation.sites")?;
    let decisions = journal.table::<String, ()>("pagewise.federation.decisions")?;
    journal.write(|tx| {
        for (name, value) in [("format", 1), ("identity", identity), ("epoch", 26)] {
            tx.insert(&facts, name, value)?;
        }
        sites.iter().try_for_each(|(name, identity)| tx.insert(&known, name, identity))?;
        tx.insert(&decisions, &format!("pagewise.1.{identity:016x}.1a.1."), ())
    })?;
    Ok(journal)
}

#[test]
fn a_crash_in_format_1_is_recovered_and_format_1_is_written() {
    let directory = tempfile::tempdir().unwrap();
    let (hot, path) =
        (Database::open(directory.path().join("hot")).unwrap(), directory.path().join("lite"));
    let facts = hot.table::<String, String>("pagewise.federation.site").unwrap();
    hot.write(|tx| tx.insert(&facts, "format", "1").and(tx.insert(&facts, "identity", "aa")))
        .unwrap();
    let rows = hot.table::<u8, ()>("rows").unwrap();
    for number in 1..=3 {
        let tx = hot.begin();
        tx.insert(&rows, number, ()).unwrap();
        tx.prepare(&format!("{PREFIX}1a.{number}.hot")).unwrap();
    }
    let local = Connection::open(&path).unwrap();
    let tables = format!(
        "CREATE TABLE pagewise_federation_markers (id TEXT PRIMARY KEY) WITHOUT ROWID;
         CREATE TABLE pagewise_federation_site
             (id INTEGER PRIMARY KEY, format INTEGER NOT NULL, identity TEXT NOT NULL);
         INSERT INTO pagewise_federation_site VALUES (1, 1, 'bb');
         INSERT INTO pagewise_federation_markers VALUES ('{PREFIX}1a.2.')"
    );
    local.execute_batch(&tables).unwrap();

    let first = SiteHandle::new("hot", PagewiseSite::new(&hot));
    let second = SiteHandle::new("lite", SqliteSite::open(&path).unwrap());
    let journal = journal(0xab, &[("hot", "aa"), ("lite", "bb")]).unwrap();
    let manager = ManagerOptions::new().site(&first).site(&second).open(&journal).unwrap();
    let committed: Vec<u8> = hot.snapshot().range(&rows, ..).map(|row| row.unwrap().0).collect();
    assert_eq!((committed, manager.statistics().recovered), (vec![1, 2], 3));

    let spy = "CREATE TABLE seen (id); CREATE TRIGGER spy AFTER INSERT
               ON pagewise_federation_markers BEGIN INSERT INTO seen VALUES (new.id); END";
    local.execute_batch(spy).unwrap();
    manager.transaction().writes(&first).writes(&second).run(|_| Ok(())).unwrap();
    let marker: String = local.query_row("SELECT id FROM seen", [], |row| row.get(0)).unwrap();
    assert!(marker.starts_with(&format!("{PREFIX}1b.")) && marker.ends_with('.'), "{marker}");
    let tables: Vec<_> = hot.tables().iter().map(|table| table.name.clone()).collect();
    assert_eq!(tables, ["pagewise.federation.site", "pagewise.federation.ticket", "rows"]);
}

#[test]
fn a_newer_format_is_refused_by_its_number() {
    let refused = |error: pagewise::federation::Error| {
        assert!(error.to_string().contains("format 2, and this release reads format 1"), "{error}");
    };
    let journal = Database::in_memory();
    let facts = journal.table::<String, u64>("pagewise.federation.manager").unwrap();
    journal.write(|tx| tx.insert(&facts, "format", 2)).unwrap();
    journal.table::<u8, u8>("pagewise.federation.sites").unwrap();
    refused(ManagerOptions::new().open(&journal).unwrap_err());

    let bank = Bank::new(&["hot", "sqlite"]);
    let [Branch::Pagewise(_, hot, _), Branch::Sqlite(_, path)] = &bank.branches[..] else {
        unreachable!()
    };
    let facts = hot.table::<String, String>("pagewise.federation.site").unwrap();
    hot.write(|tx| tx.insert(&facts, "format", "2")).unwrap();
    refused(bank.options(Criterion::Serializable).open(&bank.journal).unwrap_err());
    let newer = "UPDATE pagewise_federation_site SET format = 2";
    Connection::open(path).unwrap().execute_batch(newer).unwrap();
    refused(SqliteSite::open(path).unwrap_err());
}
