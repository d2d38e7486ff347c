//! Connections to workers. They carry the credentials, notice a dead peer, and put its address into
//! every error.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::error::Error;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::exec_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest,
    GetWorkerInfoResponse, MaybeEncoded, SetPlanRequest, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tonic::Status;
use tonic::codegen::http::HeaderMap;
use tonic::transport::{Channel, Endpoint};
use url::Url;

use crate::{Credentials, files};

pub(crate) const PING_EVERY: Duration = Duration::from_secs(5);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(20);

/// Keeps one connection to each worker.
#[derive(Clone)]
pub(crate) struct NamingResolver {
    credentials: Arc<Credentials>,
    channels: Arc<Mutex<HashMap<Url, Channel>>>,
}

impl NamingResolver {
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials: Arc::new(credentials), channels: Arc::default() }
    }

    /// A connection that nothing else uses, and the headers for a request on it.
    pub fn own_connection(&self, url: &Url) -> Result<(Channel, HeaderMap)> {
        let failed = |cause| exec_datafusion_err!("{}", root_cause(&cause));
        Ok((self.connect(url).map_err(failed)?, self.credentials.sign(HeaderMap::new())))
    }

    fn connect(&self, url: &Url) -> Result<Channel, tonic::transport::Error> {
        let mut endpoint = Endpoint::from_shared(url.to_string())?
            .connect_timeout(PING_TIMEOUT)
            .http2_keep_alive_interval(PING_EVERY)
            .keep_alive_timeout(PING_TIMEOUT)
            .http2_adaptive_window(true);
        if url.scheme() == "https" {
            endpoint = endpoint.tls_config(self.credentials.client_tls())?;
        }
        Ok(endpoint.connect_lazy())
    }
}

/// The innermost cause of an error of the transport, whose own text says nothing.
pub(crate) fn root_cause(error: &(dyn Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// A worker failed, or could not be reached. It comes inside [`DataFusionError::External`].
#[derive(Debug, thiserror::Error)]
#[error("worker {worker} failed: {message}")]
#[non_exhaustive]
pub struct WorkerError {
    /// The scheme, host and port of the worker where the failure began.
    pub worker: String,
    /// What went wrong there.
    pub message: String,
}

impl WorkerError {
    /// Errors travel between workers as text. This finds one of ours in such a text.
    fn find_in(text: &str) -> Option<Self> {
        let start = text.find("worker http")? + "worker ".len();
        let (worker, message) = text[start..].split_once(" failed: ")?;
        Some(Self { worker: worker.into(), message: message.into() })
    }
}

/// Blames the worker at `url`, unless it only passed on the error of another worker.
pub(crate) fn blame(url: &Url, error: DataFusionError) -> DataFusionError {
    let status = match &error {
        DataFusionError::External(cause) => cause.downcast_ref::<Status>(),
        _ => None,
    };
    let message = match status.map(|status| (status.message(), status.source())) {
        Some((_, Some(cause))) => root_cause(cause),
        Some((message, None)) if !message.is_empty() => message.into(),
        _ => error.strip_backtrace(),
    };
    let error = WorkerError::find_in(&message)
        .unwrap_or_else(|| WorkerError { worker: url.origin().ascii_serialization(), message });
    DataFusionError::External(Box::new(error))
}

#[async_trait]
impl ChannelResolver for NamingResolver {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let mut channels = self.channels.lock().unwrap_or_else(PoisonError::into_inner);
        let channel = match channels.entry(url.clone()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => {
                let failed = |cause| blame(url, exec_datafusion_err!("{}", root_cause(&cause)));
                new.insert(self.connect(url).map_err(failed)?).clone()
            }
        };
        Ok(Box::new(NamedChannel {
            url: url.clone(),
            credentials: Arc::clone(&self.credentials),
            inner: create_worker_client(BoxCloneSyncChannel::new(channel)),
        }))
    }
}

struct NamedChannel {
    url: Url,
    credentials: Arc<Credentials>,
    inner: Box<dyn WorkerChannel>,
}

impl NamedChannel {
    fn watch<T: 'static>(
        &self,
        stream: BoxStream<'static, Result<T>>,
    ) -> BoxStream<'static, Result<T>> {
        let url = self.url.clone();
        stream.map_err(move |error| blame(&url, error)).boxed()
    }
}

#[async_trait]
impl WorkerChannel for NamedChannel {
    async fn coordinator_channel(
        &mut self,
        headers: HeaderMap,
        mut task: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        let mut local_files = Vec::new();
        if let MaybeEncoded::Decoded(plan) = &mut task.plan {
            (*plan, local_files) = files::pin(Arc::clone(plan)).await?;
        }
        let headers = self.credentials.sign(headers);
        let replies =
            self.inner.coordinator_channel(headers, task, messages, metrics, context).await;
        // The replies end with the query, which waits for that.
        let changes = stream::iter(local_files)
            .filter_map(|file| async move { file.check().await.err().map(Err) });
        Ok(self.watch(replies.map_err(|error| blame(&self.url, error))?).chain(changes).boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let headers = self.credentials.sign(headers);
        let streams = self.inner.execute_task(headers, request, metrics, context).await;
        Ok(streams
            .map_err(|error| blame(&self.url, error))?
            .into_iter()
            .map(|stream| self.watch(stream))
            .collect())
    }

    async fn get_worker_info(
        &mut self,
        request: GetWorkerInfoRequest,
    ) -> Result<GetWorkerInfoResponse> {
        self.inner.get_worker_info(request).await.map_err(|error| blame(&self.url, error))
    }
}
