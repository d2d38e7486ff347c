//! A checked grouping: how batches become keys with states, and how those become the output.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, Decimal128Array, Float64Array, Int64Array, RecordBatch,
};
use arrow::buffer::NullBuffer;
use arrow::compute::{CastOptions, cast, cast_with_options, take};
use arrow::datatypes::{
    DataType, Decimal128Type, Field, Float64Type, Int64Type, Schema, SchemaRef,
};

use super::accumulator::Accumulator;
use super::keys::{KeyCodec, key_columns, keys_of, split_columns};
use super::table::GroupTable;
use crate::error::{Error, Result};
use crate::kernel::key::plain;
use crate::kernel::measure::range_bytes;
use crate::kernel::stored::stored_type;
use crate::output::Projection;
use crate::row::{OrderedColumns, Rows};
use crate::spec::{Aggregate, Function, InputName, Source, field_at};

#[derive(Debug)]
enum Method {
    Count,
    /// A count and a sum, of integers at this scale or else of floats.
    Sum {
        scale: Option<i8>,
        mean: bool,
    },
    Extreme(KeyCodec),
}

#[derive(Debug)]
pub(crate) struct GroupPlan {
    keys: Vec<usize>,
    codec: KeyCodec,
    pub ordered: OrderedColumns,
    aggregates: Vec<(Method, Option<usize>)>,
    /// The states of the aggregates, without groups.
    pub states: Vec<Accumulator>,
    /// Builds the output from what [`Self::finish`] returns.
    pub projection: Projection,
    pub schema: SchemaRef,
}

/// The scale of the sum of a column, if it is exact, and its type.
fn sum_type(field: &Field) -> Result<(Option<i8>, DataType)> {
    use DataType::*;
    Ok(match stored_type(field.data_type()) {
        Null | Int8 | Int16 | Int32 | Int64 => (Some(0), Int64),
        UInt8 | UInt16 | UInt32 | UInt64 => (Some(0), UInt64),
        Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale) => {
            (Some(scale), Decimal128(38.min(digits + 10), scale))
        }
        Float16 | Float32 | Float64 => (None, Float64),
        other => {
            return Err(Error::Invalid(format!(
                "'{}' is {other}, which has no sum or mean",
                field.name()
            )));
        }
    })
}

impl GroupPlan {
    pub fn new(input: &Schema, keys: Vec<usize>, aggregates: &[Aggregate]) -> Result<Self> {
        let field = |index| field_at(input, InputName::Number(0), index);
        let mut fields =
            keys.iter().map(|&key| Ok(field(key)?.as_ref().clone())).collect::<Result<Vec<_>>>()?;
        let codec = KeyCodec::new(fields.iter().map(Field::data_type))?;
        let mut methods = Vec::new();
        let mut states = Vec::new();
        for Aggregate { function, column, name } in aggregates {
            let argument = column.map(field).transpose()?;
            let (method, data_type) = match (function, argument) {
                (Function::Count, _) | (_, None) => {
                    states.push(Accumulator::Count(Vec::new()));
                    (Method::Count, DataType::Int64)
                }
                (Function::Sum | Function::Avg, Some(argument)) => {
                    let (scale, data_type) = sum_type(argument)?;
                    let mean = *function == Function::Avg;
                    states.push(Accumulator::Count(Vec::new()));
                    states.push(scale.map_or(Accumulator::Float(Vec::new()), |_| {
                        Accumulator::Exact(Vec::new())
                    }));
                    (Method::Sum { scale, mean }, if mean { DataType::Float64 } else { data_type })
                }
                (Function::Min | Function::Max, Some(argument)) => {
                    states.push(Accumulator::Extreme {
                        greatest: *function == Function::Max,
                        values: Vec::new(),
                        bytes: 0,
                    });
                    (
                        Method::Extreme(KeyCodec::new([argument.data_type()].into_iter())?),
                        argument.data_type().clone(),
                    )
                }
            };
            let usual = || format!("{function}({})", argument.map_or("*", |field| field.name()));
            fields.push(Field::new(
                name.clone().unwrap_or_else(usual),
                data_type,
                !matches!(method, Method::Count),
            ));
            methods.push((method, *column));
        }
        let columns = fields
            .iter()
            .zip(1..)
            .map(|(field, place)| (Source::Input(0, place), field.data_type().clone()));
        let mut ordered = OrderedColumns::default();
        let orders = keys.iter().map(|&key| ordered.track(key, input.field(key))).collect();
        let projection = Projection::new(columns.collect(), orders);
        Ok(Self {
            keys,
            codec,
            ordered,
            aggregates: methods,
            states,
            projection,
            schema: Arc::new(Schema::new(fields)),
        })
    }

    /// An empty table. Without keys it has its one group, which gives a row even for no input.
    pub fn new_table(&self) -> Result<GroupTable> {
        let mut table = GroupTable::new(&self.states);
        if self.keys.is_empty() {
            let mut columns = key_columns(self.codec.encode(&[], 1)?);
            for mut state in self.states.iter().cloned() {
                state.resize(1);
                columns.push(state.column(&[0]));
            }
            table.merge(&Rows::new(columns), true)?;
        }
        Ok(table)
    }

    pub fn admitted_bytes(&self, batch: &RecordBatch, rows: usize) -> usize {
        let extremes =
            self.aggregates.iter().filter(|(method, _)| matches!(method, Method::Extreme(_)));
        let encoded = self.keys.iter().chain(extremes.flat_map(|(_, column)| column));
        let columns: Vec<_> = encoded.map(|&index| batch.column(index).slice(0, rows)).collect();
        // The row format pads values, and sets keep three counts.
        range_bytes(&columns, 0..rows) * 5 / 4
            + (12 + 8 * columns.len() + 24.max(12 * self.states.len())) * rows
    }

    /// The keys of `batch`, followed by the states that each row would give a group of its own.
    pub fn admit(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        self.ordered.observe(batch)?;
        let rows = batch.num_rows();
        let keys: Vec<_> = self.keys.iter().map(|&key| batch.column(key)).collect();
        let mut columns = key_columns(self.codec.encode(&keys, rows)?);
        for (method, column) in &self.aggregates {
            let values = column.map(|index| batch.column(index));
            let nulls = values.and_then(|values| values.logical_nulls());
            let valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            if !matches!(method, Method::Extreme(_)) {
                columns.push(Arc::new(Int64Array::from_iter_values(
                    (0..rows).map(|row| i64::from(valid(row))),
                )));
            }
            match (method, values) {
                (Method::Count, _) | (_, None) => {}
                (Method::Sum { scale: Some(scale), .. }, Some(values)) => {
                    let values = cast(&plain(values)?, &DataType::Decimal128(38, *scale))?;
                    let values = values.as_primitive::<Decimal128Type>().iter();
                    columns.push(Arc::new(Decimal128Array::from_iter_values(
                        values.map(Option::unwrap_or_default),
                    )));
                }
                (Method::Sum { scale: None, .. }, Some(values)) => {
                    let values = cast(&plain(values)?, &DataType::Float64)?;
                    let values = values.as_primitive::<Float64Type>().iter();
                    columns.push(Arc::new(Float64Array::from_iter_values(
                        values.map(Option::unwrap_or_default),
                    )));
                }
                (Method::Extreme(codec), Some(values)) => {
                    let encoded = codec.encode(&[values], rows)?;
                    let value = |row| if valid(row) { encoded.value(row) } else { &[] };
                    columns.push(Arc::new(BinaryArray::from_iter_values((0..rows).map(value))));
                }
            }
        }
        Ok(columns)
    }

    /// The normalised keys of complete groups, their keys as columns, and the value of each
    /// aggregate.
    pub fn finish(&self, groups: &Rows) -> Result<Rows> {
        let mut columns = vec![Arc::clone(&groups.columns()[0])];
        columns.extend(self.codec.decode(keys_of(groups).iter().flatten())?);
        let mut states = split_columns(groups).1.iter();
        let mut next = || states.next().expect("each aggregate has its states");
        for ((method, _), field) in
            self.aggregates.iter().zip(&self.schema.fields()[self.keys.len()..])
        {
            columns.push(match method {
                Method::Count => Arc::clone(next()),
                Method::Sum { scale, mean } => finish_sum(next(), next(), *scale, *mean, field)?,
                Method::Extreme(codec) => {
                    let encoded: Vec<&[u8]> = next().as_binary::<i32>().iter().flatten().collect();
                    let values =
                        codec.decode(encoded.iter().copied().filter(|value| !value.is_empty()))?;
                    let mut places = 0..;
                    let places: arrow::array::UInt32Array = encoded
                        .iter()
                        .map(|value| value.first().and_then(|_| places.next()))
                        .collect();
                    take(&values[0], &places, None)?
                }
            });
        }
        Ok(Rows::new(columns))
    }
}

fn finish_sum(
    counts: &ArrayRef,
    sums: &ArrayRef,
    scale: Option<i8>,
    mean: bool,
    field: &Field,
) -> Result<ArrayRef> {
    let counts = counts.as_primitive::<Int64Type>().values();
    let nulls = Some(counts.iter().map(|&count| count > 0).collect::<NullBuffer>());
    let sums: ArrayRef = match scale {
        Some(scale) => Arc::new(
            Decimal128Array::new(
                sums.as_primitive::<Decimal128Type>().values().clone(),
                nulls.clone(),
            )
            .with_precision_and_scale(38, scale)?,
        ),
        None => Arc::new(Float64Array::new(
            sums.as_primitive::<Float64Type>().values().clone(),
            nulls.clone(),
        )),
    };
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let overflow =
        |_| Error::Invalid(format!("'{}' does not fit into {}", field.name(), field.data_type()));
    let sums = cast_with_options(&sums, field.data_type(), &strict).map_err(overflow)?;
    if !mean {
        return Ok(sums);
    }
    let means = sums
        .as_primitive::<Float64Type>()
        .values()
        .iter()
        .zip(counts)
        .map(|(sum, &count)| sum / count as f64);
    Ok(Arc::new(Float64Array::new(means.collect(), nulls)))
}
