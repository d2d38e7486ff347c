//! A source, and the operators above it that handle each row on its own.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::{CardinalityEffect, replace_children_if_necessary};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;

use crate::Plan;
use crate::expr::physical::plain_column;

#[derive(Clone)]
pub(crate) struct Pipeline {
    /// From the top down, without exchanges.
    steps: Vec<Plan>,
    pub source: Plan,
}

impl Pipeline {
    pub fn of(plan: &Plan) -> Self {
        let mut steps = Vec::new();
        let mut source = plan;
        while let [child] = source.children()[..]
            && source.fetch().is_none()
        {
            let passes_rows_on = matches!(source.cardinality_effect(), CardinalityEffect::Equal)
                && source.supports_limit_pushdown()
                && source.schema() == child.schema();
            if source.is::<RepartitionExec>() || source.is::<CoalescePartitionsExec>() {
                // A part of the table is read in one partition, so it needs no exchange.
            } else if source.is::<FilterExec>() || source.is::<ProjectionExec>() || passes_rows_on {
                steps.push(Arc::clone(source));
            } else {
                break;
            }
            source = child;
        }
        Self { steps, source: Arc::clone(source) }
    }

    pub fn steps(&self) -> &[Plan] {
        &self.steps
    }

    /// The same operators above another source.
    pub fn over(&self, source: Plan) -> Result<Plan> {
        self.steps.iter().rev().try_fold(source, |plan, step| {
            replace_children_if_necessary(Arc::clone(step), vec![plan])
        })
    }

    /// The column of the source that output column `index` comes from, if its values are unchanged.
    pub fn trace(&self, index: usize) -> Option<usize> {
        self.steps.iter().try_fold(index, |index, step| {
            if let Some(projection) = step.downcast_ref::<ProjectionExec>() {
                return plain_column(&projection.expr()[index].expr, &projection.input().schema());
            }
            let kept =
                step.downcast_ref::<FilterExec>().and_then(|filter| filter.projection().as_ref());
            Some(kept.map_or(index, |kept| kept[index]))
        })
    }
}
