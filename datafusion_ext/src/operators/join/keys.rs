//! An input with its computed keys appended as columns, since the core joins on columns alone.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use earlyjoin::Side;
use futures::StreamExt;

use super::spec::JoinSpec;
use crate::Expr;
use crate::host::stream::{BatchStream, make_batch};

#[derive(Clone)]
pub(crate) struct KeyedInput {
    /// The columns of the input, followed by one for each computed key.
    pub schema: SchemaRef,
    /// The column of each key.
    pub keys: Vec<usize>,
    /// What the appended columns hold.
    computed: Vec<Expr>,
}

impl KeyedInput {
    pub fn new<'a>(
        input: &Schema,
        expressions: impl IntoIterator<Item = &'a Expr>,
    ) -> Result<Self> {
        let schema = Arc::new(Schema::new(input.fields().clone()));
        let mut keyed = Self { schema, keys: Vec::new(), computed: Vec::new() };
        for expression in expressions {
            let column = keyed.column_for(expression)?;
            keyed.keys.push(column);
        }
        Ok(keyed)
    }

    /// The column that holds `expression`, which is appended unless it is a column already.
    pub fn column_for(&mut self, expression: &Expr) -> Result<usize> {
        if let Some(column) = expression.downcast_ref::<Column>() {
            return Ok(column.index());
        }
        let mut fields = self.schema.fields().to_vec();
        let data_type = expression.data_type(&self.schema)?;
        fields.push(Arc::new(Field::new(expression.to_string(), data_type, true)));
        self.schema = Arc::new(Schema::new(fields));
        self.computed.push(Arc::clone(expression));
        Ok(self.schema.fields().len() - 1)
    }

    /// The two inputs of `join`.
    pub fn both(join: &JoinSpec) -> Result<[Self; 2]> {
        let keyed = |side| Self::new(&join.input(side).schema(), join.keys(side));
        Ok([keyed(Side::Left)?, keyed(Side::Right)?])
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
