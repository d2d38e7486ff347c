//! Replays a late start, slow delivery and bursts against every algorithm and DataFusion's joins.
//!
//! `cargo bench --bench delays [-- WORD…]` runs the cases whose `delay/memory/engine` name holds
//! every word. It prints a table, and writes rows against time and I/O to `delays.csv` in Cargo's
//! temporary folder.

use std::fmt::Write as _;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::Result;
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, SessionStateBuilder, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::SessionStateBuilderExt;
use earlyjoin_datafusion::earlyjoin::Algorithm;
use futures::StreamExt;
use futures::channel::mpsc::{UnboundedReceiver, unbounded};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::seq::SliceRandom;

const ROWS: usize = 4_000_000;
const INPUT_BYTES: usize = 2 * ROWS * 16;
const BURSTS: usize = 40;
/// Delivery takes this many times as long as the engine needs for inputs that are all there. An
/// engine that is fed faster than it reads would never see a stall.
const SLOWDOWN: f64 = 4.0;
const STOCK: [&str; 2] = ["datafusion-hash", "datafusion-symmetric"];

/// When a batch is sent, as a share of the delivery time: from its side and its share of the input.
type Schedule = fn(usize, f64) -> f64;
const DELAYS: [(&str, Schedule); 3] = [
    ("late", |side, share| if side == 0 { 0.5 + share / 2.0 } else { share }),
    ("slow", |_, share| share),
    ("bursts", |_, share| (share * BURSTS as f64).floor() / (BURSTS - 1) as f64),
];

/// The times at which batches were sent and taken.
type Log = Arc<Mutex<Vec<(Instant, Instant)>>>;

#[derive(Debug)]
struct Source(SchemaRef, Mutex<Option<UnboundedReceiver<(RecordBatch, Instant)>>>, Log);

impl PartitionStream for Source {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let log = Arc::clone(&self.2);
        let batches = self.1.lock().take().expect("one scan a source").map(move |(batch, sent)| {
            log.lock().push((sent, Instant::now()));
            Ok(batch)
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.0), batches))
    }
}

fn input(seed: u64) -> Vec<RecordBatch> {
    let mut keys: Vec<i64> = (0..ROWS as i64).map(|key| key * 1_000_003).collect();
    keys.shuffle(&mut rand::rngs::StdRng::seed_from_u64(seed));
    let column = |keys: &[i64]| Arc::new(Int64Array::from(keys.to_vec())) as ArrayRef;
    keys.chunks(8192)
        .map(|keys| RecordBatch::try_from_iter([("k", column(keys)), ("v", column(keys))]).unwrap())
        .collect()
}

fn spill_io(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let metrics = plan.metrics().unwrap_or_default();
    let read = metrics.sum_by_name("spill_bytes_read").map_or(0, |value| value.as_usize());
    read + metrics.spilled_bytes().unwrap_or(0)
        + plan.children().into_iter().map(spill_io).sum::<usize>()
}

struct Run {
    /// Seconds, rows so far, and spill I/O so far.
    timeline: Vec<(f64, usize, usize)>,
    /// For each burst that ended a stall, the milliseconds until input was taken again.
    resumes: Vec<f64>,
}

async fn run(
    engine: &str,
    percent: usize,
    inputs: &[Vec<RecordBatch>; 2],
    schedule: Schedule,
    delivery: f64,
) -> Result<Run> {
    let mut state = SessionStateBuilder::new().with_default_features();
    // DataFusion's joins cannot spill, so they get all the memory that they want.
    if !STOCK.contains(&engine) {
        let pool = Arc::new(GreedyMemoryPool::new(INPUT_BYTES * percent / 100));
        state = state
            .with_runtime_env(RuntimeEnvBuilder::new().with_memory_pool(pool).build_arc()?)
            .with_earlyjoin();
    }
    let context = SessionContext::new_with_state(state.build());
    if !STOCK.contains(&engine) {
        context.sql(&format!("SET earlyjoin.algorithm = '{engine}'")).await?;
    }
    let (log, mut senders, mut events) = (Log::default(), Vec::new(), Vec::new());
    for (side, batches) in inputs.iter().enumerate() {
        let (sender, receiver) = unbounded();
        let source = Source(batches[0].schema(), Mutex::new(Some(receiver)), Arc::clone(&log));
        let table = StreamingTable::try_new(batches[0].schema(), vec![Arc::new(source)])?;
        context.register_table(
            ["r", "s"][side],
            Arc::new(table.with_infinite_table(engine == STOCK[1])),
        )?;
        senders.push(sender);
        let when = |index: usize| schedule(side, index as f64 / batches.len() as f64) * delivery;
        events.extend(
            batches
                .iter()
                .enumerate()
                .map(|(index, batch)| (when(index), index, side, batch.clone())),
        );
    }
    events.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let plan = context
        .sql("SELECT r.v, s.v FROM r JOIN s ON r.k = s.k")
        .await?
        .create_physical_plan()
        .await?;

    let began = Instant::now();
    std::thread::spawn(move || {
        for (when, _, side, batch) in events {
            std::thread::sleep(Duration::from_secs_f64(when).saturating_sub(began.elapsed()));
            let _ = senders[side].unbounded_send((batch, Instant::now()));
        }
    });
    let (mut batches, mut timeline) =
        (execute_stream(Arc::clone(&plan), context.task_ctx())?, vec![(0.0, 0, 0)]);
    let (mut rows, mut io, mut sampled) = (0, 0, began);
    while let Some(batch) = batches.next().await {
        rows += batch?.num_rows();
        if sampled.elapsed() > Duration::from_millis(5) {
            (io, sampled) = (spill_io(&plan), Instant::now());
        }
        timeline.push((began.elapsed().as_secs_f64(), rows, io));
    }
    assert_eq!(rows, ROWS, "{engine}");
    timeline.push((began.elapsed().as_secs_f64(), rows, spill_io(&plan)));

    let log = log.lock();
    let after_stalls =
        log.windows(2).filter(|pair| pair[1].0 > pair[0].1 + Duration::from_millis(5));
    Ok(Run {
        timeline,
        resumes: after_stalls.map(|pair| (pair[1].1 - pair[1].0).as_secs_f64() * 1e3).collect(),
    })
}

#[tokio::main]
async fn main() -> Result<()> {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with("--")).collect();
    let inputs = [input(1), input(2)];
    let engines: Vec<_> = ["auto"]
        .into_iter()
        .chain(
            Algorithm::ALL[1..]
                .iter()
                .filter(|&&algorithm| {
                    !matches!(
                        algorithm,
                        Algorithm::BlockNestedLoop | Algorithm::IndexNestedLoop | Algorithm::ZigZag
                    )
                })
                .map(|algorithm| algorithm.name()),
        )
        .chain(STOCK)
        .collect();
    let mut csv = String::from("delay,memory_percent,engine,seconds,rows,spill_io_bytes\n");
    println!(
        "| case | % of rows at ¼ | ½ | ¾ | last input | delivery s | total s | spill MiB | resume p99 ms |\n{}|",
        "|---".repeat(9)
    );
    for percent in [5, 10, 20] {
        for ((delay, schedule), engine) in
            DELAYS.into_iter().flat_map(|delay| engines.iter().map(move |engine| (delay, engine)))
        {
            let case = format!("{delay}/{percent}%/{engine}");
            if !words.iter().all(|word| case.contains(word)) {
                continue;
            }
            let paced = async {
                let at_once = run(engine, percent, &inputs, |_, _| 0.0, 0.0).await?.timeline;
                let delivery = SLOWDOWN * at_once[at_once.len() - 1].0;
                run(engine, percent, &inputs, schedule, delivery).await.map(|run| (run, delivery))
            };
            let (Run { timeline, mut resumes }, delivery) = match paced.await {
                Ok(paced) => paced,
                Err(error) => {
                    let error = error.to_string();
                    println!("| {case} | fails: {} |", error.split(';').next().unwrap_or_default());
                    continue;
                }
            };
            let share = |quarter: f64| {
                timeline[timeline.partition_point(|point| point.0 <= quarter * delivery / 4.0) - 1]
                    .1 as f64
                    * 100.0
                    / ROWS as f64
            };
            let shares =
                [1.0, 2.0, 3.0, 4.0].map(|quarter| format!("{:.1}", share(quarter))).join(" | ");
            let (total, _, io) = timeline[timeline.len() - 1];
            resumes.sort_by(f64::total_cmp);
            let resume = resumes
                .get(resumes.len() * 99 / 100)
                .map_or("".into(), |millis| format!("{millis:.1}"));
            println!(
                "| {case} | {shares} | {delivery:.2} | {total:.2} | {} | {resume} |",
                io >> 20
            );
            for (seconds, rows, io) in timeline {
                let _ = writeln!(csv, "{delay},{percent},{engine},{seconds:.4},{rows},{io}");
            }
        }
    }
    Ok(std::fs::write(std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("delays.csv"), csv)?)
}
