//! Joins of inputs that have an event time or a declared order.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, SchemaRef, TimeUnit};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::datasource::MemTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::{SessionContext, col};
use earlyjoin_datafusion::{EventTimeTable, SessionStateBuilderExt, standard_sql};
use futures::{StreamExt, stream};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::asof::standard_answer;
use crate::fixture::{answer, builder, format_rows, oracle, ours, session};

/// A key, and each time as a number `n`, in days as `day`, and in hours as `t`, `fine` and `zoned`.
fn events(times: &[i64]) -> RecordBatch {
    let scaled = |factor: i64, to: DataType| {
        cast(&Int64Array::from_iter_values(times.iter().map(|time| time.wrapping_mul(factor))), &to)
            .unwrap()
    };
    RecordBatch::try_from_iter([
        (
            "k",
            Arc::new(Int64Array::from_iter_values(times.iter().map(|time| time % 3))) as ArrayRef,
        ),
        ("n", scaled(1, DataType::Int32)),
        ("day", scaled(1, DataType::Date32)),
        ("fine", scaled(3_600_000_000_000, DataType::Timestamp(TimeUnit::Nanosecond, None))),
        ("t", scaled(3600, DataType::Timestamp(TimeUnit::Second, None))),
        (
            "zoned",
            scaled(
                3_600_000,
                DataType::Timestamp(TimeUnit::Millisecond, Some("Europe/Paris".into())),
            ),
        ),
    ])
    .unwrap()
}

/// Two partitions, in each of which a row is at most 20 before an earlier one.
fn table(seed: u64) -> Arc<MemTable> {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut partition = || {
        let times: Vec<i64> =
            (0..150).map(|n| 90_000 + 30 * n - rng.random_range(0..=50)).collect();
        times.chunks(16).map(events).collect()
    };
    Arc::new(MemTable::try_new(events(&[]).schema(), vec![partition(), partition()]).unwrap())
}

async fn timed(column: &str, lateness: &str, drops: bool) -> SessionContext {
    let context = ours(4, "auto").await;
    for (seed, name) in [(1, "p"), (2, "q")] {
        let table = EventTimeTable::new(table(seed), column).unwrap().drop_late_rows(drops);
        let table = table.lateness(lateness.parse::<earlyjoin::Span>().unwrap()).unwrap();
        context.register_table(name, Arc::new(table)).unwrap();
    }
    context
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bounded_distance_makes_a_window_with_the_same_rows() {
    let oracle = oracle().await;
    for (seed, name) in [(1, "p"), (2, "q")] {
        oracle.register_table(name, table(seed)).unwrap();
    }
    // The last field says whether the window alone decides.
    for (column, lateness, test, is_exact) in [
        ("n", "20", "q.n BETWEEN p.n - 5 AND p.n + 40", true),
        ("n", "20", "p.k = q.k AND q.n > p.n AND p.n + 30 > q.n", true),
        ("n", "20", "abs(p.n - q.n) < 9", true),
        ("n", "20", "p.n = q.n", true),
        ("t", "20h", "p.k = q.k AND q.t = p.t AND p.n + q.n > 181000", false),
        ("n", "20", "p.n - q.n BETWEEN 3 AND 12 AND p.k <> q.k", false),
        ("day", "20d", "q.day >= p.day AND q.day - p.day <= 10", true),
        ("day", "20d", "q.day BETWEEN p.day - INTERVAL '1 month' AND p.day", false),
        (
            "t",
            "20h",
            "p.k = q.k AND q.t >= p.t - INTERVAL '1 day' AND q.t < p.t + INTERVAL '6 hours'",
            true,
        ),
        ("t", "20h", "q.t > p.t AND q.t - p.t <= INTERVAL '7 hours'", true),
        ("t", "20h", "q.t BETWEEN p.t AND p.t + INTERVAL '7199.5 seconds'", false),
        ("zoned", "20h", "q.zoned BETWEEN p.zoned AND p.zoned + INTERVAL '2 days'", false),
    ] {
        let context = timed(column, lateness, false).await;
        for sql in [
            format!("SELECT p.n, q.n FROM p JOIN q ON {test} WHERE p.n % 7 > 0"),
            format!("SELECT p.n, q.n FROM p FULL JOIN q ON {test}"),
            format!("SELECT n FROM p WHERE NOT EXISTS (SELECT 1 FROM q WHERE {test})"),
        ] {
            let got = answer(&context, &sql).await;
            got.assert_like(&answer(&oracle, &sql).await, &sql);
            let plan = got.explain();
            let line = plan.lines().find(|line| line.contains("algorithm=windowed"));
            assert_eq!(line.map(|line| !line.contains("filter=")), Some(is_exact), "{sql}\n{plan}");
        }
    }
    let context = timed("n", "20", false).await;
    for test in
        ["q.n >= p.n", "q.n BETWEEN p.n AND 2 * p.n", "q.t BETWEEN p.t AND p.t + INTERVAL '1 day'"]
    {
        let plan =
            answer(&context, &format!("SELECT count(*) FROM p JOIN q ON {test}")).await.explain();
        assert!(!plan.contains("TimeJoin") && !plan.contains("EventTime"), "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn event_times_of_different_units_make_a_window() {
    let (oracle, context) = (oracle().await, ours(4, "auto").await);
    for (seed, name, column) in [(1, "p", "t"), (2, "q", "fine")] {
        oracle.register_table(name, table(seed)).unwrap();
        let table = EventTimeTable::new(table(seed), column).unwrap();
        let table = table.lateness(Duration::from_secs(20 * 3600)).unwrap();
        context.register_table(name, Arc::new(table)).unwrap();
    }
    for test in [
        "q.fine BETWEEN p.t - INTERVAL '1 day' AND p.t",
        "p.k = q.k AND p.t > q.fine AND p.t <= q.fine + INTERVAL '7199.5 seconds'",
    ] {
        let sql = format!("SELECT p.n, q.n FROM p FULL JOIN q ON {test}");
        let got = standard_answer(&context, &sql).await;
        got.assert_like(&answer(&oracle, &sql).await, &sql);
        assert!(got.explain().contains("algorithm=windowed"), "{}", got.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn late_rows_fail_the_query_or_are_counted() {
    let sql = "SELECT p.n, q.n FROM p ASOF LEFT JOIN q ON p.k = q.k AND p.n >= q.n";
    let got = standard_answer(&timed("n", "20", false).await, sql).await;
    got.assert_like(&standard_answer(&timed("day", "0", false).await, sql).await, sql);
    assert!(got.explain().contains("left_lateness=20, right_lateness=20"));

    let failure = standard_sql(&timed("n", "1", false).await, sql).await.unwrap().collect().await;
    assert!(failure.unwrap_err().to_string().contains("is late"));
    let got = standard_answer(&timed("n", "1", true).await, sql).await;
    assert!(
        got.rows.len() < 300 && got.metric("TimeJoinExec", "late_rows") >= 300 - got.rows.len()
    );
}

/// The multiples of a number, without end.
#[derive(Debug)]
struct Multiples(SchemaRef, i64);

impl PartitionStream for Multiples {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let step = self.1;
        let batch =
            move |at: i64| Ok(events(&Vec::from_iter((50 * at..50 * at + 50).map(|n| n * step))));
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.0), stream::iter(0..).map(batch)))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_with_a_declared_order_give_unmatched_rows_while_they_run() {
    let setting = "datafusion.optimizer.allow_symmetric_joins_without_pruning = false";
    let context = session(builder(4).with_earlyjoin(), &[setting]).await;
    for (name, step) in [("p", 1), ("q", 10)] {
        let schema = events(&[]).schema();
        let table =
            StreamingTable::try_new(schema.clone(), vec![Arc::new(Multiples(schema, step))]);
        let table = table
            .unwrap()
            .with_infinite_table(true)
            .with_sort_order(vec![col("n").sort(true, false)]);
        context.register_table(name, Arc::new(table)).unwrap();
    }
    for (sql, expected) in [
        (
            "SELECT n % 10 FROM p WHERE NOT EXISTS (SELECT 1 FROM q WHERE q.n BETWEEN p.n AND p.n + 8)",
            "1",
        ),
        ("SELECT q.n - p.n FROM p ASOF JOIN q ON p.n < q.n WHERE p.n % 10 = 3", "7"),
    ] {
        let sql = format!("{sql} LIMIT 2000");
        let batches = standard_sql(&context, &sql).await.unwrap().collect();
        let batches =
            tokio::time::timeout(Duration::from_secs(60), batches).await.unwrap().unwrap();
        assert_eq!(format_rows(&batches, &sql), vec![expected; 2000], "{sql}");
    }

    // On the ordered column itself, a join keeps a small part of the million rows that it has read.
    let peak = async |rows: usize| {
        let sql = format!("SELECT q.n FROM p JOIN q ON p.n = q.n LIMIT {rows}");
        standard_answer(&context, &sql).await.metric("TimeJoinExec", "peak_memory_bytes")
    };
    let (few, many) = (peak(100).await, peak(100_000).await);
    assert!(few > 0 && many < few + (8 << 20), "{few} and {many}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chain_of_ordered_streams_is_not_sorted_between_its_joins() {
    let context = ours(4, "auto").await;
    for (name, step) in [("p", 2), ("q", 3), ("u", 5)] {
        let schema = events(&[]).schema();
        let table =
            StreamingTable::try_new(schema.clone(), vec![Arc::new(Multiples(schema, step))]);
        let table = table.unwrap().with_sort_order(vec![col("n").sort(true, false)]);
        context.register_table(name, Arc::new(table)).unwrap();
    }
    let sql = "SELECT u.n % 30 FROM p JOIN q ON p.n = q.n JOIN u ON q.n = u.n LIMIT 100";
    let got = tokio::time::timeout(Duration::from_secs(20), answer(&context, sql)).await.unwrap();
    assert_eq!(got.rows, vec!["0"; 100]);
    assert!(got.explain().contains("algorithm=windowed"), "{}", got.explain());
}
