//! Compares values of two types in one that holds both.
//!
//! DataFusion compares a date with a timestamp in nanoseconds, which end in 2262, and a double with
//! a decimal in 30 digits. This rule runs before its coercion, and casts such operands first.

pub(crate) mod operands;

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, Subquery};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use self::operands::{align, align_times, typed};
use crate::expr::logical::row_values;
use crate::expr::types::value_type;
use crate::options::is_stock;
use crate::plan::logical::{any_expr, any_node, columns, project, rewrite_exprs, rewrite_up};

#[derive(Debug)]
pub(crate) struct WidenComparisons;

impl AnalyzerRule for WidenComparisons {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if is_stock(config) || !any_node(&plan, may_apply) {
            return Ok(plan);
        }
        rewrite_up(plan, |node| match &node {
            // Until it is coerced, a union has the types of its first input.
            LogicalPlan::Union(union)
                if union.inputs.iter().any(|input| !types(input).eq(types(&node)))
                    && any_node(&node, has_narrow_type) =>
            {
                let mut config = config.clone();
                config.optimizer.expand_views_at_output = false;
                TypeCoercion::new().analyze(node, &config).map(Transformed::yes)
            }
            _ => widen_node(node),
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_comparisons"
    }
}

fn types(plan: &LogicalPlan) -> impl Iterator<Item = &DataType> {
    plan.schema().fields().iter().map(|field| field.data_type())
}

fn may_apply(node: &LogicalPlan) -> bool {
    let is_time =
        |part: &Expr| matches!(part, Expr::Cast(cast) if cast.field.data_type().is_temporal());
    has_narrow_type(node) || matches!(node, LogicalPlan::Subquery(_)) || any_expr(node, is_time)
}

fn has_narrow_type(node: &LogicalPlan) -> bool {
    let is_narrow = |data_type: &DataType| data_type.is_temporal() || data_type.is_decimal();
    match node {
        LogicalPlan::Join(_) => false,
        _ => node.schema().fields().iter().any(|field| is_narrow(value_type(field.data_type()))),
    }
}

fn is_comparison(expr: &Expr) -> bool {
    use Operator::*;
    match expr {
        Expr::BinaryExpr(test) => {
            matches!(
                test.op,
                Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
            )
        }
        Expr::Between(_) | Expr::InList(_) | Expr::InSubquery(_) | Expr::SetComparison(_) => true,
        // This is the merged column of a full join.
        Expr::ScalarFunction(call) => {
            call.name() == "coalesce" && call.args.iter().all(|value| value.try_as_col().is_some())
        }
        _ => false,
    }
}

fn widen_node(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let has_keys = matches!(&node, LogicalPlan::Join(join) if !join.on.is_empty());
    if !has_keys && !any_expr(&node, is_comparison) {
        return Ok(Transformed::no(node));
    }
    let inputs: Vec<_> = node.inputs().into_iter().cloned().collect();
    let scope = Scope::of(inputs.iter().collect());
    let mut node = rewrite_exprs(node, |expr| {
        expr.transform_up(|mut part| {
            let changed = is_comparison(&part) && scope.widen(&mut part)?;
            Ok(Transformed::new_transformed(part, changed))
        })
    })?;
    if let LogicalPlan::Join(join) = &mut node.data {
        let sides = [&inputs[0], &inputs[1]].map(|input| Scope::of(vec![input]));
        for (left, right) in &mut join.on {
            node.transformed |= align(vec![(left, &sides[0]), (right, &sides[1])]);
        }
    }
    Ok(node)
}

/// The inputs that an operand reads.
struct Scope<'a> {
    inputs: Vec<&'a LogicalPlan>,
    schema: DFSchema,
}

impl<'a> Scope<'a> {
    fn of(inputs: Vec<&'a LogicalPlan>) -> Self {
        Self { schema: merge_schema(&inputs), inputs }
    }

    fn widen(&self, comparison: &mut Expr) -> Result<bool> {
        let operands: Vec<&mut Expr> = match comparison {
            Expr::BinaryExpr(test) => vec![&mut test.left, &mut test.right],
            Expr::Between(test) => vec![&mut test.expr, &mut test.low, &mut test.high],
            Expr::InList(test) => [test.expr.as_mut()].into_iter().chain(&mut test.list).collect(),
            Expr::InSubquery(test) => return self.widen_rows(&mut test.expr, &mut test.subquery),
            Expr::SetComparison(test) => {
                return self.widen_rows(&mut test.expr, &mut test.subquery);
            }
            other => return Ok(self.widen_coalesce(other)),
        };
        let mut changed = false;
        let operands = operands.into_iter().map(|operand| {
            // The open end of a period is often written as `coalesce(closed, DATE '9999-12-31')`.
            changed |= self.widen_coalesce(operand);
            (operand, self)
        });
        let operands = operands.collect();
        Ok(align(operands) | changed)
    }

    fn widen_coalesce(&self, expr: &mut Expr) -> bool {
        let Expr::ScalarFunction(call) = expr else { return false };
        matches!(call.name(), "coalesce" | "nvl")
            && call.args.iter().all(|value| self.type_of(value).is_temporal())
            && align_times(&mut typed(call.args.iter_mut().map(|value| (value, self))), false)
    }

    fn widen_rows(&self, operand: &mut Expr, subquery: &mut Subquery) -> Result<bool> {
        let plan = Arc::clone(&subquery.subquery);
        if let LogicalPlan::Projection(top) = plan.as_ref()
            && let [Expr::ScalarFunction(inner)] = &top.expr[..]
            && row_values(&top.expr[0]).map(<[_]>::len) == row_values(operand).map(<[_]>::len)
            && row_values(operand).is_some()
            && let Expr::ScalarFunction(outer) = operand
        {
            // Rows are compared value by value. With equal types, coercion leaves them as they are.
            let mut inner = inner.clone();
            let scope = Scope::of(vec![&top.input]);
            for (x, y) in outer.args.iter_mut().zip(&mut inner.args) {
                align(vec![(x, self), (y, &scope)]);
                if let Some(common) = comparison_coercion(&self.type_of(x), &scope.type_of(y)) {
                    *x = x.clone().cast_to(&common, &self.schema)?;
                    *y = y.clone().cast_to(&common, &scope.schema)?;
                }
            }
            subquery.subquery = project(Arc::clone(&top.input), vec![Expr::ScalarFunction(inner)])?;
            return Ok(true);
        }
        let mut outputs = columns(plan.schema());
        let [output] = &mut outputs[..] else { return Ok(false) };
        let changed = align(vec![(operand, self), (output, &Scope::of(vec![&plan]))]);
        let outputs = outputs.into_iter().map(|output| match output {
            Expr::Column(_) => output,
            widened => widened.alias("widened"),
        });
        subquery.subquery = project(plan, outputs.collect())?;
        Ok(changed)
    }

    /// `Null` where coercion is going to report an error.
    fn type_of(&self, expr: &Expr) -> DataType {
        expr.get_type(&self.schema)
            .map_or(DataType::Null, |data_type| value_type(&data_type).clone())
    }

    /// Whether a value is a float only because DataFusion reads a literal such as `0.2` as one. The
    /// standard has it exact, and rounding it to a decimal comes closest to that.
    fn is_exact(&self, expr: &Expr) -> bool {
        if !self.type_of(expr).is_floating() {
            return true;
        }
        match expr {
            Expr::Literal(ScalarValue::Float64(value), _) => {
                value.is_none_or(|value| value == 0.0 || (1e-15..1e15).contains(&value.abs()))
            }
            Expr::Column(column) => self.inputs.iter().any(|input| is_exact_column(input, column)),
            Expr::ScalarSubquery(scalar) => {
                is_exact_column(&scalar.subquery, &scalar.subquery.schema().columns()[0])
            }
            Expr::AggregateFunction(call) => call
                .params
                .args
                .iter()
                .all(|value| self.type_of(value).is_floating() && self.is_exact(value)),
            Expr::BinaryExpr(_) | Expr::Negative(_) | Expr::Alias(_) | Expr::Case(_) => {
                let mut exact = true;
                _ = expr.apply_children(|operand| {
                    exact &= self.is_exact(operand);
                    Ok(TreeNodeRecursion::Continue)
                });
                exact
            }
            _ => false,
        }
    }
}

fn is_exact_column(plan: &LogicalPlan, column: &Column) -> bool {
    let Some(index) = plan.schema().maybe_index_of_column(column) else { return false };
    let definition = match plan {
        LogicalPlan::Projection(top) => top.expr.get(index).cloned(),
        LogicalPlan::Aggregate(top) => {
            top.group_expr.iter().chain(&top.aggr_expr).nth(index).cloned()
        }
        LogicalPlan::SubqueryAlias(top) => columns(top.input.schema()).get(index).cloned(),
        LogicalPlan::Union(top) => {
            let is_exact = |input: &Arc<LogicalPlan>| {
                Scope::of(vec![input]).is_exact(&columns(input.schema())[index])
            };
            return top.inputs.iter().all(is_exact);
        }
        _ => Some(Expr::Column(column.clone())),
    };
    let inputs = plan.inputs();
    definition.is_some_and(|expr| {
        let scope = Scope::of(inputs);
        scope.type_of(&expr).is_floating() && scope.is_exact(&expr)
    })
}
