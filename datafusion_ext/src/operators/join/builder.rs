//! Describes a join of two inputs to the core.

use std::sync::{Arc, LazyLock};

use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use earlyjoin::{Algorithm, Join, JoinBuilder, PmsjOptions, Side};

use super::filter::residual;
use super::keys::KeyedInput;
use super::spec::JoinSpec;
use crate::host::spill::ManagedDisk;
use crate::host::stream::spawn_worker;
use crate::options::EarlyJoinOptions;

/// For a join that runs none of the named algorithms. The core's builder wants one all the same, and
/// this one accepts every join, and leaves the whole filter to be tested pair by pair.
pub(crate) const ANY_CONDITION: Algorithm = Algorithm::BlockNestedLoop;

/// How many threads the machine can run at once. Finding that out reads several files.
pub(super) fn cores() -> usize {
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
