//! An ordered dictionary comes out of every operator with its values in their order.

use std::sync::Arc;

use earlyjoin::arrow::array::{
    Array, ArrayRef, AsArray, DictionaryArray, Int8Array, Int64Array, ListArray, RecordBatch,
    StringArray, StructArray,
};
use earlyjoin::arrow::buffer::OffsetBuffer;
use earlyjoin::arrow::datatypes::{DataType, Field, Schema};
use earlyjoin::{
    Algorithm, Grouping, InputId, Join, JoinType, MultiJoin, PushJoin, SetOperation, SetOperator,
    Side, Step,
};

use crate::scenario::{SMALLEST_BUDGET, cells, lines, spilling_algorithms};

const LEVELS: [&str; 4] = ["low", "mid", "high", "unused"];

fn ordered_field() -> Field {
    Field::new_dictionary("level", DataType::Int8, DataType::Utf8, true).with_dict_is_ordered(true)
}

/// Row `n` has the number `n`, and one of the first `used` of `values`, from the last backwards.
fn batch(values: &[&str], used: usize, rows: std::ops::Range<usize>) -> RecordBatch {
    let keys: Int8Array =
        rows.clone().map(|n| (n % 7 != 6).then_some((used - 1 - n % used) as i8)).collect();
    let levels = DictionaryArray::new(keys, Arc::new(StringArray::from(values.to_vec())));
    let numbers = Int64Array::from_iter_values(rows.map(|n| n as i64));
    let schema = Schema::new(vec![Field::new("n", DataType::Int64, false), ordered_field()]);
    RecordBatch::try_new(Arc::new(schema), vec![Arc::new(numbers), Arc::new(levels)]).unwrap()
}

fn output<I: InputId>(mut join: PushJoin<I>, inputs: &[(I, &[RecordBatch])]) -> Vec<RecordBatch> {
    for &(input, batches) in inputs {
        batches.iter().for_each(|batch| join.push(input, batch.clone()).unwrap());
        join.end(input);
    }
    let mut output = Vec::new();
    loop {
        match join.step().unwrap() {
            Step::Output(batch) => output.push(batch),
            Step::Done if output.is_empty() => panic!("no rows came out"),
            Step::Done => return output,
            _ => {}
        }
    }
}

fn values(column: &dyn Array) -> Vec<&str> {
    column.as_any_dictionary().values().as_string::<i32>().iter().flatten().collect()
}

fn sorted_lines(batches: &[RecordBatch]) -> Vec<String> {
    let mut lines: Vec<_> = batches.iter().flat_map(lines).collect();
    lines.sort();
    lines
}

/// Checks that `output` has the rows of `expected`, and [`LEVELS`] in its last column.
#[track_caller]
fn assert_in_order(output: &[RecordBatch], expected: &[RecordBatch]) {
    assert!(sorted_lines(output) == sorted_lines(expected));
    for batch in output {
        let last = batch.num_columns() - 1;
        assert_eq!(batch.schema().field(last).dict_is_ordered(), Some(true));
        assert_eq!(values(batch.column(last)), LEVELS);
    }
}

#[test]
fn joins_keep_the_order_past_the_budget() {
    let input = [batch(&LEVELS, 3, 0..2500)];
    let schema = input[0].schema();
    for algorithm in spilling_algorithms() {
        let join =
            Join::builder(schema.clone(), schema.clone()).on(0, 0).on(1, 1).null_equals_null(true);
        let join = join
            .projection([0, 3])
            .algorithm(algorithm)
            .memory_limit(SMALLEST_BUDGET)
            .build()
            .unwrap();
        let metrics = join.metrics();
        assert_in_order(
            &output(join.start().unwrap(), &Side::BOTH.map(|side| (side, &input[..]))),
            &input,
        );
        assert!(metrics.spill_bytes_written() > 0, "{algorithm}");
    }
    for algorithm in [Algorithm::Mjoin, Algorithm::Miner] {
        let join =
            MultiJoin::builder(vec![schema.clone(); 3]).on((0, 0), (1, 0)).on((1, 0), (2, 0));
        let join =
            join.projection([(0, 0), (2, 1)]).algorithm(algorithm).memory_limit(SMALLEST_BUDGET);
        assert_in_order(
            &output(join.build().unwrap().start().unwrap(), &[0, 1, 2].map(|n| (n, &input[..]))),
            &input,
        );
    }
}

#[test]
fn sets_and_groups_keep_the_order() {
    let input = [batch(&LEVELS, 3, 0..100)];
    let schema = input[0].schema();
    for (operator, copies) in [(SetOperator::Intersect, 1), (SetOperator::UnionAll, 2)] {
        let operation =
            SetOperation::builder(operator, schema.clone(), schema.clone()).build().unwrap();
        let rows = output(operation.start().unwrap(), &Side::BOTH.map(|side| (side, &input[..])));
        assert_in_order(&rows, &vec![input[0].clone(); copies]);
    }
    let grouping = Grouping::builder(schema).group_by([1]).build().unwrap();
    let distinct = batch(&LEVELS, 3, 3..7).project(&[1]).unwrap();
    assert_in_order(&output(grouping.start().unwrap(), &[(0, &input)]), &[distinct]);
}

/// The left input, through a join that returns it only after both inputs have ended.
fn through_a_join(input: &[RecordBatch]) -> Vec<RecordBatch> {
    let other = [batch(&LEVELS, 1, 1_000_000..1_000_001)];
    let join =
        Join::builder(input[0].schema(), other[0].schema()).on(0, 0).join_type(JoinType::LeftAnti);
    let join = join.algorithm(Algorithm::SortMerge).build().unwrap().start().unwrap();
    let rows = output(join, &[(Side::Left, input), (Side::Right, &other)]);
    assert!(sorted_lines(&rows) == sorted_lines(input));
    rows
}

#[test]
fn different_dictionaries_merge_into_an_order_that_agrees_with_each() {
    let merged = |dictionaries: &[&[&str]]| {
        let input: Vec<_> = dictionaries.iter().map(|values| batch(values, 2, 0..10)).collect();
        values(through_a_join(&input)[0].column(1)).join(" ")
    };
    assert_eq!(merged(&[&["mid", "high"], &["low", "high"], &["low", "mid"]]), "low mid high");
    assert_eq!(merged(&[&["b", "a"], &["a", "b", "c"]]), "b a c");
}

#[test]
fn keys_too_narrow_for_all_values_get_their_own_in_order() {
    let names: Vec<_> = (0..190).map(|n| (1000 - n).to_string()).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    for rows in
        through_a_join(&[batch(&names[..100], 100, 0..300), batch(&names[90..], 100, 0..300)])
    {
        let numbers = values(rows.column(1)).into_iter().map(|value| value.parse::<i32>().unwrap());
        assert!(numbers.is_sorted_by(|a, b| a > b));
    }
}

#[test]
fn nested_dictionaries_keep_the_order() {
    let flat = batch(&LEVELS, 3, 0..50);
    let records =
        StructArray::new(vec![ordered_field()].into(), vec![flat.column(1).clone()], None);
    let item = Arc::new(Field::new_list_field(records.data_type().clone(), true));
    let lists = ListArray::new(item, OffsetBuffer::from_lengths([1; 50]), Arc::new(records), None);
    let input = RecordBatch::try_from_iter([
        ("n", flat.column(0).clone()),
        ("lists", Arc::new(lists) as ArrayRef),
    ])
    .unwrap();
    assert_eq!(cells(&input)[0][1], "[{level: high}]");
    for rows in through_a_join(&[input]) {
        assert_eq!(values(rows.column(1).as_list::<i32>().values().as_struct().column(0)), LEVELS);
    }
}
