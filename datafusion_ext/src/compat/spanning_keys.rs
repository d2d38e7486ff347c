//! Keeps DataFusion from losing a join key that is computed from two tables, as in `a.x - b.y = c.z`.
//!
//! Its rule against cross joins takes a tree of inner joins apart, and puts back only the keys that
//! fit the new order. It keeps all filters, so such a key becomes a filter first.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Join, LogicalPlan};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use crate::expr::logical::not_distinct;
use crate::options::is_stock;
use crate::plan::logical::any_node;

#[derive(Debug)]
pub(crate) struct KeepSpanningKeys(pub Arc<dyn OptimizerRule + Send + Sync>);

impl OptimizerRule for KeepSpanningKeys {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn rewrite(
        &self,
        mut plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let has_some = |node: &LogicalPlan| matches!(node, LogicalPlan::Join(join) if join.on.iter().any(|key| spans(join, key)));
        if !is_stock(&config.options()) && any_node(&plan, has_some) {
            let demote = |node| match node {
                LogicalPlan::Join(join) => {
                    Ok(Transformed::yes(LogicalPlan::Join(as_filters(join))))
                }
                other => Ok(Transformed::no(other)),
            };
            plan = plan.transform_up_with_subqueries(demote).data()?;
        }
        self.0.rewrite(plan, config)
    }
}

fn as_filters(mut join: Join) -> Join {
    let keys = std::mem::take(&mut join.on);
    let (spanning, on): (Vec<_>, Vec<_>) = keys.into_iter().partition(|key| spans(&join, key));
    let condition = |(left, right): (Expr, Expr)| match join.null_equality {
        NullEquality::NullEqualsNothing => left.eq(right),
        NullEquality::NullEqualsNull => not_distinct(left, right),
    };
    let filter = conjunction(spanning.into_iter().map(condition).chain(join.filter.clone()));
    Join { on, filter, ..join }
}

/// Whether a side of `key` reads several inputs of the tree of inner joins that `join` is the top of.
fn spans(join: &Join, (left, right): &(Expr, Expr)) -> bool {
    let is_spread = |key: &Expr, input: &LogicalPlan| {
        let columns = key.column_refs();
        let mut below = input;
        while let LogicalPlan::Join(inner) = below
            && inner.join_type == JoinType::Inner
        {
            let has_all =
                |side: &&Arc<LogicalPlan>| columns.iter().all(|c| side.schema().has_column(c));
            match [&inner.left, &inner.right].into_iter().find(has_all) {
                Some(side) => below = side,
                None => return true,
            }
        }
        false
    };
    join.join_type == JoinType::Inner
        && (is_spread(left, &join.left) || is_spread(right, &join.right))
}
