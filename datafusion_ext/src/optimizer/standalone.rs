//! The rule for users who place it themselves. It cannot know which rules have run, so it keeps
//! every property of a join that the plan above may already rely on.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result;
use datafusion::physical_expr::AcrossPartitions;
use datafusion::physical_expr::expressions::UnKnownColumn;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::InterleaveExec;
use datafusion::physical_plan::{Distribution, ExecutionPlanProperties, Partitioning};

use super::choose::{Consumer, PoolSize};
use super::keep_moving::KeepRowsMoving;
use super::key_filters::PlaceKeyFilters;
use super::order::statistics::Estimator;
use super::replace::decide;
use crate::Plan;
use crate::compat::filter_guard;
use crate::compat::filter_guard::disconnect_unsafe_filters;
use crate::operators::join::{Decision, EarlyJoinExec};
use crate::plan::physical::{rewrite_top_down, without_exchange};

/// Replaces DataFusion's joins with [`EarlyJoinExec`], from any position in the rule list.
///
/// Prefer [`with_earlyjoin`](crate::SessionStateBuilderExt::with_earlyjoin), which also registers
/// the settings. Placed by hand, the rule leaves alone any join whose output is ordered.
///
/// ```
/// use std::sync::Arc;
///
/// use earlyjoin_datafusion::datafusion::execution::SessionStateBuilder;
/// use earlyjoin_datafusion::datafusion::prelude::SessionConfig;
/// use earlyjoin_datafusion::{EarlyJoinOptions, EarlyJoinRule};
///
/// let state = SessionStateBuilder::new()
///     .with_config(SessionConfig::new().with_option_extension(EarlyJoinOptions::default()))
///     .with_physical_optimizer_rule(Arc::new(EarlyJoinRule::new()))
///     .build();
/// ```
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct EarlyJoinRule {}

impl EarlyJoinRule {
    /// The rule. It reads its settings from the session.
    pub fn new() -> Self {
        Self {}
    }
}

impl PhysicalOptimizerRule for EarlyJoinRule {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let estimator = Estimator::new(&plan);
        let top = (false, Consumer::Pipelined);
        let plan = rewrite_top_down(plan, top, |node, (partitioning_matters, consumer)| {
            let decision = decide(&node, config, PoolSize::Unknown, consumer, &estimator)?;
            let consumer = consumer.below(&node);
            let (node, below) = replace(node, partitioning_matters, decision)?;
            Ok((node, below.into_iter().map(|matters| (matters, consumer)).collect()))
        })?;
        let plan = disconnect_unsafe_filters(KeepRowsMoving.optimize(plan, config)?)?;
        filter_guard::insert(PlaceKeyFilters.optimize(plan, config)?)
    }

    fn name(&self) -> &str {
        "EarlyJoinRule"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// `partitioning_matters` says that something above relies on which partition each row of `node`
/// is in. The result holds the new node, and the same flag for each of its children.
fn replace(
    node: Plan,
    partitioning_matters: bool,
    decision: Option<Decision>,
) -> Result<(Plan, Vec<bool>)> {
    let node = replacement(&node, partitioning_matters, decision)?.unwrap_or(node);
    let mixes_partitions = node.is::<EarlyJoinExec>()
        || node.is::<RepartitionExec>()
        || node.is::<CoalescePartitionsExec>();
    let inherited = (partitioning_matters && !mixes_partitions) || node.is::<InterleaveExec>();
    let required = node.input_distribution_requirements().into_per_child();
    let below = required.into_iter().map(|required| {
        let free = matches!(
            required,
            Distribution::UnspecifiedDistribution | Distribution::SinglePartition
        );
        inherited || !free
    });
    Ok((node, below.collect()))
}

fn replacement(
    node: &Plan,
    partitioning_matters: bool,
    decision: Option<Decision>,
) -> Result<Option<Plan>> {
    let Some(mut decision) = decision else { return Ok(None) };
    let constants = node.equivalence_properties().constants();
    let constant_per_partition = constants
        .iter()
        .any(|constant| constant.across_partitions == AcrossPartitions::Heterogeneous);
    if node.output_ordering().is_some() || constant_per_partition {
        return Ok(None);
    }
    let partitioning = node.output_partitioning();
    let undecided =
        node.downcast_ref::<HashJoinExec>().is_some_and(|join| join.mode == PartitionMode::Auto);
    let needs_exchange = match partitioning {
        _ if !partitioning_matters || undecided => false,
        Partitioning::UnknownPartitioning(_) | Partitioning::RoundRobinBatch(_) => false,
        Partitioning::Hash(keys, _) => {
            for key in keys {
                if key.exists(|part| Ok(part.is::<UnKnownColumn>()))? {
                    return Ok(None);
                }
            }
            true
        }
        _ => return Ok(None),
    };

    decision
        .join
        .inputs_mut()
        .iter_mut()
        .for_each(|input| *input = without_exchange(Arc::clone(input)));
    let mut plan: Plan =
        Arc::new(EarlyJoinExec::try_new(decision, partitioning.partition_count())?);
    if let Some(rows) = node.fetch() {
        plan = Arc::new(LocalLimitExec::new(plan, rows));
    }
    if needs_exchange {
        plan = Arc::new(RepartitionExec::try_new(plan, partitioning.clone())?);
    }
    Ok(Some(plan))
}
