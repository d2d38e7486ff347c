//! The columns that the branches have beyond those of the whole join.
//!
//! ```text
//! input:   | the input's columns | row id | constant |
//! output:  | the output's columns | row id of each returned input | mark, in a mark join |
//! ```
//!
//! The constant is the key of an alternative that has nothing else to join on. An inner join has
//! no use for row ids, and its output gains nothing.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Field, Schema};

use crate::error::Result;
use crate::side::{Both, Side};
use crate::spec::{JoinSpec, JoinType, Source};

fn id_column(whole: &JoinSpec, side: Side) -> usize {
    whole.schemas[side].fields().len()
}

pub(super) fn constant_column(whole: &JoinSpec, side: Side) -> usize {
    id_column(whole, side) + 1
}

fn schema(input: &Schema) -> Arc<Schema> {
    let added = [("row id", DataType::UInt64), ("constant", DataType::Boolean)];
    let added = added.map(|(name, data_type)| Arc::new(Field::new(name, data_type, false)));
    Arc::new(Schema::new([input.fields().as_ref(), &added].concat()))
}

/// `whole` over the wider inputs, with the wider output.
pub(super) fn spec(whole: &JoinSpec) -> Result<JoinSpec> {
    let schemas = Both::from_fn(|side| schema(&whole.schemas[side]));
    let mut wide = JoinSpec { schemas, projection: None, ..whole.clone() };
    let mut wanted = whole.output()?.1;
    let all = wide.output()?.1;
    if whole.join_type != JoinType::Inner {
        wanted.extend(Side::BOTH.map(|side| Source::Input(side as usize, id_column(whole, side))));
        wanted.push(Source::Mark);
    }
    let position = |source| all.iter().position(|other| other == source);
    wide.projection = Some(wanted.iter().filter_map(position).collect());
    Ok(wide)
}

/// `batch` with row ids from `first_id` on.
pub(super) fn batch(batch: &RecordBatch, first_id: u64) -> Result<RecordBatch> {
    let rows = batch.num_rows();
    let added: [ArrayRef; 2] = [
        Arc::new(UInt64Array::from_iter_values(first_id..first_id + rows as u64)),
        Arc::new(BooleanArray::new(BooleanBuffer::new_set(rows), None)),
    ];
    Ok(RecordBatch::try_new(schema(batch.schema_ref()), [batch.columns(), &added].concat())?)
}
