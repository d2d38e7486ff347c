//! Columns whose encoding needs more than their values: runs, list views and unions.

use std::sync::Arc;

use earlyjoin::arrow::array::{Array, ArrayRef, Int16Array, RecordBatch, RunArray, StringArray};
use earlyjoin::{Algorithm, Join, JoinType};

use crate::behaviour::{batches, run, shuffled};
use crate::columns::unusual_types;
use crate::scenario::{JOIN_TYPES, SMALLEST_BUDGET, Scenario, Shape};

#[test]
fn every_type_is_a_key_in_memory_and_on_disk() {
    use Algorithm::*;
    for (number, key) in unusual_types().into_iter().enumerate() {
        let cases = [
            (ProgressiveHash, None),
            (ProgressiveHash, Some(SMALLEST_BUDGET)),
            (HybridHash, Some(SMALLEST_BUDGET)),
            (SortMerge, None),
        ];
        for (case, (algorithm, budget)) in cases.into_iter().enumerate() {
            let seed = 4 * number + case;
            // The sorted result of an inner join compares keys in a way of its own.
            let sorts = algorithm == SortMerge;
            let scenario = Scenario::new(Shape {
                join_type: if sorts {
                    JoinType::Inner
                } else {
                    JOIN_TYPES[seed % JOIN_TYPES.len()]
                },
                keys: vec![key.clone()],
                payloads: [key.clone(), key.clone()],
                hot: [0.3, 0.0],
                nulls: 0.03,
                null_equals_null: sorts || seed % 3 == 0,
                budget,
                ..Shape::plain(seed as u64, if budget.is_some() { 1500 } else { 300 })
            });
            let outcome = scenario.push(scenario.builder(algorithm), false);
            let outcome = outcome.unwrap_or_else(|error| panic!("{key}, {algorithm}: {error}"));
            scenario.assert_complete(&outcome);
            assert_eq!(outcome.metrics.spill_bytes_written() > 0, budget.is_some(), "{key}");
        }
    }
}

#[test]
fn padding_is_cut_to_what_narrow_run_ends_can_count() {
    let runs = RunArray::try_new(&Int16Array::from(vec![1]), &StringArray::from(vec!["a"]));
    let key = Arc::clone(batches(&[i64::MAX], 1)[0].column(0));
    let right =
        RecordBatch::try_from_iter([("k", key), ("runs", Arc::new(runs.unwrap()) as ArrayRef)]);
    let inputs = [batches(&shuffled(200_000, 1, 1), 50_000), vec![right.unwrap()]];
    let join = Join::builder(inputs[0][0].schema(), inputs[1][0].schema()).on(0, 0);
    let mut nulls = 0;
    run(join.join_type(JoinType::Left).batch_rows(50_000), &inputs, |batch, _| {
        nulls += batch.column(3).logical_null_count()
    });
    assert_eq!(nulls, 200_000);
}
