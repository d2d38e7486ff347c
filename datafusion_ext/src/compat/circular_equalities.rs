//! Keeps an equality such as `abs(k) = k` from being taken for another name of `k`.
//!
//! DataFusion spells a sort key as the first member of its class of equal expressions. If that one
//! holds the key itself, the spelling never settles, and a window finds its input out of order.

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, LogicalPlan, Operator};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::expr::logical::any_part;
use crate::options::is_stock;

/// Writes such a term of a filter as `… IS TRUE`, which passes the same rows.
#[derive(Debug)]
pub(crate) struct HideCircularEqualities;

impl OptimizerRule for HideCircularEqualities {
    fn name(&self) -> &str {
        "earlyjoin_circular_equalities"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Filter(filter) = &plan else { return Ok(Transformed::no(plan)) };
        let terms = split_conjunction(&filter.predicate);
        if !terms.iter().any(|term| is_circular(term)) || is_stock(&config.options()) {
            return Ok(Transformed::no(plan));
        }
        let hide =
            |term: &Expr| if is_circular(term) { term.clone().is_true() } else { term.clone() };
        let predicate = conjunction(terms.into_iter().map(hide)).expect("one term is circular");
        Ok(Transformed::yes(LogicalPlan::Filter(Filter::try_new(predicate, filter.input.clone())?)))
    }
}

fn is_circular(term: &Expr) -> bool {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = term else { return false };
    let holds =
        |whole: &Expr, key: &Expr| key.any_column_refs() && any_part(whole, |part| part == key);
    holds(left, right) || holds(right, left)
}
