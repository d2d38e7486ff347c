//! Reads chosen parts of a table through the plan that DataFusion made for all of it, so that its
//! filters, projections and schema handling still apply.

mod filtered;
mod parquet;
mod reader;

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::{CardinalityEffect, replace_children_if_necessary};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;

pub(crate) use self::filtered::{FilteredParquet, zones};
pub use self::parquet::FooterError;
pub(crate) use self::parquet::{OpenTable, ParquetScan, RowRange, naming_errors};
use crate::{Expr, Plan};

/// A source, and the operators above it that handle each row on its own.
#[derive(Clone)]
pub(crate) struct Pipeline {
    /// From the top down, without exchanges.
    steps: Vec<Plan>,
    pub source: Plan,
}

impl Pipeline {
    pub fn of(plan: &Plan) -> Self {
        let (mut steps, mut source) = (Vec::new(), plan);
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
    fn trace(&self, index: usize) -> Option<usize> {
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

/// Whether a cast keeps every value and their order.
pub(crate) fn cast_is_lossless(from: &DataType, to: &DataType) -> bool {
    let wider = from.primitive_width() < to.primitive_width()
        && (to.is_signed_integer() || from.is_unsigned_integer());
    from == to
        || (from.is_integer() && to.is_integer() && wider)
        || (from.is_string() && to.is_string())
}

/// If `expression` is a column, perhaps under a lossless cast, the position of that column.
fn plain_column(expression: &Expr, schema: &Schema) -> Option<usize> {
    let bare = expression.downcast_ref::<CastExpr>().map_or(expression, CastExpr::expr);
    let index = bare.downcast_ref::<Column>()?.index();
    cast_is_lossless(schema.field(index).data_type(), &expression.data_type(schema).ok()?)
        .then_some(index)
}
