//! A join of two inputs in DataFusion's terms, whichever of its join operators it came from.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter, JoinOn, build_join_schema};
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode, SortMergeJoinExec,
    SymmetricHashJoinExec,
};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use earlyjoin::condition::Extent;
use earlyjoin::internals::Total;
use earlyjoin::{Algorithm, Side};

use super::filter::unhashed_keys;
use super::range::RangeConditions;
use super::range::recognise::recognise;
use crate::Plan;
use crate::expr::types::orders_as_it_matches;
use crate::scan::key_filter::publish::KeySource;

/// A join of two inputs.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct JoinSpec {
    pub inputs: [Arc<dyn ExecutionPlan>; 2],
    pub on: JoinOn,
    pub filter: Option<JoinFilter>,
    pub join_type: JoinType,
    pub null_equality: NullEquality,
    pub projection: Option<Vec<usize>>,
    /// The range conditions in the filter.
    pub(crate) ranges: Option<RangeConditions>,
    /// Whether it runs as one join for each alternative of an OR in its filter.
    pub by_alternatives: bool,
    /// Whether it is the anti join of a `NOT IN`, where a null on either side matters.
    pub null_aware: bool,
    pub(crate) wait: Wait,
    /// The estimated rows of each input.
    pub(crate) expected_rows: [Option<u64>; 2],
    /// The keys that filter its inputs.
    pub(crate) key_sources: Vec<KeySource>,
    /// What it returns in place of its rows, if an aggregate is fused into it.
    pub(crate) totals: Vec<Total>,
}

/// How long a join leaves one input unread, in the hope that the other ends while it is small.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wait {
    /// It reads both from the start, and tries for no table.
    Never,
    /// Someone is waiting for early rows, so it gives up soon after the first row has come.
    Briefly,
    /// Nobody waits for early rows, but an input may stall. It waits until the input falls silent.
    UntilStall,
    /// Nobody waits for early rows, and no input stalls. Even two large inputs are read in turn.
    ToTheEnd,
}

impl JoinSpec {
    /// The join that `plan` carries out, if we can run it. A null-aware anti join has one
    /// key and no filter; for any other, the rules for its nulls are not defined.
    pub fn of(plan: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        let [left, right] = plan.children()[..] else { return None };
        let cross = Self::cross([Arc::clone(left), Arc::clone(right)]);
        let mut join = if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
            let is_plain = join.on().len() == 1 && join.filter().is_none();
            if join.null_aware && !(is_plain && *join.join_type() == JoinType::LeftAnti) {
                return None;
            }
            Self {
                null_aware: join.null_aware,
                on: join.on().to_vec(),
                filter: join.filter().cloned(),
                join_type: *join.join_type(),
                null_equality: join.null_equality(),
                projection: join.projection.as_deref().map(<[usize]>::to_vec),
                ..cross
            }
        } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            Self {
                filter: join.filter().cloned(),
                join_type: *join.join_type(),
                projection: join.projection().as_deref().map(<[usize]>::to_vec),
                ..cross
            }
        } else if let Some(join) = plan.downcast_ref::<SymmetricHashJoinExec>() {
            Self {
                on: join.on().to_vec(),
                filter: join.filter().cloned(),
                join_type: *join.join_type(),
                null_equality: join.null_equality(),
                ..cross
            }
        } else if let Some(join) = plan.downcast_ref::<SortMergeJoinExec>() {
            Self {
                on: join.on().to_vec(),
                filter: join.filter().clone(),
                join_type: join.join_type(),
                null_equality: join.null_equality(),
                ..cross
            }
        } else if plan.is::<CrossJoinExec>() {
            cross
        } else {
            return None;
        };
        for (operator, nulls) in [
            (Operator::Eq, NullEquality::NullEqualsNothing),
            (Operator::IsNotDistinctFrom, NullEquality::NullEqualsNull),
        ] {
            if let Some(filter) = &join.filter
                && (join.on.is_empty() || join.null_equality == nulls)
                && let (keys, rest) = unhashed_keys(filter, operator)
                && !keys.is_empty()
            {
                join.filter = rest;
                join.null_equality = nulls;
                join.on.extend(keys);
            }
        }
        Some(Self { ranges: join.filter.as_ref().and_then(recognise), ..join })
    }

    /// An inner join without a condition.
    pub fn cross(inputs: [Arc<dyn ExecutionPlan>; 2]) -> Self {
        Self {
            inputs,
            on: Vec::new(),
            filter: None,
            join_type: JoinType::Inner,
            null_equality: NullEquality::NullEqualsNothing,
            projection: None,
            ranges: None,
            by_alternatives: false,
            null_aware: false,
            wait: Wait::Never,
            expected_rows: [None; 2],
            key_sources: Vec::new(),
            totals: Vec::new(),
        }
    }

    /// The input to read first. The planner has put it on the left, unless that looks plainly wrong.
    pub(crate) fn smaller_side(&self) -> Side {
        // The sides of a `NOT IN` are never swapped in the plan.
        let margin = if self.null_aware { 1 } else { 16 };
        match self.expected_rows {
            [Some(left), Some(right)] if right.saturating_mul(margin) < left => Side::Right,
            _ => Side::Left,
        }
    }

    pub(crate) fn input(&self, side: Side) -> &Arc<dyn ExecutionPlan> {
        &self.inputs[side as usize]
    }

    /// The keys of one input, in the order of `on`.
    pub(crate) fn keys(&self, side: Side) -> Vec<&Arc<dyn PhysicalExpr>> {
        self.on.iter().map(|(left, right)| if side == Side::Left { left } else { right }).collect()
    }

    /// DataFusion's own operator for this join. It supplies our statistics and our encoding.
    pub fn as_stock(&self) -> Result<Arc<dyn ExecutionPlan>> {
        let [left, right] = self.inputs.clone();
        let on = self.on.clone();
        let filter = self.filter.clone();
        let projection = self.projection.clone();
        if on.is_empty() {
            return Ok(Arc::new(NestedLoopJoinExec::try_new(
                left,
                right,
                filter,
                &self.join_type,
                projection,
            )?));
        }
        let mode = if self.null_aware { PartitionMode::CollectLeft } else { PartitionMode::Auto };
        let join = HashJoinExec::try_new(
            left,
            right,
            on,
            filter,
            &self.join_type,
            projection,
            mode,
            self.null_equality,
            self.null_aware,
        );
        Ok(Arc::new(join?))
    }

    pub(crate) fn expressions(&self) -> Vec<Arc<dyn PhysicalExpr>> {
        let keys = self.on.iter().flat_map(|(left, right)| [left, right]);
        keys.chain(self.filter.iter().map(JoinFilter::expression)).cloned().collect()
    }

    /// Where each output column comes from. The mark of a mark join has `JoinSide::None`.
    pub fn output_columns(&self) -> Vec<ColumnIndex> {
        let (_, all) =
            build_join_schema(&self.inputs[0].schema(), &self.inputs[1].schema(), &self.join_type);
        match &self.projection {
            Some(projection) => projection.iter().map(|&index| all[index].clone()).collect(),
            None => all,
        }
    }

    /// The input that each output column comes from, or `None` for a mark.
    pub(crate) fn output_sides(&self) -> Vec<Option<Side>> {
        let side = |column: ColumnIndex| match column.side {
            JoinSide::Left => Some(Side::Left),
            JoinSide::Right => Some(Side::Right),
            JoinSide::None => None,
        };
        self.output_columns().into_iter().map(side).collect()
    }

    /// Whether the join returns the rows of `side` that match nothing.
    pub fn returns_unmatched(&self, side: Side) -> bool {
        use JoinType::*;
        matches!(
            (self.join_type, side),
            (Full, _)
                | (Left | LeftAnti | LeftMark, Side::Left)
                | (Right | RightAnti | RightMark, Side::Right)
        )
    }

    /// Whether the filter has a range condition that a sort-based algorithm can sweep.
    pub fn has_ranges(&self) -> bool {
        self.ranges.is_some()
    }

    /// Where the rows of `batch` lie along the first dimension of the range conditions.
    pub fn first_extent(&self, side: Side, batch: &RecordBatch) -> Result<Extent> {
        match &self.ranges {
            Some(ranges) => ranges.first_extent(side, batch),
            None => Ok(Extent::everywhere(batch.num_rows())),
        }
    }

    /// How far a row of `side` reaches along that dimension at most, if the condition says so.
    pub fn extent_width(&self, side: Side) -> Option<u64> {
        self.ranges.as_ref()?.width(side)
    }

    /// Whether some rows can only come out after an input that never ends.
    pub(crate) fn waits_forever(&self) -> bool {
        Side::BOTH.into_iter().any(|side| {
            self.returns_unmatched(side) && self.input(side.other()).boundedness().is_unbounded()
        })
    }

    pub(crate) fn is_unbounded(&self) -> bool {
        self.inputs.iter().any(|input| input.boundedness().is_unbounded())
    }

    /// Whether `algorithm` returns the rows in the order of their keys, as SQL compares those.
    pub(crate) fn is_sorted_by(&self, algorithm: Algorithm) -> bool {
        algorithm == Algorithm::SortMerge
            && self.join_type == JoinType::Inner
            && self.ranges.is_none()
            && self.on.iter().all(|(key, _)| {
                key.data_type(&self.inputs[0].schema()).is_ok_and(|key| orders_as_it_matches(&key))
            })
    }

    /// The `name=value` parts of a line of `EXPLAIN`.
    pub(crate) fn explain(&self, output: &Schema) -> Vec<String> {
        let on: Vec<_> = self.on.iter().map(|(left, right)| format!("({left}, {right})")).collect();
        let mut parts =
            vec![format!("join_type={:?}", self.join_type), format!("on=[{}]", on.join(", "))];
        parts.extend(self.filter.iter().map(|filter| format!("filter={}", filter.expression())));
        if let Some(projection) = &self.projection {
            let names = output.fields().iter().zip(projection);
            let names: Vec<_> =
                names.map(|(field, index)| format!("{}@{index}", field.name())).collect();
            parts.push(format!("projection=[{}]", names.join(", ")));
        }
        parts.extend(
            (self.wait == Wait::ToTheEnd).then(|| format!("{}_first=true", self.smaller_side())),
        );
        parts.extend(self.null_aware.then(|| "null_aware=true".into()));
        if let [Some(left), Some(right)] = self.expected_rows {
            parts.push(format!("expected_rows=[{left}, {right}]"));
        }
        if self.null_equality == NullEquality::NullEqualsNull {
            parts.push("null_equals_null=true".into());
        }
        parts
    }
}

/// Whether the order of `plan` may be one that DataFusion's join keeps, and ours in its place won't.
/// Whether `plan` has one of DataFusion's joins.
pub(crate) fn has_join(plan: &Plan) -> bool {
    JoinSpec::of(plan).is_some() || plan.children().into_iter().any(has_join)
}
