//! The client's end: one task feeds all workers, and one task for each reads its result.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{NullEquality, exec_datafusion_err, exec_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion_proto::bytes::physical_plan_to_bytes_with_extension_codec;
use earlyjoin_datafusion::internals::{Relayed, Remote, TimeJoinExec};
use futures::future::join_all;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc::{Receiver, Sender, channel};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::metadata::MetadataMap;
use tonic::{Request, Status};
use tonic_prost::ProstCodec;
use url::Url;

use super::Feeder;
use super::router::Router;
use super::wire::{Counters, Feed, PATH, Reply, Start, decode};
use crate::channel::{NamingResolver, blame};
use crate::{EarlyJoinCodec, Expr};

/// A batch, or `None` when the result of one worker is complete.
type Results = Sender<Result<Option<RecordBatch>>>;

pub(super) struct FedWorkers {
    feeder: Feeder,
    router: Router,
    start: Start,
    /// Of each worker, in each execution.
    counters: Mutex<Vec<Arc<Mutex<Counters>>>>,
}

impl FedWorkers {
    /// The workers of `feeder`, among which `join` is split by `keys`.
    pub fn new(feeder: Feeder, join: &TimeJoinExec, keys: [Vec<Expr>; 2]) -> Result<Self> {
        let mut spec = join.spec().clone();
        let [is_left_timed, is_right_timed] =
            std::mem::take(&mut spec.lateness).map(|lateness| lateness.is_some());
        spec.join.inputs = spec.join.inputs.map(|one| Arc::new(EmptyExec::new(one.schema())) as _);
        let nulls_match = spec.join.null_equality == NullEquality::NullEqualsNull;
        let threads = join.properties().output_partitioning().partition_count();
        let bare = Arc::new(TimeJoinExec::try_new(spec, threads)?);
        let plan = physical_plan_to_bytes_with_extension_codec(bare, &EarlyJoinCodec::new())?;
        Ok(Self {
            router: Router { keys, nulls_match, workers: feeder.workers.len() },
            start: Start { plan, is_left_timed, is_right_timed, batch_rows: 0 },
            counters: Mutex::default(),
            feeder,
        })
    }
}

impl Remote for FedWorkers {
    fn workers(&self) -> usize {
        self.feeder.workers.len()
    }

    fn run(
        &self,
        events: Relayed,
        context: &TaskContext,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let batch_rows = context.session_config().batch_size() as u64;
        let start = Start { batch_rows, ..self.start.clone() };
        let (results, received) = channel(self.workers());
        let call = |url: &Url| {
            let (sender, feeds) = channel(1);
            let call =
                Call { url: url.clone(), results: results.clone(), counters: Arc::default() };
            lock(&self.counters).push(Arc::clone(&call.counters));
            // It ends by itself once the feed has, so that the worker gets to see that.
            tokio::spawn(call.run(self.feeder.resolver.clone(), start.clone(), feeds));
            sender
        };
        let senders = self.feeder.workers.iter().map(call).collect();
        let feeding = SpawnedTask::spawn(feed(self.router.clone(), events, senders, results));

        let next = |(mut received, mut open, feeding): (Receiver<_>, usize, _)| async move {
            while open > 0 {
                match received.recv().await {
                    Some(Ok(Some(batch))) => return Ok(Some((batch, (received, open, feeding)))),
                    Some(Ok(None)) => open -= 1,
                    Some(Err(error)) => return Err(error),
                    None => return exec_err!("the runtime of a join shut down"),
                }
            }
            Ok(None)
        };
        stream::try_unfold((received, self.workers(), feeding), next).boxed()
    }

    fn metrics(&self) -> MetricsSet {
        let set = ExecutionPlanMetricsSet::new();
        for (number, counters) in lock(&self.counters).iter().enumerate() {
            lock(counters).add_to(&set, number % self.workers());
        }
        set.clone_inner()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Sends `events` to the workers, no faster than the slowest takes them. It then keeps the calls
/// open until it is dropped, since a worker takes the end of its feed for the end of the query.
async fn feed(router: Router, events: Relayed, senders: Vec<Sender<Feed>>, results: Results) {
    let feeding = async {
        let mut events = events;
        while let Some(feeds) = router.next(&mut events).await? {
            // A call that has failed says so itself.
            join_all(senders.iter().zip(feeds).map(|(sender, feed)| sender.send(feed))).await;
            // A source that is always ready must not keep this task from being dropped.
            tokio::task::yield_now().await;
        }
        Ok(())
    };
    let outcome: Result<()> =
        AssertUnwindSafe(feeding).catch_unwind().await.unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref().copied()).unwrap_or("no message");
            exec_err!("an input of a join panicked: {text}")
        });
    if let Err(error) = outcome {
        let _ = results.send(Err(error)).await;
    }
    std::future::pending().await
}

/// The call to one worker.
struct Call {
    url: Url,
    results: Results,
    counters: Arc<Mutex<Counters>>,
}

impl Call {
    async fn run(self, resolver: NamingResolver, start: Start, feeds: Receiver<Feed>) {
        let outcome = self.read(&resolver, start, feeds).await;
        let end = outcome.map(|()| None).map_err(|error| blame(&self.url, error));
        let _ = self.results.send(end).await;
    }

    async fn read(
        &self,
        resolver: &NamingResolver,
        start: Start,
        mut feeds: Receiver<Feed>,
    ) -> Result<()> {
        let failed = |status: Status| DataFusionError::External(Box::new(status));
        // On a shared connection, a join that is not being read would hold up all others.
        let (connection, headers) = resolver.own_connection(&self.url)?;
        let mut worker = Grpc::new(connection).max_decoding_message_size(usize::MAX);
        worker.ready().await.map_err(|cause| failed(Status::from_error(cause.into())))?;
        let first = stream::iter([Feed { start: Some(start), ..Feed::default() }]);
        let rest = stream::poll_fn(move |context| feeds.poll_recv(context));
        let mut request = Request::new(first.chain(rest).boxed());
        *request.metadata_mut() = MetadataMap::from_headers(headers);
        let (path, codec) = (PathAndQuery::from_static(PATH), ProstCodec::<Feed, Reply>::default());
        let mut replies =
            worker.streaming(request, path, codec).await.map_err(failed)?.into_inner();

        while let Some(Reply { batch, counters }) = replies.message().await.map_err(failed)? {
            *lock(&self.counters) = counters;
            let Some(batch) = batch else { return Ok(()) };
            // After the query has ended this reads on, or the worker might wait to write for ever.
            let _ = self.results.send(Ok(Some(decode(batch)?))).await;
        }
        Err(exec_datafusion_err!("its result broke off"))
    }
}
