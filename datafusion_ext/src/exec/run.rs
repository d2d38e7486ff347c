//! One execution of a join of two inputs: from the plan node to a stream for each output partition.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use earlyjoin::{Algorithm, Join, JoinBuilder, Metrics, PmsjOptions, Residual, Side};
use futures::FutureExt;

use super::adaptive::merge::Candidate;
use super::input::Input;
use super::join_filter::precomputed;
use super::keys::KeyedInput;
use super::launch::Start;
use super::metrics::RunMetrics;
use super::not_in::NullInList;
use super::pool::PoolShare;
use super::spill::ManagedDisk;
use super::stream::{BatchStream, from_core, make_batch, spawn_worker, to_core};
use super::{EarlyJoinExec, JoinSpec, Wait, adaptive};
use crate::options::EarlyJoinOptions;
use crate::{Expr, lookup};

pub(super) struct Run {
    pub join: JoinSpec,
    pub algorithm: Algorithm,
    pub partitions: usize,
    pub context: Arc<TaskContext>,
    pub keyed: [KeyedInput; 2],
    pub metrics: RunMetrics,
    /// The counters of this execution, once the core has made them.
    counters: Option<Metrics>,
}

pub(super) fn prepare(
    exec: &EarlyJoinExec,
    join: &JoinSpec,
    context: &Arc<TaskContext>,
) -> Result<Start> {
    if let Some(start) = crate::disjunction::start(join, exec.partitions, &exec.metrics, context) {
        return start;
    }
    join.key_sources.iter().try_for_each(|source| source.published.clear())?;
    let (mut keyed, mut to_run) = (KeyedInput::both(join)?, join.clone());
    if let Some(filter) = join.filter.as_ref().filter(|_| join.on.is_empty() && !join.has_ranges())
    {
        let append =
            |side, part: &Expr| keyed[usize::from(side == JoinSide::Right)].column_for(part);
        to_run.filter = Some(precomputed(filter, append)?);
    }
    let mut run = Run {
        join: to_run,
        algorithm: exec.algorithm,
        partitions: exec.partitions,
        context: Arc::clone(context),
        keyed,
        metrics: exec.metrics.clone(),
        counters: None,
    };
    if exec.uses_index() {
        // This algorithm matches the rows that each lookup fetches.
        let pool = PoolShare::register(context.memory_pool(), run.partitions);
        let core = run.builder(Algorithm::ProgressiveHash).memory_pool(pool).build();
        let (core, bytes_read) = (core.map_err(from_core)?, &exec.metrics.table_bytes);
        run.count_in(core.metrics());
        return lookup::start(join, exec.algorithm, core, run.keyed, bytes_read, context);
    }
    let inputs = Side::BOTH.map(|side| Input::new(&run, side));
    if let Some(candidate) = Candidate::of(&run) {
        let start = async move {
            match candidate.plan(&run).await? {
                Some(merge) => merge.start(run),
                None => run.start(inputs).await,
            }
        };
        return Ok(start.boxed());
    }
    // A join that is sure to be progressive claims its share of the pool before any join starts.
    match join.wait != Wait::Never || join.null_aware {
        true => Ok(run.start(inputs).boxed()),
        false => run.progressively(inputs),
    }
}

impl Run {
    async fn start(self, mut inputs: [Input; 2]) -> Result<Vec<BatchStream>> {
        let null_in_list = match self.join.null_aware {
            true => Some(NullInList::watch(&mut inputs).await?),
            false => None,
        };
        let outputs = match self.join.wait {
            Wait::Never => self.progressively(inputs)?.await?,
            _ => adaptive::start(self, inputs).await?,
        };
        let Some(null_in_list) = null_in_list else { return Ok(outputs) };
        Ok(outputs.into_iter().map(|batches| null_in_list.cut_short(batches)).collect())
    }

    /// The core's builder for this join, but for its memory.
    pub fn builder(&self, algorithm: Algorithm) -> JoinBuilder {
        let builder = core_builder(&self.join, &self.keyed, algorithm, &self.context);
        let builder = builder.threads(self.partitions.min(cores()));
        self.counters.iter().cloned().fold(builder, JoinBuilder::continuing)
    }

    /// Makes the plan node report `counters`. A later stage of the run goes on with the same ones.
    pub fn count_in(&mut self, counters: Metrics) {
        if self.counters.replace(counters.clone()).is_none() {
            self.metrics.add(counters);
        }
    }
}

/// How many threads the machine can run at once. Finding that out reads several files.
pub(crate) fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// The core's builder for `join`, whose inputs it takes as `keyed` makes them. It has no pool yet.
pub(crate) fn core_builder(
    join: &JoinSpec,
    keyed: &[KeyedInput; 2],
    algorithm: Algorithm,
    context: &TaskContext,
) -> JoinBuilder {
    let [left_width, right_width] = keyed.each_ref().map(|keyed| keyed.schema.fields().len());
    let one_sided = !matches!(
        join.join_type,
        JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full
    );
    // Computed keys widen the inputs, which moves the right columns and the mark.
    let position = |ColumnIndex { side, index }| match side {
        JoinSide::Right if !one_sided => left_width + index,
        JoinSide::Left | JoinSide::Right => index,
        JoinSide::None if join.join_type == JoinType::LeftMark => left_width,
        JoinSide::None => right_width,
    };
    let options = EarlyJoinOptions::of(context.session_config().options());
    let mut builder = Join::builder(Arc::clone(&keyed[0].schema), Arc::clone(&keyed[1].schema))
        .algorithm(algorithm)
        .pmsj_options(
            PmsjOptions::new()
                .skip_top_nodes(options.pmsj_skip_top_nodes)
                .replacement_selection(options.pmsj_replacement_selection),
        )
        .join_type(core_join_type(join.join_type))
        .null_equals_null(join.null_equality == NullEquality::NullEqualsNull)
        .projection(join.output_columns().into_iter().map(position))
        .totals(join.totals.clone())
        .batch_rows(context.session_config().batch_size())
        .spawner(spawn_worker)
        .spill_store(ManagedDisk::of(context));
    for (&left, &right) in keyed[0].keys.iter().zip(&keyed[1].keys) {
        builder = builder.on(left, right);
    }
    let swept = join.ranges.as_ref().filter(|_| algorithm.sorts());
    let filter = match swept {
        Some(ranges) => join.filter.as_ref().and_then(|filter| ranges.undecided(filter)),
        None => join.filter.clone(),
    };
    if let Some(filter) = filter {
        let side = |side| if side == JoinSide::Left { Side::Left } else { Side::Right };
        let columns =
            filter.column_indices().iter().map(|column| (side(column.side), column.index));
        builder = builder.residual(residual(
            columns,
            Arc::clone(filter.schema()),
            Arc::clone(filter.expression()),
        ));
    }
    if let Some(ranges) = swept {
        builder = builder.condition(ranges.clone());
    }
    builder
}

/// A filter for the core that evaluates `condition` on `columns`, which have the schema `schema`.
pub(super) fn residual<I>(
    columns: impl IntoIterator<Item = (I, usize)>,
    schema: SchemaRef,
    condition: Expr,
) -> Residual<I> {
    let evaluate = move |columns: &[ArrayRef], rows| -> Result<_> {
        let verdicts =
            condition.evaluate(&make_batch(&schema, columns.to_vec(), rows)?)?.into_array(rows)?;
        // A condition that is the literal NULL has no Boolean type.
        Ok(cast(&verdicts, &DataType::Boolean)?.as_boolean().clone())
    };
    Residual::new(columns, move |columns, rows| evaluate(columns, rows).map_err(to_core))
}

fn core_join_type(join_type: JoinType) -> earlyjoin::JoinType {
    use earlyjoin::JoinType as Core;
    match join_type {
        JoinType::Inner => Core::Inner,
        JoinType::Left => Core::Left,
        JoinType::Right => Core::Right,
        JoinType::Full => Core::Full,
        JoinType::LeftSemi => Core::LeftSemi,
        JoinType::RightSemi => Core::RightSemi,
        JoinType::LeftAnti => Core::LeftAnti,
        JoinType::RightAnti => Core::RightAnti,
        JoinType::LeftMark => Core::LeftMark,
        JoinType::RightMark => Core::RightMark,
    }
}
