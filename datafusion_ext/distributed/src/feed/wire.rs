//! What a client and a worker say to each other in the call of one join.

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::ipc::reader::StreamDecoder;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::error::Result;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricType};
use earlyjoin_datafusion::earlyjoin::internals::compact_batch;
use earlyjoin_datafusion::earlyjoin::{Metrics, Phase};
use prost::Message;

pub(super) const SERVICE: &str = "earlyjoin.Feed";
pub(super) const PATH: &str = "/earlyjoin.Feed/Join";

/// From the client. Only the first of a call has a `start`.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Feed {
    #[prost(message, optional, tag = "1")]
    pub start: Option<Start>,
    #[prost(message, required, tag = "2")]
    pub left: Update,
    #[prost(message, required, tag = "3")]
    pub right: Update,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Start {
    /// The join, above empty inputs.
    #[prost(bytes = "bytes", tag = "1")]
    pub plan: Bytes,
    #[prost(bool, tag = "2")]
    pub is_left_timed: bool,
    #[prost(bool, tag = "3")]
    pub is_right_timed: bool,
    #[prost(uint64, tag = "4")]
    pub batch_rows: u64,
}

/// What has happened to one input, in the order of the fields.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Update {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub batches: Vec<Bytes>,
    #[prost(sint64, optional, tag = "2")]
    pub watermark: Option<i64>,
    #[prost(bool, tag = "3")]
    pub has_ended: bool,
}

/// From a worker.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Reply {
    /// Without one, the result is complete.
    #[prost(bytes = "bytes", optional, tag = "1")]
    pub batch: Option<Bytes>,
    #[prost(message, required, tag = "2")]
    pub counters: Counters,
}

/// What a worker's join has done so far.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Counters {
    /// For each of [`PHASES`].
    #[prost(uint64, repeated, tag = "1")]
    rows: Vec<u64>,
    #[prost(uint64, tag = "2")]
    busy_nanos: u64,
    #[prost(uint64, tag = "3")]
    peak_memory_bytes: u64,
    #[prost(uint64, tag = "4")]
    spill_bytes_written: u64,
    #[prost(uint64, tag = "5")]
    spill_bytes_read: u64,
}

const PHASES: [(Phase, &str); 3] = [
    (Phase::Arriving, "rows_arriving"),
    (Phase::Stalled, "rows_stalled"),
    (Phase::Finishing, "rows_finishing"),
];

impl Counters {
    pub fn of(metrics: &Metrics) -> Self {
        Self {
            rows: PHASES.iter().map(|&(phase, _)| metrics.rows(phase)).collect(),
            busy_nanos: metrics.busy_time().as_nanos() as u64,
            peak_memory_bytes: metrics.peak_memory_bytes(),
            spill_bytes_written: metrics.spill_bytes_written(),
            spill_bytes_read: metrics.spill_bytes_read(),
        }
    }

    /// Adds them to `set` under the names that a join in one process has for them.
    pub fn add_to(&self, set: &ExecutionPlanMetricsSet, worker: usize) {
        let metric = || MetricBuilder::new(set).with_type(MetricType::Summary);
        for (&rows, (_, name)) in self.rows.iter().zip(PHASES) {
            metric().counter(name, worker).add(rows as usize);
        }
        metric().output_rows(worker).add(self.rows.iter().sum::<u64>() as usize);
        let busy = std::time::Duration::from_nanos(self.busy_nanos);
        metric().elapsed_compute(worker).add_duration(busy);
        metric().gauge("peak_memory_bytes", worker).set(self.peak_memory_bytes as usize);
        metric().spilled_bytes(worker).add(self.spill_bytes_written as usize);
        metric().counter("spill_bytes_read", worker).add(self.spill_bytes_read as usize);
    }
}

/// `batch` as an Arrow IPC stream of its own.
pub(super) fn encode(batch: &RecordBatch) -> Result<Bytes> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema())?;
    // Views and dictionaries would bring along the values of rows that went elsewhere.
    writer.write(&compact_batch(batch.clone())?)?;
    Ok(writer.into_inner()?.into())
}

pub(super) fn decode(bytes: Bytes) -> Result<RecordBatch> {
    let batch = StreamDecoder::new().decode(&mut Buffer::from(bytes))?;
    batch.ok_or_else(crate::codec::damaged)
}
