//! Checks queries with an open limit: a `LIMIT` or an `OFFSET` whose `ORDER BY` does not settle
//! which rows it keeps. SQL still promises their number, their sort keys, and that each is a row of
//! the limit's input.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::{DataFrame, SessionContext, ident};
use datafusion_sqllogictest::convert_batches;

use crate::order_columns;

type Rows = Vec<Vec<String>>;

fn is_open_limit(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Limit(_))
        && order_columns(node).len() < node.schema().fields().len()
}

pub fn has_open_limit(plan: &LogicalPlan) -> bool {
    plan.exists(|node| Ok(is_open_limit(node))).unwrap()
}

/// Whether `plan` is an open limit with no other below it.
pub fn only_the_last_is_open(plan: &LogicalPlan) -> bool {
    is_open_limit(plan) && !plan.inputs().into_iter().any(has_open_limit)
}

fn as_text(plan: &LogicalPlan, batches: Vec<RecordBatch>) -> Result<Rows> {
    let schema = batches.first().map_or(Arc::clone(plan.schema().inner()), RecordBatch::schema);
    convert_batches(&schema, batches, false).map_err(|error| exec_datafusion_err!("{error}"))
}

async fn on_ours(context: &SessionContext, plan: &LogicalPlan) -> Result<Vec<RecordBatch>> {
    DataFrame::new(context.state(), plan.clone()).collect().await
}

async fn on_stock(context: &SessionContext, plan: &LogicalPlan) -> Result<Rows> {
    let mut state = context.state();
    state.config_mut().options_mut().set("earlyjoin.algorithm", "stock")?;
    as_text(plan, DataFrame::new(state, plan.clone()).collect().await?)
}

/// Whether `limit` may keep the rows `kept`, in any order.
pub async fn check_kept_rows(
    context: &SessionContext,
    limit: &LogicalPlan,
    kept: &Rows,
) -> Result<()> {
    let columns = order_columns(limit);
    let keys = |rows: &Rows| {
        let key = |row: &Vec<String>| columns.iter().map(|&column| row[column].clone()).collect();
        let mut keys: Rows = rows.iter().map(key).collect();
        keys.sort();
        keys
    };
    let expected = on_stock(context, limit).await?;
    if keys(kept) != keys(&expected) {
        return exec_err!("{kept:?} differs from {expected:?} in its length or its sort keys");
    }
    let mut available = on_stock(context, limit.inputs()[0]).await?;
    for row in kept {
        let Some(position) = available.iter().position(|other| other == row) else {
            return exec_err!("the limit returned {row:?} more often than its input has it");
        };
        available.swap_remove(position);
    }
    Ok(())
}

/// Checks each open limit of `plan` from the bottom up, and puts the rows that it kept in its place.
/// What is left has one right answer, which must be stock's.
pub async fn check_in_parts(context: &SessionContext, mut plan: LogicalPlan) -> Result<()> {
    while let Some(limit) = lowest_open_limit(&plan).cloned() {
        let batches = on_ours(context, &limit).await?;
        check_kept_rows(context, &limit, &as_text(&limit, batches.clone())?).await?;
        let stored = stored(&limit, batches)?;
        let replace = |node| {
            Ok(if node == limit { Transformed::yes(stored.clone()) } else { Transformed::no(node) })
        };
        plan = plan.transform_down(replace).data()?;
    }
    let (mut got, mut expected) =
        (as_text(&plan, on_ours(context, &plan).await?)?, on_stock(context, &plan).await?);
    got.sort();
    expected.sort();
    if got == expected {
        Ok(())
    } else {
        exec_err!("above the limits, got {got:?}\nnot {expected:?}")
    }
}

fn lowest_open_limit(plan: &LogicalPlan) -> Option<&LogicalPlan> {
    plan.inputs().into_iter().find_map(lowest_open_limit).or(is_open_limit(plan).then_some(plan))
}

/// A plan that returns `batches` under the column names of `like`.
fn stored(like: &LogicalPlan, batches: Vec<RecordBatch>) -> Result<LogicalPlan> {
    // A table cannot repeat a name, so its columns are numbered.
    let fields = like.schema().fields().iter().enumerate();
    let fields: Vec<_> =
        fields.map(|(index, field)| field.as_ref().clone().with_name(index.to_string())).collect();
    let schema = Arc::new(Schema::new(fields));
    let rename =
        |batch: RecordBatch| RecordBatch::try_new(Arc::clone(&schema), batch.columns().to_vec());
    let batches = batches.into_iter().map(rename).collect::<Result<_, _>>()?;
    let table = provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?));
    let columns = like.schema().iter().enumerate().map(|(index, (table, field))| -> Expr {
        ident(index.to_string()).alias_qualified(table.cloned(), field.name())
    });
    LogicalPlanBuilder::scan("kept", table, None)?.project(columns)?.build()
}
