//! Short ways to build logical plans. Unlike `LogicalPlanBuilder`, they resolve no names.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinConstraint, JoinType, NullEquality, ScalarValue};
use datafusion::error::Result;
use datafusion::functions_window::row_number::row_number;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, EmptyRelation, Expr, ExprFunctionExt, Filter, Join, LogicalPlan, Operator,
    Projection, SortExpr, Union, Window, WindowFrame, binary_expr, lit,
};
use datafusion::optimizer::OptimizerRule;

use crate::expr::logical::{named, named_like};

pub(crate) type Node = Arc<LogicalPlan>;

pub(crate) fn columns(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

pub(crate) fn one_row() -> Node {
    let schema = Arc::new(DFSchema::empty());
    Arc::new(LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: true, schema }))
}

pub(crate) fn project(input: Node, exprs: Vec<Expr>) -> Result<Node> {
    if exprs == columns(input.schema()) {
        return Ok(input);
    }
    Ok(Arc::new(LogicalPlan::Projection(Projection::try_new(exprs, input)?)))
}

pub(crate) fn append(input: Node, exprs: Vec<Expr>) -> Result<Node> {
    let all = [columns(input.schema()), exprs].concat();
    project(input, all)
}

pub(crate) fn filter(input: Node, conditions: Vec<Expr>) -> Result<Node> {
    Ok(match conjunction(conditions) {
        Some(predicate) => Arc::new(LogicalPlan::Filter(Filter::try_new(predicate, input)?)),
        None => input,
    })
}

pub(crate) fn aggregate(input: Node, groups: Vec<Expr>, aggregates: Vec<Expr>) -> Result<Node> {
    Ok(Arc::new(LogicalPlan::Aggregate(Aggregate::try_new(input, groups, aggregates)?)))
}

/// The groups of an aggregate as its schema has them, where one that is written twice is one column.
pub(crate) fn groups(aggregate: &Aggregate) -> Vec<Expr> {
    let all = &aggregate.group_expr;
    let firsts = all.iter().enumerate().filter(|(index, group)| !all[..*index].contains(group));
    firsts.map(|(_, group)| group.clone()).collect()
}

pub(crate) fn join(left: Node, kind: JoinType, right: Node, on: Vec<Expr>) -> Result<Node> {
    let on = conjunction(on).or_else(|| (kind != JoinType::Inner).then(|| lit(true)));
    let nulls = NullEquality::NullEqualsNothing;
    let join = Join::try_new(left, right, Vec::new(), on, kind, JoinConstraint::On, nulls, false)?;
    Ok(Arc::new(LogicalPlan::Join(join)))
}

/// The keys and the filter of a join, as conditions.
pub(crate) fn join_conditions(join: &Join) -> Vec<Expr> {
    let equal = match join.null_equality {
        NullEquality::NullEqualsNothing => Operator::Eq,
        NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
    };
    let keys = join.on.iter().map(|(left, right)| binary_expr(left.clone(), equal, right.clone()));
    keys.chain(join.filter.clone()).collect()
}

/// Derives the schema of a node again. DataFusion's method would keep that of a union.
pub(crate) fn refresh(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Union(Union { inputs, schema }) = plan else { return plan.recompute_schema() };
    let fields = schema.iter().enumerate().map(|(index, (table, field))| {
        let nullable = inputs.iter().any(|input| input.schema().field(index).is_nullable());
        (table.cloned(), Arc::new(field.as_ref().clone().with_nullable(nullable)))
    });
    let schema = DFSchema::new_with_metadata(fields.collect(), schema.metadata().clone())?;
    Ok(LogicalPlan::Union(Union { inputs, schema: Arc::new(schema) }))
}

/// Rewrites every node from the leaves up, subqueries included, and keeps the schemas true.
pub(crate) fn rewrite_up(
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
pub(crate) fn rewrite_exprs(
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
pub(crate) fn any_node(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> bool) -> bool {
    let stop = plan.apply_with_subqueries(|node| Ok(stop_if(test(node))));
    stop.is_ok_and(|stop| stop == TreeNodeRecursion::Stop)
}

/// Whether `test` holds for a part of one of the node's own expressions.
pub(crate) fn any_expr(node: &LogicalPlan, mut test: impl FnMut(&Expr) -> bool) -> bool {
    let stop = node.apply_expressions(|expr| expr.apply(|part| Ok(stop_if(test(part)))));
    stop.is_ok_and(|stop| stop == TreeNodeRecursion::Stop)
}

fn stop_if(found: bool) -> TreeNodeRecursion {
    if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue }
}

/// Whether `node` does something with the rows of the query that is its one input, as `EXPLAIN` does.
pub(crate) fn is_statement(node: &LogicalPlan) -> bool {
    use LogicalPlan::{Analyze, Copy, Ddl, Dml, Explain, Statement};
    matches!(node, Explain(_) | Analyze(_) | Copy(_) | Dml(_) | Ddl(_) | Statement(_))
        && node.inputs().len() == 1
}

/// A column that is named after its `kind`, and that none of `schemas` has.
pub(crate) fn new_column(kind: &str, schemas: &[&DFSchema]) -> Column {
    let is_free = |name: &String| !schemas.iter().any(|s| s.has_column_with_unqualified_name(name));
    let mut names = (1_usize..).map(|number| format!("__{kind}_{number}"));
    Column::new_unqualified(names.find(is_free).unwrap_or_default())
}

/// `input` with one more column that holds `value`, and that column.
pub(crate) fn with_value(input: Node, kind: &str, value: Expr) -> Result<(Node, Expr)> {
    let column = new_column(kind, &[input.schema()]);
    Ok((append(input, vec![named(value, &column)])?, Expr::Column(column)))
}

/// `input` with a column that numbers the rows of each of the `groups` in `order`, and that column.
pub(crate) fn numbered(
    input: Node,
    kind: &str,
    groups: Vec<Expr>,
    order: Vec<SortExpr>,
) -> Result<(Node, Expr)> {
    let frame = WindowFrame::new((!order.is_empty()).then_some(true));
    let number = row_number().partition_by(groups).order_by(order).window_frame(frame).build()?;
    let column = new_column(kind, &[input.schema()]);
    let window = Window::try_new(vec![named(number, &column)], input)?;
    Ok((Arc::new(LogicalPlan::Window(window)), Expr::Column(column)))
}

/// The rows of all `parts`, with the columns of `schema`. A column that a part lacks is null there.
pub(crate) fn padded_union(parts: Vec<Node>, schema: &DFSchema) -> Result<Node> {
    let by_position = |part: Node| {
        let values = schema.iter().enumerate().map(|(index, (table, field))| {
            let column = Column::from((table, field));
            let value = match part.schema().has_column(&column) {
                true => Expr::Column(column),
                false => lit(ScalarValue::try_new_null(field.data_type())?),
            };
            Ok(value.alias(format!("column{index}")))
        });
        project(Arc::clone(&part), values.collect::<Result<_>>()?)
    };
    let parts = parts.into_iter().map(by_position).collect::<Result<_>>()?;
    let union = LogicalPlan::Union(Union::try_new_with_loose_types(parts)?);
    let outputs = named_like(columns(union.schema()), schema);
    project(Arc::new(union), outputs)
}

/// Computes parts of the expressions of `node`, which has one input, in a projection below it.
/// `rewrite` gets each expression, and a function that turns a part into the column that holds it.
pub(crate) fn computed_below(
    node: LogicalPlan,
    mut rewrite: impl FnMut(Expr, &mut dyn FnMut(&mut Expr) -> Result<()>) -> Result<Expr>,
) -> Result<Transformed<LogicalPlan>> {
    let schema = Arc::clone(node.schema());
    let mut input = Arc::new(node.inputs()[0].clone());
    let node = rewrite_exprs(node, |expr| {
        let mut has_moved = false;
        let expr = rewrite(expr, &mut |part| {
            has_moved = true;
            (input, *part) = with_value(Arc::clone(&input), "value", std::mem::take(part))?;
            Ok(())
        })?;
        Ok(Transformed::new_transformed(expr, has_moved))
    })?;
    if !node.transformed {
        return Ok(node);
    }
    let node = node.data.map_children(|_| Ok(Transformed::yes(input.as_ref().clone())))?.data;
    let restored = project(Arc::new(node.recompute_schema()?), columns(&schema))?;
    Ok(Transformed::yes(Arc::unwrap_or_clone(restored)))
}

/// What a message calls the part of a query that `node` stands for.
pub(crate) fn clause_of(node: &LogicalPlan) -> &'static str {
    match node {
        LogicalPlan::Values(_) => "VALUES",
        LogicalPlan::RecursiveQuery(_) => "a recursive query",
        LogicalPlan::Limit(_) => "LIMIT",
        LogicalPlan::Repartition(_) => "DISTRIBUTE BY",
        _ => "this clause",
    }
}

/// One of DataFusion's rules for logical plans.
pub(crate) type Rule = Arc<dyn OptimizerRule + Send + Sync>;
