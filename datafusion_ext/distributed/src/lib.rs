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
//! Without [`Credentials`], a worker runs whatever plan it is sent, and nothing is encrypted.

#![warn(missing_docs)]

mod channel;
mod codec;
mod credentials;
mod exchange;
mod feed;
mod files;
mod proto;
mod route;
mod split;

use std::sync::Arc;

use datafusion::common::config_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;
pub use datafusion_distributed;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedExt, SessionStateBuilderExt,
    Worker, WorkerQueryContext, WorkerResolver,
};
use earlyjoin_datafusion::internals::{
    EVENT_TIME_RULE, EarlySetExec, LOCAL_RULES, TimeJoinExec, UseEventTimes,
};
use earlyjoin_datafusion::{EarlyJoinExec, EarlyJoinOptions};
use futures::TryFutureExt;
use tokio::net::TcpListener;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use url::Url;

pub use self::channel::WorkerError;
use self::channel::{NamingResolver, PING_EVERY, PING_TIMEOUT, root_cause};
pub use self::codec::EarlyJoinCodec;
pub use self::credentials::Credentials;
use self::feed::{FeedService, Feeder};
use self::split::SplittingPlanner;

type Plan = Arc<dyn datafusion::physical_plan::ExecutionPlan>;
type Expr = Arc<dyn datafusion::physical_expr::PhysicalExpr>;

struct Workers(Vec<Url>);

impl WorkerResolver for Workers {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}

/// Makes a session run its queries on `workers`. Call it after `with_earlyjoin`. Every worker must
/// find the tables' files under the same names. The inputs of a join with event times, and the
/// streams of an ASOF join, are read by the session itself, which feeds them to the workers.
#[must_use]
pub fn with_workers(builder: SessionStateBuilder, workers: Vec<Url>) -> SessionStateBuilder {
    with_workers_using(builder, workers, Credentials::new())
}

/// Like [`with_workers`], for workers that need a token or have `https` URLs.
#[must_use]
pub fn with_workers_using(
    mut builder: SessionStateBuilder,
    workers: Vec<Url>,
    credentials: Credentials,
) -> SessionStateBuilder {
    let tasks = workers.len().max(1);
    // A plan for one partition has no exchanges at which to cut it.
    let execution = &mut builder.config().get_or_insert_default().options_mut().execution;
    execution.target_partitions = execution.target_partitions.max(2);
    // Keys are published and rows are shared within one process, and a filtered scan cannot be sent
    // to a worker.
    let settings = &mut builder.config().get_or_insert_default().options_mut().extensions;
    if let Some(options) = settings.get_mut::<EarlyJoinOptions>() {
        options.filter_scans = false;
        options.share_subplans = false;
    }
    // The planner of stages knows only DataFusion's aggregate, and tasks share no memory.
    if let Some(optimizer) = builder.physical_optimizers() {
        optimizer.rules.retain(|rule| !LOCAL_RULES.contains(&rule.name()));
        for rule in optimizer.rules.iter_mut().filter(|rule| rule.name() == EVENT_TIME_RULE) {
            *rule = Arc::new(UseEventTimes { is_on_cluster: true });
        }
    }
    // A join that was not split still runs in one task, because its inputs are gathered.
    let on_all_workers = move |event: DesiredTaskCountEvent<'_>| {
        let is_ours = event.plan.is::<EarlyJoinExec>()
            || event.plan.is::<EarlySetExec>()
            || event.plan.is::<TimeJoinExec>();
        is_ours.then(|| Ok(DesiredTaskCountEventResponse::desired(tasks)))
    };
    let inner = builder.query_planner().take();
    let resolver = NamingResolver::new(credentials);
    let feeder = Feeder { workers: workers.clone(), resolver: resolver.clone() };
    builder
        .with_query_planner(Arc::new(SplittingPlanner { inner, tasks, feeder }))
        .with_distributed_worker_resolver(Workers(workers))
        .with_distributed_channel_resolver(resolver)
        .with_distributed_user_codec(EarlyJoinCodec::new())
        .with_distributed_desired_task_count_handler(on_all_workers)
        .with_distributed_planner()
}

/// Runs a worker on `listener` until that fails. All its tasks share the memory pool, the spill
/// folders and the object stores of `runtime`.
pub async fn serve(listener: TcpListener, runtime: Arc<RuntimeEnv>) -> Result<()> {
    serve_using(listener, runtime, Credentials::new())?.await
}

/// Like [`serve`], with a token or TLS. It fails at once if the worker's certificate or key cannot
/// be used, and otherwise returns the future that runs the worker.
pub fn serve_using(
    listener: TcpListener,
    runtime: Arc<RuntimeEnv>,
    credentials: Credentials,
) -> Result<impl Future<Output = Result<()>> + Send> {
    let mut server = Server::builder()
        .http2_keepalive_interval(Some(PING_EVERY))
        .http2_keepalive_timeout(Some(PING_TIMEOUT));
    if let Some(tls) = credentials.server_tls() {
        server = server.tls_config(tls.timeout(PING_TIMEOUT)).map_err(|cause| {
            config_datafusion_err!("cannot use the certificate and its key: {}", root_cause(&cause))
        })?;
    }
    let peers = NamingResolver::new(credentials.clone());
    let session = move |query: WorkerQueryContext| {
        let builder = query
            .builder
            .with_distributed_user_codec(EarlyJoinCodec::new())
            .with_distributed_channel_resolver(peers.clone());
        async move { Ok(builder.build()) }
    };
    let feeds = FeedService(Arc::clone(&runtime));
    let worker = Worker::from_session_builder(session).with_runtime_env(runtime);
    let admit = move |request| credentials.admit(request);
    let running = server
        .add_service(InterceptedService::new(feeds, admit.clone()))
        .add_service(InterceptedService::new(worker.into_worker_server(), admit))
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)));
    Ok(running.map_err(|cause| DataFusionError::External(Box::new(cause))))
}
