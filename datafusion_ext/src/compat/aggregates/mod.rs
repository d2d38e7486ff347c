//! Aggregate functions that take the place of DataFusion's, where those give a wrong value.
//!
//! They keep the names and the states of the originals, so other rules treat them alike.

mod percentile;
mod sum;

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::common::ScalarValue;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::functions_aggregate::percentile_cont::PercentileCont;
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, Expr, ExprSchemable, LogicalPlan, WindowFunctionDefinition,
};
use datafusion::optimizer::AnalyzerRule;

use self::percentile::ExactPercentile;
use self::sum::{CheckedSum, may_overflow};
use crate::options::is_stock;

/// Our aggregate functions, which a plan may hold under the names of DataFusion's.
pub fn aggregate_functions() -> [Arc<AggregateUDF>; 2] {
    [Arc::new(CheckedSum::default().into()), Arc::new(ExactPercentile::default().into())]
}

#[derive(Debug)]
pub(crate) struct ReplaceAggregates;

impl AnalyzerRule for ReplaceAggregates {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if is_stock(config) {
            return Ok(plan);
        }
        plan.transform_up_with_subqueries(|node| {
            if !matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)) {
                return Ok(Transformed::no(node));
            }
            let schema = Arc::clone(node.inputs()[0].schema());
            let replace = |mut part: Expr| {
                let (function, arguments) = match &mut part {
                    Expr::AggregateFunction(call) => (&mut call.func, &call.params.args),
                    Expr::WindowFunction(call) => match &mut call.fun {
                        WindowFunctionDefinition::AggregateUDF(function) => {
                            (function, &call.params.args)
                        }
                        _ => return Ok(Transformed::no(part)),
                    },
                    _ => return Ok(Transformed::no(part)),
                };
                if function.inner().is::<PercentileCont>() {
                    *function = Arc::new(ExactPercentile::default().into());
                } else if function.inner().is::<Sum>()
                    && may_overflow(&arguments[0].get_type(&schema)?)
                {
                    *function = Arc::new(CheckedSum::default().into());
                } else {
                    return Ok(Transformed::no(part));
                }
                Ok(Transformed::yes(part))
            };
            node.map_expressions(|expr| expr.transform_up(replace))
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_aggregate_functions"
    }
}

/// An accumulator of DataFusion's whose state lists its values, with our own last step.
#[derive(Debug)]
struct FromValues<F> {
    values: Box<dyn Accumulator>,
    /// Whether `values` is empty once it has given its state.
    forgets: bool,
    finish: F,
}

/// Makes the value of an aggregate from all its inputs.
trait Finish: std::fmt::Debug + Send + Sync + 'static {
    fn finish(&self, values: &ArrayRef) -> Result<ScalarValue>;
}

impl<F: Finish> Accumulator for FromValues<F> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values.update_batch(values)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let state = self.values.state()?[0].to_array()?;
        // A window goes on after each value.
        if self.forgets {
            self.values.merge_batch(std::slice::from_ref(&state))?;
        }
        self.finish.finish(&state.as_list::<i32>().value(0))
    }

    fn size(&self) -> usize {
        self.values.size()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.values.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        // DataFusion's percentile merges only the first of several.
        let mut rows = (0..states[0].len()).filter(|&row| states[0].is_valid(row));
        rows.try_for_each(|row| self.values.merge_batch(&[states[0].slice(row, 1)]))
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values.retract_batch(values)
    }

    fn supports_retract_batch(&self) -> bool {
        self.values.supports_retract_batch()
    }
}
