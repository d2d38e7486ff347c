//! Computes the sort keys of windows and aggregates before they are sorted by.
//!
//! To learn whether rows are in the order of `sqrt(x)`, DataFusion asks the function, which fails
//! unless `x` is known to be in its domain. It takes that for a no, even right above the sort, and
//! then refuses its own plan.

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;

use crate::expr::logical::any_part;
use crate::options::is_stock;
use crate::plan::logical::{computed_below, rewrite_up, with_value};

/// The functions that are not defined for every number.
const PARTIAL: [&str; 9] = ["sqrt", "ln", "log", "log2", "log10", "acos", "asin", "acosh", "atanh"];

#[derive(Debug)]
pub(crate) struct ComputeSortKeys;

impl AnalyzerRule for ComputeSortKeys {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if is_stock(config) {
            return Ok(plan);
        }
        rewrite_up(plan, |node| match node {
            LogicalPlan::Window(_) | LogicalPlan::Aggregate(_) => {
                computed_below(node, of_functions)
            }
            LogicalPlan::Distinct(Distinct::On(mut top)) => {
                let mut has_changed = false;
                // The first keys are the expressions of `ON`, which become groups.
                let keys = top.sort_expr.iter_mut().flatten().skip(top.on_expr.len());
                for key in keys.filter(|key| is_partial(&key.expr)) {
                    (top.input, key.expr) = with_value(top.input, "key", key.expr.clone())?;
                    has_changed = true;
                }
                let node = LogicalPlan::Distinct(Distinct::On(top));
                Ok(Transformed::new_transformed(node, has_changed))
            }
            other => Ok(Transformed::no(other)),
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_sort_keys"
    }
}

fn is_partial(key: &Expr) -> bool {
    any_part(
        key,
        |part| matches!(part, Expr::ScalarFunction(call) if PARTIAL.contains(&call.name())),
    )
}

fn of_functions(expr: Expr, move_down: &mut dyn FnMut(&mut Expr) -> Result<()>) -> Result<Expr> {
    expr.transform_up(|mut part| {
        let (groups, order) = match &mut part {
            Expr::WindowFunction(call) => {
                (&mut call.params.partition_by[..], &mut call.params.order_by)
            }
            // With `DISTINCT`, a key has to stay equal to the argument.
            Expr::AggregateFunction(call) if !call.params.distinct => {
                (&mut [][..], &mut call.params.order_by)
            }
            _ => return Ok(Transformed::no(part)),
        };
        let keys = groups.iter_mut().chain(order.iter_mut().map(|key| &mut key.expr));
        keys.filter(|key| is_partial(key)).try_for_each(&mut *move_down)?;
        Ok(Transformed::yes(part))
    })
    .data()
}
