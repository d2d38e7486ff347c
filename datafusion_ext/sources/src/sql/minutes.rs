//! Reads `'2024-01-31 09:05'` as a timestamp, though Arrow wants its seconds.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Cast, Expr, LogicalPlan, lit};
use datafusion::optimizer::AnalyzerRule;

/// Runs after the coercion of types, which has put a cast on each such text.
#[derive(Debug)]
pub struct TimesToTheMinute;

fn with_seconds(text: &str) -> Option<String> {
    let (start, zone) = text.split_at_checked("2024-01-31 09:05".len())?;
    let shape = start.replace(|c: char| c.is_ascii_digit(), "0").replace('T', " ");
    (shape == "0000-00-00 00:00" && !zone.starts_with(':')).then(|| format!("{start}:00{zone}"))
}

fn complete(mut expr: Expr) -> Result<Transformed<Expr>> {
    if let Expr::Cast(Cast { expr: operand, field }) = &mut expr
        && matches!(field.data_type(), DataType::Timestamp(..))
        && let Some(text) = operand.as_literal().and_then(|value| value.try_as_str()?)
        && let Some(whole) = with_seconds(text)
    {
        **operand = lit(whole);
        return Ok(Transformed::yes(expr));
    }
    Ok(Transformed::no(expr))
}

impl AnalyzerRule for TimesToTheMinute {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|node| {
            let names = NamePreserver::new(&node);
            node.map_expressions(|expr| {
                if !expr.exists(|part| Ok(matches!(part, Expr::Cast(_))))? {
                    return Ok(Transformed::no(expr));
                }
                let name = names.save(&expr);
                Ok(expr.transform_up(complete)?.update_data(|expr| name.restore(expr)))
            })
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_times_to_the_minute"
    }
}
