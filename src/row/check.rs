//! Checks that column types agree. Encodings, field names and nullability do not count.

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, FieldRef, Schema};

use crate::error::{Problem, Result};
use crate::kernel::stored::stored_type;
use crate::spec::InputName;

/// Fails unless two columns can be compared for equality.
pub fn check_keys(left: &FieldRef, right: &FieldRef) -> Result<()> {
    let (a, b) = (left.data_type(), right.data_type());
    if agree(a, b) {
        return Ok(());
    }
    let problem = Problem::KeyTypesDiffer { left: left.clone(), right: right.clone() };
    let (left, right) = (left.name(), right.name());
    Err(problem.error(format!(
        "key types differ: '{left}' is {a} and '{right}' is {b}; cast one to the other"
    )))
}

/// Fails unless `batch` has the column types that were declared for `input`.
pub fn check_batch(input: InputName, schema: &Schema, batch: &RecordBatch) -> Result<()> {
    let got = batch.num_columns();
    let expected = schema.fields().len();
    if got != expected {
        let problem = Problem::WrongColumnCount { input: input.number(), got, expected };
        return Err(problem.error(format!("a batch of {input} has {got} columns, not {expected}")));
    }
    for (column, (field, values)) in schema.fields().iter().zip(batch.columns()).enumerate() {
        let name = field.name();
        let expected = field.data_type();
        let got = values.data_type();
        if !agree(expected, got) {
            let problem = Problem::WrongColumnType {
                input: input.number(),
                column,
                got: got.clone(),
                expected: expected.clone(),
            };
            return Err(
                problem.error(format!("column '{name}' of {input} is {got}, not {expected}"))
            );
        }
    }
    Ok(())
}

fn agree(a: &DataType, b: &DataType) -> bool {
    a == b || same_kind(&stored_type(a), &stored_type(b))
}

fn same_kind(a: &DataType, b: &DataType) -> bool {
    use DataType::*;
    match (a, b) {
        (List(a), List(b)) | (LargeList(a), LargeList(b)) | (Map(a, _), Map(b, _)) => {
            same_kind(a.data_type(), b.data_type())
        }
        (FixedSizeList(a, n), FixedSizeList(b, m)) => {
            n == m && same_kind(a.data_type(), b.data_type())
        }
        (Struct(a), Struct(b)) => {
            a.len() == b.len()
                && a.iter().zip(b).all(|(a, b)| same_kind(a.data_type(), b.data_type()))
        }
        (Union(a, a_mode), Union(b, b_mode)) => {
            let alike = |((i, a), (j, b)): ((i8, &FieldRef), (i8, &FieldRef))| {
                i == j && same_kind(a.data_type(), b.data_type())
            };
            a_mode == b_mode && a.len() == b.len() && a.iter().zip(b.iter()).all(alike)
        }
        _ => a == b,
    }
}
