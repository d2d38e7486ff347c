//! Joins in time whose inputs the client reads, and feeds to the workers.
//!
//! The stages of datafusion-distributed do not suit them. An exchange mixes up the order on which
//! watermarks rely, and a work unit feed queues without limit. So the client has one call to each
//! worker, which carries the rows of both inputs out and the result back.
//!
//! # Why every row comes out once
//!
//! - The client judges each row against the watermark of its partition, before any row is routed.
//!   So the same rows are late as in one process.
//! - Each row goes to one worker, by the hash of its keys. So that worker has all its matches.
//! - A call keeps its order, and every worker gets every watermark, after the rows that came before
//!   it. So no row is settled or dropped while a match is on its way.
//! - An input ends only where the client says so, and a result only where the worker says so. A
//!   call that breaks off is an error at both ends.

mod client;
mod router;
mod wire;
mod worker;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion_distributed::DistributedExec;
use earlyjoin_datafusion::internals::{TimeJoinExec, WithExec};
use url::Url;

use self::client::FedWorkers;
pub(crate) use self::worker::FeedService;
use crate::Plan;
use crate::channel::NamingResolver;
use crate::exchange::gathered;
use crate::split::hashable;

/// Plans the queries that have such a join.
#[derive(Clone)]
pub(crate) struct Feeder {
    pub workers: Vec<Url>,
    pub resolver: NamingResolver,
}

impl std::fmt::Debug for Feeder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Feeder").finish_non_exhaustive()
    }
}

impl Feeder {
    /// Whether `plan` is such a query, or has shared tables, which also keep it on the client.
    pub fn is_needed(plan: &Plan) -> Result<bool> {
        plan.exists(|node| Ok(TimeJoinExec::must_read_here(node) || node.is::<WithExec>()))
    }

    /// `plan` for the client, in which each join in time that has keys feeds the workers.
    pub fn plan(&self, plan: Plan) -> Result<Plan> {
        if let Some(analyze) = plan.downcast_ref::<AnalyzeExec>() {
            let input = self.plan(Arc::clone(analyze.input()))?;
            return replace_children_if_necessary(plan, vec![input]);
        }
        let plan = plan.transform_up(|node| self.feed(node)).data()?;
        let is_whole = plan.output_partitioning().partition_count() == 1;
        // The planner of stages takes this node for its own work, and leaves it alone.
        Ok(Arc::new(DistributedExec::new(if is_whole { plan } else { gathered(&plan) })))
    }

    fn feed(&self, node: Plan) -> Result<Transformed<Plan>> {
        let Some(join) = node.downcast_ref::<TimeJoinExec>() else {
            return Ok(Transformed::no(node));
        };
        let keys = hashable(&join.spec().join, &join.spec().join.on);
        if keys[0].is_empty() || self.workers.is_empty() {
            return Ok(Transformed::no(node));
        }
        let workers = FedWorkers::new(self.clone(), join, keys)?;
        Ok(Transformed::yes(Arc::new(join.with_remote(Arc::new(workers))?)))
    }
}
