//! Runs one partition of an aggregate.
//!
//! When the table may not grow, it is emptied. The first phase of an aggregate passes the states on,
//! since the second merges them anyway. The second writes them to partitions on disk, and when its
//! input has ended merges one partition at a time, splitting again any that does not fit. All states
//! of a group have the same hash, so each group is finished once, with all its rows.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::concat_batches;
use datafusion::common::{human_readable_size, resources_err};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, SpillMetrics};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use earlyjoin::internals::compact_batch;
use futures::{StreamExt, TryStreamExt, stream};

use super::partitions::{Partition, Partitions};
use super::table::GroupTable;
use crate::Plan;
use crate::host::batches::{MeteredSpill, copy_rows};
use crate::host::stream::make_batch;

/// A table may have this many bytes whatever the pool says, since it could not work with less.
const LEAST_BYTES: usize = 256 << 10;

/// What the partitions of an aggregate may hold together, and what one batch of its output may, as
/// fractions of the memory limit. A first phase gains less from memory than a second.
const FIRST_PHASE_SHARE: usize = 4;
const SECOND_PHASE_SHARE: usize = 2;
const BATCH_SHARE: usize = 32;

/// Rows that have left the table, and those of them that have not been returned yet.
struct Output {
    columns: Vec<ArrayRef>,
    rest: Range<usize>,
    batch_rows: usize,
    /// A slice would be counted, by a sort or an exchange above, as the size of all the rows.
    copies: bool,
}

pub(super) struct AggregateRun {
    aggregate: Arc<AggregateExec>,
    context: Arc<TaskContext>,
    input: Option<SendableRecordBatchStream>,
    input_rows: usize,
    table: GroupTable,
    /// The rows of the input that have gone into the table since it was last empty.
    table_rows: usize,
    /// Set once the table of a first phase has proved to merge few rows. Then rows go past it.
    bypasses: bool,
    writing: Option<Partitions>,
    /// The last is being read.
    unread: Vec<Partition>,
    output: Option<Output>,
    reservation: MemoryReservation,
    limit: usize,
    metrics: BaselineMetrics,
    spill_metrics: SpillMetrics,
}

impl AggregateRun {
    pub fn new(
        aggregate: Arc<AggregateExec>,
        partition: usize,
        context: Arc<TaskContext>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Self> {
        let consumer = MemoryConsumer::new(format!("SpillingAggregateExec[{partition}]"));
        Ok(Self {
            input: Some(aggregate.input().execute(partition, Arc::clone(&context))?),
            input_rows: 0,
            table: GroupTable::new(&aggregate)?,
            table_rows: 0,
            bypasses: false,
            writing: None,
            unread: Vec::new(),
            output: None,
            reservation: consumer.with_can_spill(true).register(context.memory_pool()),
            limit: match context.memory_pool().memory_limit() {
                MemoryLimit::Finite(bytes) => bytes,
                _ => usize::MAX,
            },
            metrics: BaselineMetrics::new(metrics, partition),
            spill_metrics: SpillMetrics::new(metrics, partition),
            aggregate,
            context,
        })
    }

    pub fn into_stream(self) -> SendableRecordBatchStream {
        let schema = self.aggregate.schema();
        let batches = stream::try_unfold(self, |mut run| async move {
            let batch = run.next().await?.map(compact_batch).transpose()?;
            run.metrics.record_output(batch.as_ref().map_or(0, RecordBatch::num_rows));
            Ok(batch.map(|batch| (batch, run)))
        });
        Box::pin(RecordBatchStreamAdapter::new(schema, batches.fuse()))
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let clock = self.metrics.elapsed_compute().clone();
        loop {
            if self.output.is_some() {
                let _timer = clock.timer();
                return self.next_output().map(Some);
            }
            if let Some(input) = &mut self.input {
                let batch = input.try_next().await?;
                if batch.is_none() {
                    self.input = None;
                    if self.input_rows == 0 && self.aggregate.group_expr().has_grouping_set() {
                        return self.totals_of_nothing().await;
                    }
                }
                let _timer = clock.timer();
                match batch {
                    Some(batch) => self.add(&batch)?,
                    None => self.finish_pass()?,
                }
            } else if let Some(partition) = self.unread.last_mut() {
                tokio::task::coop::consume_budget().await;
                let _timer = clock.timer();
                if let Some(states) = partition.read()? {
                    self.table.merge(&states)?;
                    self.make_room()?;
                } else {
                    self.unread.pop();
                    self.finish_pass()?;
                }
            } else {
                return Ok(None);
            }
        }
    }

    /// The empty grouping set has a row even if the input has none, which DataFusion can make.
    async fn totals_of_nothing(&mut self) -> Result<Option<RecordBatch>> {
        let nothing = Arc::new(EmptyExec::new(self.aggregate.input().schema()));
        let stock =
            replace_children_if_necessary(Arc::clone(&self.aggregate) as Plan, vec![nothing])?;
        let batches: Vec<_> = stock.execute(0, Arc::clone(&self.context))?.try_collect().await?;
        let totals = concat_batches(&self.aggregate.schema(), &batches)?;
        Ok((totals.num_rows() > 0).then_some(totals))
    }

    fn returns_states(&self) -> bool {
        self.aggregate.mode().output_mode() == AggregateOutputMode::Partial
    }

    fn partitions(&self) -> usize {
        self.aggregate.input().output_partitioning().partition_count()
    }

    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        self.input_rows += batch.num_rows();
        if self.bypasses {
            let states = self.table.states_of(batch)?;
            return self.pass_on(states);
        }
        self.table.add(batch)?;
        self.table_rows += batch.num_rows();
        let settings = &self.context.session_config().options().execution;
        let is_judged = self.table_rows >= settings.skip_partial_aggregation_probe_rows_threshold;
        let merges_few = self.aggregate.group_expr().is_single()
            && self.table.len() as f64
                > self.table_rows as f64 * settings.skip_partial_aggregation_probe_ratio_threshold;
        if self.returns_states() && is_judged && merges_few {
            self.bypasses = true;
            return self.empty_table();
        }
        self.make_room()
    }

    /// Reserves the table's memory, or empties it.
    fn make_room(&mut self) -> Result<()> {
        let share = if self.returns_states() { FIRST_PHASE_SHARE } else { SECOND_PHASE_SHARE };
        let can_spill = self.context.runtime_env().disk_manager.tmp_files_enabled();
        let most = if can_spill { self.limit / share / self.partitions() } else { self.limit };
        let bytes = self.table.bytes();
        let is_last_resort = !self.returns_states()
            && (self.table.len() == 1
                || self.unread.last().is_some_and(|partition| !partition.can_split()));
        if ((bytes <= most || is_last_resort) && self.reservation.try_resize(bytes).is_ok())
            || bytes <= LEAST_BYTES
        {
            Ok(())
        } else if !is_last_resort {
            self.empty_table()
        } else if bytes <= self.limit / SECOND_PHASE_SHARE {
            // Spilling cannot make one group smaller, and other operators will give memory back.
            Ok(())
        } else {
            resources_err!(
                "one group of a GROUP BY needs {}, which is too much for the memory limit of {}",
                human_readable_size(bytes),
                human_readable_size(self.limit)
            )
        }
    }

    fn empty_table(&mut self) -> Result<()> {
        self.table_rows = 0;
        if self.table.len() == 0 {
            return Ok(());
        }
        let states = self.table.take(true)?;
        self.pass_on(states)
    }

    /// Sends states to the second phase, or to disk.
    fn pass_on(&mut self, states: Vec<ArrayRef>) -> Result<()> {
        if self.returns_states() {
            self.start_output(states);
            return Ok(());
        }
        let keys = self.aggregate.group_expr().num_group_exprs();
        let block_rows = self.batch_rows(&states);
        let writing = match &mut self.writing {
            Some(writing) => writing,
            None => {
                let depth = self.unread.last().map_or(0, |partition| partition.depth);
                let file = MeteredSpill::new(&self.context, self.spill_metrics.clone());
                self.writing.insert(Partitions::new(file, depth))
            }
        };
        writing.write(&states, keys, block_rows)?;
        self.reservation.free();
        Ok(())
    }

    /// The input, or a partition, has been read to its end.
    fn finish_pass(&mut self) -> Result<()> {
        if self.writing.is_some() {
            self.empty_table()?;
            self.unread.extend(self.writing.take().into_iter().flat_map(Partitions::finish));
        } else if self.table.len() > 0 {
            let columns = self.table.take(self.returns_states())?;
            self.start_output(columns);
        }
        Ok(())
    }

    fn batch_bytes(&self) -> usize {
        batch_bytes(self.limit, self.partitions())
    }

    /// How many rows of `columns` make a batch.
    fn batch_rows(&self, columns: &[ArrayRef]) -> usize {
        let row_bytes = size_of_columns(columns).div_ceil(columns[0].len()).max(1);
        (self.batch_bytes() / row_bytes).clamp(1, self.context.session_config().batch_size())
    }

    fn start_output(&mut self, columns: Vec<ArrayRef>) {
        let rows = columns[0].len();
        let bytes = size_of_columns(&columns);
        self.reservation.resize(bytes.min(self.reservation.size()));
        // Rows that only pass through are as their source made them.
        let is_batch = self.bypasses && rows <= self.context.session_config().batch_size();
        let batch_rows = if is_batch { rows } else { self.batch_rows(&columns) };
        let copies = !is_batch
            && rows > batch_rows
            && bytes.saturating_mul(rows / batch_rows) > self.batch_bytes();
        self.output = Some(Output { columns, rest: 0..rows, batch_rows, copies });
    }

    fn next_output(&mut self) -> Result<RecordBatch> {
        let mut output = self.output.take().expect("there is output");
        let start = output.rest.start;
        let rows = output.rest.len().min(output.batch_rows);
        let mut columns: Vec<_> =
            output.columns.iter().map(|column| column.slice(start, rows)).collect();
        if output.copies {
            columns = copy_rows(&columns, &UInt32Array::from_iter_values(0..rows as u32))?;
        }
        output.rest.start += rows;
        if output.rest.is_empty() {
            self.reservation.free();
        } else {
            self.output = Some(output);
        }
        make_batch(&self.aggregate.schema(), columns, rows)
    }
}

/// The size of a batch that the operators above can take under a memory limit.
pub(crate) fn batch_bytes(limit: usize, partitions: usize) -> usize {
    (limit / BATCH_SHARE / partitions.max(1)).max(LEAST_BYTES / 4)
}

fn size_of_columns(columns: &[ArrayRef]) -> usize {
    columns.iter().map(|column| column.get_buffer_memory_size()).sum()
}
