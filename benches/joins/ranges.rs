//! Range joins of the race's shapes on all threads, with their inputs in memory.

use std::sync::Arc;

use criterion::{Criterion, SamplingMode};
use earlyjoin::arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch};
use earlyjoin::arrow::buffer::BooleanBuffer;
use earlyjoin::condition::{Condition, Extent};
use earlyjoin::{Join, Result, Side};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::{Inputs, stream};

/// Columns 1 and 2 overlap, as SQL decides a comparison of integers: by the extents alone.
#[derive(Debug)]
struct Overlapping;

impl Condition for Overlapping {
    fn extents(&self, _: Side, batch: &RecordBatch) -> Result<Vec<Extent>> {
        let (lows, highs) = (batch.column(1), batch.column(2));
        let is_point = Arc::ptr_eq(lows, highs);
        Ok(vec![if is_point { Extent::point(lows)? } else { Extent::between(lows, highs)? }])
    }

    fn columns(&self) -> Vec<(Side, usize)> {
        Vec::new()
    }

    fn matches(&self, _: &[ArrayRef], pairs: usize) -> Result<BooleanArray> {
        Ok(BooleanArray::new(BooleanBuffer::new_set(pairs), None))
    }
}

/// `rows` rows of a key, a low, a high and a payload. `row` gives the first three.
fn input(seed: u64, rows: i64, row: impl Fn(&mut StdRng, i64) -> [i64; 3]) -> Vec<RecordBatch> {
    let rng = &mut StdRng::seed_from_u64(seed);
    let batch = |start: i64| {
        let rows: Vec<_> = (start..rows.min(start + 8192)).map(|number| row(rng, number)).collect();
        let [keys, lows, highs] = [0, 1, 2].map(|column| {
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row[column]))) as ArrayRef
        });
        let highs = if highs.as_ref() == lows.as_ref() { Arc::clone(&lows) } else { highs };
        let columns = [("k", keys.clone()), ("low", lows), ("high", highs), ("v", keys)];
        RecordBatch::try_from_iter(columns).unwrap()
    };
    (0..rows).step_by(8192).map(batch).collect()
}

fn inputs(shape: &str) -> Inputs {
    let from = |low: i64, length: i64| [0, low, low + length];
    let anywhere = |rng: &mut StdRng| rng.random_range(0..1_000_000_000);
    let event = |rng: &mut StdRng, gap: i64, row: i64, length: i64| {
        let time = row * gap + rng.random_range(0..gap);
        [rng.random_range(0..5000), time, time + length]
    };
    let edge = |row: i64| ((row as f64 / 5e5).powi(3) * 1e9) as i64 + row;
    match shape {
        "band" => [(1, 2000), (2, 0)]
            .map(|(seed, length)| input(seed, 2_000_000, |rng, _| from(anywhere(rng), length))),
        "overlap" => [1, 2].map(|seed| {
            input(seed, 2_000_000, |rng, _| from(anywhere(rng), rng.random_range(0..2000)))
        }),
        "blocks" => [
            input(1, 500_000, |_, row| [0, edge(row), edge(row + 1) - 1]),
            input(2, 10_000_000, |rng, _| from(anywhere(rng), 0)),
        ],
        _ => [
            input(1, 5_000_000, |rng, row| event(rng, 17_280, row, 60_000_000)),
            input(2, 10_000_000, |rng, row| event(rng, 8640, row, 0)),
        ],
    }
}

pub fn ranges(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut group = criterion.benchmark_group("ranges");
    group.sample_size(10).sampling_mode(SamplingMode::Flat);
    for shape in ["band", "overlap", "blocks", "window"] {
        let inputs = std::cell::LazyCell::new(|| inputs(shape));
        group.bench_function(shape, |b| {
            let [left, right] = &*inputs;
            b.iter(|| {
                let mut join = Join::builder(left[0].schema(), right[0].schema());
                for (side, batches) in Side::BOTH.into_iter().zip([left, right]) {
                    join = join.expected_rows(side, 8192 * batches.len() as u64);
                }
                let join = if shape == "window" { join.on(0, 0) } else { join };
                stream(&runtime, join.condition(Overlapping).projection([3, 7]), &inputs)
            });
        });
    }
    group.finish();
}
