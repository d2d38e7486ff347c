//! Set operations, duplicate elimination and grouping against counting in a map.

use std::collections::BTreeMap;
use std::sync::Arc;

use earlyjoin::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use earlyjoin::arrow::datatypes::DataType;
use earlyjoin::{Aggregate, Grouping, SetOperation, SetOperator, Side, SpillMethod};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::behaviour::batches;
use crate::columns::{all_types, capacity, column, is_narrow};
use crate::scenario::{SMALLEST_BUDGET, cells, drive};

const METHODS: [SpillMethod; 2] = [SpillMethod::Hashing, SpillMethod::Sorting];
const OPERATORS: [SetOperator; 6] = {
    use SetOperator::*;
    [Union, UnionAll, Intersect, IntersectAll, Except, ExceptAll]
};

fn sorted(rows: &[String]) -> Vec<String> {
    // The two zeros are one value, and so are the nulls of a union's two variants.
    let canonical =
        |row: &String| row.replace("-0.0", "0.0").replace("-0|", "0|").replace("{s=∅}", "{n=∅}");
    let mut rows: Vec<_> = rows.iter().map(canonical).collect();
    rows.sort();
    rows
}

fn combine(operator: SetOperator, inputs: [&[String]; 2], right_ended: bool) -> Vec<String> {
    let mut counts: BTreeMap<String, [usize; 2]> = BTreeMap::new();
    for (side, rows) in inputs.into_iter().enumerate() {
        sorted(rows).into_iter().for_each(|row| counts.entry(row).or_default()[side] += 1);
    }
    let copies = |[left, right]: [usize; 2]| match operator {
        SetOperator::Union => 1,
        SetOperator::UnionAll => left + right,
        SetOperator::Intersect => usize::from(left > 0 && right > 0),
        SetOperator::IntersectAll => left.min(right),
        SetOperator::Except => usize::from(right_ended && right == 0),
        _ => {
            if right_ended {
                left.saturating_sub(right)
            } else {
                0
            }
        }
    };
    counts.into_iter().flat_map(|(row, counts)| vec![row; copies(counts)]).collect()
}

#[test]
fn set_operations_return_each_row_as_soon_as_it_is_certain() {
    let (types, mut spilled) = (all_types(), [0; 2]);
    for seed in 0..4 * types.len() {
        let rng = &mut StdRng::seed_from_u64(seed as u64);
        let (key, operator, method) =
            (&types[seed % types.len()], OPERATORS[seed / 2 % 6], METHODS[seed % 2]);
        let domain = *[5, 700, 700, 5000].choose(rng).unwrap();
        let inputs = [(); 2].map(|()| {
            let values: Vec<u32> = (0..*[0, 50, 2000, 2000].choose(rng).unwrap())
                .map(|_| rng.random_range(0..domain))
                .collect();
            let batch = |values: &[u32]| {
                let keys: Vec<_> = values
                    .iter()
                    .map(|n| n.checked_rem(capacity(key)).filter(|_| n % 50 != 3))
                    .collect();
                let rest: Vec<_> = values.iter().map(|&n| Some(n)).collect();
                RecordBatch::try_from_iter_with_nullable([
                    ("a", column(key, &keys, rng), true),
                    ("b", column(&DataType::Int32, &rest, rng), true),
                ])
                .unwrap()
            };
            [&[][..]]
                .into_iter()
                .chain(values.chunks(if is_narrow(key) { 100 } else { 230 }))
                .map(batch)
                .collect::<Vec<_>>()
        });
        let text = inputs.each_ref().map(|batches| {
            batches.iter().flat_map(cells).map(|row| row.join("|")).collect::<Vec<_>>()
        });
        let builder = SetOperation::builder(operator, inputs[0][0].schema(), inputs[1][0].schema());
        let budget = if seed % 5 == 0 { usize::MAX } else { SMALLEST_BUDGET };
        let operation = builder.spill_method(method).memory_limit(budget).build().unwrap();
        let (metrics, case) =
            (operation.metrics(), format!("{operator:?} by {method:?} on {key}, seed {seed}"));
        let rows = drive(
            operation.start().unwrap(),
            &Side::BOTH,
            &inputs,
            seed as u64,
            |rows, arrived, ended| {
                assert!(
                    sorted(rows)
                        == combine(
                            operator,
                            [&text[0][..arrived[0]], &text[1][..arrived[1]]],
                            ended[1]
                        ),
                    "in a stall: {case}"
                );
            },
        );
        assert!(sorted(&rows.unwrap()) == combine(operator, [&text[0], &text[1]], true), "{case}");
        assert!(metrics.peak_memory_bytes() <= budget as u64, "{case}");
        spilled[seed % 2] += usize::from(metrics.spill_bytes_read() > 0);
    }
    assert!(spilled.iter().all(|&runs| runs > 15), "{spilled:?}");
}

#[test]
fn the_textbook_examples() {
    let (r, s) = ([2, 5, 2, 1, 2, 2, 4, 5, 4, 3, 4, 2], [1, 5, 2, 1, 3]);
    let keys = |keys: &[i64]| {
        batches(keys, 2).iter().map(|batch| batch.project(&[0]).unwrap()).collect::<Vec<_>>()
    };
    let (inputs, schema) = ([keys(&r), keys(&s)], keys(&r)[0].schema());
    for method in METHODS {
        for (operator, expected) in OPERATORS.into_iter().zip([
            "12345",
            "11122222233444555",
            "1235",
            "1235",
            "4",
            "22224445",
        ]) {
            let operation = SetOperation::builder(operator, schema.clone(), schema.clone())
                .spill_method(method)
                .build()
                .unwrap();
            assert_eq!(
                sorted(
                    &drive(operation.start().unwrap(), &Side::BOTH, &inputs, 1, |_, _, _| {})
                        .unwrap()
                )
                .concat(),
                expected
            );
        }
        let distinct =
            Grouping::builder(schema.clone()).group_by([0]).spill_method(method).build().unwrap();
        assert_eq!(
            drive(distinct.start().unwrap(), &[0], &[inputs.concat()], 1, |_, _, _| {})
                .unwrap()
                .concat(),
            "25143"
        );
    }
}

#[test]
fn aggregates_are_right_in_one_pass_and_in_many() {
    for seed in 0..24 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (groups, budget) = (
            [1, 30, 4000][seed as usize % 3],
            if seed % 8 < 2 { usize::MAX } else { SMALLEST_BUDGET },
        );
        let rows: Vec<(Option<i64>, Option<i64>)> = (0..6000)
            .map(|row| {
                (
                    rng.random_bool(0.99).then(|| rng.random_range(0..groups)),
                    rng.random_bool(0.8).then(|| row - rng.random_range(0..100)),
                )
            })
            .collect();
        // Maxima keep growing, so that a table which fitted outgrows its memory.
        let text = |value: i64| "x".repeat((value + 100) as usize / 8);
        let batch = |rows: &[(Option<i64>, Option<i64>)]| {
            let columns: [ArrayRef; 4] = [
                Arc::new(rows.iter().map(|row| row.0).collect::<Int64Array>()),
                Arc::new(rows.iter().map(|row| row.1).collect::<Int64Array>()),
                Arc::new(
                    rows.iter()
                        .map(|row| row.1.map(|value| value as f64 / 2.0))
                        .collect::<Float64Array>(),
                ),
                Arc::new(rows.iter().map(|row| row.1.map(text)).collect::<StringArray>()),
            ];
            RecordBatch::try_from_iter_with_nullable(columns.map(|column| ("c", column, true)))
                .unwrap()
        };
        let input: Vec<_> = rows.chunks(300).map(batch).collect();
        let mut values: BTreeMap<_, Vec<_>> = BTreeMap::new();
        rows.iter().for_each(|(key, value)| values.entry(*key).or_default().push(*value));
        let line = |(key, all): (Option<i64>, Vec<Option<i64>>)| {
            let (key, values) = (
                key.map_or("∅".into(), |key| key.to_string()),
                all.iter().flatten().copied().collect::<Vec<_>>(),
            );
            let (Some(least), Some(greatest)) = (values.iter().min(), values.iter().max()) else {
                return format!("{key}|{}|0|∅|∅|∅|∅|∅", all.len());
            };
            let sum: i64 = values.iter().sum();
            format!(
                "{key}|{}|{}|{sum}|{:?}|{:?}|{least}|{}",
                all.len(),
                values.len(),
                sum as f64 / 2.0,
                sum as f64 / values.len() as f64,
                text(*greatest)
            )
        };
        let aggregates = [
            Aggregate::count_rows(),
            Aggregate::count(1),
            Aggregate::sum(1),
            Aggregate::sum(2),
            Aggregate::avg(1),
            Aggregate::min(1),
            Aggregate::max(3),
        ];
        let builder = aggregates
            .into_iter()
            .fold(Grouping::builder(input[0].schema()), |builder, aggregate| {
                builder.aggregate(aggregate)
            });
        let grouping = builder
            .group_by([0])
            .spill_method(METHODS[seed as usize % 2])
            .memory_limit(budget)
            .build()
            .unwrap();
        let metrics = grouping.metrics();
        let got = drive(grouping.start().unwrap(), &[0], &[input], seed, |rows, _, ended| {
            assert!(rows.is_empty() || ended[0])
        })
        .unwrap();
        assert!(
            sorted(&got) == sorted(&values.into_iter().map(line).collect::<Vec<_>>()),
            "seed {seed}"
        );
        assert!(metrics.peak_memory_bytes() <= budget as u64);
        assert!(
            groups == 30
                || (metrics.spill_bytes_written() > 0) == (groups == 4000 && budget < usize::MAX),
            "seed {seed}"
        );
    }
}

#[test]
fn no_input_gives_one_row_and_a_sum_never_wraps() {
    let run = |input: Vec<RecordBatch>| {
        let builder = Grouping::builder(batches(&[1], 1)[0].schema())
            .aggregate(Aggregate::count_rows())
            .aggregate(Aggregate::sum(0))
            .aggregate(Aggregate::min(0));
        drive(builder.build()?.start()?, &[0], &[input], 1, |_, _, _| {})
    };
    assert_eq!(run(Vec::new()).unwrap(), ["0|∅|∅"]);
    assert_eq!(run(batches(&[i64::MAX, 2, -3], 1)).unwrap(), [format!("3|{}|-3", i64::MAX - 1)]);
    assert!(
        run(batches(&[i64::MAX, 1], 1))
            .unwrap_err()
            .to_string()
            .contains("'sum(k)' does not fit into Int64")
    );
}
