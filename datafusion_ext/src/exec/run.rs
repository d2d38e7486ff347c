//! Starts a join of two inputs in the core: streams of the inputs go in, and one stream for each
//! output partition comes out.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use earlyjoin::{Algorithm, Join, JoinBuilder, PmsjOptions, Residual, Side};
use futures::StreamExt;

use super::bounds::KeyBounds;
use super::keys::KeyedInput;
use super::launch::Start;
use super::pacing::paced;
use super::pool::PoolShare;
use super::spill::ManagedDisk;
use super::stream::{BatchStream, core_input, execute_partitions, from_core, make_batch, to_core};
use super::{EarlyJoinExec, JoinSpec};
use crate::options::EarlyJoinOptions;
use crate::{Expr, lookup};

/// Executes the inputs of `join`, and prepares to join them.
pub(super) fn prepare(
    exec: &EarlyJoinExec,
    join: &JoinSpec,
    context: &Arc<TaskContext>,
) -> Result<Start> {
    let inputs = if exec.algorithm.runs_in_join() {
        [
            execute_partitions(join.input(Side::Left), context)?,
            execute_partitions(join.input(Side::Right), context)?,
        ]
    } else {
        lookup::inputs(join, exec.algorithm, &exec.metrics.table_bytes, context)?
            .map(|input| vec![input])
    };
    prepare_with_inputs(exec, join, inputs, context)
}

/// Prepares to join streams that the caller supplies. Each side may have any number of them, split
/// in any way, and their batches have the schema of that input of `join`.
pub(super) fn prepare_with_inputs(
    exec: &EarlyJoinExec,
    join: &JoinSpec,
    [left, right]: [Vec<BatchStream>; 2],
    context: &TaskContext,
) -> Result<Start> {
    let uses_index = !exec.algorithm.runs_in_join();
    // Index lookups only choose the pages to read. A hash join then matches their rows.
    let algorithm = if uses_index { Algorithm::ProgressiveHash } else { exec.algorithm };
    let (mut builder, keyed) = core_builder(join, algorithm, exec.partitions, context)?;
    let statistics = StatisticsContext::new();
    for side in Side::BOTH.into_iter().filter(|_| !uses_index) {
        let statistics = statistics.compute(join.input(side).as_ref(), &StatisticsArgs::new())?;
        if let Some(&rows) = statistics.num_rows.get_value() {
            builder = builder.expected_rows(side, rows as u64);
        }
    }
    let core = builder.build().map_err(from_core)?;
    exec.metrics.add(core.metrics());

    let with_keys = |side: Side, streams| -> Vec<_> {
        paced(join.input(side), streams)
            .into_iter()
            .map(|batches| keyed[side as usize].adapt(batches))
            .collect()
    };
    let (mut left, mut right) = (with_keys(Side::Left, left), with_keys(Side::Right, right));
    if let Some(filter) = &exec.key_bounds {
        left = KeyBounds::watch(filter, join, &keyed[0].keys, left)?;
    }
    if join.left_first {
        (left, right) = one_after_the_other(left, right);
    }
    let [left, right] = [left, right].map(|streams| streams.into_iter().map(core_input));
    let outputs = exec.partitions;
    Ok(Box::new(move || core.stream_partitions(left, right, outputs)))
}

/// Holds `second` back until the streams of `first` are dropped, which the core does as each ends.
fn one_after_the_other(
    first: Vec<BatchStream>,
    second: Vec<BatchStream>,
) -> (Vec<BatchStream>, Vec<BatchStream>) {
    let (open, gate) = tokio::sync::watch::channel(());
    let hold = |input: BatchStream| {
        let open = open.clone();
        input.inspect(move |_| _ = &open).boxed()
    };
    let wait = |input: BatchStream| {
        let mut gate = gate.clone();
        futures::stream::once(async move {
            let _closed = gate.changed().await;
            input
        })
        .flatten()
        .boxed()
    };
    (first.into_iter().map(hold).collect(), second.into_iter().map(wait).collect())
}

/// The core's builder for `join`, and how to append the computed keys to each input.
pub(crate) fn core_builder(
    join: &JoinSpec,
    algorithm: Algorithm,
    partitions: usize,
    context: &TaskContext,
) -> Result<(JoinBuilder, [KeyedInput; 2])> {
    let keyed = [
        KeyedInput::new(&join.inputs[0].schema(), join.keys(Side::Left))?,
        KeyedInput::new(&join.inputs[1].schema(), join.keys(Side::Right))?,
    ];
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
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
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
        .batch_rows(context.session_config().batch_size())
        .threads(partitions.min(cores))
        .memory_pool(PoolShare::register(context.memory_pool(), partitions))
        .spill_store(ManagedDisk::of(context));
    for (&left, &right) in keyed[0].keys.iter().zip(&keyed[1].keys) {
        builder = builder.on(left, right);
    }
    if let Some(filter) = &join.filter {
        let side = |side| if side == JoinSide::Left { Side::Left } else { Side::Right };
        let columns =
            filter.column_indices().iter().map(|column| (side(column.side), column.index));
        builder = builder.residual(residual(
            columns,
            Arc::clone(filter.schema()),
            Arc::clone(filter.expression()),
        ));
    }
    if let Some(ranges) = join.ranges.as_ref().filter(|_| algorithm.sorts()) {
        builder = builder.condition(ranges.clone());
    }
    Ok((builder, keyed))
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
