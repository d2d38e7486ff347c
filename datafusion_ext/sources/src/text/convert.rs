//! Turns the cells of a column into an array. Each is checked again, since its column's type may
//! come from the first rows alone, and a value is never changed to make it fit.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, BooleanBuilder, PrimitiveBuilder, StringArray, StringBuilder,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Float64Type, Int64Type, Time64NanosecondType,
    TimeUnit,
};

use super::census::{Rules, boolean, is_usual_null};
use super::column::{Column, Mark};
use super::dates::Moment;
use super::numbers::{Cell, MINUS, Numbers, Plain, grouping, is_non_finite};

/// The array, or the index of the first cell that is not of its type.
type Converted = Result<ArrayRef, usize>;

/// What `parse` makes of `cell`: `Some(None)` for null, and `None` for a misfit.
#[inline(always)]
fn value<'a, T>(
    cell: Cell<'a>,
    rules: &Rules,
    parse: impl FnOnce(Cell<'a>) -> Option<T>,
) -> Option<Option<T>> {
    if rules.is_null(cell.text) {
        return Some(None);
    }
    let is_nothing = || cell.text.trim().is_empty() || is_usual_null(cell.text.trim());
    parse(cell).map(Some).or_else(|| is_nothing().then_some(None))
}

#[inline(always)]
fn primitives<'a, T: ArrowPrimitiveType>(
    cells: impl ExactSizeIterator<Item = Cell<'a>>,
    rules: &Rules,
    parse: impl Fn(Cell<'a>) -> Option<T::Native>,
) -> Converted {
    let mut builder = PrimitiveBuilder::<T>::with_capacity(cells.len());
    for (index, cell) in cells.enumerate() {
        builder.append_option(value(cell, rules, &parse).ok_or(index)?);
    }
    Ok(Arc::new(builder.finish()))
}

/// Whether the number `text` has no more decimals than a type with a scale keeps. Arrow would round.
fn is_exact(text: &str, data_type: &DataType) -> bool {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256};
    let (Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) | Decimal256(_, scale)) =
        data_type
    else {
        return true;
    };
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let decimals =
        mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.trim_end_matches('0').len());
    exponent.parse().is_ok_and(|exponent: i64| decimals as i64 - exponent <= i64::from(*scale))
}

impl Column {
    pub fn convert<'a>(
        &self,
        cells: impl ExactSizeIterator<Item = Cell<'a>> + Clone,
        rules: &Rules,
    ) -> Converted {
        let moment = |cell: Cell| Moment::parse(cell.text.trim(), &rules.date_formats);
        match &self.data_type {
            DataType::Utf8 => {
                let bytes = cells.clone().map(|cell| cell.text.len()).sum();
                let mut builder = StringBuilder::with_capacity(cells.len(), bytes);
                for Cell { text, .. } in cells {
                    builder
                        .append_option((!text.is_empty() && !rules.is_null(text)).then_some(text));
                }
                Ok(Arc::new(builder.finish()))
            }
            DataType::Int64 => primitives::<Int64Type>(cells, rules, |cell| match cell.plain() {
                Some(Plain::Integer) => cell.text.parse().ok(),
                _ => self.number(cell.text)?.parse().ok(),
            }),
            DataType::Float64 => {
                let has_point =
                    matches!(self.mark, Mark::Point | Mark::Unseen { point_is_usual: true });
                primitives::<Float64Type>(cells, rules, |cell| match cell.plain() {
                    Some(plain) if has_point || plain == Plain::Integer => cell.text.parse().ok(),
                    _ => self.number(cell.text)?.parse().ok(),
                })
            }
            DataType::Boolean => {
                let mut builder = BooleanBuilder::with_capacity(cells.len());
                for (index, cell) in cells.enumerate() {
                    builder.append_option(
                        value(cell, rules, |cell| self.boolean(cell.text.trim())).ok_or(index)?,
                    );
                }
                Ok(Arc::new(builder.finish()))
            }
            DataType::Date32 => {
                primitives::<Date32Type>(cells, rules, |cell| moment(cell)?.as_date(self.order))
            }
            DataType::Time64(TimeUnit::Nanosecond) => {
                primitives::<Time64NanosecondType>(cells, rules, |cell| {
                    // A declared time needs no seconds.
                    let with_seconds = || moment(Cell::new(&format!("{}:00", cell.text.trim())));
                    moment(cell).or_else(|| self.is_declared.then(with_seconds)?)?.as_time()
                })
            }
            DataType::Timestamp(unit, zone) => {
                // Under a declared zone, a time without one is in UTC.
                let fits = |moment: &Moment| {
                    moment.is_zoned() == zone.is_some() || (self.is_declared && zone.is_some())
                };
                let parse = |cell| moment(cell).filter(fits)?.as_timestamp(self.order, *unit);
                cast(&primitives::<Int64Type>(cells, rules, parse)?, &self.data_type).map_err(|_| 0)
            }
            _ => self.cast(cells, rules),
        }
    }

    /// For the other types that a user may declare, Arrow parses the text.
    fn cast<'a>(&self, cells: impl Iterator<Item = Cell<'a>>, rules: &Rules) -> Converted {
        let plain = |(index, cell): (usize, Cell<'a>)| match &self.data_type {
            numeric if numeric.is_numeric() => value(cell, rules, |cell| {
                self.number(cell.text).filter(|text| is_exact(text, numeric))
            })
            .ok_or(index),
            _ if cell.text.is_empty() || rules.is_null(cell.text) => Ok(None),
            text if text.is_string() || text.is_binary() => Ok(Some(cell.text.into())),
            _ => Ok(Some(cell.text.trim()).filter(|text| !is_usual_null(text)).map(Cow::from)),
        };
        let texts = cells.enumerate().map(plain).collect::<Result<StringArray, _>>()?;
        let array = cast(&texts, &self.data_type).map_err(|_| 0_usize)?;
        let nulls = array.logical_nulls();
        let is_lost = |&row: &usize| {
            texts.is_valid(row) && nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
        };
        (0..texts.len()).find(is_lost).map_or(Ok(array), Err)
    }

    fn boolean(&self, text: &str) -> Option<bool> {
        boolean(text).or_else(|| match text.to_ascii_lowercase().as_str() {
            "1" | "t" | "y" | "yes" if self.is_declared => Some(true),
            "0" | "f" | "n" | "no" if self.is_declared => Some(false),
            _ => None,
        })
    }

    /// `text` as Rust and Arrow parse numbers, if it is one of this column.
    fn number<'a>(&self, text: &'a str) -> Option<Cow<'a, str>> {
        let text = text.trim();
        if is_non_finite(text) {
            return Some(text.into());
        }
        let mut shape = text;
        if self.is_declared {
            shape = shape.strip_prefix(['+', '-', MINUS]).unwrap_or(shape);
            while let [b'0', b'0'..=b'9', ..] = shape.as_bytes() {
                shape = &shape[1..];
            }
        }
        let read = |mark| Some((Numbers::read(shape, mark)?, mark));
        let (numbers, mark) = match self.mark {
            Mark::Point => read(b'.')?,
            Mark::Comma => read(b',')?,
            Mark::Unseen { point_is_usual } => match (read(b'.'), read(b',')) {
                (Some(point), Some(_)) if !shape.contains(['.', ',']) => point,
                (Some(point), Some(_)) => {
                    Some(point).filter(|_| point_is_usual && !point.0.grouped)?
                }
                (point, comma) => point.or(comma.filter(|_| !point_is_usual))?,
            },
        };
        // pandas writes the integers of a column with nulls as `1.0`.
        let text = match text.split_once(mark as char) {
            Some((whole, zeros))
                if self.is_declared
                    && self.data_type.is_integer()
                    && zeros.bytes().all(|byte| byte == b'0') =>
            {
                whole
            }
            _ => text,
        };
        if !self.is_declared && self.data_type.is_floating() && !numbers.fits_float() {
            return None;
        }
        Some(match numbers.grouped || text.contains([',', MINUS]) {
            true => text.replace(grouping(mark), "").replace(',', ".").replace(MINUS, "-").into(),
            false => text.into(),
        })
    }
}
