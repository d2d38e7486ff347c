//! Takes apart `SELECT groups, aggregates FROM a JOIN b … GROUP BY groups ORDER BY … LIMIT …`.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, JoinType, plan_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    self, Expr, FetchType, LogicalPlan, LogicalPlanBuilder, SkipType, SortExpr,
};
use earlyjoin::Aggregate;

/// What a query makes of its groups.
pub(super) struct Outputs {
    pub columns: Vec<(String, Expr)>,
    pub order: Vec<SortExpr>,
    pub skip: usize,
    pub fetch: usize,
}

impl Outputs {
    /// What `plan` does above its aggregation, and that.
    fn of(mut plan: &LogicalPlan) -> Result<(Self, &logical_expr::Aggregate)> {
        let columns = plan.schema().columns().into_iter();
        let columns = columns.map(|column| (column.name.clone(), Expr::Column(column))).collect();
        let mut outputs = Self { columns, order: Vec::new(), skip: 0, fetch: usize::MAX };
        if let LogicalPlan::Limit(limit) = plan {
            let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
                (limit.get_skip_type()?, limit.get_fetch_type()?)
            else {
                return Err(unsupported("a LIMIT that is no plain number"));
            };
            outputs.skip = skip;
            outputs.fetch = fetch.unwrap_or(usize::MAX);
            plan = &limit.input;
        }
        loop {
            match plan {
                LogicalPlan::Aggregate(grouping) => return Ok((outputs, grouping)),
                LogicalPlan::Projection(projection) => outputs.replace(plan.schema(), |place| {
                    projection.expr[place].clone().unalias_nested().data
                })?,
                LogicalPlan::Sort(sort) if outputs.order.is_empty() => {
                    let bare =
                        |key: &SortExpr| key.with_expr(key.expr.clone().unalias_nested().data);
                    outputs.order = sort.expr.iter().map(bare).collect();
                }
                LogicalPlan::Filter(filter)
                    if matches!(*filter.input, LogicalPlan::Aggregate(_)) =>
                {
                    return Err(unsupported("HAVING"));
                }
                _ => return Err(unsupported("a query without aggregates at its top")),
            }
            plan = plan.inputs()[0];
        }
    }

    /// Puts an expression in the place of each column of `schema`, by its position there.
    fn replace(&mut self, schema: &DFSchema, with: impl Fn(usize) -> Expr) -> Result<()> {
        let keys = self.order.iter_mut().map(|key| &mut key.expr);
        for expr in self.columns.iter_mut().map(|(_, expr)| expr).chain(keys) {
            let replaced = expr.clone().transform_up(|part| match &part {
                Expr::Column(column) => Ok(Transformed::yes(with(schema.index_of_column(column)?))),
                _ => Ok(Transformed::no(part)),
            });
            *expr = replaced.data()?;
        }
        Ok(())
    }
}

pub(super) struct Query {
    /// The joined rows: the groups, and then the argument of each aggregate.
    pub rows: LogicalPlan,
    /// How many of those columns are groups.
    pub groups: usize,
    pub aggregates: Vec<Aggregate>,
    /// Its expressions call the groups and the aggregates by their positions.
    pub outputs: Outputs,
    /// The most aggregates that one column combines.
    pub most_combined: usize,
}

pub(super) fn unsupported(what: &str) -> DataFusionError {
    plan_datafusion_err!(
        "cannot estimate {what}. Supported: SELECT [groups,] COUNT, SUM or AVG FROM a JOIN b ON … [WHERE …] [GROUP BY …] [ORDER BY …], with inner joins"
    )
}

/// Fails unless `plan` is a tree of inner joins below filters and projections.
fn check_join(mut plan: &LogicalPlan) -> Result<()> {
    while let LogicalPlan::Filter(_) | LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) =
        plan
    {
        plan = plan.inputs()[0];
    }
    if !matches!(plan, LogicalPlan::Join(_)) {
        return Err(unsupported("a query without a join"));
    }
    let is_not_inner = |node: &LogicalPlan| {
        Ok(matches!(node, LogicalPlan::Join(join) if join.join_type != JoinType::Inner))
    };
    match plan.exists(is_not_inner)? {
        true => Err(unsupported("a join that is not an inner join")),
        false => Ok(()),
    }
}

impl Query {
    pub fn of(plan: &LogicalPlan) -> Result<Self> {
        let (mut outputs, grouping) = Outputs::of(plan)?;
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
        let mut aggregates = Vec::new();
        for (call, field) in grouping.aggr_expr.iter().zip(&grouping.schema.fields()[groups..]) {
            let call = call.clone().unalias_nested().data;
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
        let combined = |(_, expr): &(String, Expr)| {
            let places =
                expr.column_refs().into_iter().flat_map(|one| grouping.schema.index_of_column(one));
            places.filter(|&place| place >= groups).count()
        };
        let most_combined = outputs.columns.iter().map(combined).max().unwrap_or(0);
        if most_combined == 0 {
            return Err(unsupported("a query without aggregates"));
        }
        // Every group is shown, under the name that the query gives it or else its own.
        let keys = grouping.schema.columns().into_iter().take(groups).map(|key| {
            let name = key.name.clone();
            let key = Expr::Column(key);
            let selected = outputs.columns.iter().position(|(_, expr)| *expr == key);
            selected.map_or((name, key), |place| outputs.columns.remove(place))
        });
        outputs.columns = [keys.collect::<Vec<_>>(), outputs.columns].concat();
        outputs.replace(&grouping.schema, |place| Column::from_name(place.to_string()).into())?;
        let name = |(index, column): (usize, Expr)| column.alias(format!("column{index}"));
        let rows = LogicalPlanBuilder::from(grouping.input.as_ref().clone())
            .project(columns.into_iter().enumerate().map(name))?
            .build()?;
        Ok(Self { rows, groups, aggregates, outputs, most_combined })
    }
}
