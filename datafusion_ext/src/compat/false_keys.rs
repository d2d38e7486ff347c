//! Keeps a key of one input of a join from being taken for a key of the groups above it.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use crate::expr::logical::named_like;
use crate::options::is_stock;
use crate::plan::logical::{Rule, aggregate, any_node, columns, groups, project, rewrite_up};

/// Runs a rule that makes aggregates, and sees to it that none has a false key.
///
/// DataFusion takes a key of one input of a join for a key of any `GROUP BY` above that includes it.
/// It then drops sort keys, `DISTINCT` and whole joins. It finds such keys by name, so new names for
/// the groups hide them.
#[derive(Debug)]
pub(crate) struct WithoutFalseKeys(pub Rule);

impl OptimizerRule for WithoutFalseKeys {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let is_grouping = |node: &LogicalPlan| {
            matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_))
        };
        if !any_node(&plan, is_grouping) {
            return Ok(Transformed::no(plan));
        }
        let is_ours = !is_stock(&config.options());
        rewrite_up(plan, |node| {
            self.0.rewrite(node, config)?.transform_data(|node| match node {
                LogicalPlan::Aggregate(top) if is_ours && has_false_key(&top) => {
                    rename_groups(top, config).map(Transformed::yes)
                }
                other => Ok(Transformed::no(other)),
            })
        })
    }
}

fn has_false_key(top: &Aggregate) -> bool {
    let input = top.input.schema();
    let groups = groups(top);
    let below = |group: &Expr| input.maybe_index_of_column(group.try_as_col()?);
    top.schema.functional_dependencies().iter().any(|key| {
        let sources = key.source_indices.iter().filter_map(|&index| groups.get(index));
        let sources: Vec<_> = sources.filter_map(below).collect();
        let follows = |group: &Expr| {
            input.functional_dependencies().iter().any(|known| {
                known.source_indices.iter().all(|index| sources.contains(index))
                    && below(group).is_some_and(|index| known.target_indices.contains(&index))
            })
        };
        let mut others = groups.iter().enumerate();
        others.any(|(index, group)| !key.source_indices.contains(&index) && !follows(group))
    })
}

fn rename_groups(top: Aggregate, config: &dyn OptimizerConfig) -> Result<LogicalPlan> {
    let rename = |group: Expr| group.unalias().alias(config.alias_generator().next("__group"));
    let renamed = groups(&top).into_iter().map(rename).collect();
    let plan = aggregate(top.input, renamed, top.aggr_expr)?;
    let outputs = named_like(columns(plan.schema()), &top.schema);
    project(plan, outputs).map(Arc::unwrap_or_clone)
}
