//! `percentile_cont` and `quantile_cont`. DataFusion cuts the weight between two values off after
//! six digits.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, FieldRef, Float64Type, Schema};
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::functions_aggregate::percentile_cont::PercentileCont;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature,
};

use super::{Finish, FromValues};
use crate::host::stream::make_batch;

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct ExactPercentile(PercentileCont);

impl AggregateUDFImpl for ExactPercentile {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.0.state_fields(arguments)
    }

    fn supports_within_group_clause(&self) -> bool {
        true
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let values = self.0.accumulator(arguments.clone())?;
        if arguments.expr_fields[0].data_type().is_null() {
            return Ok(values);
        }
        let finish = Interpolation::of(&arguments)?;
        Ok(Box::new(FromValues { values, forgets: !arguments.is_distinct, finish }))
    }

    fn groups_accumulator_supported(&self, arguments: AccumulatorArgs) -> bool {
        self.0.groups_accumulator_supported(arguments)
    }

    fn create_groups_accumulator(
        &self,
        arguments: AccumulatorArgs,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        let values = self.0.create_groups_accumulator(arguments.clone())?;
        Ok(Box::new(Groups { values, interpolation: Interpolation::of(&arguments)? }))
    }
}

#[derive(Debug)]
struct Interpolation {
    fraction: f64,
    is_descending: bool,
}

impl Interpolation {
    /// DataFusion's accumulator has checked the fraction by now.
    fn of(arguments: &AccumulatorArgs) -> Result<Self> {
        let one_row = make_batch(&Arc::new(Schema::empty()), Vec::new(), 1)?;
        let fraction = arguments.exprs[1].evaluate(&one_row)?.cast_to(&DataType::Float64, None)?;
        let is_descending = arguments.order_bys.first().is_some_and(|key| key.options.descending);
        match ScalarValue::try_from_array(&fraction.into_array(1)?, 0)? {
            ScalarValue::Float64(Some(fraction)) => Ok(Self { fraction, is_descending }),
            other => internal_err!("a percentile of {other}"),
        }
    }

    fn value(&self, values: &mut [f64]) -> Option<f64> {
        let position = self.fraction * values.len().checked_sub(1)? as f64;
        let order = |a: &f64, b: &f64| match self.is_descending {
            true => b.total_cmp(a),
            false => a.total_cmp(b),
        };
        let (_, &mut before, rest) = values.select_nth_unstable_by(position as usize, order);
        let weight = position.fract();
        Some(match rest.iter().copied().min_by(order) {
            Some(after) if weight > 0.0 && after != before => {
                before * (1.0 - weight) + after * weight
            }
            _ => before,
        })
    }
}

fn as_doubles(values: &ArrayRef) -> Result<Vec<f64>> {
    Ok(cast(values, &DataType::Float64)?.as_primitive::<Float64Type>().values().to_vec())
}

impl Finish for Interpolation {
    fn finish(&self, values: &ArrayRef) -> Result<ScalarValue> {
        ScalarValue::Float64(self.value(&mut as_doubles(values)?)).cast_to(values.data_type())
    }
}

struct Groups {
    values: Box<dyn GroupsAccumulator>,
    interpolation: Interpolation,
}

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.values.update_batch(values, groups, filter, group_count)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let state = self.values.state(emit_to)?;
        let lists = state[0].as_list::<i32>();
        let mut values = as_doubles(lists.values())?;
        let of_group = |ends: &[i32]| {
            self.interpolation.value(&mut values[ends[0] as usize..ends[1] as usize])
        };
        let percentiles: Float64Array = lists.offsets().windows(2).map(of_group).collect();
        Ok(cast(&percentiles, &lists.value_type())?)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        self.values.state(emit_to)
    }

    fn merge_batch(
        &mut self,
        states: &[ArrayRef],
        groups: &[usize],
        group_count: usize,
    ) -> Result<()> {
        self.values.merge_batch(states, groups, group_count)
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        // DataFusion takes the fraction for a second column here, and panics.
        self.values.convert_to_state(&values[..1], filter)
    }

    fn size(&self) -> usize {
        self.values.size()
    }
}
