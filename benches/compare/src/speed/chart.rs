//! The results as an SVG chart: a panel for each workload, with a group of bars for each number
//! of threads. The groups of a panel share a linear scale that starts at zero.
//!
//! The background is transparent and every colour is a mid-tone, so one file reads on both light
//! and dark pages.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::results::{Results, geometric_mean, thousands};
use super::workload::Cell;
use crate::engines::EngineName;

const TEXT: RGBColor = RGBColor(0x74, 0x7d, 0x88);
const ACCENT: RGBColor = RGBColor(0x2b, 0x7c, 0xe9);
const PEER: RGBColor = RGBColor(0x8b, 0x94, 0x9e);

const LEGEND: &str = "× is pagewise over the fastest peer. \
    The locked map, a RwLock<BTreeMap>, has no transactions and is not a peer.";

const COLUMNS: usize = 2;
const MARGIN: i32 = 16;
const HEADER_HEIGHT: i32 = 88;
const TITLE_HEIGHT: i32 = 44;
const ROW_HEIGHT: i32 = 16;
const NAME_WIDTH: i32 = 84;
const GROUP_WIDTH: i32 = 180;
/// The longest bar. The rest of its group is room for the figure.
const BAR_WIDTH: f64 = 124.0;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// The chart, with `caption` under its heading.
pub fn render(results: &Results, caption: &str) -> Result<String> {
    let cells: Vec<Cell> = results.cells().collect();
    let panels: Vec<&[Cell]> =
        cells.chunk_by(|left, right| left.workload == right.workload).collect();
    let groups = panels.first().map_or(0, |cells| cells.len()) as i32;
    let panel_width = NAME_WIDTH + GROUP_WIDTH * groups.max(2) + MARGIN;
    let panel_height = TITLE_HEIGHT + ROW_HEIGHT * results.engines().len() as i32 + MARGIN;
    let width = MARGIN + panel_width * COLUMNS as i32;
    let height = HEADER_HEIGHT + panel_height * panels.len().div_ceil(COLUMNS) as i32;

    let mut svg = String::new();
    {
        let size = (width.unsigned_abs(), height.unsigned_abs());
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        area.draw_text(&heading(results), &bold(22, ACCENT), (MARGIN, 22))?;
        area.draw_text(caption, &plain(16, TEXT), (MARGIN, 46))?;
        area.draw_text(LEGEND, &plain(14, TEXT), (MARGIN, 66))?;
        for (position, cells) in panels.iter().enumerate() {
            let left = MARGIN + panel_width * (position % COLUMNS) as i32;
            let top = HEADER_HEIGHT + panel_height * (position / COLUMNS) as i32;
            let panel = area.clone().shrink((left, top), (panel_width, panel_height));
            draw_panel(&panel, results, cells)?;
        }
        area.present()?;
    }
    Ok(svg)
}

fn heading(results: &Results) -> String {
    let core = results.cells().filter(|cell| cell.workload.is_core());
    match geometric_mean(core.filter_map(|cell| results.peer_ratio(cell))) {
        Some(mean) => {
            format!("pagewise: {mean:.1}× the fastest peer (geometric mean of the core workloads)")
        }
        None => "Serializable transactions in memory".to_owned(),
    }
}

fn draw_panel(area: &Area, results: &Results, cells: &[Cell]) -> Result<()> {
    let engines = results.engines();
    let rates = cells
        .iter()
        .flat_map(|&cell| engines.iter().filter_map(move |&engine| results.rate(cell, engine)));
    let scale = BAR_WIDTH / rates.fold(1.0, f64::max);
    let workload = cells[0].workload;
    let title = format!("{}{}", workload.label(), if workload.is_core() { "" } else { " (extra)" });
    let rule_end = area.dim_in_pixel().0.cast_signed() - MARGIN;
    area.draw(&PathElement::new([(0, 0), (rule_end, 0)], PEER.mix(0.35)))?;
    area.draw_text(&title, &bold(16, TEXT), (0, 14))?;
    for (row, &engine) in (0..).zip(&engines) {
        let style = label_style(engine).pos(Pos::new(HPos::Right, VPos::Center));
        area.draw_text(engine.label(), &style, (NAME_WIDTH - 8, row_middle(row)))?;
    }
    for (group, &cell) in (0..).zip(cells) {
        draw_group(area, results, cell, NAME_WIDTH + GROUP_WIDTH * group, scale)?;
    }
    Ok(())
}

fn draw_group(area: &Area, results: &Results, cell: Cell, left: i32, scale: f64) -> Result<()> {
    let plural = if cell.threads == 1 { "" } else { "s" };
    let ratio = results.peer_ratio(cell).map(|ratio| format!(": {ratio:.1}×"));
    let title = format!("{} thread{plural}{}", cell.threads, ratio.unwrap_or_default());
    area.draw_text(&title, &plain(14, TEXT), (left, TITLE_HEIGHT - 10))?;
    for (row, engine) in (0..).zip(results.engines()) {
        let Some(rate) = results.rate(cell, engine) else {
            continue;
        };
        let (middle, right) = (row_middle(row), left + ((rate * scale).round() as i32).max(1));
        let paint = match engine {
            EngineName::Pagewise => ACCENT.filled(),
            // Hollow, because it is a baseline and not a peer.
            EngineName::Btree => PEER.stroke_width(1),
            _ => PEER.filled(),
        };
        area.draw(&Rectangle::new([(left, middle - 6), (right, middle + 5)], paint))?;
        area.draw_text(&thousands(rate), &label_style(engine), (right + 5, middle))?;
    }
    Ok(())
}

fn row_middle(row: i32) -> i32 {
    TITLE_HEIGHT + ROW_HEIGHT * row + ROW_HEIGHT / 2
}

fn label_style(engine: EngineName) -> TextStyle<'static> {
    match engine {
        EngineName::Pagewise => bold(14, ACCENT),
        _ => plain(14, TEXT),
    }
}

fn plain(size: u32, color: RGBColor) -> TextStyle<'static> {
    text_style(size, FontStyle::Normal, color)
}

fn bold(size: u32, color: RGBColor) -> TextStyle<'static> {
    text_style(size, FontStyle::Bold, color)
}

fn text_style(size: u32, weight: FontStyle, color: RGBColor) -> TextStyle<'static> {
    let font = FontDesc::new(FontFamily::SansSerif, size.into(), weight);
    font.color(&color).pos(Pos::new(HPos::Left, VPos::Center))
}
