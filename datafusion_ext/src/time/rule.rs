//! The rule that gives joins the event times of their inputs.

use std::sync::Arc;

use datafusion::common::JoinSide;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::SortMergeJoinExec;

use super::event_time::{EventTimeMark, Lateness};
use super::exec::{Matching, TimeJoinExec, TimeJoinSpec};
use super::window::recognise;
use crate::exec::JoinSpec;
use crate::options::{Choice, EarlyJoinOptions};
use crate::pass_through::PassThroughExec;
use crate::rule::may_stall;
use crate::{Expr, Plan};

/// The name of the rule whose joins rely on the order within each partition of their inputs.
pub const EVENT_TIME_RULE: &str = "earlyjoin_event_time";

#[derive(Debug)]
pub(super) struct UseEventTimes;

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
                if lateness.iter().any(Option::is_some) {
                    node = Arc::new(asof.edited(|spec| spec.lateness = lateness)?);
                }
            } else if is_auto && let Some(spec) = windowed(&node) {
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

/// The join that `node` is, if its filter bounds the distance between two event times.
fn windowed(node: &Plan) -> Option<TimeJoinSpec> {
    let join = JoinSpec::of(node).filter(|join| !join.null_aware && node.fetch().is_none())?;
    let filter = join.filter.as_ref().filter(|_| !node.is::<SortMergeJoinExec>())?;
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
