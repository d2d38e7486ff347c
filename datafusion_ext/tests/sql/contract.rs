//! What DataFusion, and the hosts that embed it, may expect of any plan node.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::runtime::{JoinSetTracer, set_join_set_tracer};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::execution_plan::EvaluationType;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning, collect};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::SessionStateBuilderExt;
use earlyjoin_datafusion::internals::{PassThrough, PassThroughExec};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use crate::fixture::{answer, builder, format_rows, oracle, ours, session};

type Plan = Arc<dyn ExecutionPlan>;

const JOIN: &str = "SELECT r.id, s.id FROM r JOIN s ON r.k = s.k";

async fn plan(context: &SessionContext, sql: &str) -> Plan {
    context.sql(sql).await.unwrap().create_physical_plan().await.unwrap()
}

async fn read(plan: &Plan, partition: usize, context: &SessionContext) -> Vec<RecordBatch> {
    plan.execute(partition, context.task_ctx()).unwrap().try_collect().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn each_row_comes_once_however_a_host_runs_the_partitions() {
    let expected = answer(&oracle().await, JOIN).await.rows;
    for algorithm in ["progressive-hash", "xjoin", "index-nested-loop"] {
        let context = ours(3, algorithm).await;
        let in_a_plan_of_its_own = |partition| {
            let context = &context;
            async move { read(&plan(context, JOIN).await, partition, context).await }
        };
        let batches = futures::future::join_all((0..3).map(in_a_plan_of_its_own)).await.concat();
        assert!(format_rows(&batches, JOIN) == expected, "{algorithm}, in separate plans");

        for order in [[0, 1, 2], [2, 0, 1]] {
            let (plan, mut batches) = (plan(&context, JOIN).await, Vec::new());
            assert_eq!(plan.output_partitioning().partition_count(), 3);
            for partition in order {
                batches.extend(read(&plan, partition, &context).await);
            }
            assert!(format_rows(&batches, JOIN) == expected, "{algorithm}, in the order {order:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_the_streams_of_a_partly_executed_plan_frees_everything() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(400 << 10, 1.0).build_arc().unwrap();
    let context = session(builder(3).with_runtime_env(runtime.clone()).with_earlyjoin(), &[]).await;
    let sql =
        "SELECT * FROM range(1000000000000) p JOIN range(1000000000000) q ON p.value = q.value";
    let plan = plan(&context, sql).await;
    let mut batches = plan.execute(0, context.task_ctx()).unwrap();
    let unread = plan.execute(1, context.task_ctx()).unwrap();
    let files = || runtime.disk_manager.spilling_progress().active_files_count;
    while files() == 0 {
        batches.next().await.unwrap().unwrap();
    }
    assert!(runtime.memory_pool.reserved() > 0);
    drop((batches, unread));
    assert_eq!((runtime.memory_pool.reserved(), files()), (0, 0));
}

/// Counts the rows that have been read from each partition, and the widest gap between two counts.
#[derive(Debug, Clone, Default)]
struct Progress(Arc<std::sync::Mutex<(Vec<usize>, usize)>>);

impl PassThrough for Progress {
    fn name(&self) -> &'static str {
        "Progress"
    }

    fn wrap(&self, batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let (shared, mut state) = (Arc::clone(&self.0), self.0.lock().unwrap());
        let own = state.0.len();
        state.0.push(0);
        let count = move |batch: &RecordBatch| {
            let (rows, gap) = &mut *shared.lock().unwrap();
            rows[own] += batch.num_rows();
            *gap = (*gap).max(rows[own] - rows.iter().min().unwrap());
        };
        Box::pin(RecordBatchStreamAdapter::new(batches.schema(), batches.inspect_ok(count)))
    }
}

/// An exchange queues whatever is left unread in one partition while another is being read.
#[tokio::test]
async fn the_partitions_of_an_exchange_are_read_evenly() {
    const ROWS: usize = 400_000;
    for algorithm in ["progressive-hash", "hybrid-hash"] {
        let context = ours(8, algorithm).await;
        context.sql("SET datafusion.execution.batch_size = 256").await.unwrap();
        let sql = format!(
            "SELECT p.value FROM range({ROWS}) p JOIN range({ROWS}) q ON p.value = q.value"
        );
        let mut inputs = Vec::new();
        let add_exchange = |node: Plan| {
            if !node.children().is_empty() {
                return Ok(Transformed::no(node));
            }
            let by_value = Partitioning::Hash(vec![Arc::new(Column::new("value", 0))], 8);
            inputs.push(Progress::default());
            let exchange = Arc::new(RepartitionExec::try_new(node, by_value)?);
            PassThroughExec::above(exchange, inputs[inputs.len() - 1].clone()).map(Transformed::yes)
        };
        let plan = plan(&context, &sql).await.transform_up(add_exchange).data().unwrap();
        let batches = collect(plan, context.task_ctx()).await.unwrap();
        assert_eq!(batches.iter().map(RecordBatch::num_rows).sum::<usize>(), ROWS);
        for input in inputs {
            let gap = input.0.lock().unwrap().1;
            assert!(gap < ROWS / 8 / 10, "{algorithm} read one partition {gap} rows ahead");
        }
    }
}

#[derive(Debug)]
struct OwnPlanner;

#[async_trait]
impl QueryPlanner for OwnPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, state: &dyn Session) -> Result<Plan> {
        DefaultPhysicalPlanner::default().create_physical_plan(plan, state).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn set_operations_are_right_under_another_query_planner() {
    let installed = ours(2, "auto").await;
    let replaced = || {
        SessionStateBuilder::new_from_existing(installed.state())
            .with_query_planner(Arc::new(OwnPlanner))
    };
    let sessions = [
        session(builder(2).with_earlyjoin().with_query_planner(Arc::new(OwnPlanner)), &[]).await,
        session(builder(2).with_query_planner(Arc::new(OwnPlanner)).with_earlyjoin(), &[]).await,
        SessionContext::new_with_state(replaced().with_earlyjoin().build()),
    ];
    let left = "SELECT * FROM (VALUES (2), (5), (2), (1), (2), (NULL), (NULL), (5), (4))";
    let right = "SELECT * FROM (VALUES (1), (5), (2), (1), (2), (NULL))";
    for (operator, expected) in
        [("EXCEPT ALL", "245∅"), ("EXCEPT", "4"), ("INTERSECT ALL", "1225∅"), ("INTERSECT", "125∅")]
    {
        for context in &sessions {
            let got = answer(context, &format!("{left} {operator} {right}")).await;
            assert_eq!(got.rows.concat(), expected, "{operator}");
        }
    }
    // A copy of a living session cannot be told from it, so the error has to say what to do.
    let copy = SessionContext::new_with_state(replaced().build());
    let query = copy.sql(&format!("{left} EXCEPT {right}")).await.unwrap();
    let error = query.collect().await.unwrap_err().to_string();
    assert!(error.contains("call with_earlyjoin() after with_query_planner()"), "{error}");
}

tokio::task_local!(static TRACED: ());

/// Marks the futures that descend from a marked one, as a tracing library would.
struct Tracer;

type Erased = Box<dyn Any + Send>;

impl JoinSetTracer for Tracer {
    fn trace_future(&self, future: BoxFuture<'static, Erased>) -> BoxFuture<'static, Erased> {
        if TRACED.try_get().is_ok() { TRACED.scope((), future).boxed() } else { future }
    }

    fn trace_block(
        &self,
        block: Box<dyn FnOnce() -> Erased + Send>,
    ) -> Box<dyn FnOnce() -> Erased + Send> {
        block
    }
}

/// One batch, which counts how often it is read inside the tracer's mark.
#[derive(Debug)]
struct Source(RecordBatch, Arc<AtomicUsize>);

impl PartitionStream for Source {
    fn schema(&self) -> &SchemaRef {
        self.0.schema_ref()
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let traced = Arc::clone(&self.1);
        let batches = stream::iter([Ok(self.0.clone())])
            .inspect(move |_| _ = traced.fetch_add(TRACED.try_get().is_ok().into(), SeqCst));
        Box::pin(RecordBatchStreamAdapter::new(self.0.schema(), batches))
    }
}

/// Registers the streams `p` and `q`, and returns their count of traced reads.
fn register_streams(context: &SessionContext, unbounded: bool) -> Arc<AtomicUsize> {
    let keys: ArrayRef = Arc::new(Int64Array::from_iter_values(0..9));
    let (batch, traced) = (RecordBatch::try_from_iter([("k", keys)]).unwrap(), Arc::default());
    for name in ["p", "q"] {
        let source = Arc::new(Source(batch.clone(), Arc::clone(&traced)));
        let table = StreamingTable::try_new(batch.schema(), vec![source]).unwrap();
        context.register_table(name, Arc::new(table.with_infinite_table(unbounded))).unwrap();
    }
    traced
}

/// An algorithm, and a query that reads each of the streams once.
const OVER_STREAMS: [(&str, &str); 4] = [
    ("auto", "SELECT p.k FROM p JOIN q ON p.k = q.k"),
    ("mjoin", "SELECT p.k FROM p JOIN q ON p.k = q.k JOIN a ON a.id = p.k"),
    ("auto", "SELECT p.k FROM p JOIN q ON p.k < q.k"),
    ("auto", "SELECT k FROM p INTERSECT ALL SELECT k FROM q"),
];

#[tokio::test(flavor = "multi_thread")]
async fn our_nodes_are_eager_and_run_their_inputs_under_datafusions_tracer() {
    set_join_set_tracer(&Tracer).unwrap();
    for (algorithm, sql) in OVER_STREAMS {
        let context = ours(1, algorithm).await;
        let traced = register_streams(&context, false);
        let got = TRACED.scope((), answer(&context, sql)).await;
        let is_eager = |node: &Plan| {
            Ok(node.name().starts_with("Early")
                && node.properties().evaluation_type == EvaluationType::Eager)
        };
        assert_eq!((traced.load(SeqCst), got.plan.exists(is_eager).unwrap()), (2, true), "{sql}");
    }
}

#[tokio::test]
async fn a_join_that_would_keep_two_unbounded_inputs_can_be_forbidden() {
    for (algorithm, sql) in OVER_STREAMS {
        let context = ours(2, algorithm).await;
        register_streams(&context, true);
        plan(&context, sql).await;
        let forbid = "SET datafusion.optimizer.allow_symmetric_joins_without_pruning = false";
        context.sql(forbid).await.unwrap();
        let error = context.sql(sql).await.unwrap().create_physical_plan().await.expect_err(sql);
        let causes = ["allow_symmetric_joins_without_pruning", "pipeline breaking"];
        assert!(causes.iter().any(|cause| error.to_string().contains(cause)), "{error}");
        plan(&context, "SELECT p.k FROM p JOIN a ON p.k = a.id").await;
    }
}
