//! Whole joins: every algorithm on one thread, in memory and with memory for a fifth of the input,
//! and range joins on all threads.

mod ranges;
#[path = "../support/mod.rs"]
mod support;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use earlyjoin::Algorithm;
use rand::Rng;

const ROWS: usize = 1_000_000;

fn joins(criterion: &mut Criterion) {
    let inputs = support::inputs(ROWS, |rng, _, _| rng.random_range(0..ROWS as i64) * 1_000_003);
    for (name, percent) in [("in-memory", None), ("spilling", Some(20))] {
        let mut group = criterion.benchmark_group(name);
        group.sample_size(10).throughput(Throughput::Elements(2 * ROWS as u64));
        for &algorithm in Algorithm::ALL
            .iter()
            .filter(|&&algorithm| {
                algorithm.runs_in_join() && algorithm != Algorithm::BlockNestedLoop
            })
            .filter(|&&algorithm| percent.is_none() || algorithm != Algorithm::SymmetricHash)
        {
            let run = || {
                support::run(support::join(&inputs, algorithm, percent), &inputs, false, |_, _| {})
            };
            group.bench_function(algorithm.name(), |b| b.iter(run));
        }
        group.finish();
    }
}

criterion_group!(benches, joins, ranges::ranges);
criterion_main!(benches);
