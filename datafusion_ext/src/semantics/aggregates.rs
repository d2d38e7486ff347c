//! Mends what DataFusion's optimizer believes of aggregates.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::is_stock;
use super::plans::{aggregate, any_node, columns, groups, named_like, project, rewrite_up};

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// Runs a rule that makes aggregates, and sees to it that none has a false key.
///
/// DataFusion takes a key of one input of a join for a key of any `GROUP BY` above that includes it.
/// It then drops sort keys, `DISTINCT` and whole joins. It finds such keys by name, so new names for
/// the groups hide them.
#[derive(Debug)]
pub(super) struct WithoutFalseKeys(pub Rule);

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
    let (input, groups) = (top.input.schema(), groups(top));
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

/// DataFusion's rule that pushes filters down, but not below an aggregate that has a row for no rows.
/// It would push a condition without columns there, such as one on a scalar subquery.
#[derive(Debug)]
pub(super) struct AboveTotals(pub Rule);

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

/// DataFusion's rule that groups by the argument of a `DISTINCT` aggregate first. It then sums sums,
/// which gives decimals another type than the nodes above were planned for.
#[derive(Debug)]
pub(super) struct KeepTypes(pub Rule);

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
