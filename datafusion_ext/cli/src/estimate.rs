//! `earlyjoin estimate`: prints each update of a running estimate.

use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::JsonArray;
use datafusion::error::DataFusionError;
use earlyjoin_datafusion::earlyjoin::{self, Estimates};
use earlyjoin_datafusion::{Choice, RunningEstimate};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde_json::{Map, Value, json};

use crate::args::{Estimate, EstimateFormat};
use crate::failure::{Failure, Outcome};
use crate::session;
use crate::write::{Destination, tabulate};

/// While it refreshes, the table shows this many groups.
const LIVE_GROUPS: usize = 16;

pub async fn run(estimate: &Estimate) -> Outcome {
    let session = session::start(&estimate.resources, Choice::Auto, &[])?;
    session::register(&session, &estimate.tables, Some(&estimate.sql)).await?;
    let mut output = Destination::open(None, &[])?;
    let began = Instant::now();
    let mut builder =
        RunningEstimate::builder(session.sql(&estimate.sql).await?).confidence(estimate.confidence);
    if let Some(share) = estimate.within {
        builder = builder.within(share);
    }
    if let Some(seed) = estimate.seed {
        builder = builder.seed(seed);
    }
    for (table, rows) in &estimate.shuffled {
        builder = builder.shuffled(table, *rows);
    }
    let diagnose = |error| session.diagnose(&estimate.sql, error);
    let mut running = builder.start().await.map_err(diagnose)?;

    // It draws nothing unless standard output is a terminal.
    let live = ProgressBar::with_draw_target(None, ProgressDrawTarget::stdout())
        .with_finish(indicatif::ProgressFinish::AndClear);
    live.set_style(ProgressStyle::with_template("{msg}").expect("the template is valid"));
    let mut last = None;
    while let Some(update) = running.changed().await.map_err(diagnose)? {
        let seconds = began.elapsed().as_secs_f64();
        match estimate.format {
            EstimateFormat::Json => {
                output.send(format!("{}\n", to_json(&update, seconds)?).as_bytes())?
            }
            EstimateFormat::Table if output.is_terminal => {
                live.set_message(to_table(&update, LIVE_GROUPS, seconds, estimate.confidence)?)
            }
            EstimateFormat::Table => {}
        }
        last = Some((update, seconds));
    }
    drop(live);
    match last.filter(|_| estimate.format == EstimateFormat::Table) {
        Some((update, seconds)) => output
            .finish_with(to_table(&update, usize::MAX, seconds, estimate.confidence)?.as_bytes()),
        None => output.commit(),
    }
}

/// How many columns of `so_far` are keys.
fn key_count(update: &Estimates) -> usize {
    update.so_far.num_columns() - update.groups.first().map_or(0, Vec::len)
}

fn to_json(update: &Estimates, seconds: f64) -> Outcome<Value> {
    let encode = || -> Result<Vec<Map<String, Value>>, Box<dyn std::error::Error>> {
        // Numbers as names, since two columns may share one.
        let columns = update
            .so_far
            .columns()
            .iter()
            .enumerate()
            .map(|(index, column)| (index.to_string(), Arc::clone(column)));
        let mut writer =
            WriterBuilder::new().with_explicit_nulls(true).build::<_, JsonArray>(Vec::new());
        writer.write(&RecordBatch::try_from_iter(columns)?)?;
        writer.finish()?;
        Ok(serde_json::from_slice(&writer.into_inner())?)
    };
    let rows = encode().map_err(|cause| Failure::during("cannot write JSON", cause))?;
    let keys = key_count(update);
    let mut estimates = Vec::new();
    for (row, group) in rows.iter().zip(&update.groups) {
        let cells: Vec<_> = row.values().collect();
        for ((estimate, exact), field) in
            group.iter().zip(&cells[keys..]).zip(&update.so_far.schema().fields()[keys..])
        {
            let [value, low, high] = match update.exact {
                true => [exact; 3].map(|&exact| exact.clone()),
                false => [
                    estimate.value,
                    estimate.interval.map(|ends| ends.0),
                    estimate.interval.map(|ends| ends.1),
                ]
                .map(Value::from),
            };
            estimates.push(json!({"name": field.name(), "group": cells[..keys], "value": value, "low": low, "high": high}));
        }
    }
    Ok(
        json!({"seconds": seconds, "fraction_read": update.fraction_read, "exact": update.exact, "estimates": estimates}),
    )
}

fn cell(estimate: &earlyjoin::Estimate) -> Option<String> {
    let value = estimate.value?;
    let digits = |size: f64| {
        if size > 0.0 { (2.0 - size.log10().floor()).clamp(0.0, 12.0) as usize } else { 0 }
    };
    Some(match estimate.interval.map(|(low, high)| (high - value).max(value - low)) {
        Some(spread) => format!(
            "{value:.*} ± {spread:.0$}",
            digits(if spread > 0.0 { spread } else { value.abs() })
        ),
        None => format!("{value:.*} ± ?", digits(value.abs())),
    })
}

fn to_table(update: &Estimates, most: usize, seconds: f64, confidence: f64) -> Outcome<String> {
    let shown = update.groups.len().min(most);
    let keys = key_count(update);
    let table = || -> Result<RecordBatch, ArrowError> {
        let fields =
            update.so_far.schema_ref().fields().iter().zip(update.so_far.columns()).enumerate();
        RecordBatch::try_from_iter(fields.map(|(index, (field, column))| {
            let column = match index.checked_sub(keys).filter(|_| !update.exact) {
                Some(aggregate) => Arc::new(
                    update.groups[..shown]
                        .iter()
                        .map(|group| cell(&group[aggregate]))
                        .collect::<StringArray>(),
                ) as ArrayRef,
                None => column.slice(0, shown),
            };
            (field.name(), column)
        }))
    };
    let more = if shown < update.groups.len() {
        format!("{} more groups; ", update.groups.len() - shown)
    } else {
        String::new()
    };
    let state = match update.fraction_read {
        _ if update.exact => "exact".into(),
        Some(share) => format!(
            "{:.1}% read, {}% confidence",
            100.0 * share,
            (1e4 * confidence).round() / 100.0
        ),
        None => "the size of an input is unknown, so counts and sums cover the rows so far".into(),
    };
    Ok(format!(
        "{}{more}{state}, {seconds:.2} s\n",
        tabulate(&table().map_err(DataFusionError::from)?)?
    ))
}
