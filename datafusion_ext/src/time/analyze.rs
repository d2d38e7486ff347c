//! Finds the joins that were written with `ASOF`, and sorts the terms of their conditions.
//!
//! Until DataFusion has given the terms their types, such a join is an ordinary one whose condition
//! is `MARKER(tolerance, nearest, term, …)`. There `nearest` is an equality of the two times, and
//! either of the first two is `false` if it was not given.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, NullEquality, exec_err, not_impl_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, Extension, Filter, Join, LogicalPlan, Operator,
    ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit, when,
};
use datafusion::optimizer::AnalyzerRule;
use earlyjoin::Direction;

use super::logical::{AsofKind, AsofNode};

pub(crate) const MARKER: &str = "earlyjoin_asof";

#[derive(Debug, PartialEq, Eq, Hash)]
struct Marker(Signature);

impl ScalarUDFImpl for Marker {
    fn name(&self) -> &str {
        MARKER
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        exec_err!("{MARKER} is not a function for queries; write ASOF JOIN")
    }
}

pub(super) fn marker() -> Arc<ScalarUDF> {
    Arc::new(ScalarUDF::new_from_impl(Marker(Signature::variadic_any(Volatility::Volatile))))
}

/// The join that `node` is, and the arguments of its marker.
fn marked(node: &LogicalPlan) -> Option<(&Join, &[Expr])> {
    match node {
        LogicalPlan::Join(join @ Join { filter: Some(Expr::ScalarFunction(call)), .. })
            if call.name() == MARKER
                && matches!(join.join_type, JoinType::Inner | JoinType::Left) =>
        {
            Some((join, &call.args))
        }
        _ => None,
    }
}

/// Fails for what the unnesting of subqueries would move across an ASOF join, as if it were another.
pub(crate) fn refuse_correlated(plan: &LogicalPlan) -> Result<()> {
    let is_subquery = |part: &Expr| {
        use Expr::{Exists, InSubquery, ScalarSubquery, SetComparison};
        Ok(matches!(part, Exists(_) | InSubquery(_) | ScalarSubquery(_) | SetComparison(_)))
    };
    plan.apply_with_subqueries(|node| {
        let Some((_, terms)) = marked(node) else { return Ok(TreeNodeRecursion::Continue) };
        if !node.all_out_ref_exprs().is_empty() {
            return not_impl_err!("an ASOF join that reads a column of an outer query");
        }
        match terms.iter().any(|term| term.exists(is_subquery).unwrap_or(false)) {
            true => not_impl_err!("a subquery in the condition of an ASOF join"),
            false => Ok(TreeNodeRecursion::Continue),
        }
    })
    .map(drop)
}

#[derive(Debug)]
pub(super) struct FindAsofJoins;

impl AnalyzerRule for FindAsofJoins {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|node| match marked(&node) {
            Some((join, [tolerance, nearest, terms @ ..])) => {
                let node = Arc::new(asof_node(join, tolerance, nearest, terms)?);
                Ok(Transformed::yes(LogicalPlan::Extension(Extension { node })))
            }
            _ => Ok(Transformed::no(node)),
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_asof_joins"
    }
}

fn reads_only(expr: &Expr, input: &LogicalPlan) -> bool {
    expr.column_refs().iter().all(|column| input.schema().has_column(column))
}

/// The operands of a comparison of the two inputs, the left one's first, and its operator then.
fn across(term: &Expr, join: &Join) -> Option<([Expr; 2], Operator)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else { return None };
    let fits = |a: &Expr, b: &Expr| {
        let has_columns = a.any_column_refs() && b.any_column_refs();
        (has_columns && reads_only(a, &join.left) && reads_only(b, &join.right))
            .then(|| [a.clone(), b.clone()])
    };
    fits(left, right).zip(Some(*op)).or_else(|| fits(right, left).zip(op.swap()))
}

fn asof_node(join: &Join, tolerance: &Expr, nearest: &Expr, terms: &[Expr]) -> Result<AsofNode> {
    use Operator::{Eq, Gt, GtEq, IsNotDistinctFrom, Lt, LtEq, NotEq};
    let mut times = Vec::new();
    if *nearest != lit(false) {
        let Some((pair, _)) = across(nearest, join) else {
            return plan_err!("nearest takes a time from each input of the ASOF join");
        };
        times.push((pair, Direction::Nearest, false));
    }
    let (mut keys, mut null_safe, mut own) = (Vec::new(), Vec::new(), [Vec::new(), Vec::new()]);
    for term in terms.iter().flat_map(split_conjunction) {
        match (across(term, join), times.first_mut()) {
            (Some((pair, op @ (Eq | IsNotDistinctFrom))), _) => {
                keys.push(pair);
                null_safe.push(op != Eq);
            }
            (Some((pair, op @ (Gt | GtEq))), _) => {
                times.push((pair, Direction::Backward, op == Gt))
            }
            (Some((pair, op @ (Lt | LtEq))), _) => times.push((pair, Direction::Forward, op == Lt)),
            (Some((pair, NotEq)), Some((same, Direction::Nearest, strict))) if pair == *same => {
                *strict = true;
            }
            _ if reads_only(term, &join.right) => own[1].push(term.clone()),
            _ if reads_only(term, &join.left) => own[0].push(term.clone()),
            _ => {
                return plan_err!(
                    "an ASOF join compares its inputs only by equal keys and one time, not by {term}"
                );
            }
        }
    }
    let count = times.len();
    let Ok([([mut left_time, right_time], direction, strict)]) = <[_; 1]>::try_from(times) else {
        return plan_err!(
            "an ASOF join needs one comparison of times, such as a.t >= b.t, but has {count}; \
             limit the distance with tolerance(…)"
        );
    };
    if null_safe.contains(&true) && null_safe.contains(&false) {
        return not_impl_err!("an ASOF join with both = and IS NOT DISTINCT FROM");
    }
    if tolerance.any_column_refs() || tolerance.is_volatile() {
        return plan_err!("the tolerance of an ASOF join must be a constant, not {tolerance}");
    }

    // A left row that fails a term matches nothing, and a right one is no candidate.
    let [left_test, right_test] = own.map(conjunction);
    if let Some(test) = left_test {
        left_time = when(test, left_time).end()?;
    }
    let right = match right_test {
        Some(test) => LogicalPlan::Filter(Filter::try_new(test, Arc::clone(&join.right))?),
        None => join.right.as_ref().clone(),
    };
    let null_equality = match null_safe.contains(&true) {
        true => NullEquality::NullEqualsNull,
        false => NullEquality::NullEqualsNothing,
    };
    let kind = AsofKind { join_type: join.join_type, null_equality, direction, strict };
    let exprs = [tolerance.clone(), left_time, right_time].into_iter().chain(keys.concat());
    AsofNode::new(kind, exprs.collect(), vec![join.left.as_ref().clone(), right])
}
