//! The rule that gives joins the event times of their inputs.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinSide, NullEquality};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::SortMergeJoinExec;

use crate::operators::join::spec::JoinSpec;
use crate::operators::pass_through::PassThroughExec;
use crate::operators::stalls::{may_stall, reads_stream};
use crate::operators::time::event_time::{EventTimeMark, Lateness};
use crate::operators::time::window::recognise;
use crate::operators::time::{Matching, TimeJoinExec, TimeJoinSpec};
use crate::options::{Choice, EarlyJoinOptions};
use crate::{Expr, Plan};

/// The name of the rule whose joins rely on the order within each partition of their inputs.
pub const EVENT_TIME_RULE: &str = "earlyjoin_event_time";

/// That rule.
#[derive(Debug)]
pub struct UseEventTimes {
    /// Whether there are workers, who can read sorted files faster in no order.
    pub is_on_cluster: bool,
}

impl UseEventTimes {
    fn follows(&self, spec: &TimeJoinSpec) -> bool {
        let mut known = spec.lateness.iter().flatten();
        known.any(|known| !self.is_on_cluster || known.order.is_none() || spec.reads_local_source())
    }
}

impl PhysicalOptimizerRule for UseEventTimes {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let is_auto = EarlyJoinOptions::of(config).algorithm == Choice::Auto;
        // From the top down, so that a join has read the marks below it before they are removed.
        plan.transform_down(|mut node| {
            let original = Arc::clone(&node);
            while let Some(mark) = node.downcast_ref::<PassThroughExec<EventTimeMark>>() {
                node = Arc::clone(mark.input());
            }
            if let Some(asof) = node.downcast_ref::<TimeJoinExec>() {
                let TimeJoinSpec { join, times, .. } = asof.spec();
                let lateness = [0, 1].map(|side| Lateness::of(&join.inputs[side], &times[side]));
                let timed = TimeJoinSpec { lateness, ..asof.spec().clone() };
                if self.follows(&timed) {
                    node = Arc::new(asof.edited(|spec| *spec = timed)?);
                }
            } else if is_auto && let Some(spec) = windowed(&node).filter(|spec| self.follows(spec))
            {
                let partitions = config.execution.target_partitions.max(1);
                node = Arc::new(TimeJoinExec::try_new(spec, partitions)?);
            }
            let has_changed = !Arc::ptr_eq(&original, &node);
            Ok(Transformed::new_transformed(node, has_changed))
        })
        .data()
    }

    fn name(&self) -> &str {
        EVENT_TIME_RULE
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// The join that `node` is, if it bounds the distance between two event times.
fn windowed(node: &Plan) -> Option<TimeJoinSpec> {
    let join = JoinSpec::of(node).filter(|join| !join.null_aware && node.fetch().is_none())?;
    if node.is::<SortMergeJoinExec>() {
        return None;
    }
    join.on.iter().find_map(|keys| by_key(&join, keys)).or_else(|| by_filter(join))
}

/// `join` with a window of no length, if these two of its keys are event times.
fn by_key(join: &JoinSpec, (left, right): &(Expr, Expr)) -> Option<TimeJoinSpec> {
    let times = [left, right].map(Arc::clone);
    let lateness = [0, 1].map(|side| Lateness::of(&join.inputs[side], &times[side]));
    let [Some(first), Some(second)] = &lateness else { return None };
    let is_column = |time: &Expr| time.downcast_ref().map_or(time, CastExpr::expr).is::<Column>();
    let [left_type, right_type] =
        [0, 1].map(|side| times[side].data_type(&join.inputs[side].schema()).ok());
    // A null time matches nothing, and a time has at most 18 digits.
    let is_time = join.null_equality == NullEquality::NullEqualsNothing
        && times.iter().all(is_column)
        && left_type == right_type
        && !matches!(left_type?, DataType::Decimal128(19.., _));
    // Files that merely happen to be sorted are merged, and filtered by each other's keys.
    let may_go_on =
        first.order.is_none() || second.order.is_none() || join.inputs.iter().any(reads_stream);
    (is_time && may_go_on).then(|| TimeJoinSpec {
        join: JoinSpec { ranges: None, ..join.clone() },
        times,
        matching: Matching::Window { lower: 0, upper: 0 },
        lateness,
    })
}

/// `join` with the window that its filter gives, if any.
fn by_filter(join: JoinSpec) -> Option<TimeJoinSpec> {
    let filter = join.filter.as_ref()?;
    let timed = |side: JoinSide, input: &Plan| -> Vec<usize> {
        let own = filter.column_indices().iter().filter(|column| column.side == side);
        let is_timed = |&index: &usize| {
            let column: Expr = Arc::new(Column::new(input.schema().field(index).name(), index));
            Lateness::of(input, &column).is_some()
        };
        own.map(|column| column.index).filter(is_timed).collect()
    };
    let [left, right] = &join.inputs;
    let (lefts, rights) = (timed(JoinSide::Left, left), timed(JoinSide::Right, right));
    let mut pairs = lefts.iter().flat_map(|&left| rights.iter().map(move |&right| [left, right]));
    let window = pairs.find_map(|columns| recognise(&join, filter, columns))?;

    let lateness = [Lateness::of(left, &window.times[0])?, Lateness::of(right, &window.times[1])?];
    // Local files that merely happen to be sorted have an end, and the other joins suit them better.
    if lateness.iter().all(|known| known.order.is_some()) && !join.inputs.iter().any(may_stall) {
        return None;
    }
    Some(TimeJoinSpec {
        join: JoinSpec { filter: window.rest, ranges: None, ..join },
        times: window.times,
        matching: Matching::Window { lower: window.lower, upper: window.upper },
        lateness: lateness.map(Some),
    })
}
