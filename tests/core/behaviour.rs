//! Promises about when rows come and how large batches are, on inputs too large for the oracle.

use std::sync::Arc;

use earlyjoin::arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use earlyjoin::arrow::datatypes::Int64Type;
use earlyjoin::{Algorithm, Join, JoinBuilder, JoinType, Metrics, Phase, Side, Step};
use futures::{StreamExt, stream};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

/// Columns `k` and `v`, where `v` is `k` again.
pub fn batches(keys: &[i64], rows: usize) -> Vec<RecordBatch> {
    let batch = |keys: &[i64]| {
        let column = || Arc::new(Int64Array::from(keys.to_vec())) as ArrayRef;
        RecordBatch::try_from_iter([("k", column()), ("v", column())]).unwrap()
    };
    keys.chunks(rows).map(batch).collect()
}

/// `rows` different keys, `step` apart, in a seeded order.
pub fn shuffled(rows: i64, step: i64, seed: u64) -> Vec<i64> {
    let mut keys: Vec<_> = (0..rows).map(|n| (n - rows / 2) * step).collect();
    keys.shuffle(&mut StdRng::seed_from_u64(seed));
    keys
}

pub fn builder(inputs: &[Vec<RecordBatch>; 2]) -> JoinBuilder {
    Join::builder(inputs[0][0].schema(), inputs[1][0].schema()).on(0, 0)
}

/// Gives the join what it asks for, and tells `see` each batch and how many batches had gone in.
pub fn run(
    builder: JoinBuilder,
    inputs: &[Vec<RecordBatch>; 2],
    mut see: impl FnMut(RecordBatch, usize),
) -> Metrics {
    let join = builder.build().unwrap();
    let (metrics, mut join, mut next) = (join.metrics(), join.start().unwrap(), [0; 2]);
    loop {
        match join.step().unwrap() {
            Step::Output(batch) => see(batch, next[0] + next[1]),
            Step::Input(side) => match inputs[side as usize].get(next[side as usize]) {
                Some(batch) => {
                    join.push(side, batch.clone()).unwrap();
                    next[side as usize] += 1;
                }
                None => join.end(side),
            },
            Step::Done => return metrics,
            _ => {}
        }
    }
}

#[test]
fn rows_come_while_the_inputs_arrive() {
    let inputs = [1, 2].map(|seed| batches(&shuffled(400_000, 1 << 20, seed), 2000));
    let (mut rows, mut first, mut one_percent) = (0, None, None);
    run(builder(&inputs), &inputs, |batch, read| {
        rows += batch.num_rows();
        first.get_or_insert(read);
        one_percent = one_percent.or((rows >= 4000).then_some(read));
    });
    assert_eq!((rows, first), (400_000, Some(2)));
    assert!(one_percent.unwrap() <= 100, "1% of the rows took {one_percent:?} of 400 batches");
}

#[test]
fn large_joins_pair_each_key_once_on_every_path() {
    // Dense and sparse keys; built into one table, partitioned, spilled, and split again on disk.
    for (step, budget) in [
        (1, None),
        (1 << 20, None),
        (1, Some(12 << 20)),
        (1 << 20, Some(2 << 20)),
        (3, Some(300 << 10)),
    ] {
        let inputs = [
            batches(&shuffled(150_000, step, 1), 8192),
            batches(&shuffled(300_000, step, 2).repeat(2), 8192),
        ];
        let join = builder(&inputs).join_type(JoinType::Right).projection([1, 3]);
        let join = join.expected_rows(Side::Left, 150_000).expected_rows(Side::Right, 600_000);
        let (mut seen, mut unmatched) = (vec![0; 300_000], 0);
        let metrics = run(join.memory_limit(budget.unwrap_or(usize::MAX)), &inputs, |batch, _| {
            let [left, right] = [0, 1].map(|i| batch.column(i).as_primitive::<Int64Type>());
            assert!(left.iter().zip(right).all(|(l, r)| l.is_none() || l == r));
            right.values().iter().for_each(|key| seen[(key / step + 150_000) as usize] += 1);
            unmatched += left.null_count();
        });
        assert!(
            seen.iter().all(|&count| count == 2) && unmatched == 300_000,
            "step {step}, budget {budget:?}"
        );
        assert_eq!(metrics.spill_bytes_written() > 0, budget.is_some_and(|bytes| bytes < 4 << 20));
    }
}

#[test]
fn a_frequent_key_does_not_make_an_existence_join_quadratic() {
    // 4 × 10¹⁰ pairs would never finish.
    let inputs = [batches(&[7; 200_000], 8192), batches(&[7; 210_000], 8192)];
    for algorithm in crate::scenario::algorithms() {
        for (join_type, expected) in
            [(JoinType::LeftSemi, 200_000), (JoinType::RightMark, 210_000), (JoinType::LeftAnti, 0)]
        {
            let mut rows = 0;
            run(builder(&inputs).algorithm(algorithm).join_type(join_type), &inputs, |batch, _| {
                rows += batch.num_rows()
            });
            assert_eq!(rows, expected, "{algorithm}, {join_type:?}");
        }
    }
}

#[test]
fn batches_are_bounded_in_bytes_and_a_large_row_passes() {
    let texts = (0..60).map(|n| "x".repeat(if n == 30 { 3 << 20 } else { 40_000 }));
    let columns: [(_, ArrayRef); 2] = [
        ("k", Arc::new(Int64Array::from(vec![1; 60]))),
        ("text", Arc::new(StringArray::from_iter_values(texts))),
    ];
    let inputs = [vec![RecordBatch::try_from_iter(columns).unwrap()], batches(&[1; 9], 9)];
    let mut rows = 0;
    run(builder(&inputs).batch_bytes(100_000).memory_limit(16 << 20), &inputs, |batch, _| {
        assert!(
            batch.num_rows() == 1
                || batch.column(1).as_string::<i32>().value_data().len() <= 100_000
        );
        rows += batch.num_rows();
    });
    assert_eq!(rows, 540);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stall_brings_out_every_match_even_from_disk() {
    let inputs = [1, 2].map(|seed| batches(&shuffled(100_000, 9, seed), 1000));
    let join = builder(&inputs).memory_limit(512 << 10).build().unwrap();
    let metrics = join.metrics();
    let [left, right] = inputs
        .map(|batches| stream::iter(batches).map(Ok::<_, std::io::Error>).chain(stream::pending()));
    let (mut output, mut rows) = (join.stream(left, right).unwrap(), 0);
    while rows < 100_000 {
        let batch = tokio::time::timeout(std::time::Duration::from_secs(120), output.next()).await;
        rows += batch.expect("matches were held back").unwrap().unwrap().num_rows();
    }
    assert_eq!(rows, 100_000);
    assert!(
        metrics.spill_bytes_read() > 0
            && metrics.rows(Phase::Stalled) > 0
            && metrics.rows(Phase::Finishing) == 0
    );
}

#[tokio::test]
async fn an_empty_input_ends_an_inner_join_without_waiting_for_the_other() {
    let inputs = [batches(&[1], 1), batches(&[1], 1)];
    let (none, never) =
        (stream::empty::<std::io::Result<_>>(), stream::pending::<std::io::Result<_>>());
    assert_eq!(builder(&inputs).build().unwrap().stream(none, never).unwrap().count().await, 0);
}

fn count_rows(builder: JoinBuilder, inputs: &[Vec<RecordBatch>; 2]) -> usize {
    let mut rows = 0;
    run(builder, inputs, |batch, _| rows += batch.num_rows());
    rows
}

#[test]
fn every_algorithm_takes_rows_of_ten_megabytes() {
    let texts = (0..300).map(|n| "x".repeat(if n % 100 == 7 { 10 << 20 } else { 9 }));
    let columns: [(_, ArrayRef); 2] = [
        ("k", Arc::new(Int64Array::from_iter_values(0..300))),
        ("text", Arc::new(StringArray::from_iter_values(texts))),
    ];
    let inputs = [
        vec![RecordBatch::try_from_iter(columns).unwrap()],
        batches(&shuffled(600, 1, 1).repeat(8), 4800),
    ];
    for algorithm in crate::scenario::spilling_algorithms() {
        let mut bytes = 0;
        run(builder(&inputs).algorithm(algorithm).memory_limit(64 << 20), &inputs, |batch, _| {
            bytes +=
                batch.column(1).as_string::<i32>().iter().flatten().map(str::len).sum::<usize>()
        });
        assert_eq!(bytes, 8 * (3 * (10 << 20) + 297 * 9), "{algorithm}");
    }
}

#[test]
fn every_algorithm_takes_two_thousand_columns() {
    let wide = |batch: &RecordBatch| {
        RecordBatch::try_from_iter((0..2000).map(|n| (format!("c{n}"), batch.column(0).clone())))
            .unwrap()
    };
    let inputs =
        [1, 2].map(|seed| batches(&shuffled(300, 1, seed), 100).iter().map(wide).collect());
    for algorithm in crate::scenario::spilling_algorithms() {
        let budget = if algorithm == Algorithm::default() { 8 << 20 } else { 256 << 20 };
        assert_eq!(
            count_rows(builder(&inputs).algorithm(algorithm).memory_limit(budget), &inputs),
            300,
            "{algorithm}"
        );
    }
}

#[test]
fn a_million_batches_of_one_row() {
    let rows = |seed| {
        let all = batches(&shuffled(500_000, 3, seed), 500_000).remove(0);
        (0..500_000).map(|row| all.slice(row, 1)).collect()
    };
    let inputs = [rows(1), rows(2)];
    assert_eq!(count_rows(builder(&inputs).memory_limit(8 << 20), &inputs), 500_000);
}

#[test]
fn an_input_may_end_right_after_a_round_has_seen_everything() {
    let inputs = [batches(&shuffled(3000, 1, 1), 3000), batches(&shuffled(3000, 1, 2), 125)];
    for early in 0..24 {
        let (mut join, mut rows) = (builder(&inputs).build().unwrap().start().unwrap(), 0);
        let events = [(Side::Left, inputs[0].first())]
            .into_iter()
            .chain(inputs[1][..early].iter().map(|batch| (Side::Right, Some(batch))));
        let rest = inputs[1][early..].iter().map(|batch| (Side::Right, Some(batch)));
        for (side, batch) in
            events.chain([(Side::Left, None)]).chain(rest).chain([(Side::Right, None)])
        {
            match batch {
                Some(batch) => join.push(side, batch.clone()).unwrap(),
                None => join.end(side),
            }
            let waits = |_| match join.step().unwrap() {
                Step::Output(batch) => {
                    rows += batch.num_rows();
                    false
                }
                step => !matches!(step, Step::Working),
            };
            assert!((0..10_000).any(waits), "it never asks for input again");
        }
        assert_eq!(rows, 3000);
    }
}
