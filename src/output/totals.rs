//! Aggregates that are fused into a join: the pairs are added up where their rows lie, and no
//! joined row is built.
//!
//! Each selection of pairs gives one row of partial totals, for the caller to combine.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, new_null_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::projection::{Projection, Selection};
use crate::error::{Error, Result};
use crate::kernel::stored::retype;
use crate::kernel::totals::{extreme, summer, valid_rows};
use crate::spec::Total;

impl Total {
    /// The type of its values, if a join whose output has the schema `joined` can compute it.
    pub fn data_type(&self, joined: &Schema) -> Option<DataType> {
        let of = |column: &usize| Some(joined.fields().get(*column)?.data_type());
        match self {
            Self::Rows => Some(DataType::Int64),
            Self::Count(column) => of(column).map(|_| DataType::Int64),
            Self::Sum(column, to) => summer(of(column)?, to).map(|_| to.clone()),
            Self::Min(column) | Self::Max(column) => {
                of(column).filter(|t| t.is_primitive()).cloned()
            }
        }
    }
}

/// The totals that a join returns in place of its rows.
#[derive(Debug)]
pub(crate) struct Totals {
    totals: Vec<Total>,
    pub schema: SchemaRef,
}

impl Totals {
    pub fn new(totals: &[Total], joined: &Schema) -> Result<Self> {
        let field = |(number, total): (usize, &Total)| match total.data_type(joined) {
            Some(data_type) => Ok(Field::new(number.to_string(), data_type, true)),
            None => Err(Error::Invalid(format!("this join cannot compute {total:?}"))),
        };
        let fields: Vec<_> = totals.iter().enumerate().map(field).collect::<Result<_>>()?;
        Ok(Self { totals: totals.to_vec(), schema: Arc::new(Schema::new(fields)) })
    }

    /// One row for all of `selection`, whose columns `projection` names.
    pub(super) fn of(&self, selection: &Selection, projection: &Projection) -> Result<RecordBatch> {
        let count = |rows: usize| Arc::new(Int64Array::from(vec![rows as i64])) as ArrayRef;
        let compute = |(total, field): (&Total, &Arc<Field>)| -> Result<ArrayRef> {
            let (Total::Count(index)
            | Total::Sum(index, _)
            | Total::Min(index)
            | Total::Max(index)) = total
            else {
                return Ok(count(selection.len()));
            };
            let Some((stored, data_type, chosen)) = projection.stored(*index, selection) else {
                // The rows have no partner, so this column is null in all of them.
                return Ok(match total {
                    Total::Count(_) => count(0),
                    _ => new_null_array(field.data_type(), 1),
                });
            };
            let valid = valid_rows(stored, chosen);
            let rows = valid.as_deref().unwrap_or(chosen);
            // A key may be kept as its bits.
            let column = || match stored.data_type() == data_type {
                true => Ok(Arc::clone(stored)),
                false => retype(stored, data_type),
            };
            Ok(match total {
                Total::Sum(_, to) => {
                    summer(data_type, to).expect("the types were checked")(&column()?, rows, to)
                }
                Total::Min(_) => extreme(&column()?, rows, false),
                Total::Max(_) => extreme(&column()?, rows, true),
                _ => count(rows.len()),
            })
        };
        let columns = self.totals.iter().zip(self.schema.fields()).map(compute);
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns.collect::<Result<_>>()?)?)
    }
}
