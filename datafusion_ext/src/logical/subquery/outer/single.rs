//! Correlated scalar subqueries, and the error for one that has several rows.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::max;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{JoinType, exec_err};
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count;
use datafusion::functions_aggregate::first_last::first_value;
use datafusion::logical_expr::{
    ColumnarValue, Expr, FetchType, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility, lit,
};

use super::Outer;
use crate::logical::subquery::shape::{Need, padded};
use crate::plan::logical::{Node, aggregate, columns};

impl Outer<'_> {
    pub fn scalar(&mut self, subquery: &Node) -> Result<Expr> {
        let shape = self.puller.shape(subquery, Need::AllRows)?;
        let (probe, value) = if shape.is_single() {
            let (probe, _, mut outputs) = self.puller.single_row(&shape)?;
            (probe, outputs.swap_remove(0))
        } else if has_at_most_one_row(subquery)? {
            let (probe, found, mut outputs) = self.puller.export_padded(&shape)?;
            let value = padded(outputs.swap_remove(0), &found, &probe);
            (probe, value)
        } else {
            // The rows are counted for all keys, but only those of an outer row may fail.
            let value = first_value(columns(subquery.schema()).swap_remove(0), Vec::new());
            let aggregates =
                [value, count(lit(1_i64))].map(|expr| self.puller.names.column("scalar", expr).0);
            let counted = aggregate(Arc::clone(subquery), Vec::new(), aggregates.into())?;
            let shape = self.puller.shape(&counted, Need::AllRows)?;
            let (probe, _, outputs) = match shape.is_single() {
                true => self.puller.single_row(&shape)?,
                // It reads only queries further out.
                false => {
                    let (probe, outputs) = self.puller.export(&shape.rows, &shape.outputs)?;
                    (probe, None, outputs)
                }
            };
            (probe, single_row().call(outputs))
        };
        self.join(JoinType::Left, probe)?;
        Ok(value)
    }
}

fn has_at_most_one_row(mut plan: &LogicalPlan) -> Result<bool> {
    use LogicalPlan::{Filter, Projection, SubqueryAlias};
    while let Projection(_) | SubqueryAlias(_) | Filter(_) = plan {
        plan = plan.inputs()[0];
    }
    Ok(match plan {
        LogicalPlan::Limit(limit) => {
            matches!(limit.get_fetch_type()?, FetchType::Literal(Some(0 | 1)))
        }
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        other => matches!(other, LogicalPlan::EmptyRelation(_)),
    })
}

/// A function of a value and a number of rows, which returns the value unless they are several.
pub(crate) fn single_row() -> Arc<ScalarUDF> {
    static FUNCTION: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
        Arc::new(ScalarUDF::new_from_impl(SingleRow(Signature::any(2, Volatility::Immutable))))
    });
    Arc::clone(&FUNCTION)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct SingleRow(Signature);

impl ScalarUDFImpl for SingleRow {
    fn name(&self) -> &str {
        "earlyjoin_single_row"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let counts = call.args[1].to_array(call.number_rows)?;
        if counts.as_primitive_opt::<Int64Type>().and_then(max).is_some_and(|rows| rows > 1) {
            return exec_err!("a scalar subquery returned more than one row");
        }
        Ok(call.args.swap_remove(0))
    }
}
