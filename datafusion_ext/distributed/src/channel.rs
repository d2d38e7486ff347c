//! Connections to workers that notice a dead peer, and put its address into every error.

use std::collections::HashMap;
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
    GetWorkerInfoResponse, SetPlanRequest, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::codegen::http::HeaderMap;
use tonic::transport::{Channel, Endpoint};
use url::Url;

pub(crate) const PING_EVERY: Duration = Duration::from_secs(5);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Default)]
pub(crate) struct NamingResolver(Arc<Mutex<HashMap<Url, Channel>>>);

/// An error that has passed through other workers keeps the name of the one where it began.
fn name(url: &Url, error: DataFusionError) -> DataFusionError {
    let message = error.strip_backtrace();
    match message.find("worker http") {
        Some(start) => exec_datafusion_err!("{}", &message[start..]),
        None => {
            exec_datafusion_err!("worker {} failed: {message}", url.origin().ascii_serialization())
        }
    }
}

#[async_trait]
impl ChannelResolver for NamingResolver {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let endpoint = Endpoint::from_shared(url.to_string())
            .map_err(|cause| name(url, exec_datafusion_err!("{cause}")))?;
        let endpoint = endpoint
            .connect_timeout(PING_TIMEOUT)
            .http2_keep_alive_interval(PING_EVERY)
            .keep_alive_timeout(PING_TIMEOUT)
            .http2_adaptive_window(true);
        let mut channels = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let channel =
            channels.entry(url.clone()).or_insert_with(|| endpoint.connect_lazy()).clone();
        Ok(Box::new(Named(url.clone(), create_worker_client(BoxCloneSyncChannel::new(channel)))))
    }
}

struct Named(Url, Box<dyn WorkerChannel>);

impl Named {
    fn watch<T: 'static>(
        &self,
        stream: BoxStream<'static, Result<T>>,
    ) -> BoxStream<'static, Result<T>> {
        let url = self.0.clone();
        stream.map_err(move |error| name(&url, error)).boxed()
    }
}

#[async_trait]
impl WorkerChannel for Named {
    async fn coordinator_channel(
        &mut self,
        headers: HeaderMap,
        plan: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        let replies = self.1.coordinator_channel(headers, plan, messages, metrics, context).await;
        Ok(self.watch(replies.map_err(|error| name(&self.0, error))?))
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let streams = self.1.execute_task(headers, request, metrics, context).await;
        Ok(streams
            .map_err(|error| name(&self.0, error))?
            .into_iter()
            .map(|stream| self.watch(stream))
            .collect())
    }

    async fn get_worker_info(
        &mut self,
        request: GetWorkerInfoRequest,
    ) -> Result<GetWorkerInfoResponse> {
        self.1.get_worker_info(request).await.map_err(|error| name(&self.0, error))
    }
}
