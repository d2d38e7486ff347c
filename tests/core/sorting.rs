//! What the sort-based algorithms promise beyond the right rows: order, and the papers' counts.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use earlyjoin::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use earlyjoin::arrow::compute::concat_batches;
use earlyjoin::arrow::datatypes::{DataType, Int64Type};
use earlyjoin::arrow::row::{RowConverter, SortField};
use earlyjoin::condition::{Band, Comparison, Inequality};
use earlyjoin::{Algorithm, JoinBuilder, JoinType, Metrics, PmsjOptions, Side};

use crate::behaviour::{batches, builder, run, shuffled};
use crate::scenario::{SMALLEST_BUDGET, Scenario, Shape};

const BUDGET: usize = 2 << 20;
/// The bytes of a stored row of `behaviour::batches`, with only `v` in the output.
const ROW_BYTES: f64 = 16.0;
/// Values this far apart are not packed on disk.
const STEP: i64 = 1 << 33;

fn inputs(rows: i64) -> [Vec<RecordBatch>; 2] {
    [1, 2].map(|seed| batches(&shuffled(rows, STEP, seed), 512))
}

fn join(inputs: &[Vec<RecordBatch>; 2], algorithm: Algorithm, options: PmsjOptions) -> JoinBuilder {
    let rows = inputs[0].iter().map(RecordBatch::num_rows).sum::<usize>() as u64;
    let join = builder(inputs)
        .algorithm(algorithm)
        .pmsj_options(options)
        .memory_limit(BUDGET)
        .projection([1, 3]);
    join.expected_rows(Side::Left, rows).expected_rows(Side::Right, rows)
}

fn spill_io(metrics: &Metrics) -> f64 {
    (metrics.spill_bytes_written() + metrics.spill_bytes_read()) as f64
}

/// The rows that memory holds: those that `pmsj` has read when its first row comes out.
fn memory_rows() -> i64 {
    let (inputs, mut first) = (inputs(200_000), None);
    run(join(&inputs, Algorithm::Pmsj, PmsjOptions::new()), &inputs, |_, read| {
        first = first.or(Some(read))
    });
    first.unwrap() as i64 * 512
}

#[test]
fn pmsj_keeps_the_papers_bound_on_io_and_its_early_rows_grow_as_the_square() {
    let memory = memory_rows();
    for (fan_in, levels) in [(2, 3), (2, 4)] {
        let rows = memory * (fan_in as i64).pow(levels);
        let inputs = inputs(rows);
        // The rows out by the end of each node, by the rows read of each input.
        let (mut nodes, mut out) = (std::collections::BTreeMap::new(), 0);
        let metrics = run(
            join(&inputs, Algorithm::Pmsj, PmsjOptions::new().fan_in(fan_in)),
            &inputs,
            |batch, read| {
                out += batch.num_rows();
                nodes.insert(read as i64 * 512 / 2, out);
            },
        );
        assert_eq!(out as i64, rows);

        // The bound counts reading both inputs, 2n; z is on both sides and drops out.
        let n = rows as f64 * ROW_BYTES;
        let bound = 4.0 * n * (f64::from(levels) + 1.5 + 1.0 / (fan_in as f64 - 1.0));
        assert!(spill_io(&metrics) + 2.0 * n < bound, "{} n of I/O", spill_io(&metrics) / n + 2.0);
        assert!(nodes.len() > levels as usize, "{nodes:?}");
        for (read, out) in nodes {
            let expected = rows as f64 * (read as f64 / rows as f64).powi(2);
            assert!(
                (0.75..1.1).contains(&(out as f64 / expected)),
                "{out} rows after {read} of {rows}"
            );
        }
    }
}

#[test]
fn the_variants_of_pmsj_save_io() {
    let inputs = inputs(memory_rows() * 8);
    let io = |options: PmsjOptions, budget| {
        let mut rows = 0;
        let metrics = run(
            join(&inputs, Algorithm::Pmsj, options).memory_limit(budget),
            &inputs,
            |batch, _| rows += batch.num_rows(),
        );
        assert_eq!(rows, inputs[0].iter().map(RecordBatch::num_rows).sum::<usize>());
        spill_io(&metrics)
    };
    let no_top = || PmsjOptions::new().skip_top_nodes(true);
    // With more memory one merge takes all runs, and with less, longer runs save a merge.
    assert!(io(no_top(), 2 * BUDGET) < 0.9 * io(PmsjOptions::new(), 2 * BUDGET));
    assert!(io(no_top().replacement_selection(true), BUDGET) < 0.95 * io(no_top(), BUDGET));
}

#[test]
fn the_variants_of_pmsj_give_the_same_rows() {
    for seed in 0..40 {
        let scenario =
            Scenario::new(Shape { budget: Some(SMALLEST_BUDGET), ..Shape::random_range(seed) });
        let options =
            PmsjOptions::new().replacement_selection(seed % 4 > 0).skip_top_nodes(seed % 2 == 0);
        scenario.assert_complete(
            &scenario.push(scenario.builder(Algorithm::Pmsj).pmsj_options(options), false).unwrap(),
        );
    }
}

#[test]
fn sorted_results_are_in_key_order() {
    use DataType::*;
    for (seed, keys) in
        [vec![Int64], vec![UInt8], vec![Utf8View], vec![Int16, Utf8], vec![Decimal128(30, 4)]]
            .into_iter()
            .enumerate()
    {
        let shape = Shape {
            keys: keys.clone(),
            hot: [0.3, 0.002],
            budget: Some(SMALLEST_BUDGET),
            ..Shape::plain(seed as u64, 3000)
        };
        let scenario = Scenario::new(shape);
        for algorithm in [Algorithm::SortMerge, Algorithm::Pmsj] {
            let early = Arc::new(AtomicUsize::new(0));
            let counted = early.clone();
            let options = PmsjOptions::new().sorted_result(move |batch| {
                counted.fetch_add(batch.num_rows(), Relaxed);
            });
            let join = || scenario.builder(algorithm).pmsj_options(options.clone());
            assert!(join().build().unwrap().is_sorted());
            scenario.assert_complete(&scenario.push(join(), false).unwrap());

            let mut output = Vec::new();
            run(join(), &scenario.batches, |batch, _| output.push(batch));
            let output = concat_batches(&output[0].schema(), &output).unwrap();
            let converter =
                RowConverter::new(keys.iter().cloned().map(SortField::new).collect()).unwrap();
            assert!(
                converter
                    .convert_columns(&output.columns()[..keys.len()])
                    .unwrap()
                    .iter()
                    .is_sorted(),
                "{algorithm}, {keys:?}"
            );
            assert_eq!(early.load(Relaxed) > 0, algorithm == Algorithm::Pmsj);
        }
    }
}

#[test]
fn sort_merge_does_not_merge_input_that_is_sorted() {
    let written = |inputs: [Vec<RecordBatch>; 2]| {
        let metrics =
            run(join(&inputs, Algorithm::SortMerge, PmsjOptions::new()), &inputs, |_, _| {});
        metrics.spill_bytes_written() as f64 / (2.0 * 600_000.0 * ROW_BYTES)
    };
    assert!(
        written([(); 2].map(|()| batches(&Vec::from_iter((0..600_000).map(|n| n * STEP)), 512)))
            < 1.05
    );
    assert!(written(inputs(600_000)) > 1.2);
}

#[test]
fn a_band_does_not_wrap_at_the_ends_of_its_type() {
    let inputs = [(); 2].map(|()| batches(&[i64::MIN, i64::MIN + 2, 0, i64::MAX - 3, i64::MAX], 2));
    let width: ArrayRef = Arc::new(Int64Array::from(vec![2]));
    let join = earlyjoin::Join::builder(inputs[0][0].schema(), inputs[1][0].schema())
        .condition(Band::new(0, 0, &width, &width));
    let mut differences = Vec::new();
    run(join, &inputs, |batch, _| {
        let [left, right] =
            [0, 2].map(|column| batch.column(column).as_primitive::<Int64Type>().values());
        differences.extend(left.iter().zip(right).map(|(l, r)| r - l));
    });
    differences.sort();
    assert_eq!(differences, [-2, 0, 0, 0, 0, 0, 2]);
}

#[test]
fn an_inequality_does_not_make_an_existence_join_quadratic() {
    let inputs = inputs(200_000);
    for algorithm in Algorithm::ALL.iter().copied().filter(|algorithm| algorithm.sorts()) {
        for (join_type, expected) in [(JoinType::LeftSemi, 199_999), (JoinType::RightAnti, 1)] {
            let join = earlyjoin::Join::builder(inputs[0][0].schema(), inputs[1][0].schema())
                .algorithm(algorithm);
            let mut rows = 0;
            run(
                join.join_type(join_type).condition(Inequality::new(0, Comparison::Less, 0)),
                &inputs,
                |batch, _| rows += batch.num_rows(),
            );
            assert_eq!(rows, expected, "{algorithm}");
        }
    }
}
