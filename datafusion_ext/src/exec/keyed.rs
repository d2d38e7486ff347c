//! An input with its computed keys appended as columns, since the core joins on columns alone.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::StreamExt;

use super::launch::{Input, assemble};
use crate::{Expr, Plan};

#[derive(Clone)]
pub(crate) struct Keyed {
    pub schema: SchemaRef,
    /// The column of each key.
    pub keys: Vec<usize>,
    computed: Vec<Expr>,
}

impl Keyed {
    pub fn new<'a>(
        input: &Schema,
        expressions: impl IntoIterator<Item = &'a Expr>,
    ) -> Result<Self> {
        let (mut fields, mut keys, mut computed) =
            (input.fields().to_vec(), Vec::new(), Vec::new());
        for expression in expressions {
            if let Some(column) = expression.downcast_ref::<Column>() {
                keys.push(column.index());
            } else {
                keys.push(fields.len());
                fields.push(Arc::new(Field::new(
                    expression.to_string(),
                    expression.data_type(input)?,
                    true,
                )));
                computed.push(Arc::clone(expression));
            }
        }
        Ok(Self { schema: Arc::new(Schema::new(fields)), keys, computed })
    }

    pub fn append(&self, batch: RecordBatch) -> Result<RecordBatch> {
        if self.computed.is_empty() {
            return Ok(batch);
        }
        let mut columns = batch.columns().to_vec();
        for expression in &self.computed {
            columns.push(expression.evaluate(&batch)?.into_array(batch.num_rows())?);
        }
        assemble(&self.schema, columns, batch.num_rows())
    }

    pub fn adapt(&self, batches: Input) -> Input {
        let keyed = self.clone();
        batches.map(move |batch| keyed.append(batch?)).boxed()
    }

    pub fn execute(&self, input: &Plan, context: &Arc<TaskContext>) -> Result<Vec<Input>> {
        Ok(partitions(input, context)?.into_iter().map(|batches| self.adapt(batches)).collect())
    }
}

/// Whether keys of this type match exactly when they sort alike. Floats have NaN and two zeros.
pub(crate) fn orders_as_it_matches(key: &DataType) -> bool {
    key.is_integer()
        || key.is_string()
        || key.is_decimal()
        || matches!(key, DataType::Date32 | DataType::Timestamp(..))
}

pub(crate) fn partitions(plan: &Plan, context: &Arc<TaskContext>) -> Result<Vec<Input>> {
    let execute = |partition| Ok(plan.execute(partition, Arc::clone(context))?.boxed());
    (0..plan.output_partitioning().partition_count()).map(execute).collect()
}

/// All partitions of `plan` as one stream.
pub(crate) fn merged(plan: &Plan, context: &Arc<TaskContext>) -> Result<Input> {
    Ok(futures::stream::select_all(partitions(plan, context)?).boxed())
}
