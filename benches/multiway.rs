//! Times `miner` and `mjoin` on a chain and on a star, beside a tree of `progressive-hash` joins.
//! Each figure is the best of three runs. An argument sets the rows of the largest input.

use std::sync::Arc;
use std::time::{Duration, Instant};

use earlyjoin::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use earlyjoin::{Algorithm, Join, JoinStream, MultiJoin, Result};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

/// Input 0 has a foreign key into each of the others, which have a key and a payload.
struct Workload {
    name: &'static str,
    rows: usize,
    inputs: Vec<Vec<RecordBatch>>,
}

fn batches(columns: &[Vec<i64>]) -> Vec<RecordBatch> {
    let rows = columns[0].len();
    let batch = |start: usize| {
        let column = |values: &Vec<i64>| {
            (
                "c",
                Arc::new(Int64Array::from(values[start..rows.min(start + 8192)].to_vec()))
                    as ArrayRef,
            )
        };
        RecordBatch::try_from_iter(columns.iter().map(column)).unwrap()
    };
    (0..rows).step_by(8192).map(batch).collect()
}

impl Workload {
    fn new(name: &'static str, rows: usize, others: &[usize]) -> Self {
        let rng = &mut StdRng::seed_from_u64(1);
        let sparse = |n: usize| n as i64 * 1_000_003;
        let foreign =
            |&size: &usize| (0..rows).map(|_| sparse(rng.random_range(0..size))).collect();
        let mut inputs = vec![batches(&others.iter().map(foreign).collect::<Vec<_>>())];
        for &size in others {
            let mut keys: Vec<_> = (0..size).map(sparse).collect();
            keys.shuffle(rng);
            inputs.push(batches(&[keys.clone(), keys]));
        }
        Self { name, rows, inputs }
    }

    fn source(&self, input: usize) -> BoxStream<'static, Result<RecordBatch>> {
        stream::iter(self.inputs[input].clone()).map(Ok).boxed()
    }

    fn multiway(&self, algorithm: Algorithm, memory: usize) -> Result<JoinStream> {
        let others = 1..self.inputs.len();
        let join = MultiJoin::builder(self.inputs.iter().map(|batches| batches[0].schema()));
        let join = others.clone().fold(join, |join, input| join.on((0, input - 1), (input, 0)));
        let join = join.projection(others.map(|input| (input, 1))).algorithm(algorithm);
        join.memory_limit(memory).build()?.stream((0..self.inputs.len()).map(|n| self.source(n)))
    }

    /// Each join replaces the first foreign key by a payload at the end.
    fn tree(&self, memory: usize) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let joins = self.inputs.len() - 1;
        let (mut schema, mut rows) = (self.inputs[0][0].schema(), self.source(0));
        for input in 1..=joins {
            let join = Join::builder(schema, self.inputs[input][0].schema()).on(0, 0);
            let join = join.projection((1..joins).chain([joins + 1]));
            let join = join.memory_limit(memory / joins).build()?;
            (schema, rows) = (join.schema(), join.stream(rows, self.source(input))?.boxed());
        }
        Ok(rows)
    }

    async fn time(&self, algorithm: Algorithm, memory: usize) -> Result<Duration> {
        let began = Instant::now();
        let output = match algorithm {
            Algorithm::ProgressiveHash => self.tree(memory)?,
            _ => self.multiway(algorithm, memory)?.boxed(),
        };
        let rows = output.try_fold(0, async |rows, batch| Ok(rows + batch.num_rows())).await?;
        assert_eq!(rows, self.rows);
        Ok(began.elapsed())
    }
}

fn main() {
    let rows = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(2_000_000);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    println!(
        "| shape | memory | threads | miner | mjoin | progressive-hash |\n|---|---|---|---|---|---|"
    );
    for workload in [
        Workload::new("chain", rows, &[rows, rows]),
        Workload::new("star", rows, &[rows / 15, rows / 150, 1000]),
    ] {
        for (label, memory) in [("no limit", usize::MAX), ("16 bytes a row", 16 * rows)] {
            for threads in [1, cores] {
                let runtime = tokio::runtime::Builder::new_multi_thread()
                    .worker_threads(threads)
                    .build()
                    .unwrap();
                let best = |algorithm| {
                    let run = |_| runtime.block_on(workload.time(algorithm, memory)).unwrap();
                    format!("{:.2} s", (0..3).map(run).min().unwrap().as_secs_f64())
                };
                let times =
                    [Algorithm::Miner, Algorithm::Mjoin, Algorithm::ProgressiveHash].map(best);
                println!("| {} | {label} | {threads} | {} |", workload.name, times.join(" | "));
            }
        }
    }
}
