//! The `ORDER BY` of a derived table or a CTE holds for whatever reads its rows one after another.
//!
//! The standard leaves that open, and DataFusion's SQL planner drops the sort. But people rely on
//! it, as PostgreSQL and DuckDB keep it. So the planner is told to leave sorts alone, and this rule
//! carries each through filters and projections to the result, a limit, or a function that depends
//! on the order of its rows. Below a join or an aggregate, the sort is then dropped.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{
    Expr, Limit, LogicalPlan, Sort, SortExpr, SubqueryAlias, cast, lit,
};
use datafusion::optimizer::AnalyzerRule;

use crate::expr::logical::{case, inline, named, subquery_of};
use crate::options::is_stock;
use crate::plan::logical::{
    Node, any_expr, any_node, append, columns, filter, is_statement, new_column, numbered, project,
    rewrite_exprs,
};

/// Aggregates whose value depends on the order of their rows.
const ORDERED_AGGREGATES: [&str; 5] =
    ["array_agg", "string_agg", "first_value", "last_value", "nth_value"];

/// Window functions that count rows, and not ties in the order.
const POSITIONAL: [&str; 4] = ["row_number", "lag", "lead", "ntile"];

#[derive(Debug)]
pub(crate) struct KeepSubqueryOrder;

impl AnalyzerRule for KeepSubqueryOrder {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let matters =
            |node: &LogicalPlan| matches!(node, LogicalPlan::Sort(_) | LogicalPlan::Limit(_));
        if is_stock(config) || !any_node(&plan, matters) {
            return Ok(plan);
        }
        let plan = plan.transform_down(|node| match is_statement(&node) {
            true => Ok(Transformed::no(node)),
            false => Ok(Transformed::new(sorted_last(node)?, true, TreeNodeRecursion::Jump)),
        });
        plan.data()?.transform_down_with_subqueries(rewrite).data()
    }

    fn name(&self) -> &str {
        "earlyjoin_subquery_order"
    }
}

fn rewrite(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let is_computed =
        |part: &Expr| subquery_of(part).is_some() || matches!(part, Expr::OuterReferenceColumn(..));
    let is_limit_computed = matches!(node, LogicalPlan::Limit(_)) && any_expr(&node, is_computed);
    let node = match node {
        LogicalPlan::Limit(limit) if is_limit_computed => limit_as_filter(limit)?,
        LogicalPlan::Limit(_) => {
            node.map_children(|rows| sorted_last(rows).map(Transformed::yes))?.data
        }
        LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) if any_expr(&node, wants_order) => {
            with_ordered_functions(node)?
        }
        LogicalPlan::Aggregate(_) | LogicalPlan::Join(_) => node.map_children(unsorted)?.data,
        other => return Ok(Transformed::no(other)),
    };
    Ok(Transformed::yes(node))
}

/// Rows in no order, with more columns: those by which they were sorted.
struct Keyed {
    rows: Node,
    keys: Vec<SortExpr>,
}

impl Keyed {
    /// The rows of `plan`, if they have an order.
    fn of(plan: &LogicalPlan) -> Result<Option<Self>> {
        // A walk down and back up, since a chain of derived tables may be deep.
        let mut path = Vec::new();
        let mut node = plan;
        while keeps_order(node) || matches!(node, LogicalPlan::Limit(_)) {
            path.push(node);
            node = node.inputs()[0];
        }
        let LogicalPlan::Sort(sort) = node else { return Ok(None) };
        let mut keyed = Self { rows: Arc::clone(&sort.input), keys: sort.expr.clone() };
        let names: Vec<_> = path.iter().map(|node| node.schema().as_ref()).collect();
        for key in &mut keyed.keys {
            let column = new_column("order", &[&names[..], &[keyed.rows.schema()]].concat());
            let value = std::mem::replace(&mut key.expr, Expr::Column(column.clone()));
            keyed.rows = append(Arc::clone(&keyed.rows), vec![named(value, &column)])?;
        }
        if sort.fetch.is_some() {
            keyed.rows = keyed.sorted(sort.fetch);
        }
        path.into_iter().rev().try_fold(keyed, Self::through).map(Some)
    }

    fn sorted(&self, fetch: Option<usize>) -> Node {
        let input = Arc::clone(&self.rows);
        Arc::new(LogicalPlan::Sort(Sort { expr: self.keys.clone(), input, fetch }))
    }

    /// These rows after `node`.
    fn through(mut self, node: &LogicalPlan) -> Result<Self> {
        self.rows = match node {
            LogicalPlan::Projection(top) => {
                let keys = self.keys.iter().map(|key| key.expr.clone());
                project(self.rows, top.expr.iter().cloned().chain(keys).collect())?
            }
            LogicalPlan::Filter(top) => filter(self.rows, vec![top.predicate.clone()])?,
            LogicalPlan::SubqueryAlias(top) => {
                let alias = SubqueryAlias::try_new(Arc::clone(&self.rows), top.alias.clone())?;
                let renamed = columns(&alias.schema);
                for key in &mut self.keys {
                    key.expr = inline(key.expr.clone(), self.rows.schema(), &renamed)?;
                }
                Arc::new(LogicalPlan::SubqueryAlias(alias))
            }
            LogicalPlan::Limit(top) => {
                Arc::new(LogicalPlan::Limit(Limit { input: self.sorted(None), ..top.clone() }))
            }
            _ => self.rows,
        };
        Ok(self)
    }
}

fn keeps_order(node: &LogicalPlan) -> bool {
    matches!(
        node,
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_)
    )
}

/// What `wrap` makes of the rows of `plan`, in the order that they had.
pub(crate) fn keeping_order(plan: Node, wrap: impl FnOnce(Node) -> Node) -> Result<Node> {
    let Some(Keyed { rows, keys }) = Keyed::of(&plan)? else { return Ok(wrap(plan)) };
    project(Keyed { rows: wrap(rows), keys }.sorted(None), columns(plan.schema()))
}

/// `plan` with its sort on top, if a step above that could run out of order.
fn sorted_last(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut node = &plan;
    while matches!(node, LogicalPlan::Limit(_))
        || (keeps_order(node) && !matches!(node, LogicalPlan::Filter(_)))
    {
        if any_expr(node, |part| subquery_of(part).is_some()) {
            break;
        }
        node = node.inputs()[0];
    }
    match node {
        LogicalPlan::Sort(_) => Ok(plan),
        _ => keeping_order(Arc::new(plan), |rows| rows).map(Arc::unwrap_or_clone),
    }
}

/// `plan` without the sort that would only order its rows.
fn unsorted(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    plan.transform_down(|mut node| {
        let mut has_changed = false;
        while let LogicalPlan::Sort(Sort { input, fetch: None, .. }) = node {
            node = Arc::unwrap_or_clone(input);
            has_changed = true;
        }
        let next = match keeps_order(&node) {
            true => TreeNodeRecursion::Continue,
            false => TreeNodeRecursion::Jump,
        };
        Ok(Transformed::new(node, has_changed, next))
    })
}

/// The place for an order in `call`, if that depends on one and has none.
fn missing_order(call: &mut Expr) -> Option<&mut Vec<SortExpr>> {
    let (name, order, is_distinct) = match call {
        Expr::AggregateFunction(call) => {
            (call.func.name(), &mut call.params.order_by, call.params.distinct)
        }
        Expr::WindowFunction(call) => {
            (call.fun.name(), &mut call.params.order_by, call.params.distinct)
        }
        _ => return None,
    };
    let depends = ORDERED_AGGREGATES.contains(&name) || POSITIONAL.contains(&name);
    (depends && !is_distinct && order.is_empty()).then_some(order)
}

fn wants_order(part: &Expr) -> bool {
    matches!(part, Expr::AggregateFunction(_) | Expr::WindowFunction(_))
        && missing_order(&mut part.clone()).is_some()
}

/// An aggregate or a window whose functions are told the order of its input, if that has one.
fn with_ordered_functions(node: LogicalPlan) -> Result<LogicalPlan> {
    let Some(Keyed { rows, keys }) = Keyed::of(node.inputs()[0])? else { return Ok(node) };
    let outputs = columns(node.schema());
    let node = rewrite_exprs(node, |expr| {
        expr.transform_up(|mut part| {
            let has_changed = missing_order(&mut part).map(|order| order.clone_from(&keys));
            Ok(Transformed::new_transformed(part, has_changed.is_some()))
        })
    })?;
    let node = node.data.map_children(|_| Ok(Transformed::yes(rows.as_ref().clone())))?.data;
    project(Arc::new(node.recompute_schema()?), outputs).map(Arc::unwrap_or_clone)
}

/// A limit whose counts are known only when the query runs, as a filter on the numbers of its rows.
fn limit_as_filter(Limit { skip, fetch, input }: Limit) -> Result<LogicalPlan> {
    let outputs = columns(input.schema());
    let Keyed { rows, keys } = Keyed::of(&input)?.unwrap_or(Keyed { rows: input, keys: vec![] });
    let (rows, number) = numbered(rows, "position", Vec::new(), keys)?;
    let count = |expr: Expr| cast(expr, DataType::Int64);
    // A null skips nothing, and is no limit.
    let skip = skip.map(|skip| count(*skip));
    let position = match skip {
        Some(skip) => {
            let none = vec![(skip.clone().is_null(), lit(0_i64))];
            count(number.clone()) - case(none, Some(skip))
        }
        None => count(number.clone()),
    };
    let within = fetch.map(|fetch| position.clone().lt_eq(count(*fetch)).is_not_false());
    let rows = filter(rows, [position.gt(lit(0_i64))].into_iter().chain(within).collect())?;
    let sorted = Keyed { rows, keys: vec![number.sort(true, false)] }.sorted(None);
    project(sorted, outputs).map(Arc::unwrap_or_clone)
}
