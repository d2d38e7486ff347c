//! A checked join, with the place of every column worked out.

use std::sync::Arc;

use arrow::array::new_empty_array;
use arrow::datatypes::{DataType, SchemaRef};

use super::projection::Projection;
use super::totals::Totals;
use crate::error::{Error, Result};
use crate::row::Layout;
use crate::side::Side;
use crate::spec::{JoinSpec, JoinType, Residual, Source};

#[derive(Debug)]
pub(crate) struct JoinPlan {
    pub join_type: JoinType,
    pub layout: Layout,
    pub schema: SchemaRef,
    pub(super) projection: Projection,
    pub(super) totals: Option<Totals>,
    /// The exact tests of the conditions, and then the residual filter.
    pub(super) filters: Vec<(Residual, Projection)>,
}

impl JoinPlan {
    pub fn new(spec: &JoinSpec) -> Result<Self> {
        spec.check()?;
        let mut tests = Vec::new();
        for condition in &spec.conditions {
            // A test of no pairs finds wrong columns and types before any row is read.
            let no_rows = |&(side, index): &(Side, usize)| {
                Ok(new_empty_array(spec.field(side, index)?.data_type()))
            };
            condition.matches(
                &condition.columns().iter().map(no_rows).collect::<Result<Vec<_>>>()?,
                0,
            )?;
            let condition = Arc::clone(condition);
            tests.push(Residual::new(condition.columns(), move |columns, pairs| {
                condition.matches(columns, pairs)
            }));
        }

        let mut layout = Layout::new(spec)?;
        let (schema, sources) = spec.output()?;
        let projection = projection_of(spec, &mut layout, &sources)?;
        if !spec.totals.is_empty() && sources.contains(&Source::Mark) {
            return Err(Error::Invalid("a join computes no totals over a mark".into()));
        }
        let totals = (!spec.totals.is_empty()).then(|| Totals::new(&spec.totals, &schema));
        let totals = totals.transpose()?;
        let schema = totals.as_ref().map_or(schema, |totals| Arc::clone(&totals.schema));
        let mut filters = Vec::new();
        for test in tests.into_iter().chain(spec.residual.clone()) {
            let sources: Vec<_> = test
                .columns
                .iter()
                .map(|&(side, index)| Source::Input(side as usize, index))
                .collect();
            filters.push((test, projection_of(spec, &mut layout, &sources)?));
        }
        Ok(Self { join_type: spec.join_type, layout, schema, projection, totals, filters })
    }

    /// Whether two rows match exactly when their normalised keys are equal.
    pub fn keys_decide(&self) -> bool {
        self.layout.is_exact() && self.filters.is_empty()
    }

    /// Whether conditions or a residual filter test each pair.
    pub fn has_filters(&self) -> bool {
        !self.filters.is_empty()
    }

    /// Whether a row of `side` only asks if some row of the other input has its key, as in a semi
    /// join without a filter.
    pub fn marks_by_key(&self, side: Side) -> bool {
        self.join_type.tested() == Some(side) && self.filters.is_empty()
    }
}

/// Makes `layout` keep what `sources` need.
fn projection_of(spec: &JoinSpec, layout: &mut Layout, sources: &[Source]) -> Result<Projection> {
    let column = |source: &Source| match *source {
        Source::Mark => Ok((Source::Mark, DataType::Boolean)),
        Source::Input(input, index) => {
            let data_type = spec.field(Side::BOTH[input], index)?.data_type().clone();
            Ok((Source::Input(input, layout.keep(Side::BOTH[input], index)), data_type))
        }
    };
    let columns = sources.iter().map(column).collect::<Result<_>>()?;
    let order = |source: &Source| match *source {
        Source::Mark => None,
        Source::Input(input, index) => layout.track_order(Side::BOTH[input], index),
    };
    Ok(Projection::new(columns, sources.iter().map(order).collect()))
}
