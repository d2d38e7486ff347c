//! Chooses the order of joins, and which input of each is built into a table.
//!
//! ```text
//! plan ──flatten──▶ graph ──search──▶ steps ──rebuild──▶ plan
//!                              ▲
//!        statistics ──▶ cardinality
//! ```
//!
//! The result is made of DataFusion's own joins, each with the input to build on the left.

mod cardinality;
mod expression;
mod flatten;
mod graph;
mod rebuild;
mod search;
mod statistics;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlanProperties;

use self::graph::Graph;
use self::rebuild::Rebuilder;
pub(crate) use self::statistics::Estimator;
use crate::Plan;

/// Orders every tree of joins in `plan`, which has no exchanges yet.
pub(crate) fn order_joins(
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
        let Some(graph) = Graph::of(&node, estimator)? else { return Ok(Transformed::no(node)) };
        // Where no size is known, whoever wrote the query knows best.
        if graph.relations.iter().all(|relation| estimator.estimated_rows(&relation.plan).is_none())
        {
            return Ok(Transformed::no(node));
        }
        let steps = search::search(&graph, estimator);
        let inputs = graph
            .relations
            .iter()
            .map(|relation| order_joins(relation.plan.clone(), estimator, config));
        let inputs: Vec<_> = inputs.collect::<Result<_>>()?;
        let ordered = Rebuilder { graph: &graph, steps: &steps, inputs: &inputs, config }
            .plan(&node.schema())?;
        // Where the metadata of two inputs conflict, the sides of their join decide which is kept.
        Ok(match may_replace(&node.schema(), &ordered.schema()) {
            true => Transformed::new(ordered, true, TreeNodeRecursion::Jump),
            false => Transformed::new(node, false, TreeNodeRecursion::Jump),
        })
    })
    .data()
}

fn may_replace(old: &Schema, new: &Schema) -> bool {
    old.metadata() == new.metadata()
        && old.fields().iter().zip(new.fields()).all(|(old, new)| {
            old.data_type() == new.data_type()
                && old.metadata() == new.metadata()
                && (old.is_nullable() || !new.is_nullable())
        })
}
