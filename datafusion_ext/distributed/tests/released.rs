//! Uses every public item of release 0.1.0, so that none can go unnoticed.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::physical_plan::{collect, displayable};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_proto::bytes::{
    physical_plan_from_bytes, physical_plan_from_bytes_with_extension_codec,
    physical_plan_to_bytes, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::PhysicalExtensionCodec;
use earlyjoin_datafusion::SessionStateBuilderExt;
use earlyjoin_distributed::datafusion_distributed::DistributedExec;
use earlyjoin_distributed::{EarlyJoinCodec, WorkerError, serve, with_workers};
use tokio::net::TcpListener;
use url::Url;

const JOIN: &str = "SELECT a.k FROM t a JOIN t b ON a.k = b.k";

fn builder() -> SessionStateBuilder {
    let config = SessionConfig::new().with_target_partitions(2);
    SessionStateBuilder::new().with_default_features().with_config(config).with_earlyjoin()
}

/// A session with a Parquet table `t` of 100 keys.
async fn session(builder: SessionStateBuilder, algorithm: &str) -> Result<SessionContext> {
    let path =
        format!("{}/keys-{:?}.parquet", env!("CARGO_TARGET_TMPDIR"), std::thread::current().id());
    let copy = format!("COPY (SELECT value AS k FROM range(100)) TO '{path}'");
    SessionContext::new().sql(&copy).await?.collect().await?;
    let context = SessionContext::new_with_state(builder.build());
    context.register_parquet("t", path, Default::default()).await?;
    context.sql(&format!("SET earlyjoin.algorithm = '{algorithm}'")).await?;
    // `auto` then keeps DataFusion's join, which is the one that needs a mask.
    context.sql("SET earlyjoin.small_input_rows = 1000").await?;
    Ok(context)
}

fn count(batches: &[RecordBatch]) -> usize {
    batches.iter().map(RecordBatch::num_rows).sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_codec_carries_each_of_our_nodes() -> Result<()> {
    fn released<T: PhysicalExtensionCodec + Debug + Default + Send + Sync>(codec: T) -> T {
        codec
    }
    let codec = released(EarlyJoinCodec::new());
    for (algorithm, sql, node, rows) in [
        ("xjoin", JOIN, "EarlyJoinExec: algorithm=xjoin", 100),
        ("miner", &format!("{JOIN} JOIN t c ON c.k = b.k AND a.k + c.k < 20"), "inputs=3", 10),
        ("auto", "SELECT k FROM t EXCEPT ALL SELECT k * 2 FROM t", "operator=ExceptAll", 50),
        (
            "auto",
            "SELECT DISTINCT c FROM t LEFT JOIN (SELECT k, 7 AS c FROM t WHERE k < 9) b ON t.k = b.k",
            "PropertyMaskExec: padded=true",
            2,
        ),
        (
            "auto",
            "SELECT a.k, count(*) FROM t a JOIN t b ON a.k = b.k GROUP BY 1",
            "AggregateExec",
            100,
        ),
    ] {
        let pool = RuntimeEnvBuilder::new().with_memory_limit(1 << 30, 1.0).build_arc()?;
        let state = SessionStateBuilder::new().with_default_features().with_runtime_env(pool);
        let context = session(state.with_earlyjoin(), algorithm).await?;
        if !node.starts_with("PropertyMask") {
            context.sql("SET earlyjoin.small_input_rows = 0").await?;
        }
        let plan = context.sql(sql).await?.create_physical_plan().await?;
        let bytes = physical_plan_to_bytes_with_extension_codec(plan, &codec)?;
        let plan =
            physical_plan_from_bytes_with_extension_codec(&bytes, &context.task_ctx(), &codec)?;
        let text = displayable(plan.as_ref()).indent(true).to_string();
        assert!(text.contains(node), "{text}");
        assert_eq!(count(&collect(plan, context.task_ctx()).await?), rows, "{text}");
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plan_without_joins_needs_no_codec() -> Result<()> {
    let pool = RuntimeEnvBuilder::new().with_memory_limit(1 << 30, 1.0).build_arc()?;
    let state = SessionStateBuilder::new().with_default_features().with_runtime_env(pool);
    let context = session(state.with_earlyjoin(), "auto").await?;
    let sql = "SELECT k % 7, count(*) FROM t GROUP BY 1 ORDER BY 2";
    let plan = context.sql(sql).await?.create_physical_plan().await?;
    let text = displayable(plan.as_ref()).indent(true).to_string();
    assert!(text.contains("SpillingAggregateExec") && text.contains("FitBatchesExec"), "{text}");
    let plan = physical_plan_from_bytes(&physical_plan_to_bytes(plan)?, &context.task_ctx())?;
    assert_eq!(count(&collect(plan, context.task_ctx()).await?), 7);
    Ok(())
}

async fn listen() -> Result<(TcpListener, Url)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?).parse().unwrap();
    Ok((listener, url))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_runs_on_workers() -> Result<()> {
    let mut workers = Vec::new();
    for _ in 0..2 {
        let (listener, url) = listen().await?;
        tokio::spawn(serve(listener, Arc::new(RuntimeEnv::default())));
        workers.push(url);
    }
    let context = session(with_workers(builder(), workers), "progressive-hash").await?;
    let plan = context.sql(JOIN).await?.create_physical_plan().await?;
    assert!(plan.is::<DistributedExec>());
    assert_eq!(count(&collect(plan, context.task_ctx()).await?), 100);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_error_of_a_failed_worker_holds_its_address() -> Result<()> {
    let (listener, url) = listen().await?;
    tokio::spawn(async move { while listener.accept().await.is_ok() {} });
    let context =
        session(with_workers(builder(), vec![url.clone(); 2]), "progressive-hash").await?;
    let error = context.sql(JOIN).await?.collect().await.unwrap_err();
    let DataFusionError::External(cause) = error.find_root() else { panic!("{error:?}") };
    let cause: &WorkerError = cause.downcast_ref().unwrap();
    assert_eq!(cause.worker, url.origin().ascii_serialization());
    Ok(())
}

/// Compiles only while what commit c1f2942 added is unchanged.
#[expect(dead_code, reason = "it only has to compile")]
async fn credentials_and_errors(
    listener: tokio::net::TcpListener,
    error: earlyjoin_distributed::WorkerError,
) -> datafusion::error::Result<()> {
    use earlyjoin_distributed::{Credentials, serve_using, with_workers_using};
    let _: (String, String) = (error.worker, error.message);
    let credentials = Credentials::new().token("word")?.authority("pem").identity("pem", b"key");
    _ = with_workers_using(Default::default(), Vec::new(), credentials.clone()).build();
    serve_using(listener, Default::default(), credentials)?.await
}
