//! `earlyjoin query`: plans the SQL, and moves batches from the plan to the output.

use std::io::Write;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::execution::context::SQLOptions;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use earlyjoin_datafusion::{Choice, EarlyJoinExec};
use futures::StreamExt;

use crate::args::Query;
use crate::failure::{Failure, Outcome};
use crate::report::Report;
use crate::write::{Destination, RowWriter};
use crate::{cleanup, session, tables};

/// Planning recurses once for each level of a query.
const STACK_BYTES: usize = 32 << 20;

pub fn run(query: &Query) -> Outcome {
    let no_threads = |cause| Failure::during("cannot start threads", cause);
    let signals = cleanup::watch_signals().map_err(no_threads)?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let partitions = query.threads.map_or(cores, usize::from);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(partitions.min(cores))
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()
        .map_err(no_threads)?;
    let outcome = runtime.block_on(execute(query, partitions));
    // A reader of a pipe may be blocked for good.
    runtime.shutdown_background();
    signals.shutdown_background();
    outcome
}

async fn execute(query: &Query, partitions: usize) -> Outcome {
    let context = session::create(query, partitions)?;
    let sources = tables::register(&context, &query.tables).await?;
    let open = |path| Destination::open(path, &sources);
    let output = open(query.output.as_deref())?;
    let report_file = query.report.as_deref().map(|path| open(Some(path))).transpose()?;

    let mut report = Report::start();
    let read_only =
        SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    let frame = context.sql_with_options(&query.sql, read_only).await?;
    let mut writer = RowWriter::new(query, frame.schema(), output)?;
    let plan = tables::name_sources(frame.create_physical_plan().await?)?;
    warn_of_other_joins(&plan, query.algorithm)?;

    let mut batches = execute_stream(Arc::clone(&plan), context.task_ctx())?;
    while let Some(batch) = batches.next().await {
        let batch = batch?;
        writer.write(&batch)?;
        report.note_rows(batch.num_rows());
    }
    writer.finish()?;
    let report = report.finish(&plan);
    if let Some(mut file) = report_file {
        file.write_all(report.as_bytes()).map_err(|cause| file.failure(cause))?;
        file.commit()?;
    }
    Ok(())
}

fn warn_of_other_joins(plan: &Arc<dyn ExecutionPlan>, choice: Choice) -> Outcome {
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
