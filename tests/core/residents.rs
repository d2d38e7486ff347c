//! Keys that drift or cluster, of which `progressive-hash` keeps the productive ones in memory.

use earlyjoin::arrow::array::{AsArray, RecordBatch};
use earlyjoin::arrow::datatypes::Int64Type;
use earlyjoin::{Algorithm, Phase, Side, Step};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::behaviour::{batches, builder};
use crate::scenario::{JOIN_TYPES, SMALLEST_BUDGET, Scenario, Shape};

#[test]
fn drifting_keys_give_the_oracles_rows() {
    let cases = std::env::var("PROPTEST_CASES").map_or(100, |cases| cases.parse().unwrap());
    for seed in 0..cases {
        let rng = &mut StdRng::seed_from_u64(seed);
        let scenario = Scenario::new(Shape {
            join_type: JOIN_TYPES[seed as usize % JOIN_TYPES.len()],
            rows: [(); 2].map(|()| rng.random_range(2000..4000)),
            domain: *[5, 100, 1000].choose(rng).unwrap(),
            drift: *[[3000, 3000], [3000, 2000], [0, 2000]].choose(rng).unwrap(),
            hot: [(); 2].map(|()| *[0.0, 0.0, 0.02].choose(rng).unwrap()),
            nulls: 0.01,
            null_equals_null: rng.random_bool(0.2),
            residual: rng.random_bool(0.3).then_some(3),
            budget: Some(SMALLEST_BUDGET << rng.random_range(0..2)),
            ..Shape::plain(seed, 0)
        });
        let builder = || scenario.builder(Algorithm::ProgressiveHash);
        scenario.assert_complete(&scenario.push(builder(), true).unwrap());
        scenario.assert_complete(&scenario.stream(builder()).unwrap());
    }
}

/// The share of the rows that is out when the inputs end, after arriving in step without a pause.
fn early_share(algorithm: Algorithm, key: impl Fn(&mut StdRng, usize, i64) -> i64) -> f64 {
    let keys = [0, 1].map(|side| {
        let rng = &mut StdRng::seed_from_u64(side as u64);
        (0..300_000).map(|row| key(rng, side, row)).collect::<Vec<_>>()
    });
    let inputs = keys.each_ref().map(|keys| batches(keys, 1000));
    let join = builder(&inputs).algorithm(algorithm).projection([1]).memory_limit(1 << 20);
    let join = join.build().unwrap();
    let (metrics, mut join, mut turn) = (join.metrics(), join.start().unwrap(), 0);
    let mut pairs = std::collections::HashMap::<i64, [u64; 3]>::new();
    let mut count = |batch: &RecordBatch, place: usize| {
        let keys = batch.column(0).as_primitive::<Int64Type>().values();
        keys.iter().for_each(|&key| pairs.entry(key).or_default()[place] += 1);
    };
    loop {
        match join.step().unwrap() {
            Step::Output(batch) => count(&batch, 2),
            Step::Input(_) if let Some(batch) = inputs[turn % 2].get(turn / 2) => {
                count(batch, turn % 2);
                join.push(Side::BOTH[turn % 2], batch.clone()).unwrap();
                turn += 1;
            }
            Step::Input(_) => Side::BOTH.into_iter().for_each(|side| join.end(side)),
            Step::Done => break,
            _ => {}
        }
    }
    assert!(pairs.values().all(|[left, right, out]| left * right == *out), "{algorithm}");
    let early = metrics.rows(Phase::Arriving) as f64;
    early / (early + metrics.rows(Phase::Finishing) as f64)
}

#[test]
fn productive_values_come_out_as_early_as_with_diner() {
    type Key = fn(&mut StdRng, usize, i64) -> i64;
    let workloads: [(&str, Key); 3] = [
        ("drifting", |rng, _, row| row + rng.random_range(0..20_000)),
        ("overlapping", |rng, side, _| side as i64 * 280_000 + rng.random_range(0..300_000)),
        ("sorted, one ahead", |_, side, row| row + side as i64 * 3000),
    ];
    for (name, key) in workloads {
        let [ours, diner] =
            [Algorithm::ProgressiveHash, Algorithm::Diner].map(|subject| early_share(subject, key));
        assert!(ours > 0.25 && ours > 0.7 * diner, "{name}: {ours} against {diner}");
    }
}
