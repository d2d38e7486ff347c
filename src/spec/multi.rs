//! An inner join of many inputs, as its user has described it.

use arrow::datatypes::{FieldRef, SchemaRef};

use super::input::{InputName, field_at};
use super::residual::Residual;
use crate::error::{Problem, Result};

/// A column is the number of an input and a position in it.
#[derive(Debug, Clone)]
pub(crate) struct MultiJoinSpec {
    pub schemas: Vec<SchemaRef>,
    pub equalities: Vec<[(usize, usize); 2]>,
    pub residuals: Vec<Residual<usize>>,
    pub projection: Option<Vec<(usize, usize)>>,
}

impl MultiJoinSpec {
    pub fn field(&self, (input, index): (usize, usize)) -> Result<&FieldRef> {
        Problem::check_input(input, self.schemas.len())?;
        field_at(&self.schemas[input], InputName::Number(input), index)
    }

    pub fn output_columns(&self) -> Vec<(usize, usize)> {
        let columns = |(input, schema): (usize, &SchemaRef)| {
            (0..schema.fields().len()).map(move |index| (input, index))
        };
        self.projection
            .clone()
            .unwrap_or_else(|| self.schemas.iter().enumerate().flat_map(columns).collect())
    }
}
