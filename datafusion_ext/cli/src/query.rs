//! `earlyjoin query`: plans the SQL, and moves batches from the plan to the output.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use earlyjoin_datafusion::{Choice, EarlyJoinExec};
use earlyjoin_sources::Session;
use futures::{Stream, StreamExt, TryStreamExt};
use tokio::time::{Instant, timeout_at};

use crate::args::Query;
use crate::failure::Outcome;
use crate::progress::Progress;
use crate::report::{LateRowWarnings, Report};
use crate::write::{Destination, Encoding, RowWriter};
use crate::{cluster, session};

/// A table on a terminal is laid out when so many rows have come, or so long after the first.
const LAYOUT_ROWS: usize = 10_000;
const LAYOUT_WAIT: Duration = Duration::from_millis(50);

pub async fn run(query: &Query) -> Outcome {
    let encoding = Encoding::of(query)?;
    let session =
        session::start_on(&query.resources, query.algorithm, &query.workers, &query.access)?;
    let inputs = session::register(&session, &query.tables, Some(&query.sql)).await?;
    let open = |path| Destination::open(path, &inputs.files);
    let output = open(query.output.as_deref())?;
    let report_file = query.report.as_deref().map(|path| open(Some(path))).transpose()?;

    let mut report = Report::start();
    let frame = session.sql(&query.sql).await?;
    let columns = frame.schema().clone();
    let plan = match query.workers.is_empty() {
        true => session
            .physical_plan(frame)
            .await
            .map_err(|error| session.diagnose(&query.sql, error))?,
        false => cluster::check_sources(frame.create_physical_plan().await?)?,
    };
    let writer = RowWriter::new(encoding, &with_final_types(&columns, &plan)?, output)?;
    warn_of_other_joins(&plan, query.algorithm)?;

    deliver(&session, &query.sql, &plan, writer, &mut report).await?;
    let Some(file) = report_file else { return Ok(()) };
    let plan = cluster::with_metrics(plan).await?;
    file.finish_with(report.to_json(&plan, inputs.first_pass).as_bytes())
}

/// `columns` in the types that `plan` gives them. Until a union is planned, it has those of its
/// first input, to which the values of the others must not be cast.
pub fn with_final_types(columns: &DFSchema, plan: &Arc<dyn ExecutionPlan>) -> Outcome<DFSchema> {
    let planned = plan.schema();
    let fields = columns.iter().zip(planned.fields()).map(|((table, field), last)| {
        let typed = field.as_ref().clone().with_data_type(last.data_type().clone());
        (table.cloned(), Arc::new(typed))
    });
    Ok(DFSchema::new_with_metadata(fields.collect(), columns.metadata().clone())?)
}

/// Runs `plan`, and writes its rows as they come.
pub async fn deliver(
    session: &Session,
    sql: &str,
    plan: &Arc<dyn ExecutionPlan>,
    mut writer: RowWriter,
    report: &mut Report,
) -> Outcome {
    let progress = Progress::show(plan);
    let warnings = LateRowWarnings::start(plan);
    let batches = execute_stream(Arc::clone(plan), session.context().task_ctx())?;
    let mut batches = batches.map_err(|error| session.diagnose(sql, error)).fuse();
    let prints = writer.prints_to_terminal();
    if writer.is_screen() {
        let first = first_rows(&mut batches).await?;
        let rows = first.iter().map(RecordBatch::num_rows).sum();
        progress
            .count_and_write(rows, prints, || writer.start_screen(&first, batches.is_done()))?;
        report.note_rows(rows);
    }
    while let Some(batch) = batches.try_next().await? {
        progress.count_and_write(batch.num_rows(), prints, || writer.write(&batch))?;
        report.note_rows(batch.num_rows());
        if prints {
            // A terminal is slow, so the next batch is always ready, and Ctrl-C would not be seen.
            tokio::task::yield_now().await;
        }
    }
    drop((batches, progress, warnings));
    report.stop();
    writer.finish_after(Some(report.seconds))?;
    report.stop();
    Ok(())
}

/// The first batch with rows, and those that follow at once, from which a table is laid out.
async fn first_rows(
    batches: &mut (impl Stream<Item = earlyjoin_sources::Result<RecordBatch>> + Unpin),
) -> Outcome<Vec<RecordBatch>> {
    let mut first = Vec::new();
    let mut rows = 0;
    let mut deadline = None;
    while rows < LAYOUT_ROWS {
        let next = match deadline {
            None => batches.try_next().await?,
            Some(deadline) => timeout_at(deadline, batches.try_next()).await.unwrap_or(Ok(None))?,
        };
        let Some(batch) = next else { break };
        rows += batch.num_rows();
        deadline = deadline.or((rows > 0).then(|| Instant::now() + LAYOUT_WAIT));
        first.push(batch);
    }
    Ok(first)
}

pub fn warn_of_other_joins(plan: &Arc<dyn ExecutionPlan>, choice: Choice) -> Outcome {
    let Choice::Named(algorithm) = choice else { return Ok(()) };
    let other_join = |node: &Arc<dyn ExecutionPlan>| match node.downcast_ref::<EarlyJoinExec>() {
        Some(ours) => Ok(ours.algorithm() != algorithm),
        None => Ok(node.name().ends_with("JoinExec")),
    };
    if plan.exists(other_join)? {
        let _ = writeln!(
            std::io::stderr(),
            "warning: {algorithm} cannot run every join of this query; the others run as under auto"
        );
    }
    Ok(())
}
