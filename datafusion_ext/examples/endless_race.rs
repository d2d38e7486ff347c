//! Joins two endless pipes, with earlyjoin and with DataFusion's symmetric hash join.
//!
//! `cargo run --release --example endless_race -- [SECONDS] [WINDOW] [BATCH] [MEMORY_MIB]`
//!
//! Two threads write Arrow streams into pipes. The time of a row is its number, and each right row
//! matches one left row, at most `WINDOW` rows earlier. Each engine first runs at full speed: ours
//! for `SECONDS`, and DataFusion for at most 20. It then runs at half of its own rate, to measure
//! the delay from the moment at which the later row of a pair is due until the pair comes out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use earlyjoin_datafusion::SessionStateBuilderExt;
use earlyjoin_datafusion::datafusion::arrow::array::{AsArray, Int64Array, RecordBatch};
use earlyjoin_datafusion::datafusion::arrow::datatypes::{
    DataType, Field, Int64Type, Schema, SchemaRef,
};
use earlyjoin_datafusion::datafusion::arrow::ipc::{reader::StreamReader, writer::StreamWriter};
use earlyjoin_datafusion::datafusion::catalog::streaming::StreamingTable;
use earlyjoin_datafusion::datafusion::error::Result;
use earlyjoin_datafusion::datafusion::execution::runtime_env::RuntimeEnvBuilder;
use earlyjoin_datafusion::datafusion::execution::{
    SendableRecordBatchStream, SessionStateBuilder, TaskContext,
};
use earlyjoin_datafusion::datafusion::physical_plan::stream::RecordBatchReceiverStream;
use earlyjoin_datafusion::datafusion::physical_plan::streaming::PartitionStream;
use earlyjoin_datafusion::datafusion::physical_plan::{displayable, execute_stream};
use earlyjoin_datafusion::datafusion::prelude::{SessionConfig, SessionContext, col};
use futures::TryStreamExt;

/// Delays are counted in steps of this many nanoseconds, up to ten seconds.
const STEP: i64 = 50_000;
const STEPS: usize = 200_000;

#[derive(Debug, Clone, Copy)]
struct Workload {
    window: i64,
    batch: i64,
    /// The rows a second of both inputs together, or `None` for as many as are read.
    rate: Option<f64>,
    memory: Option<usize>,
}

#[derive(Debug, Clone)]
struct Pipe {
    schema: SchemaRef,
    workload: Workload,
    is_right: bool,
    began: Instant,
    rows_read: Arc<AtomicU64>,
}

fn scramble(number: i64) -> i64 {
    let product = (number as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (product ^ product >> 32) as i64
}

impl Pipe {
    /// Writes until the reader has gone.
    fn write(&self, pipe: std::io::PipeWriter) -> Result<()> {
        let Workload { window, batch, rate, .. } = self.workload;
        let mut writer = StreamWriter::try_new_buffered(pipe, &self.schema)?;
        for first in (0..).step_by(batch as usize) {
            let scheduled = rate.map(|rate| Duration::from_secs_f64(2.0 * first as f64 / rate));
            let due = scheduled.unwrap_or(self.began.elapsed());
            std::thread::sleep(due.saturating_sub(self.began.elapsed()));
            let lag = |time: i64| (i64::from(scramble(time) as u32) * window) >> 32;
            let key = |time| scramble(if self.is_right { time - lag(time) } else { time });
            let columns = [
                Int64Array::from_iter_values((first..first + batch).map(key)),
                Int64Array::from_iter_values(first..first + batch),
                Int64Array::from_value(due.as_nanos() as i64, batch as usize),
            ];
            let columns = columns.map(|column| Arc::new(column) as _).into();
            writer.write(&RecordBatch::try_new(Arc::clone(&self.schema), columns)?)?;
            writer.flush()?;
        }
        Ok(())
    }
}

impl PartitionStream for Pipe {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut stream = RecordBatchReceiverStream::builder(Arc::clone(&self.schema), 2);
        let (sender, this, rows_read) = (stream.tx(), self.clone(), Arc::clone(&self.rows_read));
        stream.spawn_blocking(move || {
            let (reader, writer) = std::io::pipe()?;
            std::thread::spawn(move || this.write(writer));
            for batch in StreamReader::try_new_buffered(reader, None)? {
                let batch = batch?;
                rows_read.fetch_add(batch.num_rows() as u64, Relaxed);
                if sender.blocking_send(Ok(batch)).is_err() {
                    break;
                }
            }
            Ok(())
        });
        stream.build()
    }
}

/// The memory of this process in MiB, where the system tells it.
fn resident_mib() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim().strip_suffix(" kB")?.parse::<u64>().ok()? >> 10)
}

/// Runs the join, prints what it measures, and returns the input rows a second. `stock` is the
/// number of partitions of DataFusion's join, or `None` for ours.
async fn run(stock: Option<usize>, workload: Workload, seconds: f64) -> Result<f64> {
    let runtime = match workload.memory.filter(|_| stock.is_none()) {
        Some(bytes) => RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0).build_arc()?,
        None => RuntimeEnvBuilder::new().build_arc()?,
    };
    let config = SessionConfig::new().with_prefer_existing_sort(true);
    let config = stock.into_iter().fold(config, SessionConfig::with_target_partitions);
    let state = SessionStateBuilder::new().with_default_features().with_config(config);
    let state = state.with_runtime_env(Arc::clone(&runtime));
    let state = if stock.is_some() { state } else { state.with_earlyjoin() };
    let context = SessionContext::new_with_state(state.build());

    let fields = ["k", "t", "due"].map(|name| Field::new(name, DataType::Int64, false));
    let (schema, rows_read) = (Arc::new(Schema::new(fields.to_vec())), Arc::new(AtomicU64::new(0)));
    let began = Instant::now();
    for (name, is_right) in [("l", false), ("r", true)] {
        let (schema, rows_read) = (Arc::clone(&schema), Arc::clone(&rows_read));
        let pipe = Pipe { schema: Arc::clone(&schema), workload, is_right, began, rows_read };
        let table =
            StreamingTable::try_new(schema, vec![Arc::new(pipe)])?.with_infinite_table(true);
        context.register_table(
            name,
            Arc::new(table.with_sort_order(vec![col("t").sort(true, false)])),
        )?;
    }
    let window = workload.window;
    let sql = format!(
        "SELECT l.due, r.due FROM l JOIN r ON l.k = r.k AND r.t >= l.t AND r.t <= l.t + {window}"
    );
    let plan = context.sql(&sql).await?.create_physical_plan().await?;
    let text = displayable(plan.as_ref()).indent(true).to_string();
    assert!(
        text.contains(if stock.is_some() { "SymmetricHashJoinExec" } else { "windowed" }),
        "{text}"
    );

    let (mut batches, mut delays) = (execute_stream(plan, context.task_ctx())?, vec![0_u64; STEPS]);
    let (mut pairs, mut memory, mut disk) = (0, [0; 10], [0; 10]);
    let mut next_sample = Duration::ZERO;
    while let Some(batch) = batches.try_next().await? {
        let now = began.elapsed();
        let tenth = (10.0 * now.as_secs_f64() / seconds) as usize;
        if tenth >= 10 {
            break;
        }
        pairs += batch.num_rows() as u64;
        // The first tenth is left out, because it includes the planning.
        let [left, right] =
            [0, 1].map(|side| batch.column(side).as_primitive::<Int64Type>().values());
        for (left, right) in left.iter().zip(right).filter(|_| tenth > 0 && workload.rate.is_some())
        {
            delays[(((now.as_nanos() as i64 - left.max(right)) / STEP) as usize).min(STEPS - 1)] +=
                1;
        }
        if now >= next_sample {
            next_sample = now + Duration::from_millis(50);
            memory[tenth] = resident_mib().unwrap_or(0).max(memory[tenth]);
            disk[tenth] = disk[tenth].max(runtime.disk_manager.used_disk_space() >> 20);
        }
    }

    // Rows that were read ahead and not joined yet do not count.
    let rate = rows_read.load(Relaxed).min(2 * (pairs + window as u64)) as f64 / seconds;
    let name = stock.map_or("earlyjoin".into(), |parts| format!("DataFusion, {parts} partitions"));
    print!(
        "{name}: {:.2} M rows/s in, {:.2} M pairs/s out",
        rate / 1e6,
        pairs as f64 / seconds / 1e6
    );
    if workload.rate.is_none() {
        println!("\n  most MiB in each tenth of the run: memory {memory:?}, disk {disk:?}");
        return Ok(rate);
    }
    let percentile = |percent: u64| {
        let (wanted, mut seen) = (delays.iter().sum::<u64>() * percent / 100, 0);
        let steps = delays.iter().take_while(|&&count| {
            seen += count;
            seen < wanted
        });
        (steps.count() as i64 + 1) as f64 * STEP as f64 / 1e6
    };
    println!(", delay: median {:.2} ms, 99th percentile {:.2} ms", percentile(50), percentile(99));
    Ok(rate)
}

#[tokio::main]
async fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let numbers: Vec<u32> =
        std::env::args().skip(1).map(|text| text.parse()).collect::<Result<_, _>>()?;
    let number = |at: usize, usual: u32| numbers.get(at).map_or(usual, |&given| given.max(1));
    let seconds = f64::from(number(0, 600));
    let memory = numbers.get(3).map(|&mebibytes| (mebibytes as usize) << 20);
    let workload = Workload {
        window: number(1, 100_000).into(),
        batch: number(2, 8192).into(),
        rate: None,
        memory,
    };
    println!("{workload:?}");
    for stock in [None, Some(1), Some(std::thread::available_parallelism()?.get())] {
        let rate =
            run(stock, workload, if stock.is_some() { seconds.min(20.0) } else { seconds }).await?;
        run(stock, Workload { rate: Some(rate / 2.0), ..workload }, seconds.min(20.0)).await?;
    }
    Ok(())
}
