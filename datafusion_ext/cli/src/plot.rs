//! Rows against time, as SVG. The rows are on a log scale, on which the early ones can be seen.

use std::error::Error;

use plotters::prelude::*;

use crate::report::Report;

/// Colours that differ for colour-blind readers too (Okabe and Ito).
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    BLACK,
];
/// A line has at most about this many corners.
const POINTS: f64 = 400.0;

fn count(rows: f64) -> String {
    match rows {
        ..1e3 => format!("{rows:.0}"),
        ..1e6 => format!("{:.0}k", rows / 1e3),
        ..1e9 => format!("{:.0}M", rows / 1e6),
        _ => format!("{:.0}G", rows / 1e9),
    }
}

/// A staircase that rises from the axis at the first row.
fn line(report: &Report, floor: f64, seconds: f64) -> Vec<(f64, f64)> {
    let mut points = vec![(report.seconds_to(0.0).unwrap_or(report.seconds), floor)];
    for &(time, rows) in report.timeline.iter().chain(&[(report.seconds, report.rows)]) {
        let (last_time, last_rows) = points[points.len() - 1];
        let rows = floor.max(rows as f64);
        if time - last_time > seconds / POINTS || rows > 1.1 * last_rows || time == report.seconds {
            points.extend([(time, last_rows), (time, rows)]);
        }
    }
    points
}

pub fn draw(runs: &[(String, Report)]) -> Result<String, Box<dyn Error>> {
    let seconds = runs.iter().map(|(_, report)| report.seconds).fold(1e-3, f64::max) * 1.03;
    let rows = runs.iter().map(|(_, report)| report.rows as f64).fold(5.0, f64::max) * 2.0;
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (760, 340)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(14)
        .x_label_area_size(42)
        .y_label_area_size(58)
        .build_cartesian_2d(0.0..seconds, (1.0..rows).log_scale())?;
    chart
        .configure_mesh()
        .x_desc("seconds")
        .y_desc("rows returned (log scale)")
        .y_label_formatter(&|&rows| count(rows))
        .label_style(("sans-serif", 16))
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .draw()?;
    for ((name, report), colour) in runs.iter().zip(COLOURS.into_iter().cycle()) {
        let style = colour.stroke_width(2);
        let series = chart.draw_series(LineSeries::new(line(report, 1.0, seconds), style))?;
        series
            .label(format!("{name}: done in {:.2} s", report.seconds))
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        chart.draw_series([Circle::new(
            (report.seconds, (report.rows as f64).max(1.0)),
            4,
            colour.filled(),
        )])?;
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::LowerRight)
        .label_font(("sans-serif", 16))
        .background_style(WHITE.mix(0.9))
        .border_style(BLACK.mix(0.2))
        .draw()?;
    area.present()?;
    drop((chart, area));
    Ok(svg)
}
