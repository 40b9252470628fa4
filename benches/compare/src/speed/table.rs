//! The results as Markdown.

use super::results::{Results, geometric_mean, thousands};
use super::workload::Cell;
use crate::engines::EngineName;
use crate::markdown;

/// A row for each cell, then the geometric means. Ratios that the run cannot give are left out.
pub fn render(results: &Results) -> String {
    let engines = results.engines();
    let mut header = vec!["Workload".to_owned(), "Threads".to_owned()];
    header.extend(engines.iter().map(|engine| engine.label().to_owned()));
    if results.cells().any(|cell| results.peer_ratio(cell).is_some()) {
        header.extend(["Fastest peer".to_owned(), "pagewise / peer".to_owned()]);
    }
    if engines.contains(&EngineName::Pagewise) && engines.contains(&EngineName::Btree) {
        header.push("pagewise / map".to_owned());
    }
    let mut rows = vec![header];
    rows.extend(results.cells().map(|cell| row(results, cell)));

    let mut text = markdown::table(&rows);
    let all: Vec<Cell> = results.cells().collect();
    let core: Vec<Cell> = results.cells().filter(|cell| cell.workload.is_core()).collect();
    text.extend(summary(results, "the core workloads", &core));
    if all.len() > core.len() {
        text.extend(summary(results, "all workloads", &all));
    }
    if engines.contains(&EngineName::Btree) {
        text += "\nThe locked map is a `RwLock<BTreeMap>`. It has no transactions, so it is not a peer.\n";
    }
    text
}

fn row(results: &Results, cell: Cell) -> Vec<String> {
    let mut row = vec![cell.workload.label().to_owned(), cell.threads.to_string()];
    for engine in results.engines() {
        row.push(results.rate(cell, engine).map(thousands).unwrap_or_default());
    }
    if let Some((peer, ratio)) = results.fastest_peer(cell).zip(results.peer_ratio(cell)) {
        row.extend([peer.label().to_owned(), format!("**{ratio:.2}x**")]);
    }
    row.extend(results.ratio(cell, EngineName::Btree).map(|ratio| format!("{ratio:.2}x")));
    row
}

fn summary(results: &Results, name: &str, cells: &[Cell]) -> Option<String> {
    let ratios = || cells.iter().filter_map(|&cell| results.peer_ratio(cell));
    let mean = geometric_mean(ratios())?;
    let lowest = ratios().reduce(f64::min)?;
    let count = cells.len();
    let noun = if count == 1 { "cell" } else { "cells" };
    Some(format!(
        "\nGeometric mean over {name} ({count} {noun}): **{mean:.2}x** the fastest peer. Lowest: {lowest:.2}x.\n"
    ))
}
