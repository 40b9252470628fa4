//! Two threads pay bob at once, and neither payment is lost.

use pagewise::{Database, Result, Table};

fn main() -> Result<()> {
    let db = Database::in_memory();
    let accounts: Table<String, i64> = db.table("accounts")?;
    db.write(|tx| tx.insert(&accounts, "alice", 100))?;
    let before = db.snapshot();

    // `write` commits its closure, and runs it again after a conflict.
    let pay_bob = || {
        db.write(|tx| {
            let alice = tx.get(&accounts, "alice")?.unwrap_or(0);
            let bob = tx.get(&accounts, "bob")?.unwrap_or(0);
            tx.insert(&accounts, "alice", alice - 10)?;
            tx.insert(&accounts, "bob", bob + 10)
        })
    };
    std::thread::scope(|threads| {
        let payments = [threads.spawn(pay_bob), threads.spawn(pay_bob)];
        payments.into_iter().try_for_each(|payment| payment.join().unwrap())
    })?;

    // A snapshot keeps its moment. Its rows come in key order, borrowed from their pages.
    let after = db.snapshot();
    let rows: Vec<(&str, i64)> = after.range(&accounts, ..).collect::<Result<_>>()?;
    assert_eq!(rows, [("alice", 80), ("bob", 20)]);
    assert_eq!(before.get(&accounts, "alice")?, Some(100));
    println!("{rows:?}");
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_runs() -> pagewise::Result<()> {
        super::main()
    }

    #[test]
    fn the_readme_shows_exactly_this_code() {
        let source = include_str!("quickstart.rs").lines();
        let code = Vec::from_iter(source.take_while(|&line| line != "#[cfg(test)]"));
        let readme = include_str!("../README.md").lines();
        let block = readme.skip_while(|line| !line.starts_with("```rust")).skip(1);
        let shown = Vec::from_iter(block.take_while(|&line| line != "```"));
        assert_eq!(shown.join("\n"), code.join("\n").trim_end());
    }
}
