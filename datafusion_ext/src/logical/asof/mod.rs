//! Finds the joins that were written with `ASOF`, and plans each kind.
//!
//! Until DataFusion has given the terms their types, such a join is an ordinary one whose condition
//! is one call of [`MARKER`], with the arguments that [`Condition::of`] reads.

mod condition;
mod matches;
pub(crate) mod node;
mod times;

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{JoinType, exec_err, not_impl_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, Join, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use datafusion::optimizer::AnalyzerRule;

use self::condition::Condition;
use self::matches::Matcher;
use super::shared_table::Sharing;
use crate::expr::logical::named;
use crate::plan::logical::{
    Node, columns, filter, join, new_column, numbered, padded_union, project, with_value,
};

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

pub(crate) fn marker() -> Arc<ScalarUDF> {
    Arc::new(ScalarUDF::new_from_impl(Marker(Signature::variadic_any(Volatility::Volatile))))
}

/// The join that `node` is, and the arguments of its marker.
fn marked(node: &LogicalPlan) -> Option<(&Join, &[Expr])> {
    match node {
        LogicalPlan::Join(join @ Join { filter: Some(Expr::ScalarFunction(call)), .. })
            if call.name() == MARKER =>
        {
            Some((join, &call.args))
        }
        _ => None,
    }
}

#[derive(Debug)]
pub(crate) struct FindAsofJoins(pub Sharing);

impl AnalyzerRule for FindAsofJoins {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|node| {
            let Some((join, arguments)) = marked(&node) else { return Ok(Transformed::no(node)) };
            let condition = Condition::of(join, arguments)?;
            let matcher = Matcher { condition, sharing: self.0.policy(config), config };
            let rows = project(rows_of(join, &matcher)?, columns(&join.schema))?;
            Ok(Transformed::yes(Arc::unwrap_or_clone(rows)))
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_asof_joins"
    }
}

/// The rows of `asof`, perhaps with more columns. Every kind is made of an inner or a left join.
fn rows_of(asof: &Join, matcher: &Matcher) -> Result<Node> {
    use JoinType::{Full, Inner, Left, LeftAnti, LeftSemi, RightAnti, RightSemi};
    let (left, right) = (Arc::clone(&asof.left), Arc::clone(&asof.right));
    match asof.join_type {
        Inner | LeftSemi => return matcher.join(left, Inner, right),
        Left => return matcher.join(left, Left, right),
        LeftAnti => {
            // The optimizer would take a constant for one that no join makes null.
            let (right, found) = with_value(right, "found", matcher.condition.has_right_time())?;
            return filter(matcher.join(left, Left, right)?, vec![found.is_null()]);
        }
        _ => {}
    }

    // The right rows are numbered, to find those that no left row has taken.
    let shared = |rows: Node| {
        matcher.sharing.shared(&rows)?.ok_or_else(|| {
            not_impl_datafusion_err!("a right or full ASOF join that reads a query around it")
        })
    };
    let (right, number) = numbered(right, "right_row", Vec::new(), Vec::new())?;
    let right = shared(right)?;
    let kind = if asof.join_type == Full { Left } else { Inner };
    let matches = matcher.join(left, kind, Arc::clone(&right))?;
    let right_rows = |kind, matches: Node| {
        let taken = new_column("taken", &[right.schema()]);
        let numbers = project(matches, vec![named(number.clone(), &taken)])?;
        join(Arc::clone(&right), kind, numbers, vec![number.clone().eq(Expr::Column(taken))])
    };
    match asof.join_type {
        RightSemi => right_rows(LeftSemi, matches),
        RightAnti => right_rows(LeftAnti, matches),
        _ => {
            let matches = shared(matches)?;
            padded_union(vec![Arc::clone(&matches), right_rows(LeftAnti, matches)?], &asof.schema)
        }
    }
}
