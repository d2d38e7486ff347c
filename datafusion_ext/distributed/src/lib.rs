//! Early joins on a cluster. [datafusion-distributed](datafusion_distributed) schedules the tasks
//! and moves the rows; this crate says how each join is split, and how its plan travels.
//!
//! ```no_run
//! use earlyjoin_datafusion::SessionStateBuilderExt;
//! use earlyjoin_datafusion::datafusion::execution::SessionStateBuilder;
//! use earlyjoin_distributed::with_workers;
//!
//! let workers = vec!["http://127.0.0.1:7001".parse()?, "http://127.0.0.1:7002".parse()?];
//! let builder = SessionStateBuilder::new().with_default_features().with_earlyjoin();
//! let state = with_workers(builder, workers).build();
//! # Ok::<(), url::ParseError>(())
//! ```
//!
//! A worker runs whatever plan it is sent, and nothing is encrypted: it must trust its network.

#![warn(missing_docs)]

mod channel;
mod codec;
mod proto;
mod replicate;
mod split;

use std::sync::Arc;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;
pub use datafusion_distributed;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedExt, SessionStateBuilderExt,
    Worker, WorkerQueryContext, WorkerResolver,
};
use earlyjoin_datafusion::internals::{EarlySetExec, LOCAL_RULES};
use earlyjoin_datafusion::{EarlyJoinExec, EarlyJoinOptions};
use tokio::net::TcpListener;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use url::Url;

pub use self::channel::WorkerError;
use self::channel::{NamingResolver, PING_EVERY, PING_TIMEOUT};
pub use self::codec::EarlyJoinCodec;

type Plan = Arc<dyn datafusion::physical_plan::ExecutionPlan>;
type Expr = Arc<dyn datafusion::physical_expr::PhysicalExpr>;

struct Workers(Vec<Url>);

impl WorkerResolver for Workers {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}

/// Makes a session run its queries on `workers`. Call it after `with_earlyjoin`. Every worker must
/// find the tables' files under the same names.
#[must_use]
pub fn with_workers(mut builder: SessionStateBuilder, workers: Vec<Url>) -> SessionStateBuilder {
    let tasks = workers.len().max(1);
    // A plan for one partition has no exchanges at which to cut it.
    let execution = &mut builder.config().get_or_insert_default().options_mut().execution;
    execution.target_partitions = execution.target_partitions.max(2);
    // Keys are published within one process, and a filtered scan cannot be sent to a worker.
    let settings = &mut builder.config().get_or_insert_default().options_mut().extensions;
    if let Some(options) = settings.get_mut::<EarlyJoinOptions>() {
        options.filter_scans = false;
    }
    // The planner of stages knows only DataFusion's aggregate, and tasks share no memory.
    if let Some(optimizer) = builder.physical_optimizers() {
        optimizer.rules.retain(|rule| !LOCAL_RULES.contains(&rule.name()));
    }
    // A join that was not split still runs in one task, because its inputs are gathered.
    let on_all_workers = move |event: DesiredTaskCountEvent<'_>| {
        let is_ours = event.plan.is::<EarlyJoinExec>() || event.plan.is::<EarlySetExec>();
        is_ours.then(|| Ok(DesiredTaskCountEventResponse::desired(tasks)))
    };
    builder
        .with_physical_optimizer_rule(Arc::new(split::SplitJoins { tasks }))
        .with_distributed_worker_resolver(Workers(workers))
        .with_distributed_channel_resolver(NamingResolver::default())
        .with_distributed_user_codec(EarlyJoinCodec::new())
        .with_distributed_desired_task_count_handler(on_all_workers)
        .with_distributed_planner()
}

/// Runs a worker on `listener` until that fails. All its tasks share the memory pool, the spill
/// folders and the object stores of `runtime`.
pub async fn serve(listener: TcpListener, runtime: Arc<RuntimeEnv>) -> Result<()> {
    let peers = NamingResolver::default();
    let session = move |query: WorkerQueryContext| {
        let builder = query
            .builder
            .with_distributed_user_codec(EarlyJoinCodec::new())
            .with_distributed_channel_resolver(peers.clone());
        async move { Ok(builder.build()) }
    };
    Server::builder()
        .http2_keepalive_interval(Some(PING_EVERY))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
        .add_service(
            Worker::from_session_builder(session).with_runtime_env(runtime).into_worker_server(),
        )
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
        .await
        .map_err(|cause| DataFusionError::External(Box::new(cause)))
}
