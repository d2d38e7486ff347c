//! The table that `progressive-hash` builds from an input that it has expected to end first.

use earlyjoin::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringViewArray};
use earlyjoin::arrow::datatypes::Int64Type;
use earlyjoin::{Algorithm, JoinType, Side};
use std::sync::Arc;

use crate::behaviour::{builder, run, shuffled};
use crate::scenario::{Scenario, Shape};

/// The estimates make the left input look the smaller, and end the early rounds almost at once.
#[test]
fn deferred_batches_give_every_row_in_any_order_of_arrival() {
    for seed in 0..120 {
        let shape = Shape::random(seed);
        let budget = shape.budget.map(|bytes| bytes * [1, 4, 16][seed as usize % 3]);
        let rows = [shape.rows[0].max(400), shape.rows[1].max(400)];
        let scenario = Scenario::new(Shape { budget, rows, ..shape });
        let left = rows[0] as u64 * [1, 2][seed as usize % 2];
        let builder = scenario.builder(Algorithm::ProgressiveHash);
        let builder = builder.expected_rows(Side::Left, left).expected_rows(Side::Right, 1 << 20);
        let outcome =
            if seed % 4 == 3 { scenario.stream(builder) } else { scenario.push(builder, true) };
        scenario.assert_complete(&outcome.unwrap());
    }
}

fn remark(key: i64) -> Option<String> {
    match key.rem_euclid(7) {
        0 => None,
        1 => Some(key.rem_euclid(1000).to_string()),
        _ => Some(format!("a remark of some length about the row whose key is {key}. ").repeat(3)),
    }
}

#[test]
fn a_table_of_wide_rows_in_many_batches_gives_each_value_of_each_row() {
    const ROWS: usize = 120_000;
    let batch = |keys: &[i64]| {
        let remarks = StringViewArray::from_iter(keys.iter().map(|&key| remark(key))).gc();
        let codes =
            StringViewArray::from_iter_values(keys.iter().map(|key| (key % 99).to_string()));
        let keys = Arc::new(Int64Array::from(keys.to_vec())) as ArrayRef;
        let columns = [("k", keys), ("remark", Arc::new(remarks)), ("code", Arc::new(codes))];
        RecordBatch::try_from_iter(columns).unwrap()
    };
    let step = 1_000_003;
    let right = shuffled(2 * ROWS as i64, step, 2).into_iter().map(|key| key + 70_000 * step);
    let inputs = [shuffled(ROWS as i64, step, 1), right.collect()]
        .map(|keys| keys.chunks(5000).map(batch).collect::<Vec<_>>());
    let join = builder(&inputs).join_type(JoinType::Full);
    let join =
        join.expected_rows(Side::Left, ROWS as u64).expected_rows(Side::Right, 2 * ROWS as u64);
    let mut seen = [Vec::new(), Vec::new()];
    let mut pairs = 0;
    run(join, &inputs, |batch, _| {
        let keys = [0, 3].map(|index| batch.column(index).as_primitive::<Int64Type>());
        for (side, keys) in keys.iter().enumerate() {
            let [remarks, codes] =
                [1, 2].map(|index| batch.column(3 * side + index).as_string_view());
            assert!(
                keys.iter()
                    .zip(codes)
                    .all(|(k, code)| k.map(|k| (k % 99).to_string()).as_deref() == code)
            );
            assert!(
                keys.iter().zip(remarks).all(|(k, text)| k.and_then(remark).as_deref() == text)
            );
            seen[side].extend(keys.iter().flatten());
        }
        for (left, right) in keys[0].iter().zip(keys[1]).filter_map(|(l, r)| l.zip(r)) {
            assert_eq!(left, right);
            pairs += 1;
        }
    });
    assert_eq!(pairs, 110_000);
    for (keys, rows) in seen.iter_mut().zip([ROWS, 2 * ROWS]) {
        keys.sort_unstable();
        assert!(keys.len() == rows && keys.is_sorted_by(|a, b| a < b));
    }
}
