//! Plans the tables that DataFusion would take for plain ones: a marked CTE, and a sample.

use std::sync::Arc;

use datafusion::common::{DFSchema, ScalarValue, not_impl_err, plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::{
    Expr, TableFactor, TableSample, TableSampleKind, TableSampleUnit,
};

use super::ctes::marked;
use crate::logical::cte::Cte;
use crate::logical::sample::{Size, sample};
use crate::options::is_stock;
use crate::plan::logical::Node;

#[derive(Debug)]
pub(crate) struct Relations;

impl RelationPlanner for Relations {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        use TableSampleKind::{AfterTableAlias, BeforeTableAlias};
        let (sample, mark) = match &mut relation {
            _ if is_stock(context.context_provider().options()) => (None, None),
            TableFactor::Table { sample, .. } => (sample.take(), None),
            TableFactor::Derived { sample, alias, .. } => {
                (sample.take(), alias.take_if(|alias| marked(alias).is_some()))
            }
            _ => (None, None),
        };
        let plan = if let Some(BeforeTableAlias(clause) | AfterTableAlias(clause)) = sample {
            sampled(Arc::new(context.plan(relation)?), *clause, context)?
        } else if let Some((name, choice)) = mark.as_ref().and_then(marked) {
            Cte::plan(name, choice, Arc::new(context.plan(relation)?))?
        } else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let planned = PlannedRelation::new(Arc::unwrap_or_clone(plan), None);
        Ok(RelationPlanning::Planned(Box::new(planned)))
    }
}

fn sampled(
    rows: Node,
    clause: TableSample,
    context: &mut dyn RelationPlannerContext,
) -> Result<Node> {
    let TableSample { modifier: _, name: method, quantity, seed, bucket, offset } = clause;
    let (Some(quantity), None, None) = (quantity, bucket, offset) else {
        return not_impl_err!("TABLESAMPLE with BUCKET or OFFSET");
    };
    let mut number = |written: Expr| {
        let planned = context.sql_to_expr(written.clone(), &DFSchema::empty()).ok();
        let literal = planned.as_ref().and_then(|planned| planned.as_literal());
        match literal.map(|value| value.cast_to(&ScalarValue::from(0.0).data_type())) {
            Some(Ok(ScalarValue::Float64(Some(number)))) if number >= 0.0 => Ok(number),
            _ => Err(plan_datafusion_err!("TABLESAMPLE takes a number from 0 up, not {written}")),
        }
    };
    let amount = number(quantity.value)?;
    let seed = seed.map(|seed| number(Expr::Value(seed.value))).transpose()?;
    let size = match (quantity.unit, method) {
        (Some(TableSampleUnit::Rows), _) | (None, None) if amount.fract() == 0.0 => {
            Size::Rows(amount.min(i64::MAX as f64 / 4.0) as usize)
        }
        (Some(TableSampleUnit::Rows), _) | (None, None) => {
            return plan_err!("TABLESAMPLE takes whole ROWS, not {amount}; did you mean PERCENT?");
        }
        _ if amount <= 100.0 => Size::Share(amount / 100.0),
        _ => return plan_err!("TABLESAMPLE takes up to 100 percent, not {amount}"),
    };
    sample(rows, size, seed)
}
