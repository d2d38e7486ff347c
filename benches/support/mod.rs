//! Inputs and a driver for the benchmarks of whole joins.

use std::sync::Arc;

use earlyjoin::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use earlyjoin::{Algorithm, Join, JoinBuilder, JoinStream, Metrics, Side, Step};
use futures::StreamExt;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::runtime::Runtime;

pub type Inputs = [Vec<RecordBatch>; 2];

/// The bytes of a row: a key and a payload.
pub const ROW_BYTES: usize = 16;

/// Two inputs of `rows` rows. `key` gets the side and the share of the input so far.
pub fn inputs(rows: usize, key: impl Fn(&mut StdRng, usize, f64) -> i64) -> Inputs {
    [0, 1].map(|side| {
        let rng = &mut StdRng::seed_from_u64(side as u64);
        let keys: Vec<_> = (0..rows).map(|row| key(rng, side, row as f64 / rows as f64)).collect();
        let column = |keys: &[i64]| Arc::new(Int64Array::from(keys.to_vec())) as ArrayRef;
        keys.chunks(2048)
            .map(|keys| {
                RecordBatch::try_from_iter([("k", column(keys)), ("v", column(keys))]).unwrap()
            })
            .collect()
    })
}

/// An equi-join that returns the two payloads, with memory for `percent` of its inputs.
pub fn join(inputs: &Inputs, algorithm: Algorithm, percent: Option<usize>) -> JoinBuilder {
    let rows: usize = inputs[0].iter().map(RecordBatch::num_rows).sum();
    let join = Join::builder(inputs[0][0].schema(), inputs[1][0].schema())
        .on(0, 0)
        .projection([1, 3])
        .algorithm(algorithm);
    let join = join.expected_rows(Side::Left, rows as u64).expected_rows(Side::Right, rows as u64);
    join.memory_limit(percent.map_or(usize::MAX, |percent| 2 * rows * ROW_BYTES * percent / 100))
}

/// Runs the join on this thread, and tells `see` the rows of each batch and whether input is left.
/// The inputs arrive `in_step`, or else as the join asks for them.
pub fn run(
    join: JoinBuilder,
    inputs: &Inputs,
    in_step: bool,
    mut see: impl FnMut(usize, bool),
) -> Metrics {
    let join = join.build().unwrap();
    let (metrics, mut join, mut next) = (join.metrics(), join.start().unwrap(), [0; 2]);
    loop {
        match join.step().unwrap() {
            Step::Output(batch) => {
                see(batch.num_rows(), next[0] <= inputs[0].len() || next[1] <= inputs[1].len())
            }
            Step::Input(asked) => {
                let side = if in_step { Side::BOTH[usize::from(next[1] < next[0])] } else { asked };
                match inputs[side as usize].get(next[side as usize]) {
                    Some(batch) => join.push(side, batch.clone()).unwrap(),
                    None => join.end(side),
                }
                next[side as usize] += 1;
            }
            Step::Done => return metrics,
            _ => {}
        }
    }
}

/// Runs the join on the threads of `runtime`, and counts its rows.
pub fn stream(runtime: &Runtime, join: JoinBuilder, inputs: &Inputs) -> usize {
    let threads = runtime.metrics().num_workers();
    let [left, right] = inputs.each_ref().map(|batches| {
        let parts = batches.chunks(batches.len().div_ceil(threads)).map(<[_]>::to_vec);
        parts.map(|part| futures::stream::iter(part).map(Ok::<_, earlyjoin::Error>))
    });
    runtime.block_on(async {
        let outputs = join.build().unwrap().stream_partitions(left, right, threads).unwrap();
        let count = |output: JoinStream| {
            tokio::spawn(output.fold(0, async |rows, batch| rows + batch.unwrap().num_rows()))
        };
        let counts = futures::future::try_join_all(outputs.into_iter().map(count)).await;
        counts.unwrap().into_iter().sum()
    })
}
