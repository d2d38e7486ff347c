//! Translates a join of two inputs into one of the core.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use earlyjoin::{Algorithm, Join, JoinBuilder, PmsjOptions, Residual, Side};
use futures::{StreamExt, TryStreamExt};

use super::bounds::KeyBounds;
use super::keyed::Keyed;
use super::launch::{Input, Start, assemble, from_core, shared, to_core};
use super::pool::PoolShare;
use super::spill::ManagedDisk;
use super::{Description, EarlyJoinExec};
use crate::options::EarlyJoinOptions;
use crate::{Expr, lookup};

pub(super) fn prepare(
    exec: &EarlyJoinExec,
    join: &Description,
    context: &Arc<TaskContext>,
) -> Result<Start> {
    let looks_up = !exec.algorithm.runs_in_join();
    // What the lookups fetch meets the rows that asked for it in a hash join.
    let algorithm = if looks_up { Algorithm::ProgressiveHash } else { exec.algorithm };
    let (mut builder, keyed) = describe(join, algorithm, exec.partitions, context)?;
    let statistics = StatisticsContext::new();
    for (side, input) in Side::BOTH.into_iter().zip(&join.inputs).filter(|_| !looks_up) {
        if let Some(&rows) =
            statistics.compute(input.as_ref(), &StatisticsArgs::new())?.num_rows.get_value()
        {
            builder = builder.expected_rows(side, rows as u64);
        }
    }
    let core = builder.build().map_err(from_core)?;
    exec.metrics.add(core.metrics());

    let [mut left, mut right] = match looks_up {
        true => lookup::inputs(join, exec.algorithm, &keyed, &exec.metrics.table_bytes, context)?
            .map(|input| vec![input]),
        false => [
            keyed[0].execute(&join.inputs[0], context)?,
            keyed[1].execute(&join.inputs[1], context)?,
        ],
    };
    if let Some(filter) = &exec.key_bounds {
        left = KeyBounds::watch(filter, join, &keyed[0].keys, left)?;
    }
    if join.left_first {
        (left, right) = in_turn(left, right);
    }
    let [left, right] =
        [left, right].map(|inputs| inputs.into_iter().map(|input: Input| input.map_err(shared)));
    let outputs = exec.partitions;
    Ok(Box::new(move || core.stream_partitions(left, right, outputs)))
}

/// Holds `second` back until the streams of `first` are dropped, which the core does as each ends.
fn in_turn(first: Vec<Input>, second: Vec<Input>) -> (Vec<Input>, Vec<Input>) {
    let (open, gate) = tokio::sync::watch::channel(());
    let hold = |input: Input| {
        let open = open.clone();
        input.inspect(move |_| _ = &open).boxed()
    };
    let wait = |input: Input| {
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

/// The core's join, and the form in which it takes each input.
pub(crate) fn describe(
    join: &Description,
    algorithm: Algorithm,
    partitions: usize,
    context: &TaskContext,
) -> Result<(JoinBuilder, [Keyed; 2])> {
    let keyed = [
        Keyed::new(&join.inputs[0].schema(), join.on.iter().map(|(left, _)| left))?,
        Keyed::new(&join.inputs[1].schema(), join.on.iter().map(|(_, right)| right))?,
    ];
    let [left_width, right_width] = keyed.each_ref().map(|keyed| keyed.schema.fields().len());
    let one_sided = !matches!(
        join.join_type,
        JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full
    );
    let position = |(side, index)| match side {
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

/// `condition` reads `columns`, which have `schema`.
pub(super) fn residual<I>(
    columns: impl IntoIterator<Item = (I, usize)>,
    schema: SchemaRef,
    condition: Expr,
) -> Residual<I> {
    let evaluate = move |columns: &[ArrayRef], rows| -> Result<_> {
        let verdicts =
            condition.evaluate(&assemble(&schema, columns.to_vec(), rows)?)?.into_array(rows)?;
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
