//! The engines agree and stay consistent, and each consistency condition can fail.

use anyhow::Result;

use super::consistency::{Census, Totals};
use super::key_value::pagewise::Pagewise;
use super::key_value::{KeyValue, Store, Writer};
use super::keys::{self, Place};
use super::rows::{District, History, NewOrder, OrderLine, Warehouse};
use super::system::System;
use super::{Case, Options, population, run};

#[test]
fn every_engine_gives_the_same_replies_and_stays_consistent() -> Result<()> {
    run(Options {
        engines: Vec::new(),
        cases: vec![Case::Single, Case::Shared],
        transactions: 1_000,
        rounds: 1,
        ram_disk: std::env::temp_dir(),
    })
}

/// Each fault is found by an earlier check than the faults before it, so one database serves all.
#[test]
fn one_wrong_row_fails_its_condition() -> Result<()> {
    let system = KeyValue(Pagewise::new()?);
    population::generate(1, |records| system.load(records))?;
    let check = || {
        let mut census = Census::default();
        system.survey(&mut census)?;
        census.check(Totals::initial(1))
    };
    check()?;
    let place = Place { warehouse: 1, district: 3 };
    for complaint in ["found", "condition 4", "condition 3", "condition 2", "condition 1"] {
        system.0.write(&mut 0, |writer| match complaint {
            "found" => writer.remove::<History>(keys::history(0, 1)),
            "condition 4" => writer.remove::<OrderLine>(place.line(7, 1)),
            "condition 3" => writer.remove::<NewOrder>(place.order(2_500)),
            "condition 2" => writer.update(place.key(), |row: &mut District| row.next_order += 1),
            _ => writer.update(keys::warehouse(1), |row: &mut Warehouse| row.year_to_date += 1),
        })?;
        let message = check().err().map(|error| error.to_string());
        assert!(message.as_ref().is_some_and(|text| text.starts_with(complaint)), "{message:?}");
    }
    Ok(())
}
