//! One schedule for each isolation anomaly, under the names that Adya's thesis gave most of them.
//!
//! Each step says what the transaction must see, and each schedule ends with the rows that must
//! be left.

use crate::schedule::Step::*;
use crate::schedule::Who::*;
use crate::schedule::{Rows, play};

const START: Rows = &[("x", 10), ("y", 20)];

/// Write cycle: the rows must not end up with one write from each transaction.
#[test]
fn g0_dirty_write() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Write("x", 11)),
        (T2, Write("x", 12)),
        (T2, Write("y", 22)),
        (T1, Write("y", 21)),
        (T1, Commit),
        (T2, Commit),
    ];
    play(START, &steps, &[("x", 12), ("y", 22)]);
}

/// A write that is rolled back is never seen.
#[test]
fn g1a_aborted_read() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Write("x", 101)),
        (T2, Read("x", 10)),
        (T1, RollBack),
        (T2, Read("x", 10)),
        (T2, Commit),
    ];
    play(START, &steps, START);
}

/// Only a transaction's last write of a key is ever seen.
#[test]
fn g1b_intermediate_read() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Write("x", 101)),
        (T2, Read("x", 10)),
        (T1, Write("x", 11)),
        (T1, Commit),
        (T2, Read("x", 10)),
        (T2, Commit),
        (T3, Begin),
        (T3, Read("x", 11)),
        (T3, Commit),
    ];
    play(START, &steps, &[("x", 11), ("y", 20)]);
}

/// Two transactions cannot each see the other's write, and cannot each miss it either.
#[test]
fn g1c_circular_information_flow() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Write("x", 11)),
        (T2, Write("y", 22)),
        (T1, Read("y", 20)),
        (T2, Read("x", 10)),
        (T1, Commit),
        (T2, Conflict("x")),
    ];
    play(START, &steps, &[("x", 11), ("y", 20)]);
}

/// Having seen one of T1's writes, T3 sees the other too, though T2 has replaced it.
#[test]
fn otv_observed_transaction_vanishes() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Write("x", 11)),
        (T1, Write("y", 19)),
        (T2, Write("x", 12)),
        (T1, Commit),
        (T3, Begin),
        (T3, Read("x", 11)),
        (T2, Write("y", 18)),
        (T2, Commit),
        (T3, Read("y", 19)),
        (T3, Read("x", 11)),
        (T3, Commit),
    ];
    play(START, &steps, &[("x", 12), ("y", 18)]);
}

/// A second scan finds no phantom, and a write that rests on the scan fails.
#[test]
fn pmp_predicate_many_preceders() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Scan("a".."x", &[])),
        (T2, Write("m", 30)),
        (T2, Commit),
        (T1, Scan("a".."z", START)),
        (T1, Remove("x")),
        (T1, Conflict("m")),
    ];
    play(START, &steps, &[("m", 30), ("x", 10), ("y", 20)]);
}

/// Of two increments from the same value, only one commits.
#[test]
fn p4_lost_update() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Read("x", 10)),
        (T2, Read("x", 10)),
        (T1, Write("x", 11)),
        (T2, Write("x", 11)),
        (T1, Commit),
        (T2, Conflict("x")),
    ];
    play(START, &steps, &[("x", 11), ("y", 20)]);
}

/// T1 and T3 read on both sides of T2's transfer and see none of it. Only a reader may commit so.
#[test]
fn g_single_read_skew() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T3, Begin),
        (T1, Read("x", 10)),
        (T3, Read("x", 10)),
        (T2, Write("x", 12)),
        (T2, Write("y", 18)),
        (T2, Commit),
        (T1, Read("y", 20)),
        (T1, Commit),
        (T3, Read("y", 20)),
        (T3, Remove("y")),
        (T3, Conflict("x")),
    ];
    play(START, &steps, &[("x", 12), ("y", 18)]);
}

/// Each takes the whole joint balance out of a different account.
#[test]
fn g2_item_write_skew() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Read("x", 10)),
        (T1, Read("y", 20)),
        (T2, Read("x", 10)),
        (T2, Read("y", 20)),
        (T1, Write("x", -20)),
        (T2, Write("y", -10)),
        (T1, Commit),
        (T2, Conflict("x")),
    ];
    play(START, &steps, &[("x", -20), ("y", 20)]);
}

/// Write skew through rows that did not exist when they were scanned for.
#[test]
fn g2_anti_dependency_cycle() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Scan("a".."z", START)),
        (T2, Scan("a".."z", START)),
        (T1, Write("m", 30)),
        (T2, Write("n", 30)),
        (T1, Commit),
        (T2, Conflict("m")),
    ];
    play(START, &steps, &[("m", 30), ("x", 10), ("y", 20)]);
}

/// T1 missed T2's deposit, so it would come first. But T3 has seen the deposit without T1's
/// withdrawal, which no serial order then explains.
#[test]
fn read_only_anomaly() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Read("x", 10)),
        (T1, Read("y", 20)),
        (T2, Read("y", 20)),
        (T2, Write("y", 40)),
        (T2, Commit),
        (T3, Begin),
        (T3, Read("x", 10)),
        (T3, Read("y", 40)),
        (T3, Commit),
        (T1, Write("x", -21)),
        (T1, Conflict("y")),
    ];
    play(START, &steps, &[("x", 10), ("y", 40)]);
}

// Schedules that simpler validators get wrong.

/// When T2 commits, nobody can know that T1 is going to read x.
#[test]
fn a_write_counts_against_reads_that_come_after_it() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T2, Write("x", 12)),
        (T2, Commit),
        (T1, Read("x", 10)),
        (T1, Write("y", 21)),
        (T1, Conflict("x")),
    ];
    play(START, &steps, &[("x", 12), ("y", 20)]);
}

#[test]
fn a_later_commit_to_the_page_does_not_hide_a_write() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Read("x", 10)),
        (T2, Write("x", 12)),
        (T2, Commit),
        (T3, Begin),
        (T3, Write("y", 23)),
        (T3, Commit),
        (T1, Write("x", 11)),
        (T1, Conflict("x")),
    ];
    play(START, &steps, &[("x", 12), ("y", 23)]);
}

#[test]
fn a_row_that_came_and_went_still_counts_as_written() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T1, Absent("m")),
        (T2, Write("m", 30)),
        (T2, Commit),
        (T3, Begin),
        (T3, Remove("m")),
        (T3, Commit),
        (T1, Write("x", 11)),
        (T1, Conflict("m")),
    ];
    play(START, &steps, START);
}

/// T1 began first and touched the page first, and still comes last.
#[test]
fn commits_set_the_order() {
    let steps = [
        (T1, Begin),
        (T1, Write("x", 11)),
        (T2, Begin),
        (T2, Read("x", 10)),
        (T2, Write("x", 12)),
        (T2, Write("y", 22)),
        (T2, Commit),
        (T1, Commit),
    ];
    play(START, &steps, &[("x", 11), ("y", 22)]);
}

#[test]
fn a_reader_that_commits_before_the_writer_succeeds() {
    let steps = [
        (T3, Begin),
        (T1, Begin),
        (T3, Write("x", 13)),
        (T1, Read("x", 10)),
        (T1, Write("y", 21)),
        (T1, Commit),
        (T3, Commit),
    ];
    play(START, &steps, &[("x", 13), ("y", 21)]);
}

#[test]
fn a_reader_that_commits_after_the_writer_fails_only_if_it_wrote() {
    let steps = [
        (T1, Begin),
        (T2, Begin),
        (T3, Begin),
        (T1, Read("x", 10)),
        (T2, Read("x", 10)),
        (T3, Write("x", 13)),
        (T3, Commit),
        (T1, Write("y", 21)),
        (T1, Conflict("x")),
        (T2, Commit),
    ];
    play(START, &steps, &[("x", 13), ("y", 20)]);
}
