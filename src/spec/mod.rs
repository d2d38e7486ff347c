//! What to join: plain descriptions that do no work.

mod algorithm;
mod join_type;
mod residual;
mod side;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};

pub use algorithm::Algorithm;
pub use join_type::JoinType;
pub use residual::Residual;
pub(crate) use side::Both;
pub use side::Side;

use crate::error::{Error, Result};

/// The rows that a join must return, whatever the algorithm.
#[derive(Debug, Clone)]
pub(crate) struct Spec {
    pub schemas: Both<SchemaRef>,
    pub keys: Vec<Both<usize>>,
    pub join_type: JoinType,
    pub null_equals_null: bool,
    pub residual: Option<Residual>,
    pub projection: Option<Vec<usize>>,
}

/// Where an output column comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Input(Side, usize),
    Mark,
}

impl Spec {
    /// The field at `index` of an input, or an error that says which index is wrong.
    pub fn field(&self, side: Side, index: usize) -> Result<&FieldRef> {
        let fields = self.schemas[side].fields();
        fields.get(index).ok_or_else(|| {
            let count = fields.len();
            Error::Invalid(format!("the {side} input has {count} columns, so no column {index}"))
        })
    }

    /// The output schema after projection, and the origin of each of its columns.
    pub fn output(&self) -> Result<(SchemaRef, Vec<Source>)> {
        let mut all = Vec::new();
        for side in Side::BOTH.into_iter().filter(|&side| self.join_type.returns(side)) {
            let padded = self.join_type.returns_unmatched(side.other());
            for (index, field) in self.schemas[side].fields().iter().enumerate() {
                let field = field.as_ref().clone().with_nullable(padded || field.is_nullable());
                all.push((field, Source::Input(side, index)));
            }
        }
        if matches!(self.join_type, JoinType::LeftMark | JoinType::RightMark) {
            all.push((Field::new("mark", DataType::Boolean, false), Source::Mark));
        }
        if let Some(projection) = &self.projection {
            let pick = |&index: &usize| {
                all.get(index).cloned().ok_or_else(|| {
                    let count = all.len();
                    Error::Invalid(format!("the projection names column {index} of {count}"))
                })
            };
            all = projection.iter().map(pick).collect::<Result<_>>()?;
        }
        let (fields, sources): (Vec<_>, Vec<_>) = all.into_iter().unzip();
        Ok((Arc::new(Schema::new(fields)), sources))
    }
}
