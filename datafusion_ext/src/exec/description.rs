//! A join as DataFusion describes it, whichever of its operators it came from.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::physical_expr::equivalence::{ProjectionMapping, join_equivalence_properties};
use datafusion::physical_expr::{PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::joins::utils::{JoinFilter, JoinOn, build_join_schema};
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode, SortMergeJoinExec,
    SymmetricHashJoinExec,
};
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};

use earlyjoin::Algorithm;

use super::keyed::orders_as_it_matches;
use crate::range::{Ranges, recognise};

/// A join of two inputs.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct Description {
    pub inputs: [Arc<dyn ExecutionPlan>; 2],
    pub on: JoinOn,
    pub filter: Option<JoinFilter>,
    pub join_type: JoinType,
    pub null_equality: NullEquality,
    pub projection: Option<Vec<usize>>,
    /// The range conditions in the filter.
    pub(crate) ranges: Option<Ranges>,
    /// Whether the right input waits until the left one has ended.
    pub(crate) left_first: bool,
}

impl Description {
    /// The join that `plan` carries out, if it is one that we can run. `NOT IN` is not.
    pub fn of(plan: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        let (on, filter, join_type, null_equality, projection);
        if let Some(join) = plan.downcast_ref::<HashJoinExec>().filter(|join| !join.null_aware) {
            (on, filter, join_type) = (join.on(), join.filter(), *join.join_type());
            (null_equality, projection) = (join.null_equality(), join.projection.as_deref());
        } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            (on, filter, join_type) = (&[], join.filter(), *join.join_type());
            (null_equality, projection) =
                (NullEquality::NullEqualsNothing, join.projection().as_deref());
        } else if plan.is::<CrossJoinExec>() {
            (on, filter, join_type) = (&[], None, JoinType::Inner);
            (null_equality, projection) = (NullEquality::NullEqualsNothing, None);
        } else if let Some(join) = plan.downcast_ref::<SymmetricHashJoinExec>() {
            (on, filter, join_type) = (join.on(), join.filter(), *join.join_type());
            (null_equality, projection) = (join.null_equality(), None);
        } else {
            let join = plan.downcast_ref::<SortMergeJoinExec>()?;
            (on, filter, join_type) = (join.on(), join.filter().as_ref(), join.join_type());
            (null_equality, projection) = (join.null_equality(), None);
        }
        let (children, ranges) = (plan.children(), filter.and_then(recognise));
        Some(Self {
            ranges,
            left_first: false,
            inputs: [Arc::clone(children[0]), Arc::clone(children[1])],
            on: on.to_vec(),
            filter: filter.cloned(),
            join_type,
            null_equality,
            projection: projection.map(<[usize]>::to_vec),
        })
    }

    /// DataFusion's own operator for this join, whose estimates we share.
    pub fn as_stock(&self) -> Result<Arc<dyn ExecutionPlan>> {
        let [left, right] = self.inputs.clone();
        let (on, filter, projection) =
            (self.on.clone(), self.filter.clone(), self.projection.clone());
        if on.is_empty() {
            return Ok(Arc::new(NestedLoopJoinExec::try_new(
                left,
                right,
                filter,
                &self.join_type,
                projection,
            )?));
        }
        let mode = PartitionMode::Auto;
        let join = HashJoinExec::try_new(
            left,
            right,
            on,
            filter,
            &self.join_type,
            projection,
            mode,
            self.null_equality,
            false,
        );
        Ok(Arc::new(join?))
    }

    pub(crate) fn expressions(&self) -> Vec<Arc<dyn PhysicalExpr>> {
        let keys = self.on.iter().flat_map(|(left, right)| [left, right]);
        keys.chain(self.filter.iter().map(JoinFilter::expression)).cloned().collect()
    }

    /// For each output column, its input and its position there.
    pub fn output_columns(&self) -> Vec<(JoinSide, usize)> {
        let (_, all) =
            build_join_schema(&self.inputs[0].schema(), &self.inputs[1].schema(), &self.join_type);
        let chosen = self.projection.clone().unwrap_or_else(|| (0..all.len()).collect());
        chosen.into_iter().map(|index| (all[index].side, all[index].index)).collect()
    }

    pub(crate) fn output_sides(&self) -> Vec<JoinSide> {
        self.output_columns().into_iter().map(|(side, _)| side).collect()
    }

    /// Whether every output row holds a real row of `side`, so that a filter may move below the join.
    pub(crate) fn is_never_padded(&self, side: JoinSide) -> bool {
        !matches!(
            (self.join_type, side),
            (JoinType::Full, _)
                | (JoinType::Left, JoinSide::Right)
                | (JoinType::Right, JoinSide::Left)
        )
    }

    /// Whether rows of `input` that match nothing come out.
    pub(crate) fn returns_unmatched(&self, input: usize) -> bool {
        use JoinType::*;
        matches!(
            (self.join_type, input),
            (Full, _) | (Left | LeftAnti | LeftMark, 0) | (Right | RightAnti | RightMark, 1)
        )
    }

    /// Whether its filter has a condition that can be swept.
    pub fn has_ranges(&self) -> bool {
        self.ranges.is_some()
    }

    /// Whether some rows can only come out after an input that never ends.
    fn waits_forever(&self) -> bool {
        (0..2).any(|input| {
            self.returns_unmatched(input) && self.inputs[1 - input].boundedness().is_unbounded()
        })
    }

    pub(crate) fn is_endless(&self) -> bool {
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

    pub(crate) fn properties(
        &self,
        algorithm: Algorithm,
        partitions: usize,
    ) -> Result<PlanProperties> {
        let [left, right] = &self.inputs;
        let schema =
            Arc::new(build_join_schema(&left.schema(), &right.schema(), &self.join_type).0);
        // Rows change partition here, so nothing that held within one partition survives.
        let [left_facts, right_facts] = self.inputs.each_ref().map(|input| {
            let mut facts = input.equivalence_properties().clone();
            facts.clear_orderings();
            facts.clear_per_partition_constants();
            facts
        });
        let mut facts = join_equivalence_properties(
            left_facts,
            right_facts,
            &self.join_type,
            Arc::clone(&schema),
            &[false, false],
            None,
            &self.on,
        )?;
        if self.is_sorted_by(algorithm) && partitions == 1 {
            let options = SortOptions {
                descending: false,
                nulls_first: self.null_equality == NullEquality::NullEqualsNull,
            };
            facts.add_ordering(
                self.on.iter().map(|(key, _)| PhysicalSortExpr::new(Arc::clone(key), options)),
            );
        }
        if let Some(projection) = &self.projection {
            let mapping = ProjectionMapping::from_indices(projection, &schema)?;
            facts = facts.project(&mapping, Arc::new(schema.project(projection)?));
        }

        let boundedness = if self.is_endless() {
            Boundedness::Unbounded { requires_infinite_memory: false }
        } else {
            Boundedness::Bounded
        };
        let only_unmatched = matches!(self.join_type, JoinType::LeftAnti | JoinType::RightAnti);
        let emission = match self.waits_forever() {
            true if only_unmatched => EmissionType::Final,
            true => EmissionType::Both,
            false => EmissionType::Incremental,
        };
        Ok(PlanProperties::new(
            facts,
            Partitioning::UnknownPartitioning(partitions),
            emission,
            boundedness,
        ))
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
        parts.extend(self.left_first.then(|| "left_first=true".into()));
        if self.null_equality == NullEquality::NullEqualsNull {
            parts.push("null_equals_null=true".into());
        }
        parts
    }
}
