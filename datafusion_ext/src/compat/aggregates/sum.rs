//! A sum of decimals that fails when it has more digits than its type. DataFusion's wraps around.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, AsArray, BooleanArray, PrimitiveArray,
};
use datafusion::arrow::compute::{not, nullif, prep_null_mask_filter};
use datafusion::arrow::datatypes::{
    DataType, Decimal32Type, Decimal64Type, Decimal128Type, Decimal256Type, DecimalType, FieldRef,
};
use datafusion::common::{ScalarValue, exec_datafusion_err, internal_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
};
use datafusion::physical_expr::NullState;

use super::{Finish, FromValues};

/// Whether the type of a sum has less than the usual ten digits to spare.
pub(super) fn may_overflow(values: &DataType) -> bool {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256};
    matches!(values, Decimal32(..) | Decimal64(9.., _) | Decimal128(29.., _) | Decimal256(67.., _))
}

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct CheckedSum(Sum);

/// Calls `$make` for the kind of decimal that `$data_type` is.
macro_rules! for_decimal {
    ($data_type:expr, $make:ident) => {
        match *$data_type {
            DataType::Decimal32(digits, _) => Ok($make::<Decimal32Type>($data_type, digits)),
            DataType::Decimal64(digits, _) => Ok($make::<Decimal64Type>($data_type, digits)),
            DataType::Decimal128(digits, _) => Ok($make::<Decimal128Type>($data_type, digits)),
            DataType::Decimal256(digits, _) => Ok($make::<Decimal256Type>($data_type, digits)),
            _ => internal_err!("a checked sum of {}", $data_type),
        }
    };
}

impl AggregateUDFImpl for CheckedSum {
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

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if !arguments.is_distinct {
            return for_decimal!(arguments.return_type(), total);
        }
        let finish = SumOfValues(arguments.return_type().clone());
        Ok(Box::new(FromValues { values: self.0.accumulator(arguments)?, forgets: false, finish }))
    }

    fn groups_accumulator_supported(&self, arguments: AccumulatorArgs) -> bool {
        !arguments.is_distinct
    }

    fn create_groups_accumulator(
        &self,
        arguments: AccumulatorArgs,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        for_decimal!(arguments.return_type(), group_totals)
    }
}

fn overflow(digits: u8) -> DataFusionError {
    exec_datafusion_err!("a sum of decimals overflows {digits} digits; cast its values to double")
}

#[derive(Debug)]
struct SumOfValues(DataType);

impl Finish for SumOfValues {
    fn finish(&self, values: &ArrayRef) -> Result<ScalarValue> {
        let sum: Result<_> = for_decimal!(&self.0, total);
        let mut sum = sum?;
        sum.update_batch(std::slice::from_ref(values))?;
        sum.evaluate()
    }
}

/// One sum. It may pass the ends of its range on the way, as a moving frame does.
struct Total<T: DecimalType> {
    data_type: DataType,
    digits: u8,
    wrapped: T::Native,
    /// How often it has wrapped upward, less how often downward.
    wraps: i64,
    count: usize,
}

fn total<T: DecimalType>(data_type: &DataType, digits: u8) -> Box<dyn Accumulator> {
    let data_type = data_type.clone();
    Box::new(Total::<T> { data_type, digits, wrapped: T::Native::ZERO, wraps: 0, count: 0 })
}

impl<T: DecimalType> Total<T> {
    fn add(&mut self, value: T::Native) {
        let after = self.wrapped.add_wrapping(value);
        self.wraps +=
            i64::from(after.is_lt(self.wrapped)) - i64::from(value.is_lt(T::Native::ZERO));
        self.wrapped = after;
    }

    fn value(&self) -> Result<ScalarValue> {
        match self.wraps {
            0 => ScalarValue::new_primitive::<T>(
                (self.count > 0).then_some(self.wrapped),
                &self.data_type,
            ),
            _ => Err(overflow(self.digits)),
        }
    }
}

impl<T: DecimalType> std::fmt::Debug for Total<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Total").field("wrapped", &self.wrapped).finish_non_exhaustive()
    }
}

impl<T: DecimalType> Accumulator for Total<T> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        values[0].as_primitive::<T>().iter().flatten().for_each(|value| self.add(value));
        self.count += values[0].len() - values[0].null_count();
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let leaving = values[0].as_primitive::<T>().iter().flatten();
        leaving.for_each(|value| self.add(value.neg_wrapping()));
        self.count -= values[0].len() - values[0].null_count();
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        match T::is_valid_decimal_precision(self.wrapped, self.digits) {
            true => self.value(),
            false => Err(overflow(self.digits)),
        }
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.value()?])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }
}

/// A sum for each group.
struct GroupTotals<T: DecimalType> {
    data_type: DataType,
    digits: u8,
    sums: Vec<T::Native>,
    nulls: NullState,
}

fn group_totals<T: DecimalType>(data_type: &DataType, digits: u8) -> Box<dyn GroupsAccumulator> {
    let data_type = data_type.clone();
    Box::new(GroupTotals::<T> { data_type, digits, sums: Vec::new(), nulls: NullState::new() })
}

impl<T: DecimalType> GroupTotals<T> {
    fn emit(&mut self, emit_to: EmitTo) -> PrimitiveArray<T> {
        let sums = emit_to.take_needed(&mut self.sums);
        PrimitiveArray::new(sums.into(), self.nulls.build(emit_to))
            .with_data_type(self.data_type.clone())
    }
}

impl<T: DecimalType + Send> GroupsAccumulator for GroupTotals<T> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.sums.resize(group_count, T::Native::ZERO);
        let mut has_wrapped = false;
        let add = |group: usize, value: T::Native| {
            let before = self.sums[group];
            let after = before.add_wrapping(value);
            has_wrapped |= after.is_lt(before) != value.is_lt(T::Native::ZERO);
            self.sums[group] = after;
        };
        self.nulls.accumulate(groups, values[0].as_primitive::<T>(), filter, group_count, add);
        if has_wrapped { Err(overflow(self.digits)) } else { Ok(()) }
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let sums = self.emit(emit_to);
        match sums.values().iter().all(|&sum| T::is_valid_decimal_precision(sum, self.digits)) {
            true => Ok(Arc::new(sums)),
            false => Err(overflow(self.digits)),
        }
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![Arc::new(self.emit(emit_to))])
    }

    fn merge_batch(
        &mut self,
        states: &[ArrayRef],
        groups: &[usize],
        group_count: usize,
    ) -> Result<()> {
        self.update_batch(states, groups, None, group_count)
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        let sums = values[0].as_primitive::<T>().clone().with_data_type(self.data_type.clone());
        Ok(vec![match filter {
            Some(kept) if kept.null_count() > 0 => {
                nullif(&sums, &not(&prep_null_mask_filter(kept))?)?
            }
            Some(kept) => nullif(&sums, &not(kept)?)?,
            None => Arc::new(sums),
        }])
    }

    fn size(&self) -> usize {
        self.sums.capacity() * size_of::<T::Native>() + self.nulls.size()
    }
}
