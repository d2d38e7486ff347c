//! `earlyjoin compare`: one query under several algorithms, as a table and as a plot.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::error::DataFusionError;
use datafusion::physical_plan::execute_stream;
use earlyjoin_datafusion::Choice;
use earlyjoin_sources::Session;
use futures::TryStreamExt;
use indicatif::{BinaryBytes, HumanCount};

use crate::args::Compare;
use crate::failure::{Failure, Outcome};
use crate::progress::Progress;
use crate::query::warn_of_other_joins;
use crate::report::{Report, spilled_bytes};
use crate::write::{Destination, tabulate};
use crate::{plot, session};

const HEADER: [&str; 7] = ["algorithm", "rows", "first row", "1%", "10%", "total", "spill"];

async fn time(session: &Session, sql: &str, algorithm: Choice) -> Outcome<(Report, usize)> {
    let mut report = Report::start();
    let plan = session.physical_plan(session.sql(sql).await?).await;
    let plan = plan.map_err(|error| session.diagnose(sql, error))?;
    warn_of_other_joins(&plan, algorithm)?;
    let progress = Progress::show(&plan);
    let mut batches = execute_stream(Arc::clone(&plan), session.context().task_ctx())?;
    while let Some(batch) =
        batches.try_next().await.map_err(|error| session.diagnose(sql, error))?
    {
        progress.count_and_write(batch.num_rows(), false, || report.note_rows(batch.num_rows()));
    }
    report.stop();
    Ok((report, spilled_bytes(&plan)))
}

fn cells(algorithm: Choice, report: &Report, spilled: usize) -> [String; 7] {
    let seconds =
        |seconds: Option<f64>| seconds.map_or("-".into(), |seconds| format!("{seconds:.3} s"));
    let [first, early, tenth] = [0.0, 0.01, 0.1].map(|share| seconds(report.seconds_to(share)));
    [
        algorithm.to_string(),
        HumanCount(report.rows).to_string(),
        first,
        early,
        tenth,
        seconds(Some(report.seconds)),
        BinaryBytes(spilled as u64).to_string(),
    ]
}

pub async fn run(compare: &Compare) -> Outcome {
    let is_pipe = |path: &str| {
        path == "-"
            || PathBuf::from(path).metadata().is_ok_and(|kind| !kind.is_file() && !kind.is_dir())
    };
    if let Some(table) = compare.tables.list.iter().find(|table| is_pipe(&table.location)) {
        return Err(Failure::Message(format!(
            "table '{}' is a pipe, which can be read only once",
            table.name
        )));
    }
    let mut lines = Vec::new();
    let mut runs = Vec::new();
    let mut picture = None;
    for &algorithm in &compare.algorithms {
        let session = session::start(&compare.resources, algorithm, &[])?;
        let inputs = session::register(&session, &compare.tables, Some(&compare.sql)).await?;
        if lines.is_empty() {
            session.sql(&compare.sql).await?;
            picture = compare
                .plot
                .as_deref()
                .map(|path| Destination::open(Some(path), &inputs.files))
                .transpose()?;
        }
        match time(&session, &compare.sql, algorithm).await {
            Ok((report, spilled)) => {
                lines.push(cells(algorithm, &report, spilled));
                runs.push((algorithm.to_string(), report));
            }
            Err(Failure::Message(message)) => {
                let _ = writeln!(std::io::stderr(), "warning: {algorithm} failed: {message}");
                lines.push(std::array::from_fn(|column| match column {
                    0 => algorithm.to_string(),
                    1 => "failed".into(),
                    _ => "-".into(),
                }));
            }
            Err(other) => return Err(other),
        }
    }
    if runs.is_empty() {
        return Err(Failure::Message("no algorithm finished".into()));
    }
    let column = |(index, name): (usize, &str)| {
        (
            name.to_owned(),
            Arc::new(StringArray::from_iter_values(lines.iter().map(|line| &line[index])))
                as ArrayRef,
        )
    };
    let table = RecordBatch::try_from_iter(HEADER.into_iter().enumerate().map(column))
        .map_err(DataFusionError::from)?;
    if let Some(file) = picture {
        file.finish_with(
            plot::draw(&runs)
                .map_err(|cause| Failure::during("cannot draw the plot", cause))?
                .as_bytes(),
        )?;
    }
    Destination::open(None, &[])?.finish_with(tabulate(&table)?.as_bytes())
}
