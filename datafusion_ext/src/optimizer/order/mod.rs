//! Chooses the order of joins, and which input of each is built into a table.
//!
//! ```text
//! plan ──flatten──▶ graph ──search──▶ steps ──rebuild──▶ plan
//!                              ▲
//!        statistics ──▶ cardinality
//! ```
//!
//! The result is made of DataFusion's own joins, each with the input to build on the left.

mod estimate;
mod flatten;
mod graph;
mod rebuild;
mod search;
pub(crate) mod statistics;
pub(crate) mod stock_join;

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;

use self::graph::Graph;
use self::rebuild::early_aggregate::first_phase;
use self::rebuild::early_aggregate::grouping_sets::group_once_for_all_sets;
use self::rebuild::{Rebuilder, early_aggregate};
use self::statistics::Estimator;
use self::statistics::cardinality::Cardinalities;
use crate::Plan;
use crate::operators::stalls::reads_stream;
use crate::options::{Choice, EarlyJoinOptions};

/// Orders every tree of joins in `plan`, which has no exchanges yet.
pub(super) fn order_joins(
    plan: Plan,
    estimator: &Estimator,
    config: &ConfigOptions,
) -> Result<Plan> {
    if !config.optimizer.join_reordering {
        return Ok(plan);
    }
    plan.transform_down(|node| {
        // DataFusion has arranged the joins of endless inputs so that they return rows at all.
        if node.boundedness().is_unbounded() {
            return Ok(Transformed::no(node));
        }
        Ok(match order_top(&node, estimator, config)? {
            // Where the metadata of two inputs conflict, the sides of their join decide which is kept.
            Some(new) if !may_replace(&node.schema(), &new.schema()) => {
                Transformed::new(node, false, TreeNodeRecursion::Jump)
            }
            Some(new) => Transformed::new(new, true, TreeNodeRecursion::Jump),
            None => Transformed::no(node),
        })
    })
    .data()
}

/// All of `plan` in order, if it begins with joins or with an aggregate that can be moved.
fn order_top(plan: &Plan, estimator: &Estimator, config: &ConfigOptions) -> Result<Option<Plan>> {
    let order = |plan| order_joins(plan, estimator, config);
    // Below a join, an aggregate would keep it from working while a stream stalls. And whoever names
    // an algorithm wants to see it join all the rows.
    let mut aggregate = first_phase(plan)
        .filter(|_| EarlyJoinOptions::of(config).algorithm == Choice::Auto && !reads_stream(plan));
    if let Some(sets) = aggregate.take_if(|aggregate| aggregate.group_expr().has_grouping_set()) {
        return group_once_for_all_sets(sets, estimator)?.map(order).transpose();
    }

    let joins = aggregate.map_or(plan, |aggregate| aggregate.input());
    let Some(graph) = Graph::of(joins, estimator)? else { return Ok(None) };
    let mut inputs: Vec<_> =
        graph.relations.iter().map(|relation| Arc::clone(&relation.plan)).collect();
    let known = inputs.iter().filter_map(|input| estimator.estimated_rows(input)).count();
    // Where no size is known, whoever wrote the query knows best.
    if known == 0 {
        return Ok(None);
    }
    let movable = aggregate.filter(|_| known == inputs.len());
    // The sides of a lone join follow from its inputs, which saves sampling its keys.
    let cardinalities =
        (inputs.len() > 2 || movable.is_some()).then(|| Cardinalities::new(&graph, estimator));
    let steps = search::search(&graph, cardinalities.as_ref());

    let rebuilder =
        Rebuilder { graph: &graph, steps: &steps, inputs: &inputs, config, aggregate: None };
    if let Some((aggregate, cardinalities)) = movable.zip(cardinalities.as_ref())
        && let Some(early) = early_aggregate::place(aggregate, &rebuilder, cardinalities)?
    {
        // The joins above it now have a smaller input, and may want another order.
        return order(Rebuilder { aggregate: Some(&early), ..rebuilder }.plan(&plan.schema())?)
            .map(Some);
    }
    inputs = inputs.into_iter().map(order).collect::<Result<_>>()?;
    let ordered =
        Rebuilder { graph: &graph, steps: &steps, inputs: &inputs, config, aggregate: None }
            .plan(&joins.schema())?;
    match aggregate {
        Some(_) if !may_replace(&joins.schema(), &ordered.schema()) => Ok(None),
        Some(_) => replace_children_if_necessary(Arc::clone(plan), vec![ordered]).map(Some),
        None => Ok(Some(ordered)),
    }
}

fn may_replace(old: &Schema, new: &Schema) -> bool {
    old.metadata() == new.metadata()
        && old.fields().iter().zip(new.fields()).all(|(old, new)| {
            old.data_type() == new.data_type()
                && old.metadata() == new.metadata()
                && (old.is_nullable() || !new.is_nullable())
        })
}
