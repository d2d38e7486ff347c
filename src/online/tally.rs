//! Totals the rows of a join by group: exactly, and by the replicates that they came from.

use std::collections::VecDeque;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, Float64Type, Schema};

use super::Estimates;
use super::interval::{Margins, Scaling};
use super::sample::Sample;
use crate::aggregate::{GroupPlan, GroupTable};
use crate::error::{Error, Problem, Result};
use crate::kernel::key::plain;
use crate::output::{BatchLimits, Selection};
use crate::row::Rows;
use crate::side::{Both, Side};
use crate::spec::{Aggregate, Function};

/// Each aggregate of each group takes about 1 KiB, outside the join's budget.
const MOST_VALUES: usize = 200_000;

pub(crate) struct Tally {
    pub plan: GroupPlan,
    aggregates: Vec<Aggregate>,
    table: GroupTable,
    /// Group by group, one for each aggregate.
    margins: Vec<Margins>,
}

impl Tally {
    pub fn new(joined: &Schema, keys: Vec<usize>, aggregates: Vec<Aggregate>) -> Result<Self> {
        if aggregates
            .iter()
            .any(|aggregate| matches!(aggregate.function, Function::Min | Function::Max))
        {
            return Err(Error::Invalid("a sample cannot estimate a minimum or a maximum".into()));
        }
        let plan = GroupPlan::new(joined, keys, &aggregates)?;
        let table = plan.new_table()?;
        Ok(Self {
            margins: vec![Margins::default(); table.len() * aggregates.len()],
            table,
            plan,
            aggregates,
        })
    }

    /// Takes joined rows, and the replicates of their left and right parts.
    pub fn add(&mut self, batch: &RecordBatch, replicates: Both<&[u8]>) -> Result<()> {
        let groups = self.table.merge(&Rows::new(self.plan.admit(batch)?), true)?;
        let width = self.aggregates.len();
        if self.table.len() * width > MOST_VALUES {
            return Err(Problem::TooManyEstimates { limit: MOST_VALUES }.error(format!(
                "an estimate keeps at most {MOST_VALUES} values, one for each group and aggregate"
            )));
        }
        self.margins.resize(self.table.len() * width, Margins::default());
        for (place, aggregate) in self.aggregates.iter().enumerate() {
            let column = aggregate.column.map(|index| batch.column(index));
            let nulls = column.and_then(|column| column.logical_nulls());
            let summed = column.filter(|_| aggregate.function != Function::Count);
            let values =
                summed.map(|column| cast(&plain(column)?, &DataType::Float64)).transpose()?;
            let values =
                values.as_ref().map(|values| values.as_primitive::<Float64Type>().values());
            for row in (0..groups.len())
                .filter(|&row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)))
            {
                let margins = &mut self.margins[groups[row] as usize * width + place];
                let value = values.map_or(1.0, |values| values[row]);
                margins.squares += value * value;
                for side in Side::BOTH {
                    let (count, sum) =
                        &mut margins.totals[side][usize::from(replicates[side][row])];
                    *count += 1.0;
                    *sum += value;
                }
            }
        }
        Ok(())
    }

    /// Valid when every pair of the blocks in `samples` has been added.
    pub fn estimates(&self, samples: &Both<Sample>, confidence: f64) -> Result<Estimates> {
        let all: Vec<u32> = (0..self.table.len() as u32).collect();
        let rows = self.plan.finish(&self.table.rows(&all))?;
        let mut ready = VecDeque::from_iter(
            (!all.is_empty()).then(|| Selection::alone(Side::Left, &rows, all, true)),
        );
        let whole = BatchLimits { rows: usize::MAX, bytes: usize::MAX };
        let batches = std::iter::from_fn(|| {
            self.plan.projection.next_batch(&mut ready, &self.plan.schema, whole).transpose()
        });
        let so_far = concat_batches(&self.plan.schema, &batches.collect::<Result<Vec<_>>>()?)?;

        let scaling = Scaling::new(samples, confidence);
        let group = |margins: &[Margins]| {
            self.aggregates
                .iter()
                .zip(margins)
                .map(|(aggregate, margins)| scaling.estimate(aggregate.function, margins))
                .collect()
        };
        let read: u64 = samples.iter().map(Sample::rows_read).sum();
        let size: Option<u64> = samples.iter().map(Sample::size).sum();
        Ok(Estimates {
            fraction_read: size.map(|size| if size == 0 { 1.0 } else { read as f64 / size as f64 }),
            exact: samples.iter().all(|sample| sample.ended),
            so_far,
            groups: self.margins.chunks(self.aggregates.len()).map(group).collect(),
        })
    }
}
