//! `earlyjoin worker` and `--workers`, in a build with the feature `distributed`.

#[cfg(not(feature = "distributed"))]
mod absent;
#[cfg(feature = "distributed")]
mod present;

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::physical_plan::ExecutionPlan;
use earlyjoin_datafusion::internals::{TimeJoinExec, is_local_source};

#[cfg(not(feature = "distributed"))]
pub use self::absent::{build_session, with_metrics, work};
#[cfg(feature = "distributed")]
pub use self::present::{build_session, with_metrics, work};
use crate::failure::{Failure, Outcome};

type Plan = Arc<dyn ExecutionPlan>;

/// Fails if a table is one that only this process can read, unless that feeds the workers.
pub fn check_sources(plan: Plan) -> Outcome<Plan> {
    let is_fed = plan.exists(|node| Ok(TimeJoinExec::must_read_here(node)))?;
    match !is_fed && plan.exists(|node| Ok(is_local_source(node)))? {
        true => Err(Failure::Message(
            "workers read Parquet tables only, whose files spell their columns alike and have sound footers; \
             convert the others with --output FILE.parquet. Only an ASOF join, or one that bounds the \
             distance between two --event-time columns, can feed them any table"
                .into(),
        )),
        false => Ok(plan),
    }
}
