//! The spill files of our operators that are no joins, on DataFusion's disk and with its metrics.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::SpillMetrics;
use earlyjoin::internals::{BatchSpill, SpilledBatch, compact};

use super::spill::ManagedDisk;

pub(crate) struct MeteredSpill {
    spill: BatchSpill,
    metrics: SpillMetrics,
}

impl MeteredSpill {
    pub fn new(context: &TaskContext, metrics: SpillMetrics) -> Self {
        metrics.spill_file_count.add(1);
        Self { spill: BatchSpill::new(ManagedDisk::of(context)), metrics }
    }

    pub fn write(&self, columns: &[ArrayRef], rows: usize) -> Result<SpilledBatch> {
        let full =
            |cause| DataFusionError::ResourcesExhausted(format!("memory is full, and {cause}"));
        let batch = self.spill.write(columns, rows).map_err(full)?;
        self.metrics.spilled_rows.add(rows);
        self.metrics.spilled_bytes.add(batch.stored_bytes());
        Ok(batch)
    }
}

/// Copies of some rows that keep no other row's bytes alive.
pub(crate) fn copy_rows(columns: &[ArrayRef], rows: &UInt32Array) -> Result<Vec<ArrayRef>> {
    let copy = |column: &ArrayRef| {
        let field = Field::new("", column.data_type().clone(), true);
        let taken = take(column, rows, None)?;
        // `compact` would let two halves share one buffer, which a sort then counts twice.
        let taken: ArrayRef = match taken.data_type() {
            DataType::Utf8View => Arc::new(taken.as_string_view().gc()),
            DataType::BinaryView => Arc::new(taken.as_binary_view().gc()),
            _ => taken,
        };
        Ok(compact(&taken, &field)?)
    };
    columns.iter().map(copy).collect()
}
