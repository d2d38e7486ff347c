//! Short ways to build logical plans. Unlike `LogicalPlanBuilder`, they resolve no names.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinConstraint, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Case, EmptyRelation, Expr, Filter, Join, LogicalPlan, Operator, Projection, Union,
    binary_expr, lit,
};

pub(super) type Node = Arc<LogicalPlan>;

pub(super) fn columns(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

/// The columns that `exprs` read, each once, in a fixed order.
pub(super) fn columns_in<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<Column> {
    let mut found: Vec<_> = exprs.into_iter().flat_map(Expr::column_refs).cloned().collect();
    found.sort();
    found.dedup();
    found
}

pub(super) fn named(expr: Expr, name: &Column) -> Expr {
    match expr.qualified_name() {
        (relation, own) if relation == name.relation && own == name.name => expr,
        _ => expr.unalias().alias_qualified(name.relation.clone(), &name.name),
    }
}

/// `exprs` under the names of the columns of `schema`.
pub(super) fn named_like(exprs: Vec<Expr>, schema: &DFSchema) -> Vec<Expr> {
    exprs.into_iter().zip(schema.columns()).map(|(expr, name)| named(expr, &name)).collect()
}

/// Replaces the outermost parts of `expr` for which `new` has a replacement.
pub(super) fn replace(
    expr: Expr,
    mut new: impl FnMut(&Expr) -> Result<Option<Expr>>,
) -> Result<Expr> {
    expr.transform_down(|part| {
        Ok(match new(&part)? {
            Some(new) => Transformed::new(new, true, TreeNodeRecursion::Jump),
            None => Transformed::no(part),
        })
    })
    .data()
}

/// Puts `values` in the place of the columns of `schema`.
pub(super) fn inline(expr: Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    replace(expr, |part| {
        let index = part.try_as_col().and_then(|column| schema.maybe_index_of_column(column));
        Ok(index.map(|index| values[index].clone().unalias()))
    })
}

pub(super) fn case(branches: Vec<(Expr, Expr)>, otherwise: Option<Expr>) -> Expr {
    let branches = branches.into_iter().map(|(when, then)| (Box::new(when), Box::new(then)));
    Expr::Case(Case::new(None, branches.collect(), otherwise.map(Box::new)))
}

pub(super) fn not_distinct(left: Expr, right: Expr) -> Expr {
    binary_expr(left, Operator::IsNotDistinctFrom, right)
}

pub(super) fn one_row() -> Node {
    let schema = Arc::new(DFSchema::empty());
    Arc::new(LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: true, schema }))
}

pub(super) fn project(input: Node, exprs: Vec<Expr>) -> Result<Node> {
    if exprs == columns(input.schema()) {
        return Ok(input);
    }
    Ok(Arc::new(LogicalPlan::Projection(Projection::try_new(exprs, input)?)))
}

pub(super) fn append(input: Node, exprs: Vec<Expr>) -> Result<Node> {
    let all = [columns(input.schema()), exprs].concat();
    project(input, all)
}

pub(super) fn filter(input: Node, conditions: Vec<Expr>) -> Result<Node> {
    Ok(match conjunction(conditions) {
        Some(predicate) => Arc::new(LogicalPlan::Filter(Filter::try_new(predicate, input)?)),
        None => input,
    })
}

pub(super) fn aggregate(input: Node, groups: Vec<Expr>, aggregates: Vec<Expr>) -> Result<Node> {
    Ok(Arc::new(LogicalPlan::Aggregate(Aggregate::try_new(input, groups, aggregates)?)))
}

/// The groups of an aggregate as its schema has them, where one that is written twice is one column.
pub(super) fn groups(aggregate: &Aggregate) -> Vec<Expr> {
    let all = &aggregate.group_expr;
    let firsts = all.iter().enumerate().filter(|(index, group)| !all[..*index].contains(group));
    firsts.map(|(_, group)| group.clone()).collect()
}

pub(super) fn join(left: Node, kind: JoinType, right: Node, on: Vec<Expr>) -> Result<Node> {
    let on = conjunction(on).or_else(|| (kind != JoinType::Inner).then(|| lit(true)));
    let nulls = NullEquality::NullEqualsNothing;
    let join = Join::try_new(left, right, Vec::new(), on, kind, JoinConstraint::On, nulls, false)?;
    Ok(Arc::new(LogicalPlan::Join(join)))
}

/// The keys and the filter of a join, as conditions.
pub(super) fn join_conditions(join: &Join) -> Vec<Expr> {
    let equal = match join.null_equality {
        NullEquality::NullEqualsNothing => Operator::Eq,
        NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
    };
    let keys = join.on.iter().map(|(left, right)| binary_expr(left.clone(), equal, right.clone()));
    keys.chain(join.filter.clone()).collect()
}

/// Derives the schema of a node again. DataFusion's method would keep that of a union.
pub(super) fn refresh(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Union(Union { inputs, schema }) = plan else { return plan.recompute_schema() };
    let fields = schema.iter().enumerate().map(|(index, (table, field))| {
        let nullable = inputs.iter().any(|input| input.schema().field(index).is_nullable());
        (table.cloned(), Arc::new(field.as_ref().clone().with_nullable(nullable)))
    });
    let schema = DFSchema::new_with_metadata(fields.collect(), schema.metadata().clone())?;
    Ok(LogicalPlan::Union(Union { inputs, schema: Arc::new(schema) }))
}

/// Rewrites every node from the leaves up, subqueries included, and keeps the schemas true.
pub(super) fn rewrite_up(
    plan: LogicalPlan,
    mut rewrite: impl FnMut(LogicalPlan) -> Result<Transformed<LogicalPlan>>,
) -> Result<Transformed<LogicalPlan>> {
    let mut changed = false;
    plan.transform_up_with_subqueries(|node| {
        let node = rewrite(if changed { refresh(node)? } else { node })?;
        changed |= node.transformed;
        if node.transformed { node.map_data(refresh) } else { Ok(node) }
    })
}

/// Rewrites the expressions of a node. They keep their names, by which the nodes above know them.
pub(super) fn rewrite_exprs(
    node: LogicalPlan,
    mut rewrite: impl FnMut(Expr) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let preserver = NamePreserver::new(&node);
    let mut rewrite = |expr: Expr| {
        let name = preserver.save(&expr);
        let expr = rewrite(expr)?;
        Ok(if expr.transformed { expr.update_data(|expr| name.restore(expr)) } else { expr })
    };
    node.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(&mut rewrite),
        other => rewrite(other),
    })
}

/// Whether `test` holds for a node of `plan` or of its subqueries.
pub(super) fn any_node(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> bool) -> bool {
    let stop = plan.apply_with_subqueries(|node| Ok(stop_if(test(node))));
    stop.is_ok_and(|stop| stop == TreeNodeRecursion::Stop)
}

/// Whether `test` holds for a part of one of the node's own expressions.
pub(super) fn any_expr(node: &LogicalPlan, mut test: impl FnMut(&Expr) -> bool) -> bool {
    let stop = node.apply_expressions(|expr| expr.apply(|part| Ok(stop_if(test(part)))));
    stop.is_ok_and(|stop| stop == TreeNodeRecursion::Stop)
}

pub(super) fn any_part(expr: &Expr, mut test: impl FnMut(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).is_ok_and(|found| found)
}

fn stop_if(found: bool) -> TreeNodeRecursion {
    if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue }
}
