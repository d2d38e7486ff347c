//! A worker's end: a gRPC service that runs one join for each call, for as long as that is open.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use datafusion::common::exec_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;
use datafusion_proto::bytes::physical_plan_from_bytes_with_extension_codec;
use earlyjoin_datafusion::earlyjoin::Event;
use earlyjoin_datafusion::internals::TimeJoinExec;
use futures::channel::mpsc::{Sender, channel};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, SinkExt, StreamExt, TryStreamExt};
use tonic::body::Body;
use tonic::codegen::{Service, http};
use tonic::server::{Grpc, NamedService, StreamingService};
use tonic::{Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;

use super::wire::{Counters, Feed, Reply, SERVICE, Update, decode, encode};
use crate::EarlyJoinCodec;
use crate::codec::damaged;

/// Its joins use the memory pool and the spill folders of this runtime.
#[derive(Clone)]
pub(crate) struct FeedService(pub Arc<RuntimeEnv>);

impl NamedService for FeedService {
    const NAME: &'static str = SERVICE;
}

impl Service<http::Request<Body>> for FeedService {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let (method, codec) = (Join(Arc::clone(&self.0)), ProstCodec::<Reply, Feed>::default());
        let mut server = Grpc::new(codec).max_decoding_message_size(usize::MAX);
        async move { Ok(server.streaming(method, request).await) }.boxed()
    }
}

/// The one method of the service.
struct Join(Arc<RuntimeEnv>);

impl StreamingService<Feed> for Join {
    type Response = Reply;
    type ResponseStream = BoxStream<'static, Result<Reply, Status>>;
    type Future = BoxFuture<'static, Result<Response<Self::ResponseStream>, Status>>;

    fn call(&mut self, request: Request<Streaming<Feed>>) -> Self::Future {
        let replies = stream::once(join(Arc::clone(&self.0), request.into_inner())).try_flatten();
        let replies = replies.map_err(|error| Status::aborted(error.strip_backtrace())).boxed();
        futures::future::ok(Response::new(replies)).boxed()
    }
}

async fn next(feeds: &mut Streaming<Feed>) -> Result<Feed> {
    match feeds.message().await {
        Ok(Some(feed)) => Ok(feed),
        Ok(None) => exec_err!("the client has ended the query"),
        Err(status) => Err(DataFusionError::External(Box::new(status))),
    }
}

/// Starts the join that the first of `feeds` describes. Dropping the replies stops it.
async fn join(
    runtime: Arc<RuntimeEnv>,
    mut feeds: Streaming<Feed>,
) -> Result<BoxStream<'static, Result<Reply>>> {
    let start = next(&mut feeds).await?.start.ok_or_else(damaged)?;
    let context = SessionStateBuilder::new()
        .with_config(SessionConfig::new().with_batch_size(start.batch_rows.max(1) as usize))
        .with_runtime_env(runtime)
        .with_default_features()
        .build()
        .task_ctx();
    let plan = physical_plan_from_bytes_with_extension_codec(
        &start.plan,
        &context,
        &EarlyJoinCodec::new(),
    )?;
    let join = plan.downcast_ref::<TimeJoinExec>().ok_or_else(damaged)?;

    let [(left, left_events), (right, right_events)] = [channel(1), channel(1)];
    let (batches, metrics) = join.join_relayed(
        [left_events.boxed(), right_events.boxed()],
        [start.is_left_timed, start.is_right_timed],
        &context,
    )?;
    let batches = batches.map(|batch| encode(&batch?).map(Some)).chain(stream::iter([Ok(None)]));
    let replies = batches.map_ok(move |batch| Reply { batch, counters: Counters::of(&metrics) });
    Ok(stream::select(stream::once(deliver(feeds, [left, right])), replies).boxed())
}

/// Hands `feeds` to the inputs of the join. It only ever returns an error, which ends the call
/// before the join can take that for the end of its inputs.
async fn deliver(mut feeds: Streaming<Feed>, mut inputs: [Sender<Event>; 2]) -> Result<Reply> {
    loop {
        let Feed { left, right, .. } = next(&mut feeds).await?;
        for (input, update) in inputs.iter_mut().zip([left, right]) {
            let Update { batches, watermark, has_ended } = update;
            // A join may be complete before its inputs are, and then takes no more.
            for batch in batches {
                let _ = input.feed(decode(batch)?.into()).await;
            }
            if let Some(time) = watermark {
                let _ = input.feed(Event::Watermark(time)).await;
            }
            if has_ended {
                input.close_channel();
            }
        }
    }
}
