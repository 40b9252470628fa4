//! Draws a sweep's two figures side by side.

use plotters::prelude::*;

use super::sweep::Sweep;
use crate::failure::{Failure, Result};

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];
const FONT: (&str, u32) = ("sans-serif", 16);

pub fn draw(sweep: &Sweep) -> Result<String> {
    let mut svg = String::new();
    draw_into(sweep, &mut svg)
        .map_err(|error| Failure::failed(format_args!("cannot draw: {error}")))?;
    Ok(svg)
}

fn draw_into(sweep: &Sweep, svg: &mut String) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
    let page = SVGBackend::with_string(svg, (960, 390)).into_drawing_area();
    page.fill(&WHITE)?;
    // The legend has a strip of its own, so that it never covers a line.
    let (panels, legend) = page.split_vertically(360);
    let lines = || sweep.variants.iter().zip(COLOURS.into_iter().cycle());
    for (x, ((name, _), colour)) in (64..).step_by(170).zip(lines()) {
        legend.draw(&PathElement::new([(x, 10), (x + 24, 10)], colour.stroke_width(3)))?;
        legend.draw(&Text::new(name.join(" "), (x + 32, 4), FONT))?;
    }
    let (first, last) = (sweep.values[0], sweep.values[sweep.values.len() - 1]);
    let label = |value: &f64| ((value * 1e4).round() / 1e4).to_string();
    for (figure, panel) in panels.split_evenly((1, 2)).iter().enumerate() {
        let all = sweep.variants.iter().flat_map(|(_, points)| points);
        let highest = all.map(|point| point[figure]).fold(0.01, f64::max);
        let mut chart = ChartBuilder::on(panel)
            .caption(sweep.figures[figure].0.title, (FONT.0, 20))
            .margin(16)
            .x_label_area_size(44)
            .y_label_area_size(48)
            .build_cartesian_2d(first..last.max(first + 0.01), 0.0..1.05 * highest)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .x_labels(8)
            .y_labels(8)
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .x_desc(sweep.setting.title)
            .label_style(FONT)
            .draw()?;
        for ((_, points), colour) in lines() {
            let style = colour.stroke_width(2).filled();
            let line =
                sweep.values.iter().zip(points).map(|(&value, point)| (value, point[figure]));
            chart.draw_series(LineSeries::new(line, style).point_size(3))?;
        }
    }
    page.present()
}
