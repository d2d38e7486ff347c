//! Keeps the joins that stay with DataFusion from declaring what is not true of their rows.
//!
//! DataFusion 55 derives two false properties for a join, and then drops sorts or aggregates as if
//! its input were sorted:
//!
//! - An outer join keeps the constants and equalities of an input that it pads with nulls.
//! - A join that keeps the order of one input appends the order of the other to it. But two rows
//!   that tie in the first order each bring their own run of matches: 1, 2, 1, 2.
//!
//! A join computes its properties from those of its inputs, so a mask on an input hides the facts
//! that would lead it astray. A sort-merge join needs to see the order of both inputs, and has that
//! part of the mask above it. An input may only gain an order when `EnsureRequirements` adds sorts,
//! so masks are added before that rule, and those that hide nothing are removed after it.
//!
//! That rule also moves a sort below a limit whose input is partly in order, and then forgets the
//! rows that the limit skips. So below any join, a limit with an offset hides its order.
//!
//! An aggregate with grouping sets keeps all that is known of its keys, though its subtotals have
//! nulls there. A mask above it hides everything.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalSortExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, PiecewiseMergeJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning, PlanProperties};
use earlyjoin::Side;

use crate::Plan;
use crate::operators::join::spec::JoinSpec;
use crate::operators::pass_through::{PassThrough, PassThroughExec};
use crate::operators::properties::{after_padding, is_padded};
use crate::operators::shared::WithExec;
use crate::options::{Choice, EarlyJoinOptions};

/// The properties of its input that a node does not pass on.
#[derive(Debug)]
pub struct PropertyMask {
    /// Hides what would not survive rows of nulls.
    pub padded: bool,
    /// Each ordering is cut off before its first key that reads one of these columns.
    pub unordered: Range<usize>,
    /// Hides all properties and exact statistics.
    pub subtotals: bool,
}

impl PropertyMask {
    fn of_order(unordered: Range<usize>) -> Self {
        Self { padded: false, unordered, subtotals: false }
    }

    fn hides_key(&self, key: &PhysicalSortExpr) -> bool {
        collect_columns(&key.expr).iter().any(|column| self.unordered.contains(&column.index()))
    }

    fn hides_something_of(&self, input: &Plan) -> bool {
        let facts = input.equivalence_properties();
        let mut members = facts.eq_group().iter().flat_map(|class| class.iter());
        self.subtotals
            || (self.padded
                && (!facts.constants().is_empty() || members.any(|member| !member.is::<Column>())))
            || facts.oeq_class().iter().flatten().any(|key| self.hides_key(key))
    }

    fn apply(self, input: &Plan) -> Result<Plan> {
        if !self.padded && !self.subtotals && self.unordered.is_empty() {
            return Ok(Arc::clone(input));
        }
        PassThroughExec::above(Arc::clone(input), self)
    }
}

impl PassThrough for PropertyMask {
    fn name(&self) -> &'static str {
        "PropertyMaskExec"
    }

    fn details(&self) -> Option<String> {
        Some(match self.subtotals {
            true => "subtotals".into(),
            false => format!("padded={}, unordered={:?}", self.padded, self.unordered),
        })
    }

    fn properties(&self, input: &Plan) -> Result<Arc<PlanProperties>> {
        let all = input.equivalence_properties();
        let mut kept = if self.padded { after_padding(all)? } else { all.clone() };
        kept.clear_orderings();
        kept.add_orderings(all.oeq_class().iter().map(|ordering| {
            ordering.iter().take_while(|key| !self.hides_key(key)).cloned().collect::<Vec<_>>()
        }));
        let mut partitioning = input.output_partitioning().clone();
        if self.subtotals {
            kept = EquivalenceProperties::new(input.schema());
            partitioning = Partitioning::UnknownPartitioning(partitioning.partition_count());
        }
        Ok(Arc::new(PlanProperties::new(
            kept,
            partitioning,
            input.pipeline_behavior(),
            input.boundedness(),
        )))
    }

    fn keeps_exact_statistics(&self) -> bool {
        !self.subtotals
    }

    fn declares_input_order(&self) -> bool {
        false
    }
}

/// `node` with its masks, if it is one of DataFusion's joins.
fn masked(node: &Plan) -> Result<Option<Plan>> {
    let piecewise = node.downcast_ref().map(PiecewiseMergeJoinExec::join_type);
    let Some(join_type) = piecewise.or_else(|| Some(JoinSpec::of(node)?.join_type)) else {
        return Ok(None);
    };
    let inputs = node.children();
    let left_width = inputs[0].schema().fields().len();
    let appends_left_order =
        node.is::<HashJoinExec>() && matches!(join_type, JoinType::Inner | JoinType::Right);
    let mask = |side, unordered| {
        PropertyMask { padded: is_padded(join_type, side), ..PropertyMask::of_order(unordered) }
            .apply(inputs[side as usize])
    };
    let left = mask(Side::Left, 0..if appends_left_order { left_width } else { 0 })?;
    let join =
        replace_children_if_necessary(Arc::clone(node), vec![left, mask(Side::Right, 0..0)?])?;

    let unordered = match join_type {
        _ if !node.is::<SortMergeJoinExec>() => 0..0,
        JoinType::Inner | JoinType::Left => left_width..node.schema().fields().len(),
        JoinType::Right => 0..left_width,
        _ => 0..0,
    };
    PropertyMask::of_order(unordered).apply(&join).map(Some)
}

fn makes_subtotals(aggregate: &AggregateExec) -> bool {
    aggregate.group_expr().has_grouping_set()
        && aggregate.mode().input_mode() == AggregateInputMode::Raw
}

/// `plan` with a mask above each limit that skips rows.
fn with_offsets_masked(plan: Plan) -> Result<Transformed<Plan>> {
    plan.transform_down(|node| {
        let skips = node.downcast_ref().is_some_and(|limit: &GlobalLimitExec| limit.skip() > 0);
        if skips {
            let unordered = 0..node.schema().fields().len();
            let masked = PropertyMask::of_order(unordered).apply(&node)?;
            return Ok(Transformed::new(masked, true, TreeNodeRecursion::Jump));
        }
        // What lies below another join has been masked from there.
        let next = if node.children().len() > 1 {
            TreeNodeRecursion::Jump
        } else {
            TreeNodeRecursion::Continue
        };
        Ok(Transformed::new(node, false, next))
    })
}

/// The two rules, which stand on either side of `EnsureRequirements`.
#[derive(Debug)]
pub(crate) enum MaskProperties {
    Add,
    RemoveUnneeded,
}

impl PhysicalOptimizerRule for MaskProperties {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if EarlyJoinOptions::of(config).algorithm == Choice::Stock {
            return Ok(plan);
        }
        plan.transform_up(|node| {
            let replacement = match self {
                Self::Add if node.downcast_ref().is_some_and(makes_subtotals) => Some(
                    PropertyMask { subtotals: true, ..PropertyMask::of_order(0..0) }
                        .apply(&node)?,
                ),
                Self::Add if node.children().len() > 1 && !node.is::<WithExec>() => {
                    let node = Arc::clone(&node).map_children(with_offsets_masked)?;
                    masked(&node.data)?.or(node.transformed.then_some(node.data))
                }
                Self::Add => None,
                Self::RemoveUnneeded => node
                    .downcast_ref::<PassThroughExec<PropertyMask>>()
                    .filter(|mask| !mask.purpose().hides_something_of(mask.input()))
                    .map(|mask| Arc::clone(mask.input())),
            };
            Ok(replacement.map_or(Transformed::no(node), Transformed::yes))
        })
        .data()
    }

    fn name(&self) -> &str {
        match self {
            Self::Add => "earlyjoin_add_property_masks",
            Self::RemoveUnneeded => "earlyjoin_remove_property_masks",
        }
    }

    fn schema_check(&self) -> bool {
        true
    }
}
