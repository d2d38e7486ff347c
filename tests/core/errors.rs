//! Errors carry their facts as data where a builder asks for that, and keep their text either way.

use std::sync::Arc;

use earlyjoin::arrow::array::{ArrayRef, RecordBatch, StringArray};
use earlyjoin::arrow::datatypes::DataType;
use earlyjoin::{
    Algorithm, Error, Estimator, Grouping, Join, JoinBuilder, JoinType, MultiJoin, Problem, Result,
    Side, Step,
};

use crate::behaviour::{batches, shuffled};

/// The facts of a failure, which by default must be the `plain` variant with the same text.
fn facts<T>(plain: fn(String) -> Error, fail: impl Fn(bool) -> Result<T>) -> Problem {
    let [default, detailed] = [false, true].map(|detailed| fail(detailed).err().unwrap());
    assert_eq!(default.to_string(), detailed.to_string());
    let Error::Detailed { problem, message, .. } = detailed else { panic!("{detailed:?}") };
    assert_eq!(format!("{default:?}"), format!("{:?}", plain(message)));
    problem
}

fn numbers(rows: i64) -> RecordBatch {
    batches(&shuffled(rows, 1, 0), usize::MAX).remove(0)
}

fn text(bytes: usize) -> RecordBatch {
    let column = || Arc::new(StringArray::from(vec!["x".repeat(bytes)])) as ArrayRef;
    RecordBatch::try_from_iter([("a", column()), ("b", column())]).unwrap()
}

fn join(like: &RecordBatch, detailed: bool) -> JoinBuilder {
    Join::builder(like.schema(), like.schema()).on(0, 0).detailed_errors(detailed)
}

fn push_right(join: JoinBuilder, batch: RecordBatch) -> Result<()> {
    let mut join = join.build()?.start()?;
    join.push(Side::Right, batch)?;
    while !matches!(join.step()?, Step::Input(_)) {}
    Ok(())
}

#[test]
fn a_wrong_description_names_its_input_and_column() {
    let (batch, schema) = (numbers(1), numbers(1).schema());
    let problem = facts(Error::Invalid, |detailed| join(&batch, detailed).on(1, 7).build());
    assert!(matches!(problem, Problem::NoSuchColumn { input: 1, column: 7, columns: 2, .. }));

    let problem = facts(Error::Invalid, |detailed| {
        Grouping::builder(schema.clone()).group_by([4]).detailed_errors(detailed).build()
    });
    assert!(matches!(problem, Problem::NoSuchColumn { input: 0, column: 4, .. }));

    let problem = facts(Error::Invalid, |detailed| {
        Estimator::builder(join(&batch, detailed).build()?).group_by([9]).build()
    });
    assert!(matches!(problem, Problem::NoSuchColumn { column: 9, columns: 4, .. }));

    let multiway =
        |detailed| MultiJoin::builder([schema.clone(), text(1).schema()]).detailed_errors(detailed);
    let problem = facts(Error::Invalid, |detailed| multiway(detailed).on((0, 0), (5, 0)).build());
    assert!(matches!(problem, Problem::NoSuchInput { input: 5, inputs: 2, .. }));

    let problem = facts(Error::Invalid, |detailed| multiway(detailed).on((0, 1), (1, 0)).build());
    assert!(
        matches!(problem, Problem::KeyTypesDiffer { left, right, .. } if left.name() == "v" && right.name() == "a")
    );
}

#[test]
fn a_wrong_batch_names_what_differs() {
    let push = |batch: RecordBatch| {
        facts(Error::Invalid, |detailed| push_right(join(&numbers(1), detailed), batch.clone()))
    };
    let problem = push(numbers(1).project(&[0]).unwrap());
    assert!(matches!(problem, Problem::WrongColumnCount { input: 1, got: 1, expected: 2, .. }));
    let problem = push(text(1));
    assert!(matches!(
        problem,
        Problem::WrongColumnType { input: 1, column: 0, got: DataType::Utf8, .. }
    ));
}

#[test]
fn a_lack_of_memory_names_its_limit() {
    let push = |batch: RecordBatch, set: fn(JoinBuilder) -> JoinBuilder| {
        facts(Error::Memory, |detailed| {
            push_right(set(join(&batch, detailed).memory_limit(1 << 16)), batch.clone())
        })
    };
    let problem = push(numbers(1), |join| join.memory_limit(1000));
    assert!(matches!(problem, Problem::LimitTooSmall { limit: 1000, least: 65_536, .. }));
    let problem = push(text(20_000), |join| join);
    assert!(matches!(
        problem,
        Problem::RowTooLarge { input: 1, bytes: 40_000.., limit: 16_384, .. }
    ));
    let problem = push(numbers(10_000), |join| join.algorithm(Algorithm::SymmetricHash));
    assert!(matches!(problem, Problem::CannotSpill { reserved: 30_000..=65_536, .. }));
    let problem = push(numbers(200_000), |join| join.join_type(JoinType::Right));
    assert!(matches!(problem, Problem::TooManyRowsToTrack { rows: 170_000.., limit: 21_845, .. }));
}
