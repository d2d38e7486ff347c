//! An input with its computed keys appended as columns, since the core joins on columns alone.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use futures::StreamExt;

use super::stream::{BatchStream, make_batch};
use crate::Expr;

#[derive(Clone)]
pub(crate) struct KeyedInput {
    /// The columns of the input, followed by one for each computed key.
    pub schema: SchemaRef,
    /// The column of each key.
    pub keys: Vec<usize>,
    /// The keys that are not plain columns.
    computed: Vec<Expr>,
}

impl KeyedInput {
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
        make_batch(&self.schema, columns, batch.num_rows())
    }

    /// The same stream, with the computed keys appended to each batch.
    pub fn adapt(&self, batches: BatchStream) -> BatchStream {
        let keyed = self.clone();
        batches.map(move |batch| keyed.append(batch?)).boxed()
    }
}

/// Whether two keys of this type match exactly when they sort as equal. Floats do not, because of
/// NaN and the two zeros.
pub(crate) fn orders_as_it_matches(key: &DataType) -> bool {
    key.is_integer()
        || key.is_string()
        || key.is_decimal()
        || matches!(key, DataType::Date32 | DataType::Timestamp(..))
}
