//! Memory pools, spill files, limits, dynamic filters and live sources.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::DataFusionError;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{
    FairSpillPool, GreedyMemoryPool, MemoryConsumer, MemoryPool,
};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::SessionStateBuilderExt;
use futures::{StreamExt, stream};

use crate::fixture::{answer, builder, oracle, ours, session};

const CHAIN: &str =
    "SELECT r.name, s.name, t.name FROM r FULL JOIN s ON r.k = s.k LEFT JOIN t ON t.k = s.id";

async fn limited(pool: &Arc<dyn MemoryPool>, disk: DiskManagerBuilder) -> SessionContext {
    let runtime =
        RuntimeEnvBuilder::new().with_memory_pool(pool.clone()).with_disk_manager_builder(disk);
    session(
        builder(2).with_runtime_env(runtime.build_arc().unwrap()).with_earlyjoin(),
        &["earlyjoin.algorithm = 'progressive-hash'"],
    )
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_share_either_pool_and_give_everything_back() {
    let expected = answer(&oracle().await, CHAIN).await;
    let pools: [Arc<dyn MemoryPool>; 2] =
        [Arc::new(GreedyMemoryPool::new(400 << 10)), Arc::new(FairSpillPool::new(400 << 10))];
    for pool in pools {
        let context = limited(&pool, DiskManagerBuilder::default()).await;
        let got = answer(&context, CHAIN).await;
        got.assert_like(&expected, CHAIN);
        assert!(got.metric("EarlyJoinExec", "spilled_bytes") > 0);
        // The two peaks need not come at once.
        assert!(got.metric("EarlyJoinExec", "peak_memory_bytes") <= 2 * (300 << 10));
        let disk = context.runtime_env().disk_manager.spilling_progress();
        assert_eq!((pool.reserved(), disk.current_bytes, disk.active_files_count), (0, 0, 0));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lack_of_memory_or_disk_is_a_clear_error() {
    let disk = DiskManagerBuilder::default;
    for (bytes, disk, message) in [
        (20_000, disk(), "a join needs at least 64 KiB"),
        (400_000, disk().with_max_temp_directory_size(10_000), "max_temp_directory_size"),
        (400_000, disk().with_mode(DiskManagerMode::Disabled), "DiskManager is disabled"),
    ] {
        let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(bytes));
        let error =
            limited(&pool, disk).await.sql(CHAIN).await.unwrap().collect().await.unwrap_err();
        assert!(error.to_string().contains(message), "{error}");
        assert!(
            bytes > 20_000 || matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_met_limit_stops_the_scans() {
    let sql = "SELECT * FROM range(1000000000000) p JOIN range(1000000000000) q ON p.value = q.value LIMIT 10";
    assert_eq!(answer(&ours(2, "auto").await, sql).await.rows.len(), 10);
}

#[tokio::test]
async fn the_range_of_an_ended_input_prunes_the_other() {
    let sql = "SELECT r.name FROM a JOIN r ON a.id = r.id";
    let context =
        session(builder(1).with_earlyjoin(), &["earlyjoin.algorithm = 'hybrid-hash'"]).await;
    // A table in memory ends without a wait, in which the join would turn to the other input.
    let ids = context.table("a").await.unwrap().cache().await.unwrap();
    context.deregister_table("a").unwrap();
    context.register_table("a", ids.into_view()).unwrap();
    let got = answer(&context, sql).await;
    got.assert_like(&answer(&oracle().await, sql).await, sql);
    assert!(got.metric("DataSourceExec", "output_rows") < 1000, "{}", got.explain());
}

/// Delivers the numbers below 600 in small batches, and then stalls for good.
#[derive(Debug)]
struct Stalling(Vec<RecordBatch>);

impl PartitionStream for Stalling {
    fn schema(&self) -> &SchemaRef {
        self.0[0].schema_ref()
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        Box::pin(RecordBatchStreamAdapter::new(
            self.0[0].schema(),
            stream::iter(self.0.clone()).map(Ok).chain(stream::pending()),
        ))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_match_comes_out_while_unbounded_inputs_stall() {
    let context = ours(7, "auto").await;
    let batch = |start| {
        RecordBatch::try_from_iter([(
            "k",
            Arc::new(Int64Array::from_iter_values(start..start + 20)) as ArrayRef,
        )])
        .unwrap()
    };
    for name in ["p", "q"] {
        let source = Stalling((0..600).step_by(20).map(batch).collect());
        let table =
            StreamingTable::try_new(source.schema().clone(), vec![Arc::new(source)]).unwrap();
        context.register_table(name, Arc::new(table.with_infinite_table(true))).unwrap();
    }
    for (sql, expected) in [
        ("SELECT * FROM p JOIN q ON p.k = q.k WHERE p.k % 2 = 0", 300),
        ("SELECT * FROM p LEFT JOIN q ON p.k = q.k WHERE coalesce(q.k, 0) % 3 = 0", 200),
        ("SELECT * FROM p JOIN q ON p.k = q.k JOIN a ON a.id = q.k", 300),
        ("SELECT * FROM p WHERE NOT EXISTS (SELECT 1 FROM a WHERE a.id = p.k)", 300),
        ("SELECT * FROM p JOIN q ON q.k BETWEEN p.k AND p.k + 1", 1199),
    ] {
        let (mut batches, mut rows) =
            (context.sql(sql).await.unwrap().execute_stream().await.unwrap(), 0);
        while rows < expected {
            let batch = tokio::time::timeout(Duration::from_secs(60), batches.next()).await;
            rows += batch
                .unwrap_or_else(|_| panic!("{rows} rows came out: {sql}"))
                .unwrap()
                .unwrap()
                .num_rows();
        }
        assert_eq!(rows, expected, "{sql}");
    }
    let never = context
        .sql("SELECT * FROM a WHERE NOT EXISTS (SELECT 1 FROM p WHERE a.id = p.k)")
        .await
        .unwrap();
    assert!(
        never.create_physical_plan().await.unwrap_err().to_string().contains("pipeline breaking")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sixteen_queries_share_one_pool() {
    const SQL: &str = "SELECT count(*), sum(p.value) FROM range(200000) p JOIN range(200000) q ON p.value * 1000003 = q.value * 1000003";

    let pools: [Arc<dyn MemoryPool>; 2] =
        [Arc::new(GreedyMemoryPool::new(16 << 20)), Arc::new(FairSpillPool::new(16 << 20))];
    for pool in pools {
        let context = limited(&pool, DiskManagerBuilder::default()).await;
        let query = |_| {
            let context = context.clone();
            tokio::spawn(async move { answer(&context, SQL).await })
        };
        for got in futures::future::try_join_all((0..16).map(query)).await.unwrap() {
            assert_eq!(got.rows, ["200000|19999900000"]);
        }
        assert_eq!(pool.reserved(), 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_finishes_while_earlier_ones_sit_on_the_pool() {
    const ENDLESS: &str = "SELECT p.value FROM range(1000000000000) p JOIN range(1000000000000) q ON p.value = q.value";

    let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(8 << 20));
    let context = limited(&pool, DiskManagerBuilder::default()).await;
    let mut unread = Vec::new();
    for earlier in 0..15 {
        // Each is left alone in the round before its first flush, with its memory full.
        let mut batches = context.sql(ENDLESS).await.unwrap().execute_stream().await.unwrap();
        let mut rows = 0;
        while rows < 140_000 / (1 + earlier) {
            rows += batches.next().await.unwrap().unwrap().num_rows();
        }
        unread.push(batches);
    }
    assert!((4 << 20..=8 << 20).contains(&pool.reserved()), "{} bytes", pool.reserved());
    answer(&context, CHAIN).await.assert_like(&answer(&oracle().await, CHAIN).await, CHAIN);
}

/// An overdrawn pool refuses everyone, even the aggregate here, which asks for no bytes.
#[tokio::test(flavor = "multi_thread")]
async fn a_full_pool_is_never_overdrawn() {
    let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(8 << 20));
    let context = limited(&pool, DiskManagerBuilder::default()).await;
    let other = MemoryConsumer::new("another query").register(&pool);
    other.try_grow(8 << 20).unwrap();
    for rows in [
        "SELECT r.id FROM r JOIN s ON r.k = s.k",
        "SELECT r.id FROM r FULL JOIN s ON r.k = s.k LEFT JOIN t ON t.k = s.id",
        "SELECT a.id FROM a JOIN b ON a.lo BETWEEN b.lo AND b.hi",
        "SELECT id FROM r INTERSECT ALL SELECT id FROM a",
    ] {
        let sql = format!("SELECT count(*), sum(id) FROM ({rows})");
        let got = answer(&context, &sql).await;
        got.assert_like(&answer(&oracle().await, &sql).await, &sql);
        assert!(got.explain().contains("Early"), "{}", got.explain());
        assert_eq!(pool.reserved(), 8 << 20);
    }
}

#[tokio::test]
async fn a_small_join_that_may_not_fit_is_ours_even_on_request() {
    let sql = "SELECT r.name, s.name FROM r JOIN s ON r.k = s.k";
    for (bytes, operator) in [(300 << 10, "EarlyJoinExec"), (100 << 20, "HashJoinExec")] {
        let context =
            crate::adaptive::limited(2, bytes, &["earlyjoin.small_input_rows = 131072"]).await;
        let plan = answer(&context, sql).await.explain();
        assert!(plan.contains(operator), "{plan}");
    }
}
