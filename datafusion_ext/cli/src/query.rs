//! `earlyjoin query`: plans the SQL, and moves batches from the plan to the output.

use std::io::Write;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use earlyjoin_datafusion::{Choice, EarlyJoinExec};
use futures::TryStreamExt;

use crate::args::Query;
use crate::failure::Outcome;
use crate::progress::Progress;
use crate::report::Report;
use crate::write::{Destination, Encoding, RowWriter};
use crate::{cluster, session};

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
    let mut writer = RowWriter::new(encoding, frame.schema(), output)?;
    let plan = match query.workers.is_empty() {
        true => session
            .physical_plan(frame)
            .await
            .map_err(|error| session.diagnose(&query.sql, error))?,
        false => cluster::check_sources(frame.create_physical_plan().await?)?,
    };
    warn_of_other_joins(&plan, query.algorithm)?;

    let progress = Progress::show(&plan);
    let mut batches = execute_stream(Arc::clone(&plan), session.context().task_ctx())?;
    while let Some(batch) =
        batches.try_next().await.map_err(|error| session.diagnose(&query.sql, error))?
    {
        progress.count_and_write(batch.num_rows(), writer.prints_to_terminal(), || {
            writer.write(&batch)
        })?;
        report.note_rows(batch.num_rows());
    }
    drop((batches, progress));
    writer.finish()?;
    report.stop();
    let Some(file) = report_file else { return Ok(()) };
    let plan = cluster::with_metrics(plan).await?;
    file.finish_with(report.to_json(&plan, inputs.first_pass).as_bytes())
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
