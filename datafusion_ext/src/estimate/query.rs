//! Takes apart `SELECT groups, aggregates FROM a JOIN b … GROUP BY groups`.

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{JoinType, plan_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use earlyjoin::Aggregate;

pub(super) struct Query {
    /// The joined rows: the groups, and then the argument of each aggregate.
    pub rows: LogicalPlan,
    /// How many of those columns are groups.
    pub groups: usize,
    pub aggregates: Vec<Aggregate>,
}

pub(super) fn unsupported(what: &str) -> DataFusionError {
    plan_datafusion_err!(
        "cannot estimate {what}. Supported: SELECT [groups,] COUNT, SUM or AVG FROM a JOIN b ON … [WHERE …] [GROUP BY …], with an inner join of two tables"
    )
}

/// Fails unless `plan` is one inner join below filters and projections.
fn check_join(mut plan: &LogicalPlan) -> Result<()> {
    while let LogicalPlan::Filter(_) | LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) =
        plan
    {
        plan = plan.inputs()[0];
    }
    let LogicalPlan::Join(join) = plan else { return Err(unsupported("a query without a join")) };
    if join.join_type != JoinType::Inner {
        return Err(unsupported("a join that is not an inner join"));
    }
    for input in plan.inputs() {
        if input.exists(|node| Ok(matches!(node, LogicalPlan::Join(_))))? {
            return Err(unsupported("a join of more than two tables"));
        }
    }
    Ok(())
}

impl Query {
    pub fn of(plan: &LogicalPlan) -> Result<Self> {
        let (selected, below) = match plan {
            LogicalPlan::Projection(projection) => {
                (projection.expr.clone(), projection.input.as_ref())
            }
            other => (other.schema().columns().into_iter().map(Expr::Column).collect(), other),
        };
        let grouping = match below {
            LogicalPlan::Aggregate(grouping) => grouping,
            LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => {
                return Err(unsupported("ORDER BY or LIMIT"));
            }
            LogicalPlan::Filter(filter) if matches!(*filter.input, LogicalPlan::Aggregate(_)) => {
                return Err(unsupported("HAVING"));
            }
            _ => return Err(unsupported("a query without aggregates")),
        };
        check_join(&grouping.input)?;
        let is_subquery = |expr: &Expr| {
            Ok(matches!(
                expr,
                Expr::Exists(_)
                    | Expr::InSubquery(_)
                    | Expr::ScalarSubquery(_)
                    | Expr::SetComparison(_)
            ))
        };
        if plan.exists(|node| {
            node.expressions()
                .iter()
                .try_fold(false, |any, expr| Ok(any || expr.exists(is_subquery)?))
        })? {
            return Err(unsupported("a subquery in an expression"));
        }
        if grouping.group_expr.iter().any(|group| matches!(group, Expr::GroupingSet(_))) {
            return Err(unsupported("grouping sets"));
        }

        let groups = grouping.group_expr.len();
        let mut columns: Vec<_> =
            grouping.group_expr.iter().map(|group| group.clone().unalias()).collect();
        let mut names: Vec<_> =
            grouping.schema.fields()[..groups].iter().map(|field| field.name().clone()).collect();
        let mut aggregates = Vec::new();
        for (item, field) in selected.into_iter().zip(plan.schema().fields()) {
            let Expr::Column(column) = item.unalias_nested().data else {
                return Err(unsupported("an expression over aggregates"));
            };
            let index = grouping.schema.index_of_column(&column)?;
            let Some(call) = index
                .checked_sub(groups)
                .map(|index| grouping.aggr_expr[index].clone().unalias_nested().data)
            else {
                names[index] = field.name().clone();
                continue;
            };
            let Expr::AggregateFunction(AggregateFunction { func, params }) = call else {
                return Err(unsupported(field.name()));
            };
            let aggregate = match (func.name(), &params.args[..]) {
                _ if params.distinct || params.filter.is_some() => {
                    return Err(unsupported("DISTINCT or FILTER in an aggregate"));
                }
                ("count", [_]) => Aggregate::count,
                ("sum", [_]) => Aggregate::sum,
                ("avg", [_]) => Aggregate::avg,
                _ => return Err(unsupported(field.name())),
            };
            aggregates.push(aggregate(columns.len()).named(field.name()));
            columns.extend(params.args);
        }
        if aggregates.is_empty() {
            return Err(unsupported("a query without aggregates"));
        }
        // Two groups may have one name, so each is set apart by a table name of its own.
        let name = |(index, column): (usize, Expr)| {
            column.alias_qualified(
                Some(format!("t{index}")),
                names.get(index).map_or("argument", String::as_str),
            )
        };
        let rows = LogicalPlanBuilder::from(grouping.input.as_ref().clone())
            .project(columns.into_iter().enumerate().map(name))?
            .build()?;
        Ok(Self { rows, groups, aggregates })
    }
}
