//! DataFusion's own sqllogictest files, read from its crate, with our rule forced on.
//!
//! Each file runs on stock first. Every record that passes there must give the same rows on ours:
//! in the same order as far as `ORDER BY` fixes one. Where a `LIMIT` may keep other rows,
//! `limits` checks what SQL still promises. `EXPLAIN` is left out.

mod limits;

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation, UnboundedMemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;
use datafusion_sqllogictest::{
    DFColumnType, DataFusion, TestContext, convert_batches, df_value_validator, value_normalizer,
};
use earlyjoin_datafusion::SessionStateBuilderExt;
use indicatif::ProgressBar;
use sqllogictest::{QueryExpect, Record, RecordOutput, Runner, SortMode, StatementExpect};

/// A file is run if its name has one of these in it.
const TOPICS: [&str; 7] =
    ["join", "subquery", "cte", "union", "intersection", "pwmj", "negative_zero"];

/// Gives each of our operators its workspace and not a byte more, so that even three rows spill.
#[derive(Debug, Default)]
struct StingyPool(UnboundedMemoryPool);

impl fmt::Display for StingyPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl MemoryPool for StingyPool {
    fn name(&self) -> &str {
        "stingy"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.0.grow(reservation, bytes);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.0.shrink(reservation, bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        match reservation.consumer().name().starts_with("EarlyJoinExec") && reservation.size() > 0 {
            true => Err(DataFusionError::ResourcesExhausted("the workspace is all".into())),
            false => self.0.try_grow(reservation, bytes),
        }
    }

    fn reserved(&self) -> usize {
        self.0.reserved()
    }
}

fn test_files() -> Vec<PathBuf> {
    let host = String::from_utf8(
        Command::new("rustc").args(["--print", "host-tuple"]).output().unwrap().stdout,
    )
    .unwrap();
    let arguments =
        ["metadata", "--offline", "--format-version=1", "--filter-platform", host.trim()];
    let output = Command::new(env!("CARGO")).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let package = metadata["packages"]
        .as_array()
        .unwrap()
        .iter()
        .find(|package| package["name"] == "datafusion-sqllogictest");
    let folder =
        Path::new(package.unwrap()["manifest_path"].as_str().unwrap()).with_file_name("test_files");
    let is_wanted = |path: &PathBuf| {
        let name = path.file_name().unwrap().to_string_lossy();
        name.ends_with(".slt") && TOPICS.iter().any(|topic| name.contains(topic))
    };
    let mut files: Vec<_> =
        folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(is_wanted).collect();
    files.sort();
    files
}

/// A session as the file expects it, in an empty working folder for what it writes.
async fn start(file: &Path) -> (TestContext, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    std::env::set_current_dir(folder.path()).unwrap();
    let name = Path::new(file.file_name().unwrap());
    datafusion_sqllogictest::setup_scratch_dir(name).unwrap();
    (TestContext::try_new_for_test_file(name).await.unwrap(), folder)
}

enum Stock {
    /// It failed, as the file says it should or for want of data.
    Fails,
    Succeeds,
    /// Its rows, and whether they are in the order in which they came.
    Returns(Vec<Vec<String>>, bool),
}

async fn run_on_stock(file: &Path) -> Vec<(String, Stock)> {
    let (context, _folder) = start(file).await;
    let mut runner = Runner::new(|| async {
        Ok(DataFusion::new(context.session_ctx().clone(), file.into(), ProgressBar::hidden()))
    });
    runner.with_normalizer(value_normalizer);
    runner.with_validator(df_value_validator);
    let mut outcomes = Vec::new();
    for record in sqllogictest::parse_file::<DFColumnType>(file).unwrap() {
        let (sql, should_fail, in_order) = match &record {
            Record::Statement { sql, expected, .. } => {
                (sql.clone(), matches!(expected, StatementExpect::Error(_)), false)
            }
            Record::Query { sql, expected: QueryExpect::Results { sort_mode, .. }, .. } => {
                (sql.clone(), false, sort_mode.is_none_or(|mode| mode == SortMode::NoSort))
            }
            Record::Query { sql, .. } => (sql.clone(), true, false),
            _ => continue,
        };
        if sql.trim_start().to_lowercase().starts_with("explain") {
            continue;
        }
        // The file expects a null to pass this condition, which is null for it.
        let is_recorded_wrongly = sql.contains("OR id NOT IN (SELECT id FROM inner_table2)");
        outcomes.push((
            sql,
            match runner.run_async(record).await {
                Ok(RecordOutput::Query { mut rows, .. }) if !should_fail => {
                    rows.retain(|row| !is_recorded_wrongly || row[0] != "NULL");
                    Stock::Returns(rows, in_order)
                }
                Ok(RecordOutput::Statement { .. }) if !should_fail => Stock::Succeeds,
                _ => Stock::Fails,
            },
        ));
    }
    outcomes
}

/// The output columns that the query's `ORDER BY` starts with.
fn order_columns(plan: &LogicalPlan) -> Vec<usize> {
    let mut node = plan;
    while let LogicalPlan::Limit(_) | LogicalPlan::Projection(_) = node {
        node = node.inputs()[0];
    }
    let LogicalPlan::Sort(sort) = node else { return Vec::new() };
    let place = |key: &Expr| plan.schema().maybe_index_of_column(key.try_as_col()?);
    sort.expr.iter().map_while(|key| place(&key.expr)).collect()
}

#[derive(Debug, Default)]
struct Counts {
    queries: usize,
    through_ours: usize,
    spilled: usize,
    /// Queries whose last `LIMIT` kept other rows than on stock, all of them allowed.
    limits_checked: usize,
    /// Queries with such a `LIMIT` further down, which were checked part by part.
    limits_checked_in_parts: usize,
    /// Records with nothing to compare: they fail on stock, on purpose or for want of data.
    skipped: usize,
}

async fn check(
    context: &SessionContext,
    sql: &str,
    stock: &Stock,
    counts: &mut Counts,
) -> Result<(), String> {
    let run = async {
        let frame = context.sql(sql).await?;
        let (logical, plan) = (frame.logical_plan().clone(), frame.create_physical_plan().await?);
        Ok::<_, DataFusionError>((collect(plan.clone(), context.task_ctx()).await?, logical, plan))
    };
    let ((batches, logical, plan), expected, in_order) = match (run.await, stock) {
        (Ok(got), Stock::Returns(rows, in_order)) => (got, rows, *in_order),
        (_, Stock::Fails) => {
            counts.skipped += 1;
            return Ok(());
        }
        (Ok(_), _) => return Ok(()),
        (Err(error), _) => return Err(error.to_string()),
    };
    let any = |test: fn(&Arc<dyn ExecutionPlan>) -> bool| {
        usize::from(plan.exists(|node| Ok(node.name().starts_with("Early") && test(node))).unwrap())
    };
    counts.queries += 1;
    counts.through_ours += any(|_| true);
    counts.spilled +=
        any(|node| node.metrics().and_then(|metrics| metrics.spilled_bytes()) > Some(0));

    let rows =
        convert_batches(&plan.schema(), batches, false).map_err(|error| error.to_string())?;
    let keys = if in_order { order_columns(&logical) } else { Vec::new() };
    let [got_keys, expected_keys] = [&rows, expected].map(|rows| {
        rows.iter()
            .map(|row| keys.iter().map(|&key| row[key].clone()).collect())
            .collect::<Vec<Vec<_>>>()
    });
    let [got, wanted] = [rows, expected.clone()].map(|mut rows| {
        rows.sort();
        rows
    });
    if got_keys != expected_keys || (got != wanted && !limits::has_open_limit(&logical)) {
        return Err(format!("got {got:?}\nnot {wanted:?}"));
    }
    let checked = if got == wanted {
        Ok(())
    } else if limits::only_the_last_is_open(&logical) {
        counts.limits_checked += 1;
        limits::check_kept_rows(context, &logical, &got).await
    } else {
        counts.limits_checked_in_parts += 1;
        limits::check_in_parts(context, logical).await
    };
    checked.map_err(|error| error.to_string())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_query_that_passes_on_stock_passes_on_ours() {
    let mut modes = ["progressive-hash", "pmsj"]
        .map(|algorithm| [false, true].map(|spills| (algorithm, spills, Counts::default())));
    let mut failures = Vec::new();
    for file in test_files() {
        let outcomes = run_on_stock(&file).await;
        for (algorithm, spills, counts) in modes.iter_mut().flatten() {
            let (fixture, _folder) = start(&file).await;
            let mut state = SessionStateBuilder::new_from_existing(fixture.session_ctx().state());
            if *spills {
                state = state.with_runtime_env(
                    RuntimeEnvBuilder::new()
                        .with_memory_pool(Arc::new(StingyPool::default()))
                        .build_arc()
                        .unwrap(),
                );
            }
            let context = SessionContext::new_with_state(state.with_earlyjoin().build());
            context.sql(&format!("SET earlyjoin.algorithm = '{algorithm}'")).await.unwrap();
            for (sql, stock) in &outcomes {
                if let Err(problem) = check(&context, sql, stock, counts).await {
                    failures.push(format!(
                        "{}, {algorithm}, spilling: {spills}\n{sql}\n{problem:.600}",
                        file.file_name().unwrap().display()
                    ));
                }
            }
        }
    }
    modes.iter().flatten().for_each(|(algorithm, spills, counts)| {
        println!("{algorithm}, spilling: {spills}: {counts:?}")
    });
    assert!(failures.is_empty(), "{} failures:\n\n{}", failures.len(), failures.join("\n\n"));
    for (_, spills, counts) in modes.iter().flatten() {
        assert!(
            counts.through_ours > 500
                && counts.skipped < counts.queries / 4
                && (!spills || counts.spilled > 400),
            "{counts:?}"
        );
    }
}
