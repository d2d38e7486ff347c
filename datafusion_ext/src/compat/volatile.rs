//! A volatile expression, such as `random()`, is evaluated once for each row, where it was written.
//!
//! DataFusion moves a volatile condition into the inputs of a join, and copies it to the other
//! input through the keys. It also copies the operand of `BETWEEN`, `IN` and `coalesce`.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Join, LogicalPlan};
use datafusion::optimizer::{AnalyzerRule, ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::options::is_stock;
use crate::plan::logical::{any_expr, any_node, computed_below, filter, rewrite_up};

/// Functions that the optimizer spells as a `CASE`, which has their arguments twice.
const COPYING: [&str; 3] = ["coalesce", "nvl", "nvl2"];

/// Puts volatile expressions into forms that the optimizer does not take apart.
#[derive(Debug)]
pub(crate) struct IsolateVolatile;

impl AnalyzerRule for IsolateVolatile {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let is_volatile = |node: &LogicalPlan| any_expr(node, Expr::is_volatile_node);
        if is_stock(config) || !any_node(&plan, is_volatile) {
            return Ok(plan);
        }
        rewrite_up(plan, |node| match is_volatile(&node) {
            true => isolate(node).map(Transformed::yes),
            false => Ok(Transformed::no(node)),
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_volatile"
    }
}

fn isolate(node: LogicalPlan) -> Result<LogicalPlan> {
    use LogicalPlan::{Aggregate, Filter, Projection, Sort, Window};
    let (input, terms) = match node {
        Filter(top) => (top.input, split_conjunction_owned(top.predicate)),
        LogicalPlan::Join(mut join) => {
            let volatile = take_volatile(&mut join);
            if join.join_type != JoinType::Inner {
                return Ok(with_terms(join, volatile.into_iter().map(opaque).collect()));
            }
            // The condition of an inner join would be taken for one of the joins around it.
            (Arc::new(LogicalPlan::Join(join)), volatile)
        }
        Projection(_) | Aggregate(_) | Window(_) | Sort(_) => return operands_once(node),
        other => return Ok(other),
    };
    let (volatile, steady): (Vec<_>, Vec<_>) = terms.into_iter().partition(Expr::is_volatile);
    let rows = filter(filter(input, steady)?, volatile.into_iter().map(opaque).collect())?;
    operands_once(Arc::unwrap_or_clone(rows))
}

/// `term` as a condition in which the optimizer finds no key of a join.
fn opaque(term: Expr) -> Expr {
    if matches!(term, Expr::IsTrue(_)) { term } else { term.is_true() }
}

/// Computes the volatile operands that would be copied in a projection below `node`.
fn operands_once(node: LogicalPlan) -> Result<LogicalPlan> {
    computed_below(node, |expr, move_down| {
        expr.transform_up(|mut part| {
            let operands = match &mut part {
                Expr::Between(test) => std::slice::from_mut(test.expr.as_mut()),
                Expr::InList(test) => std::slice::from_mut(test.expr.as_mut()),
                Expr::ScalarFunction(call) if COPYING.contains(&call.func.name()) => &mut call.args,
                _ => &mut [],
            };
            operands.iter_mut().filter(|one| one.is_volatile()).try_for_each(&mut *move_down)?;
            Ok(Transformed::yes(part))
        })
        .data()
    })
    .data()
}

fn take_volatile(join: &mut Join) -> Vec<Expr> {
    let terms = join.filter.take().into_iter().flat_map(split_conjunction_owned);
    let (volatile, steady): (Vec<_>, Vec<_>) = terms.partition(Expr::is_volatile);
    join.filter = conjunction(steady);
    volatile
}

fn with_terms(mut join: Join, terms: Vec<Expr>) -> LogicalPlan {
    join.filter = conjunction(join.filter.take().into_iter().chain(terms));
    LogicalPlan::Join(join)
}

/// DataFusion's rule that pushes filters down, which does not get to see the volatile ones.
#[derive(Debug)]
pub(crate) struct PinVolatile(pub Arc<dyn OptimizerRule + Send + Sync>);

impl OptimizerRule for PinVolatile {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let mut below = &plan;
        let mut terms = Vec::new();
        while let LogicalPlan::Filter(top) = below {
            terms.splice(0..0, split_conjunction(&top.predicate));
            below = &top.input;
        }
        let has_volatile_term = terms.iter().any(|term| term.is_volatile());
        let is_volatile_join = matches!(below, LogicalPlan::Join(join)
            if join.filter.as_ref().is_some_and(Expr::is_volatile));
        if !(has_volatile_term || is_volatile_join) || is_stock(&config.options()) {
            return self.0.rewrite(plan, config);
        }
        let (volatile, steady): (Vec<_>, Vec<_>) =
            terms.into_iter().cloned().partition(Expr::is_volatile);
        let mut below = below.clone();
        if has_volatile_term {
            // The optimizer goes on to the lower filter.
            let split = filter(filter(Arc::new(below), steady)?, volatile)?;
            return Ok(Transformed::yes(Arc::unwrap_or_clone(split)));
        }
        let LogicalPlan::Join(join) = &mut below else { return Ok(Transformed::no(plan)) };
        let mut pinned = Some(take_volatile(join));
        let rest = Arc::unwrap_or_clone(filter(Arc::new(below), steady)?);
        self.0
            .rewrite(rest, config)?
            .data
            .transform_down(|node| {
                Ok(match (node, &mut pinned) {
                    (LogicalPlan::Join(join), pinned @ Some(_)) => {
                        Transformed::yes(with_terms(join, pinned.take().unwrap_or_default()))
                    }
                    (other, _) => Transformed::no(other),
                })
            })
            .data()
            .map(Transformed::yes)
    }
}
