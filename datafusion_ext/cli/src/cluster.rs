//! `earlyjoin worker` and `--workers`, in a build with the feature `distributed`.

#[cfg(not(feature = "distributed"))]
pub use self::absent::{build_session, with_metrics, work};
#[cfg(feature = "distributed")]
pub use self::present::{build_session, with_metrics, work};

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::streaming::StreamingTableExec;
use earlyjoin_sources::{Session, SessionBuilder};
use url::Url;

use crate::args::Worker;
use crate::failure::{Failure, Outcome};

type Plan = Arc<dyn ExecutionPlan>;

/// Fails if a table is one that only this process can read.
pub fn check_sources(plan: Plan) -> Outcome<Plan> {
    let is_ours_alone = |node: &Plan| {
        let source = node.downcast_ref::<DataSourceExec>().map(DataSourceExec::data_source);
        Ok(match source.and_then(|source| source.downcast_ref::<FileScanConfig>()) {
            // An extension marks a file with a repaired footer, or with names in another case.
            Some(scan) => scan
                .file_groups
                .iter()
                .flat_map(FileGroup::iter)
                .any(|file| !file.extensions.is_empty()),
            None => {
                node.is::<StreamingTableExec>()
                    || source.is_some_and(|source| !source.is::<MemorySourceConfig>())
            }
        })
    };
    match plan.exists(is_ours_alone)? {
        true => Err(Failure::Message(
            "workers read Parquet tables only, whose files spell their columns alike and have sound footers; \
             convert the others with --output FILE.parquet"
                .into(),
        )),
        false => Ok(plan),
    }
}

#[cfg(feature = "distributed")]
mod present {
    use earlyjoin_distributed::datafusion_distributed::{
        DistributedMetricsFormat, rewrite_distributed_plan_with_metrics,
    };

    use super::*;

    pub fn build_session(builder: SessionBuilder, workers: &[Url]) -> Outcome<Session> {
        Ok(builder.build_with(|state| match workers {
            [] => state,
            _ => earlyjoin_distributed::with_workers(state, workers.to_vec()),
        })?)
    }

    /// A finished plan, with the counters of the parts that ran elsewhere.
    pub async fn with_metrics(plan: Plan) -> Outcome<Plan> {
        Ok(rewrite_distributed_plan_with_metrics(plan, DistributedMetricsFormat::Aggregated)
            .await?)
    }

    pub async fn work(worker: &Worker) -> Outcome {
        let port = worker.listen.trim_start_matches(':').parse::<u16>();
        let address = port.map_or(worker.listen.clone(), |port| format!("127.0.0.1:{port}"));
        let cannot = |cause| Failure::during(format_args!("cannot listen on {address}"), cause);
        let listener = tokio::net::TcpListener::bind(&address).await.map_err(cannot)?;
        let session = crate::session::start(&worker.resources, Default::default(), &[])?;
        let local = listener.local_addr().map_err(cannot)?;
        crate::write::Destination::open(None, &[])?
            .finish_with(format!("listening on http://{local}\n").as_bytes())?;
        Ok(earlyjoin_distributed::serve(listener, session.context().runtime_env()).await?)
    }
}

#[cfg(not(feature = "distributed"))]
mod absent {
    use super::*;

    fn refusal() -> Failure {
        Failure::Message("this build has no workers; install it with --features distributed".into())
    }

    pub fn build_session(builder: SessionBuilder, workers: &[Url]) -> Outcome<Session> {
        if workers.is_empty() { Ok(builder.build()?) } else { Err(refusal()) }
    }

    pub async fn with_metrics(plan: Plan) -> Outcome<Plan> {
        Ok(plan)
    }

    pub async fn work(_: &Worker) -> Outcome {
        Err(refusal())
    }
}
