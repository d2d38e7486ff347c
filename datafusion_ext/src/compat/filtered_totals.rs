//! Keeps a filter above an aggregate that has a row even over no rows.

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::options::is_stock;
use crate::plan::logical::Rule;

/// DataFusion's rule that pushes filters down, but not below an aggregate that has a row for no rows.
/// It would push a condition without columns there, such as one on a scalar subquery.
#[derive(Debug)]
pub(crate) struct AboveTotals(pub Rule);

impl OptimizerRule for AboveTotals {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let mut below = &plan;
        while let LogicalPlan::Filter(filter) = below {
            below = &filter.input;
        }
        let is_total = matches!(below, LogicalPlan::Aggregate(top)
            if matches!(top.group_expr[..], [] | [Expr::GroupingSet(_)]));
        if is_total && !is_stock(&config.options()) {
            return Ok(Transformed::no(plan));
        }
        self.0.rewrite(plan, config)
    }
}
