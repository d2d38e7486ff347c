//! The join with one input as a table, and its key filters, against the oracle of `scenario`.

use std::sync::Arc;

use earlyjoin::arrow::array::{
    ArrayRef, AsArray, BooleanArray, DictionaryArray, Int8Array, Int64Array, RecordBatch,
    StringArray,
};
use earlyjoin::arrow::compute::filter_record_batch;
use earlyjoin::internals::{KeyFilterBuilder, Prober};
use earlyjoin::{Algorithm, Join, JoinType, Side};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::columns::all_types;
use crate::scenario::{JOIN_TYPES, Outcome, Scenario, Shape, lines};

/// Builds `side`, and probes it with `batches` on three probers whose steps interleave.
fn run(scenario: &Scenario, side: Side, batches: &[RecordBatch]) -> Option<Outcome> {
    let join = scenario.builder(Algorithm::ProgressiveHash).build_pipelined().unwrap();
    let buffer = |batch: &RecordBatch| join.buffer(side, batch.clone()).unwrap();
    let buffered: Vec<_> = scenario.batches[side as usize].iter().map(buffer).collect();
    let table = Arc::new(join.build(side, &buffered, usize::MAX).unwrap()?);
    drop(buffered);

    let rng = &mut StdRng::seed_from_u64(scenario.shape.seed);
    let mut probers = [(); 3].map(|()| Prober::new(table.clone()));
    let (mut batches, mut rows, mut finished) = (batches.iter(), Vec::new(), false);
    loop {
        let prober = &mut probers[rng.random_range(0..3)];
        if !prober.is_idle() {
            for batch in prober.step().unwrap().iter() {
                assert!(batch.num_rows() <= scenario.shape.output_rows);
                rows.extend(lines(batch));
            }
        } else if let Some(batch) = batches.next() {
            prober.push(batch).unwrap();
        } else if probers.iter().all(Prober::is_idle) {
            if std::mem::replace(&mut finished, true) {
                return Some(Outcome { rows, metrics: join.metrics() });
            }
            probers[0].finish();
        }
    }
}

/// Checks both choices of the build side, and says how many of them fitted the budget.
fn check(shape: Shape) -> usize {
    let scenario = Scenario::new(shape);
    let outcomes =
        Side::BOTH.map(|side| run(&scenario, side, &scenario.batches[side.other() as usize]));
    assert!(scenario.shape.budget.is_some() || outcomes.iter().all(Option::is_some));
    outcomes.iter().flatten().inspect(|outcome| scenario.assert_complete(outcome)).count()
}

#[test]
fn either_side_as_a_table_gives_the_right_rows() {
    let built: usize = (0..300).map(|seed| check(Shape::random(seed))).sum();
    assert!(built > 300, "only {built} of 600 tables fitted");
}

#[test]
fn conditions_and_joins_without_keys() {
    for seed in 0..80 {
        check(Shape { budget: None, ..Shape::random_range(seed * 0x0101_0101) });
    }
    for (seed, join_type) in JOIN_TYPES.into_iter().enumerate() {
        check(Shape { keys: Vec::new(), join_type, ..Shape::plain(seed as u64, 60) });
    }
}

#[test]
fn every_type() {
    let types = all_types().into_iter().cycle().skip(20).zip(all_types());
    for (seed, (key, payload)) in types.enumerate() {
        let (keys, payloads) = (vec![key], [payload.clone(), payload]);
        check(Shape {
            keys,
            payloads,
            nulls: 0.1,
            join_type: JoinType::Full,
            ..Shape::plain(seed as u64, 200)
        });
    }
}

#[test]
fn key_filters_keep_every_match() {
    let mut removed = 0;
    for seed in 0..200 {
        let scenario =
            Scenario::new(Shape { join_type: JoinType::Left, budget: None, ..Shape::random(seed) });
        let [left, mut right] = scenario.batches.clone();
        for (key, data_type) in scenario.shape.keys.iter().enumerate() {
            let mut builder =
                KeyFilterBuilder::new(data_type, [64, 2048, 1 << 20][seed as usize % 3]);
            left.iter().for_each(|batch| builder.add(batch.column(key)).unwrap());
            let Some(filter) = builder.finish(scenario.shape.null_equals_null) else { continue };
            for batch in &mut right {
                let passed = BooleanArray::new(filter.test(batch.column(key)).unwrap(), None);
                removed += passed.false_count();
                *batch = filter_record_batch(batch, &passed).unwrap();
            }
        }
        scenario.assert_complete(&run(&scenario, Side::Left, &right).unwrap());
    }
    assert!(removed > 50_000, "the filters removed only {removed} rows");
}

#[test]
fn small_dictionaries_pass_through_encoded() {
    let batch = |names: [&str; 3]| {
        let codes = Int8Array::from_iter((0..900).map(|n| (n % 4 < 3).then_some((n % 4) as i8)));
        let names = DictionaryArray::new(codes, Arc::new(StringArray::from(names.to_vec())));
        let keys: ArrayRef = Arc::new(Int64Array::from_iter_values(0..900));
        RecordBatch::try_from_iter([("k", keys), ("name", Arc::new(names))]).unwrap()
    };
    let (built, probing) = (batch(["a", "b", "c"]), batch(["x", "y", "z"]));
    let join = Join::builder(built.schema(), probing.schema()).on(0, 0).batch_rows(100);
    let join = join.build_pipelined().unwrap();
    let buffered = [join.buffer(Side::Left, built.slice(0, 500)).unwrap()];
    let table = join.build(Side::Left, &buffered, usize::MAX).unwrap().unwrap();
    let (mut prober, mut output) = (Prober::new(Arc::new(table)), Vec::new());
    prober.push(&probing).unwrap();
    while !prober.is_idle() {
        output.extend(prober.step().unwrap());
    }

    let values =
        |batch: &RecordBatch, index| batch.column(index).as_any_dictionary().values().to_data();
    assert_eq!(output.len(), 5);
    for (number, batch) in output.iter().enumerate() {
        assert!(values(batch, 1).ptr_eq(&values(&output[0], 1)));
        assert!(values(batch, 3).ptr_eq(&values(&probing, 1)));
        for (input, columns) in [(&built, [0, 1]), (&probing, [2, 3])] {
            let expected = input.slice(100 * number, 100);
            assert!(lines(&batch.project(&columns).unwrap()).eq(lines(&expected)));
        }
    }
}
