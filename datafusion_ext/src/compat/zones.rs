//! `(t AT TIME ZONE z)::timestamp` is the time on the clocks of that zone, if `t` has a zone too.
//!
//! DataFusion keeps the instant and labels it with `z`, and its cast then gives the time in UTC.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::functions::datetime::to_local_time;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;

use crate::options::is_stock;
use crate::plan::logical::{any_expr, rewrite_exprs};

/// The zone of a `TIMESTAMPTZ` in a session that has none.
pub(crate) const UTC: &str = "+00:00";

#[derive(Debug)]
pub(crate) struct KeepLocalTimes;

impl AnalyzerRule for KeepLocalTimes {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|node| {
            if !any_expr(&node, |part| moved_time(part).is_some()) || is_stock(config) {
                return Ok(Transformed::no(node));
            }
            let schema = merge_schema(&node.inputs());
            rewrite_exprs(node, |expr| expr.transform_up(|part| Ok(in_local_time(part, &schema))))
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_local_times"
    }
}

/// The `t` of such an expression.
fn moved_time(expr: &Expr) -> Option<&Expr> {
    let Expr::Cast(outer) = expr else { return None };
    let Expr::Cast(inner) = outer.expr.as_ref() else { return None };
    match (outer.field.data_type(), inner.field.data_type()) {
        (DataType::Timestamp(_, None), DataType::Timestamp(_, Some(zone))) if &**zone != UTC => {
            Some(&inner.expr)
        }
        _ => None,
    }
}

fn in_local_time(expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let data_type = moved_time(&expr).and_then(|time| time.get_type(schema).ok());
    match (expr, data_type) {
        (Expr::Cast(mut cast), Some(DataType::Timestamp(_, Some(_)))) => {
            *cast.expr = to_local_time().call(vec![std::mem::take(&mut *cast.expr)]);
            Transformed::yes(Expr::Cast(cast))
        }
        (other, _) => Transformed::no(other),
    }
}
