//! Keeps it a property of each key whether nulls match.
//!
//! DataFusion has one flag for a whole join, and its rules move keys between joins without regard
//! to it. So `IS NOT DISTINCT FROM` stays a filter while they run, and becomes a key after them.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinType, NullEquality, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{
    can_hash, conjunction, find_valid_equijoin_key_pair, split_conjunction_owned,
};
use datafusion::logical_expr::{Expr, ExprSchemable, Join, LogicalPlan, Operator, lit};
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::expr::logical::{any_part, case};
use crate::options::is_stock;
use crate::plan::logical::join_conditions;

/// Stands in for DataFusion's rule that finds keys, and leaves only those that nulls do not match.
#[derive(Debug)]
pub(crate) struct ExtractPlainKeys(pub Arc<dyn OptimizerRule + Send + Sync>);

impl OptimizerRule for ExtractPlainKeys {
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
        if !matches!(plan, LogicalPlan::Join(_)) || is_stock(&config.options()) {
            return self.0.rewrite(plan, config);
        }
        let plan = keys_to_filter(plan).transform_data(|plan| self.0.rewrite(plan, config))?;
        plan.transform_data(|plan| Ok(keys_to_filter(plan)))
    }
}

fn keys_to_filter(plan: LogicalPlan) -> Transformed<LogicalPlan> {
    match plan {
        // Other joins get no new keys, unless from their own filter.
        LogicalPlan::Join(join)
            if join.null_equality == NullEquality::NullEqualsNull
                && (join.join_type == JoinType::Inner || join.filter.is_some()) =>
        {
            let filter = conjunction(join_conditions(&join));
            let null_equality = NullEquality::NullEqualsNothing;
            Transformed::yes(LogicalPlan::Join(Join { on: vec![], filter, null_equality, ..join }))
        }
        other => Transformed::no(other),
    }
}

/// Ends each pass of the optimizer.
#[derive(Debug)]
pub(crate) struct ExtractNullSafeKeys;

impl OptimizerRule for ExtractNullSafeKeys {
    fn name(&self) -> &str {
        "earlyjoin_null_safe_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let is_null_safe = |part: &Expr| matches!(part, Expr::BinaryExpr(test) if test.op == Operator::IsNotDistinctFrom);
        let applies = matches!(&plan, LogicalPlan::Join(Join { filter: Some(filter), .. })
            if any_part(filter, is_null_safe));
        if !applies || is_stock(&config.options()) {
            return Ok(Transformed::no(plan));
        }
        // It sets the flag if all keys are of this kind.
        let plan = ExtractEquijoinPredicate::new().rewrite(keys_to_filter(plan).data, config)?.data;
        Ok(Transformed::yes(match plan {
            LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNothing => {
                LogicalPlan::Join(beside_plain_keys(join)?)
            }
            other => other,
        }))
    }
}

/// Writes each null-safe key as two plain ones: whether it is null, and its value or else a stand-in.
fn beside_plain_keys(mut join: Join) -> Result<Join> {
    let mut rest = Vec::new();
    for condition in join.filter.take().into_iter().flat_map(split_conjunction_owned) {
        match plain_keys(&condition, &join)? {
            Some(keys) => join.on.extend(keys),
            None => rest.push(condition),
        }
    }
    Ok(Join { filter: conjunction(rest), ..join })
}

fn plain_keys(condition: &Expr, join: &Join) -> Result<Option<Vec<(Expr, Expr)>>> {
    let (left, right) = (join.left.schema(), join.right.schema());
    let pair = match condition {
        Expr::BinaryExpr(test) if test.op == Operator::IsNotDistinctFrom && !join.null_aware => {
            find_valid_equijoin_key_pair(&test.left, &test.right, left, right)?
        }
        _ => None,
    };
    let Some((a, b)) = pair.filter(|_| !condition.is_volatile()) else { return Ok(None) };
    let data_type = a.get_type(left)?;
    if !can_hash(&data_type) {
        return Ok(None);
    }
    if !a.nullable(left)? || !b.nullable(right)? {
        return Ok(Some(vec![(a, b)]));
    }
    let stand_in = ScalarValue::new_default(&data_type).ok();
    let usable = |value: &ScalarValue| !value.is_null() && value.data_type() == data_type;
    Ok(stand_in.filter(usable).map(|stand_in| {
        let filled = |key: &Expr| {
            case(vec![(key.clone().is_not_null(), key.clone())], Some(lit(stand_in.clone())))
        };
        vec![(filled(&a), filled(&b)), (is_null(&a), is_null(&b))]
    }))
}

/// It leaves casts out. They are no part of a key's name, and two keys may not share one.
fn is_null(mut key: &Expr) -> Expr {
    while let Expr::Cast(cast) = key {
        key = &cast.expr;
    }
    key.clone().is_null()
}
