//! Keeps the type of a sum of decimals that stands beside a `DISTINCT` aggregate.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::options::is_stock;
use crate::plan::logical::{Rule, columns, project};

/// DataFusion's rule that groups by the argument of a `DISTINCT` aggregate first. It then sums sums,
/// which gives decimals another type than the nodes above were planned for.
#[derive(Debug)]
pub(crate) struct KeepTypes(pub Rule);

impl OptimizerRule for KeepTypes {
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
        let schema = Arc::clone(plan.schema());
        let rewritten = self.0.rewrite(plan, config)?;
        if !rewritten.transformed || is_stock(&config.options()) {
            return Ok(rewritten);
        }
        rewritten.map_data(|plan| {
            let values = columns(plan.schema()).into_iter().zip(schema.fields());
            let values =
                values.map(|(value, field)| value.cast_to(field.data_type(), plan.schema()));
            let values = values.collect::<Result<Vec<_>>>()?.into_iter().zip(schema.columns());
            let values = values.map(|(value, name)| match value {
                Expr::Column(_) => value,
                cast => cast.alias_qualified(name.relation, name.name),
            });
            project(Arc::new(plan), values.collect()).map(Arc::unwrap_or_clone)
        })
    }
}
