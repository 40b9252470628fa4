//! Ordinary use, and mistakes.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use pagewise::Database;
use pagewise::federation::rusqlite::Connection;
use pagewise::federation::{
    Criterion, Error, ManagerOptions, Outcome, PagewiseSite, SiteHandle, SqliteSite,
};

use crate::bank::{Bank, Branch, add_sql};
use crate::{CRITERIA, eventually, soon};

#[test]
fn records_and_markers_go_while_the_manager_runs() {
    for names in [["hot", "cold"], ["hot", "sqlite"]] {
        let bank = Bank::new(&names);
        let manager = bank.manager(Criterion::Serializable);
        (0..5).for_each(|_| bank.writing_all(&manager).run(|global| bank.pay(global)).unwrap());
        assert_eq!((bank.payments(), manager.statistics().commits), (5, 5));
        eventually("everything is removed", || bank.leftovers() == 0);
    }
}

#[test]
fn an_error_or_a_panic_in_the_closure_rolls_back() {
    let bank = Bank::new(&["hot", "sqlite"]);
    for (criterion, before) in CRITERIA.into_iter().zip(0..) {
        let manager = bank.manager(criterion);
        let payment = bank.writing_all(&manager);
        let error = payment.run::<()>(|global| bank.pay(global).and(Err("no funds".into())));
        let error = error.unwrap_err();
        assert_eq!(error.to_string(), "the transaction did not commit: no funds");
        assert_eq!((error.outcome(), error.site()), (Outcome::NotCommitted, None));
        let panics = || payment.run::<()>(|global| panic!("{:?}", bank.pay(global)));
        assert!(catch_unwind(AssertUnwindSafe(panics)).is_err());
        assert_eq!(bank.payments(), before);
        payment.run(|global| bank.pay(global)).unwrap();
    }
}

#[test]
fn a_conflict_runs_the_closure_again() {
    let bank = Bank::new(&["hot", "sqlite"]);
    let manager = bank.manager(Criterion::Serializable);
    let mut runs = 0;
    let paid = bank.writing_all(&manager).run(|global| {
        runs += 1;
        bank.pay(global)?;
        if runs == 1 { bank.branches[0].move_locally(0, 1, 5) } else { Ok(()) }
    });
    paid.unwrap();
    assert_eq!((runs, bank.payments(), manager.statistics().retries), (2, 1, 1));
}

#[test]
fn a_busy_sqlite_is_retried_until_the_deadline() {
    let bank = Bank::new(&["hot", "sqlite"]);
    let Branch::Sqlite(_, path) = &bank.branches[1] else { unreachable!() };
    let options = bank.options(Criterion::Serializable).wait_limit(Duration::from_millis(10));
    let manager = options.open(&bank.journal).unwrap();
    let local = Connection::open(path).unwrap();
    local.execute_batch("BEGIN IMMEDIATE").unwrap();
    let error = bank.writing_all(&manager).deadline(soon()).run(|g| bank.pay(g)).unwrap_err();
    assert!(matches!(error, Error::DeadlineExceeded { .. }), "{error}");
    assert_eq!(error.site(), Some("sqlite"));
    assert!(error.to_string().contains("database is locked"), "{error}");
}

#[test]
fn a_sqlite_commit_that_a_reader_holds_up_is_rolled_back_and_retried() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("rollback-journal");
    let site = SiteHandle::new("lite", SqliteSite::open(&path).unwrap());
    let options = ManagerOptions::new().site(&site).wait_limit(Duration::from_millis(10));
    let manager = options.open(&Database::in_memory()).unwrap();
    let reader = Connection::open(&path).unwrap();
    reader.execute_batch("CREATE TABLE t (n); BEGIN; SELECT count(*) FROM t").unwrap();
    let mut runs = 0;
    let inserted = manager.transaction().writes(&site).run(|global| {
        runs += 1;
        if runs == 2 {
            reader.execute_batch("COMMIT")?;
        }
        Ok(global.at(&site)?.execute("INSERT INTO t VALUES (1)", [])?)
    });
    inserted.unwrap();
    let rows: i64 = reader.query_row("SELECT count(*) FROM t", [], |row| row.get(0)).unwrap();
    assert_eq!((runs, rows), (2, 1));
}

pub fn check_that_readers_cannot_write(names: [&'static str; 2]) {
    let bank = Bank::new(&names);
    for criterion in CRITERIA {
        let manager = bank.manager(criterion);
        let declared = bank.branches[0].writes(bank.branches[1].reads(manager.transaction()));
        let error = declared.run(|global| bank.pay(global)).unwrap_err();
        assert!(matches!(error, Error::Site { .. }), "{error}");
        assert!(error.to_string().contains("read"), "{error}");
        assert_eq!((error.site(), bank.payments(), bank.leftovers()), (Some(names[1]), 0, 0));
    }
}

#[test]
fn a_site_declared_as_read_refuses_writes() {
    check_that_readers_cannot_write(["hot", "sqlite"]);
    check_that_readers_cannot_write(["sqlite", "hot"]);
}

#[test]
fn a_closure_cannot_commit_at_sqlite_by_itself() {
    let bank = Bank::new(&["hot", "sqlite"]);
    let Branch::Sqlite(sqlite, _) = &bank.branches[1] else { unreachable!() };
    let manager = bank.manager(Criterion::Serializable);
    for sql in
        ["COMMIT".to_owned(), "ROLLBACK; BEGIN".to_owned(), format!("ROLLBACK; {}", add_sql(0, 7))]
    {
        let paid = bank.writing_all(&manager).run(|global| {
            bank.pay(global)?;
            let _ = global.at(sqlite)?.execute_batch(&sql);
            Ok(())
        });
        assert!(paid.unwrap_err().to_string().contains("ended its SQLite transaction"));
        assert_eq!(bank.payments(), 0);
    }
}

#[test]
fn writing_at_two_sites_that_cannot_prepare_is_refused_before_anything_runs() {
    let bank = Bank::new(&["sqlite-a", "sqlite-b"]);
    let manager = bank.manager(Criterion::Serializable);
    let error = bank.writing_all(&manager).run::<()>(|_| unreachable!()).unwrap_err().to_string();
    assert!(error.contains("\"sqlite-a\"") && error.contains("\"sqlite-b\""), "{error}");
    let one_writer = bank.branches[0].writes(bank.branches[1].reads(manager.transaction()));
    assert_eq!(one_writer.run(|global| bank.branches[1].total(global)).unwrap(), 0);
}

#[test]
fn mistakes_are_named() {
    let database = Database::in_memory();
    let site = |name: &str| SiteHandle::new(name, PagewiseSite::new(&database));
    let (a, address) = (site("a"), "127.0.0.1:0".parse().unwrap());
    let options = ManagerOptions::new().site(&a);
    let influence = options.clone().criterion(Criterion::Influence);
    let manager = options.open(&database).unwrap();
    let open = |options: ManagerOptions| options.open(&Database::in_memory()).map(drop);
    let reading = manager.transaction().reads(&a);
    let mistakes = [
        (open(options.clone().site(&site("a"))), "two sites are named \"a\""),
        (open(options.clone().site(&site("it's"))), "is not 1 to 64 ASCII"),
        (open(options.clone().wait_limit(Duration::ZERO)), "above zero"),
        (open(options.clone().listen(1, address)), "only under"),
        (open(influence.clone().peer(1, address)), "call `listen`"),
        (open(influence.listen(1, address).peer(1, address)), "its own peer"),
        (options.open(&database).map(drop), "another manager is using this journal"),
        (reading.clone().reads(&site("a")).run(|_| Ok(())), "not one of this manager's"),
        (manager.transaction().run(|global| Ok(global.at(&a).map(drop)?)), "did not declare"),
        (reading.run(|global| Ok(global.at_both(&a, &a).map(drop)?)), "twice"),
    ];
    for (result, words) in mistakes {
        assert!(
            matches!(&result, Err(Error::Invalid(text)) if text.to_string().contains(words)),
            "{result:?}"
        );
    }
    assert!(SqliteSite::open_with(Connection::open_in_memory).is_err());
    let patient = options.timeout(Duration::MAX).wait_limit(Duration::MAX);
    patient.open(&Database::in_memory()).unwrap().transaction().run(|_| Ok(())).unwrap();
}

#[test]
fn a_sqlite_that_could_not_roll_back_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    for mode in ["off", "memory"] {
        let path = directory.path().join(mode);
        let site = SqliteSite::open_with(move || {
            let connection = Connection::open(&path)?;
            connection.pragma_update(None, "journal_mode", mode).map(|()| connection)
        });
        assert!(site.unwrap_err().to_string().contains(&format!("journal_mode is {mode}")));
    }
}
