//! Cuts batches down to a size that DataFusion's sorts can take under a memory limit.
//!
//! A sort fails if it cannot reserve twice the size of one batch, and it counts a slice as all the
//! rows that the slice keeps alive.

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::spill::get_record_batch_memory_size;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};

use super::pass_through::PassThrough;
use crate::host::batches::copy_rows;
use crate::host::stream::make_batch;

#[derive(Debug)]
pub(crate) struct FitBatches {
    pub bytes: usize,
}

fn copy(batch: &RecordBatch, start: usize, rows: usize) -> Result<RecordBatch> {
    let indices = UInt32Array::from_iter_values(start as u32..(start + rows) as u32);
    make_batch(&batch.schema(), copy_rows(batch.columns(), &indices)?, rows)
}

fn cut(batch: RecordBatch, most: usize) -> Result<Vec<RecordBatch>> {
    if get_record_batch_memory_size(&batch) <= most {
        return Ok(vec![batch]);
    }
    let rows = batch.num_rows();
    let own = copy(&batch, 0, batch.num_rows())?;
    let step = rows.div_ceil(get_record_batch_memory_size(&own).div_ceil(most).max(1));
    if step == rows {
        return Ok(vec![own]);
    }
    (0..rows).step_by(step).map(|start| copy(&own, start, step.min(rows - start))).collect()
}

impl PassThrough for FitBatches {
    fn name(&self) -> &'static str {
        "FitBatchesExec"
    }

    fn is_dispensable(&self) -> bool {
        true
    }

    fn wrap(&self, batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let schema = batches.schema();
        let most = self.bytes;
        let parts = batches.and_then(move |batch| std::future::ready(cut(batch, most)));
        let parts = parts.map_ok(|parts| stream::iter(parts.into_iter().map(Ok))).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(schema, parts))
    }
}
