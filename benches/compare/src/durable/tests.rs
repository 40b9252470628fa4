//! The cases run, and their engines pass the audit, at the smallest size.

use std::time::Duration;

use anyhow::Result;

use super::{Case, Options, run};

#[test]
fn every_engine_passes_the_audit_on_disk() -> Result<()> {
    let directory = tempfile::tempdir()?;
    run(Options {
        cases: vec![Case::Synced, Case::Buffered, Case::Reopen],
        directory: directory.path().to_owned(),
        records: 10_000,
        rounds: 1,
        seconds: Duration::from_millis(10),
        only: Vec::new(),
    })?;
    assert_eq!(directory.path().read_dir()?.count(), 0, "files were left behind");
    Ok(())
}
