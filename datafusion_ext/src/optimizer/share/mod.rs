//! Finds the aggregates that a plan has several times, and makes a shared table of each.
//!
//! Only results of aggregates and set operations are shared: they are small beside the work that
//! makes them, whereas other rows are better filtered by the join that reads them.

mod fingerprint;

use datafusion::common::HashMap;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;

use self::fingerprint::Fingerprints;
use crate::Plan;
use crate::operators::sets::EarlySetExec;
use crate::operators::shared::WithExec;
use crate::operators::stalls::shared_reader;
use crate::options::{Choice, EarlyJoinOptions};

pub(crate) const RULE: &str = "earlyjoin_share_subplans";

/// Runs before joins are ordered, while equal parts of a query still have equal plans.
#[derive(Debug)]
pub(crate) struct ShareSubplans;

fn reduces_rows(plan: &Plan) -> bool {
    let is_final =
        |aggregate: &AggregateExec| aggregate.mode().output_mode() == AggregateOutputMode::Final;
    plan.is::<EarlySetExec>() || plan.downcast_ref().is_some_and(is_final)
}

fn is_worth_sharing(mut plan: &Plan) -> bool {
    while plan.is::<ProjectionExec>() || plan.is::<FilterExec>() {
        plan = plan.children()[0];
    }
    reduces_rows(plan)
}

impl PhysicalOptimizerRule for ShareSubplans {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let mut candidates = 0;
        let mut repeats = false;
        let mut last_number = 0;
        plan.apply(|node| {
            let tables = node.downcast_ref().into_iter().flat_map(WithExec::tables);
            last_number = tables.map(|(number, _)| number).fold(last_number, usize::max);
            candidates += usize::from(reduces_rows(node));
            // A recursive query runs a part of the plan again while the rest is still running.
            repeats |= node.is::<RecursiveQueryExec>();
            Ok(TreeNodeRecursion::Continue)
        })?;
        let options = EarlyJoinOptions::of(config);
        let is_off = options.algorithm == Choice::Stock || !options.share_subplans;
        if candidates < 2 || repeats || is_off {
            return Ok(plan);
        }

        let fingerprints = Fingerprints::of(&plan)?;
        let mut uses: HashMap<usize, usize> = HashMap::new();
        plan.apply(|node| {
            let Some(id) = fingerprints.get(node).filter(|_| is_worth_sharing(node)) else {
                return Ok(TreeNodeRecursion::Continue);
            };
            let count = uses.entry(id).or_default();
            *count += 1;
            // What lies inside a second copy will never run.
            Ok(if *count > 1 { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
        })?;
        uses.retain(|_, count| *count > 1);
        if uses.is_empty() {
            return Ok(plan);
        }
        let mut tables = Tables {
            fingerprints: &fingerprints,
            repeated: uses.into_keys().collect(),
            partitions: config.execution.target_partitions.max(1),
            first_number: last_number + 1,
            definitions: Vec::new(),
        };
        let body = tables.replace_copies(plan)?.data;
        let definitions = tables.definitions.into_iter().map(|(_, definition)| definition);
        Ok(WithExec::above(body, (tables.first_number..).zip(definitions)))
    }

    fn name(&self) -> &str {
        RULE
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// The tables that the rule makes.
struct Tables<'a> {
    fingerprints: &'a Fingerprints,
    repeated: Vec<usize>,
    partitions: usize,
    first_number: usize,
    /// Each with its fingerprint, and after those that it reads.
    definitions: Vec<(usize, Plan)>,
}

impl Tables<'_> {
    fn replace_copies(&mut self, plan: Plan) -> Result<Transformed<Plan>> {
        plan.transform_down(|node| {
            let id = self.fingerprints.get(&node).filter(|id| self.repeated.contains(id));
            let Some(id) = id else { return Ok(Transformed::no(node)) };
            let schema = node.schema();
            let index = match self.definitions.iter().position(|(known, _)| *known == id) {
                Some(index) => index,
                None => {
                    let definition =
                        node.map_children(|child| self.replace_copies(child)).data()?;
                    self.definitions.push((id, definition));
                    self.definitions.len() - 1
                }
            };
            let definition = &self.definitions[index].1;
            let reader =
                shared_reader(self.first_number + index, definition, schema, self.partitions)?;
            Ok(Transformed::new(reader, true, TreeNodeRecursion::Jump))
        })
    }
}
