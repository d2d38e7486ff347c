//! `earlyjoin replay`, a hidden subcommand for the tests against DuckDB, which run too many queries
//! to start a process for each.
//!
//! It reads one query a line from standard input, and answers each with a line of JSON: an array of
//! rows of strings and nulls, or a string that says what went wrong.

use std::io::Write;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::error::DataFusionError;
use datafusion::physical_plan::collect;
use earlyjoin_sources::Session;
use futures::FutureExt;
use serde_json::Value;

use crate::args::Replay;
use crate::failure::{Failure, Outcome};
use crate::session;

/// A query that takes longer counts as hanging.
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn run(replay: &Replay) -> Outcome {
    let session = session::start(&replay.resources, replay.algorithm, &[])?;
    session::register(&session, &replay.tables, None).await?;
    for line in std::io::stdin().lines() {
        let sql = line.map_err(|cause| Failure::during("cannot read a query", cause))?;
        let answer = AssertUnwindSafe(rows(&session, &sql)).catch_unwind();
        let answer = match tokio::time::timeout(PATIENCE, answer).await {
            Ok(Ok(Ok(rows))) => rows,
            Ok(Ok(Err(error))) => error.to_string().into(),
            Ok(Err(_)) => "the query panicked".into(),
            Err(_) => "the query hangs".into(),
        };
        writeln!(std::io::stdout(), "{answer}").map_err(|_| Failure::ReaderLeft)?;
    }
    Ok(())
}

async fn rows(session: &Session, sql: &str) -> earlyjoin_sources::Result<Value> {
    let plan = session.physical_plan(session.sql(sql).await?).await?;
    let mut rows = Vec::new();
    for batch in collect(plan, session.context().task_ctx()).await? {
        for row in 0..batch.num_rows() {
            let cell = |column: &ArrayRef| match column.logical_nulls() {
                Some(nulls) if nulls.is_null(row) => Ok(Value::Null),
                _ => array_value_to_string(column, row).map(Value::String),
            };
            let cells: Result<Value, _> = batch.columns().iter().map(cell).collect();
            rows.push(cells.map_err(DataFusionError::from)?);
        }
    }
    Ok(rows.into())
}
