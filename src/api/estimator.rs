//! Runs a join over blocks, and turns its rows into estimates.
//!
//! An estimate is only right when every pair of the blocks so far has come out. So at each
//! checkpoint the join gets no input and is told of a stall until it has nothing left to do.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt8Array, UInt32Array};
use arrow::compute::take_record_batch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt8Type};

use super::join::Join;
use crate::error::{Error, ErrorStyle, Result};
use crate::metrics::Metrics;
use crate::online::{Estimates, Sample, Tally};
use crate::row::{Layout, check_batch};
use crate::runtime::{PushJoin, Step};
use crate::side::{Both, Side};
use crate::spec::{Aggregate, Algorithm, InputName, JoinType, Source};

/// A checkpoint costs about as much as all rows so far, so they grow by this factor.
const GROWTH: f64 = 1.4;

type Map = (SchemaRef, Box<dyn Fn(RecordBatch) -> Result<RecordBatch> + Send>);

/// The settings of an [`Estimator`]. Columns are positions in the output of its join.
#[must_use]
pub struct EstimatorBuilder {
    join: Join,
    map: Option<Map>,
    keys: Vec<usize>,
    aggregates: Vec<Aggregate>,
    confidence: f64,
    samples: Both<Sample>,
}

impl EstimatorBuilder {
    /// Computes other columns from the joined rows, row for row. Positions then refer to `schema`.
    pub fn map(
        self,
        schema: SchemaRef,
        map: impl Fn(RecordBatch) -> Result<RecordBatch> + Send + 'static,
    ) -> Self {
        Self { map: Some((schema, Box::new(map))), ..self }
    }

    /// Gives estimates for each group of these columns.
    pub fn group_by(self, columns: impl IntoIterator<Item = usize>) -> Self {
        Self { keys: columns.into_iter().collect(), ..self }
    }

    /// One more count, sum or mean. Without any, it estimates the number of rows.
    pub fn aggregate(mut self, aggregate: Aggregate) -> Self {
        self.aggregates.push(aggregate);
        self
    }

    /// How often an interval should hold the answer. The default is 0.95.
    pub fn confidence(self, confidence: f64) -> Self {
        Self { confidence, ..self }
    }

    /// Declares that the blocks of `side` come in random order. Until an input that is not declared
    /// so has ended, there are no intervals.
    pub fn shuffled(mut self, side: Side) -> Self {
        self.samples[side].shuffled = true;
        self
    }

    /// Exactly how many rows the source of `side` has. Counts and sums cannot be scaled without it.
    pub fn total_rows(mut self, side: Side, rows: u64) -> Self {
        self.samples[side].total_rows = Some(rows);
        self
    }

    /// Checks the settings, and starts the join.
    pub fn build(self) -> Result<Estimator> {
        self.join.launch.resources.errors.apply(self.start())
    }

    fn start(self) -> Result<Estimator> {
        let Self { mut join, map, keys, mut aggregates, confidence, samples } = self;
        let keeps_up = matches!(
            join.spec.algorithm,
            Algorithm::ProgressiveHash | Algorithm::ProgressiveSweep | Algorithm::BlockNestedLoop
        );
        if join.spec.join_type != JoinType::Inner || !keeps_up {
            return Err(Error::Invalid("an estimate needs an inner join by progressive-hash, progressive-sweep or block-nested-loop".into()));
        }
        if join.timed.is_some() {
            return Err(Error::Invalid("an estimate cannot take an ASOF join or a window".into()));
        }
        if !(confidence > 0.0 && confidence < 1.0) {
            return Err(Error::Invalid(format!(
                "a confidence lies between 0 and 1, and {confidence} does not"
            )));
        }
        if aggregates.is_empty() {
            aggregates.push(Aggregate::count_rows());
        }
        let tally = Tally::new(
            map.as_ref().map_or(&join.schema(), |(schema, _)| schema),
            keys,
            aggregates,
        )?;
        let layout = Layout::new(&join.spec)?;
        let schemas = join.spec.schemas.clone();

        // Each row carries its replicate through the join, as a last column.
        let widths = Both::from_fn(|side| schemas[side].fields().len() + 1);
        let position = |source| match source {
            Source::Input(0, index) => index,
            Source::Input(_, index) => widths[Side::Left] + index,
            Source::Mark => unreachable!("an inner join has no mark"),
        };
        let replicates = [widths[Side::Left] - 1, widths[Side::Left] + widths[Side::Right] - 1];
        join.spec.projection =
            Some(join.spec.output()?.1.into_iter().map(position).chain(replicates).collect());
        for schema in &mut join.spec.schemas.0 {
            let replicate = Arc::new(Field::new("replicate", DataType::UInt8, false));
            *schema = Arc::new(Schema::new([schema.fields().as_ref(), &[replicate]].concat()));
        }
        join.launch.inputs = join.spec.schemas.0.to_vec();
        Ok(Estimator {
            errors: join.launch.resources.errors,
            metrics: join.metrics(),
            join: join.start()?,
            map,
            schemas,
            layout,
            tally,
            samples,
            confidence,
            reported: 0,
            checkpoint: false,
            done: false,
        })
    }
}

/// Running estimates of counts, sums and means over an inner join, which end at the exact answer.
///
/// The unit of its sample is the block, so rows may be sorted or clustered within and across blocks
/// as long as the blocks come in random order.
///
/// ```
/// use std::sync::Arc;
///
/// use earlyjoin::arrow::array::{ArrayRef, Int64Array, RecordBatch};
/// use earlyjoin::{Estimator, Join, Side, Step};
///
/// let block = |number: i64| {
///     let keys = Int64Array::from_iter_values((0..500).map(|row| (number * 500 + row) * 7919 % 1000));
///     RecordBatch::try_from_iter([("k", Arc::new(keys) as ArrayRef)]).unwrap()
/// };
/// let join = Join::builder(block(0).schema(), block(0).schema()).on(0, 0).projection([]).build()?;
/// let mut builder = Estimator::builder(join);
/// for side in Side::BOTH {
///     builder = builder.shuffled(side).total_rows(side, 1000 * 500);
/// }
/// let (mut estimator, mut next) = (builder.build()?, [0, 0]);
///
/// let estimates = loop {
///     match estimator.step()? {
///         Step::Input(side) => {
///             estimator.push_block(side, [block(next[side as usize])], 500)?;
///             next[side as usize] += 1;
///         }
///         Step::Output(estimates) if estimates.is_within(0.05) => break estimates,
///         _ => {}
///     }
/// };
/// let (low, high) = estimates.groups[0][0].interval.unwrap();
/// assert!(low <= 250e6 && 250e6 <= high && estimates.fraction_read < Some(0.1));
/// # Ok::<(), earlyjoin::Error>(())
/// ```
pub struct Estimator {
    join: PushJoin,
    map: Option<Map>,
    metrics: Metrics,
    errors: ErrorStyle,
    schemas: Both<SchemaRef>,
    /// Gives the normalised keys of sampled keys.
    layout: Layout,
    tally: Tally,
    samples: Both<Sample>,
    confidence: f64,
    /// The rows read at the last checkpoint.
    reported: u64,
    checkpoint: bool,
    done: bool,
}

impl Estimator {
    /// Starts to describe estimates over the rows of `join`.
    pub fn builder(join: Join) -> EstimatorBuilder {
        EstimatorBuilder {
            join,
            map: None,
            keys: Vec::new(),
            aggregates: Vec::new(),
            confidence: 0.95,
            samples: Both::default(),
        }
    }

    /// The schema of [`Estimates::so_far`].
    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.tally.plan.schema)
    }

    /// The counters of its join.
    pub fn metrics(&self) -> Metrics {
        self.metrics.clone()
    }

    /// Delivers what a filter has left of a block that had `source_rows` rows. The block waits
    /// outside the memory budget, so step until [`Step::Input`] before pushing another.
    pub fn push_block(
        &mut self,
        side: Side,
        batches: impl IntoIterator<Item = RecordBatch>,
        source_rows: u64,
    ) -> Result<()> {
        let replicate = self.samples[side].add_block(source_rows);
        // The totals would be wrong after half a block.
        let pushed =
            batches.into_iter().try_for_each(|batch| self.push_batch(side, &batch, replicate));
        self.fail_on_error(pushed)?;
        let has_pairs = self.samples.iter().all(|sample| sample.rows_read() > 0);
        self.checkpoint |= has_pairs && self.rows_read() as f64 >= GROWTH * self.reported as f64;
        Ok(())
    }

    /// Makes every later call return the error of `result`, if it has one.
    fn fail_on_error(&mut self, result: Result<()>) -> Result<()> {
        self.errors.apply(result).inspect_err(|error| self.join.fail(error.clone()))
    }

    fn push_batch(&mut self, side: Side, batch: &RecordBatch, replicate: usize) -> Result<()> {
        check_batch(InputName::Side(side), &self.schemas[side], batch)?;
        let keys = &mut self.samples[side].keys;
        let chosen = UInt32Array::from(keys.choose(batch.num_rows()));
        if batch.num_columns() > 0 {
            let (rows, valid) = self.layout.admit(side, &take_record_batch(batch, &chosen)?)?;
            let can_match =
                |&(row, _): &(usize, &u64)| valid.as_ref().is_none_or(|valid| valid.is_valid(row));
            keys.add(
                rows.norm_keys()
                    .iter()
                    .enumerate()
                    .filter(can_match)
                    .map(|(_, &norm_key)| norm_key),
                replicate,
            );
        }
        let replicates: ArrayRef =
            Arc::new(UInt8Array::from_value(replicate as u8, batch.num_rows()));
        let columns =
            batch.columns().iter().cloned().chain([replicates]).map(|column| ("", column));
        self.join.push(side, RecordBatch::try_from_iter(columns)?)
    }

    /// Says that `side` has delivered its last block.
    pub fn end(&mut self, side: Side) {
        self.samples[side].ended = true;
        self.join.end(side);
    }

    /// Says that nothing is arriving, which makes it a good time for new estimates.
    pub fn stall(&mut self) {
        self.checkpoint |= self.rows_read() > self.reported;
    }

    fn rows_read(&self) -> u64 {
        self.samples.iter().map(Sample::rows_read).sum()
    }

    fn add(&mut self, mut joined: RecordBatch) -> Result<()> {
        let right = joined.remove_column(joined.num_columns() - 1);
        let left = joined.remove_column(joined.num_columns() - 1);
        if let Some((schema, map)) = &self.map {
            joined = map(joined)?;
            check_batch(InputName::Number(0), schema, &joined)?;
            if joined.num_rows() != left.len() {
                return Err(Error::Invalid("a map must keep the number of rows".into()));
            }
        }
        self.tally.add(
            &joined,
            Both(
                [&left, &right].map(|column| column.as_primitive::<UInt8Type>().values().as_ref()),
            ),
        )
    }

    /// Does a bounded amount of work. The last [`Step::Output`] is exact.
    pub fn step(&mut self) -> Result<Step<Side, Estimates>> {
        if self.done {
            return Ok(Step::Done);
        }
        if self.checkpoint {
            self.join.stall();
        }
        match self.join.step()? {
            Step::Output(batch) => {
                let added = self.add(batch);
                return self.fail_on_error(added).map(|()| Step::Working);
            }
            Step::Working => return Ok(Step::Working),
            Step::Input(_) if self.checkpoint => {}
            // Equal numbers of rows give the most pairs for what has been read.
            Step::Input(_) => {
                return Ok(Step::Input(
                    self.samples.least(|sample| (sample.ended, sample.rows_read())),
                ));
            }
            Step::Done => {
                self.done = true;
                self.samples.0.iter_mut().for_each(|sample| sample.ended = true);
            }
        }
        (self.checkpoint, self.reported) = (false, self.rows_read());
        self.tally.estimates(&self.samples, self.confidence).map(Step::Output)
    }
}

impl std::fmt::Debug for Estimator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Estimator").finish_non_exhaustive()
    }
}

impl std::fmt::Debug for EstimatorBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("EstimatorBuilder").field("join", &self.join).finish_non_exhaustive()
    }
}
