//! Streams that the client feeds to its workers give the rows of nested loops, as time passes.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use datafusion::arrow::array::{AsArray, Int64Array, RecordBatch, StringViewArray};
use datafusion::arrow::datatypes::{Int64Type, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::Result;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, displayable, execute_stream};
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::{EventTimeTable, SessionStateBuilderExt, standard_sql};
use futures::StreamExt;
use futures::channel::mpsc::unbounded;
use futures::stream::{self, BoxStream};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const LATENESS: i64 = 20;
const LONG: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
struct Row {
    id: i64,
    k: Option<i64>,
    t: Option<i64>,
}

/// The column `name` is the key as text.
fn batch(rows: &[Row]) -> RecordBatch {
    let column =
        |get: fn(&Row) -> Option<i64>| Arc::new(Int64Array::from_iter(rows.iter().map(get)));
    let name = |row: &Row| row.k.map(|k| format!("a name too long for a view, {k}"));
    RecordBatch::try_from_iter_with_nullable([
        ("id", column(|row| Some(row.id)) as _, true),
        ("k", column(|row| row.k) as _, true),
        ("t", column(|row| row.t) as _, true),
        ("name", Arc::new(StringViewArray::from_iter(rows.iter().map(name))) as _, true),
    ])
    .unwrap()
}

type Batches = BoxStream<'static, RecordBatch>;

/// A partition that can be read once.
struct Pipe(SchemaRef, Mutex<Option<Batches>>);

impl std::fmt::Debug for Pipe {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Pipe")
    }
}

impl PartitionStream for Pipe {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = self.1.lock().unwrap().take().unwrap().map(Ok);
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.0), batches))
    }
}

/// Three workers on loopback, and a session on them.
struct Cluster {
    context: SessionContext,
    workers: Vec<Arc<RuntimeEnv>>,
}

impl Cluster {
    async fn new(memory: usize) -> Self {
        let (mut urls, mut workers) = (Vec::new(), Vec::new());
        for _ in 0..3 {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
            urls.push(format!("http://{}", listener.local_addr().unwrap()).parse().unwrap());
            let runtime =
                RuntimeEnvBuilder::new().with_memory_limit(memory, 1.0).build_arc().unwrap();
            tokio::spawn(earlyjoin_distributed::serve(listener, Arc::clone(&runtime)));
            workers.push(runtime);
        }
        let builder = SessionStateBuilder::new().with_default_features().with_earlyjoin();
        let state = earlyjoin_distributed::with_workers(builder, urls).build();
        Self { context: SessionContext::new_with_state(state), workers }
    }

    /// Starts `sql` over the partitions of `r` and `s`. Those that are `timed` drop late rows.
    async fn start(&self, sql: &str, tables: [Vec<Batches>; 2], timed: [bool; 2]) -> Query {
        for ((name, partitions), is_timed) in ["r", "s"].into_iter().zip(tables).zip(timed) {
            let schema = batch(&[]).schema();
            let pipe = |batches| Arc::new(Pipe(schema.clone(), Mutex::new(Some(batches)))) as _;
            let pipes = partitions.into_iter().map(pipe).collect();
            let mut table: Arc<dyn TableProvider> =
                Arc::new(StreamingTable::try_new(schema, pipes).unwrap());
            if is_timed {
                let timed = EventTimeTable::new(table, "t").unwrap().lateness(LATENESS).unwrap();
                table = Arc::new(timed.drop_late_rows(true));
            }
            self.context.deregister_table(name).unwrap();
            self.context.register_table(name, table).unwrap();
        }
        let frame = standard_sql(&self.context, sql).await.unwrap();
        let plan = frame.create_physical_plan().await.unwrap();
        Query { batches: execute_stream(Arc::clone(&plan), self.context.task_ctx()).unwrap(), plan }
    }
}

struct Query {
    plan: Arc<dyn ExecutionPlan>,
    batches: SendableRecordBatchStream,
}

type Pairs = Vec<[Option<i64>; 2]>;

impl Query {
    /// The next rows in order, until there are at least so many or no more.
    async fn rows(&mut self, least: usize) -> Pairs {
        let mut got = Pairs::new();
        while got.len() < least {
            let next: Option<Result<_>> =
                tokio::time::timeout(LONG, self.batches.next()).await.expect("rows were held back");
            let Some(batch) = next.transpose().unwrap() else { break };
            let [left, right] = [0, 1].map(|side| batch.column(side).as_primitive::<Int64Type>());
            got.extend(left.iter().zip(right).map(<[_; 2]>::from));
        }
        got.sort_unstable();
        got
    }

    fn text(&self) -> String {
        displayable(self.plan.as_ref()).indent(true).to_string()
    }

    fn metric(&self, name: &str) -> usize {
        fn total(plan: &Arc<dyn ExecutionPlan>, name: &str) -> usize {
            let own = plan.metrics().and_then(|metrics| metrics.sum_by_name(name));
            let below = plan.children().into_iter().map(|child| total(child, name));
            own.map_or(0, |value| value.as_usize()) + below.sum::<usize>()
        }
        total(&self.plan, name)
    }
}

/// The partitions of a table, and those of its rows that are in time.
fn random_table(rng: &mut StdRng, is_timed: bool) -> (Vec<Batches>, Vec<Row>, usize) {
    let (mut partitions, mut punctual, mut late) = (Vec::new(), Vec::new(), 0);
    for partition in 0..rng.random_range(1..=3_i64) {
        let row = |n: i64| Row {
            id: 1000 * partition + n,
            k: rng.random_bool(0.95).then(|| rng.random_range(0..8)),
            t: rng.random_bool(0.97).then(|| 2 * n - 300 - rng.random_range(0..LATENESS + 12)),
        };
        let rows: Vec<_> = (0..300).map(row).collect();
        for (at, row) in rows.iter().enumerate() {
            let latest = rows[..at].iter().filter_map(|row| row.t).max();
            match is_timed && row.t.zip(latest).is_some_and(|(t, latest)| t < latest - LATENESS) {
                true => late += 1,
                false => punctual.push(*row),
            }
        }
        let paused = |rows| (batch(rows), rng.random_range(0..3));
        let batches: Vec<_> = rows.chunks([7, 30, 300][late % 3]).map(paused).collect();
        let pause = |(batch, millis)| async move {
            tokio::time::sleep(Duration::from_millis(millis)).await;
            batch
        };
        partitions.push(stream::iter(batches).then(pause).boxed());
    }
    (partitions, punctual, late)
}

type Holds = fn(&Row, &Row) -> bool;

fn same_key(r: &Row, s: &Row) -> bool {
    r.k.is_some() && r.k == s.k
}

/// The right time less the left one.
fn offset(r: &Row, s: &Row) -> Option<i64> {
    Some(s.t? - r.t?)
}

fn in_window(r: &Row, s: &Row) -> bool {
    offset(r, s).is_some_and(|offset| (-5..=9).contains(&offset))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_windowed_join_gives_the_rows_of_nested_loops() {
    let (cluster, rng) = (Cluster::new(256 << 10).await, &mut StdRng::seed_from_u64(15));
    let window = "s.t BETWEEN r.t - 5 AND r.t + 9";
    let conditions: [(String, Holds); 5] = [
        (format!("r.k = s.k AND {window}"), |r, s| same_key(r, s) && in_window(r, s)),
        (format!("r.name = s.name AND r.id < s.id AND {window}"), |r, s| {
            same_key(r, s) && r.id < s.id && in_window(r, s)
        }),
        (format!("(r.k % 3 IS NOT DISTINCT FROM s.k) AND {window}"), |r, s| {
            r.k.map(|k| k % 3) == s.k && in_window(r, s)
        }),
        ("r.t = s.t".into(), |r, s| offset(r, s) == Some(0)),
        (window.into(), in_window),
    ];
    for (condition, holds) in conditions {
        for kind in ["INNER", "LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI"] {
            let [(left, rs, r_late), (right, ss, s_late)] =
                [(); 2].map(|()| random_table(rng, true));
            let mut expected = Pairs::new();
            for r in &rs {
                let matches: Vec<_> = ss.iter().filter(|s| holds(r, s)).map(|s| s.id).collect();
                let is_alone = match matches.is_empty() {
                    true => ["LEFT", "FULL", "LEFT ANTI"].contains(&kind),
                    false => kind == "LEFT SEMI",
                };
                expected.extend(is_alone.then_some([Some(r.id), None]));
                let pairs = matches.into_iter().map(|id| [Some(r.id), Some(id)]);
                expected.extend(pairs.filter(|_| !kind.contains(' ')));
            }
            for s in ss.iter().filter(|_| ["RIGHT", "FULL"].contains(&kind)) {
                expected.extend(rs.iter().all(|r| !holds(r, s)).then_some([None, Some(s.id)]));
            }
            expected.sort_unstable();

            let other = if kind.contains(' ') { "CAST(NULL AS BIGINT)" } else { "s.id" };
            let sql = format!("SELECT r.id, {other} AS other FROM r {kind} JOIN s ON {condition}");
            let mut query = cluster.start(&sql, [left, right], [true; 2]).await;
            assert!(query.rows(usize::MAX).await == expected, "{sql}\n{}", query.text());
            assert!(query.text().contains("algorithm=windowed"), "{}", query.text());
            assert_eq!(query.text().contains("workers=3"), condition != window, "{sql}");
            // Another join may be complete before it has read all rows.
            if kind == "FULL" {
                assert!(r_late > 0 && s_late > 0);
                assert_eq!(query.metric("late_rows"), r_late + s_late, "{sql}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_asof_join_gives_the_nearest_row_with_or_without_event_times() {
    let (cluster, rng) = (Cluster::new(256 << 10).await, &mut StdRng::seed_from_u64(16));
    for (condition, offsets, has_key) in [
        ("r.t >= s.t", i64::MIN..=0, true),
        ("r.t < s.t", 1..=i64::MAX, true),
        ("nearest(r.t, s.t) AND tolerance(6)", -6..=6, true),
        ("r.t > s.t", i64::MIN..=-1, false),
    ] {
        for timed in [[true, true], [false, true], [true, false], [false, false]] {
            let [(left, rs, _), (right, ss, _)] = timed.map(|is_timed| random_table(rng, is_timed));
            let nearest = |r: &Row| {
                let candidates = ss.iter().filter(|s| !has_key || same_key(r, s));
                let ranked = candidates.filter_map(|s| {
                    let offset = offset(r, s).filter(|offset| offsets.contains(offset))?;
                    Some((offset.abs(), offset, -s.id))
                });
                [Some(r.id), ranked.min().map(|(.., id)| -id)]
            };
            let expected: Pairs = rs.iter().map(nearest).collect();
            let on = if has_key { "ON r.k = s.k" } else { "" };
            let sql = format!(
                "SELECT r.id, s.id AS other FROM r ASOF JOIN s MATCH_CONDITION ({condition}) {on}"
            );
            let mut query = cluster.start(&sql, [left, right], timed).await;
            assert!(query.rows(usize::MAX).await == expected, "{sql}\n{}", query.text());
            assert_eq!(query.text().contains("workers=3"), has_key, "{}", query.text());
        }
    }
}

const OUTER: &str =
    "SELECT r.id, s.id AS other FROM r LEFT JOIN s ON r.k = s.k AND s.t BETWEEN r.t AND r.t + 5";
const ASOF: &str = "SELECT r.id, s.id AS other FROM r ASOF LEFT JOIN s ON r.k = s.k AND r.t >= s.t";

#[tokio::test(flavor = "multi_thread")]
async fn workers_that_get_no_rows_learn_that_time_has_passed() {
    let cluster = Cluster::new(8 << 20).await;
    for sql in [OUTER, ASOF] {
        let [(r, left), (s, right)] = [unbounded(), unbounded()];
        let mut query =
            cluster.start(sql, [vec![left.boxed()], vec![right.boxed()]], [true; 2]).await;
        for t in [0, 100, 200] {
            let rows: Vec<_> = (t..t + 60).map(|id| Row { id, k: Some(id), t: Some(t) }).collect();
            r.unbounded_send(batch(&rows)).unwrap();
            // These go to one worker.
            let row = |id, t| Row { id, k: Some(rows[0].id), t: Some(t) };
            s.unbounded_send(batch(&[row(-1, t), row(-2, t + LATENESS + 6)])).unwrap();
            let pair = |row: &Row| [Some(row.id), (row.id == t).then_some(-1)];
            assert_eq!(query.rows(60).await, Vec::from_iter(rows.iter().map(pair)), "{sql}");
        }
        drop((r, s));
        assert_eq!(query.rows(1).await, Pairs::new());
    }
}

/// Rows whose ids are their times, among 100 keys.
fn counting(rows: i64) -> [Vec<Batches>; 2] {
    let names = Arc::new(StringViewArray::new_null(1000));
    let part = move |first: i64| {
        let column = |keys: i64| {
            Arc::new(Int64Array::from_iter_values((first..first + 1000).map(|n| n % keys))) as _
        };
        let columns = vec![column(i64::MAX), column(100), column(i64::MAX), names.clone() as _];
        RecordBatch::try_new(batch(&[]).schema(), columns).unwrap()
    };
    [(); 2].map(|()| vec![stream::iter((0..rows).step_by(1000)).map(part.clone()).boxed()])
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_forget_rows_and_let_go_of_a_query_that_ends_early() {
    let (cluster, rows) = (Cluster::new(8 << 20).await, 1_200_000);
    // Without event times, so many rows do not fit.
    for (sql, is_timed) in [(OUTER, true), (ASOF, true), (ASOF, false)] {
        let sums = format!("SELECT count(*), sum(id + other) FROM ({sql})");
        let mut query = cluster.start(&sums, counting(rows), [is_timed; 2]).await;
        assert_eq!(query.rows(2).await, [[Some(rows), Some(rows * (rows - 1))]], "{sql}");
        assert!(query.metric("peak_memory_bytes") > 0);
        assert_eq!(query.metric("spill_bytes_read") == 0, is_timed, "{sql}");
    }

    let reserved = || cluster.workers.iter().map(|worker| worker.memory_pool.reserved());
    let mut query = cluster.start(OUTER, counting(i64::MAX), [true; 2]).await;
    query.rows(30_000).await;
    assert!(reserved().all(|bytes| bytes > 0));
    drop(query);
    let released = async {
        while reserved().any(|bytes| bytes > 0) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(LONG, released).await.expect("a worker kept its join");
}
