//! Turns the cells of a column into an array. Each is checked again, since its column's type may
//! come from the first rows alone, and a value is never changed to make it fit.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, BooleanBufferBuilder, BooleanBuilder, PrimitiveArray, StringArray,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Float64Type, Int64Type, Time64NanosecondType,
    TimeUnit,
};

use super::cell::{Cell, Plain, WINDOW};
use super::census::{Rules, boolean, is_usual_null};
use super::column::{Column, Mark};
use super::dates::Moment;
use super::numbers::{MINUS, Numbers, grouping, is_float, is_non_finite};

/// The array, or the index of the first cell that is not of its type.
type Converted = Result<ArrayRef, usize>;

/// What `parse` makes of `cell`: `Some(None)` for null, and `None` for a misfit.
#[inline(always)]
fn value<'a, T>(
    cell: Cell<'a>,
    rules: &Rules,
    parse: impl FnOnce(Cell<'a>) -> Option<T>,
) -> Option<Option<T>> {
    if rules.is_nothing(cell) {
        return Some(None);
    }
    let is_nothing = || cell.text().trim().is_empty() || is_usual_null(cell.text().trim());
    parse(cell).map(Some).or_else(|| is_nothing().then_some(None))
}

/// Which of some rows are null. It costs nothing for the others.
struct Nulls {
    rows: usize,
    valid: Option<BooleanBufferBuilder>,
}

impl Nulls {
    fn set(&mut self, row: usize) {
        let all_valid = || {
            let mut valid = BooleanBufferBuilder::new(self.rows);
            valid.append_n(self.rows, true);
            valid
        };
        self.valid.get_or_insert_with(all_valid).set_bit(row, false);
    }

    fn finish(self) -> Option<NullBuffer> {
        self.valid.map(|mut valid| valid.finish().into())
    }
}

/// `shortcut` takes the usual cells, and `parse` all others.
#[inline(never)]
fn primitives<'a, T: ArrowPrimitiveType>(
    cells: impl ExactSizeIterator<Item = Cell<'a>>,
    rules: &Rules,
    shortcut: impl Fn(Cell<'a>) -> Option<T::Native>,
    parse: &dyn Fn(&'a str) -> Option<T::Native>,
) -> Converted {
    let mut values = vec![T::Native::default(); cells.len()];
    let mut nulls = Nulls { rows: cells.len(), valid: None };
    for (index, (slot, cell)) in values.iter_mut().zip(cells).enumerate() {
        if !rules.is_nothing(cell)
            && let Some(value) = shortcut(cell)
        {
            *slot = value;
            continue;
        }
        match value(cell, rules, |cell| parse(cell.text())).ok_or(index)? {
            Some(value) => *slot = value,
            None => nulls.set(index),
        }
    }
    Ok(Arc::new(PrimitiveArray::<T>::new(values.into(), nulls.finish())))
}

#[inline(never)]
fn strings<'a>(cells: impl ExactSizeIterator<Item = Cell<'a>> + Clone, rules: &Rules) -> Converted {
    let length: usize = cells.clone().map(|cell| cell.len()).sum();
    let mut bytes = Vec::with_capacity(length + WINDOW);
    let mut offsets = vec![0; cells.len() + 1];
    let mut nulls = Nulls { rows: cells.len(), valid: None };
    for (index, (offset, cell)) in offsets[1..].iter_mut().zip(cells).enumerate() {
        if rules.is_nothing(cell) {
            nulls.set(index);
        } else if let Some(window) = cell.window() {
            // A copy of a fixed length needs no call and no branch.
            let end = bytes.len() + cell.text().len();
            bytes.extend_from_slice(window);
            bytes.truncate(end);
        } else {
            bytes.extend_from_slice(cell.text().as_bytes());
        }
        *offset = i32::try_from(bytes.len()).map_err(|_| index)?;
    }
    // SAFETY: the offsets start at 0 and never fall, and between each two lies one whole `str`.
    // There is one more of them than `nulls` has rows.
    Ok(Arc::new(unsafe {
        let offsets = OffsetBuffer::new_unchecked(offsets.into());
        StringArray::new_unchecked(offsets, bytes.into(), nulls.finish())
    }))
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
        let moment = |text: &str| Moment::parse(text.trim(), &rules.date_formats);
        let has_formats = !rules.date_formats.is_empty();
        match &self.data_type {
            DataType::Utf8 => strings(cells, rules),
            DataType::Int64 => primitives::<Int64Type>(
                cells,
                rules,
                |cell| cell.plain().and_then(Plain::integer),
                &|text| self.number(text)?.parse().ok(),
            ),
            DataType::Float64 => {
                let own_mark = match self.mark {
                    Mark::Point | Mark::Unseen { point_is_usual: true } => Some(b'.'),
                    Mark::Comma => Some(b','),
                    Mark::Unseen { point_is_usual: false } => None,
                };
                let shortcut = |cell: Cell| {
                    let plain = cell.plain()?;
                    let is_own = plain.mark.is_none() || plain.mark == own_mark;
                    (is_own && plain.fits_float()).then_some(())?;
                    plain.float().or_else(|| cell.text().parse().ok())
                };
                primitives::<Float64Type>(cells, rules, shortcut, &|text| {
                    let in_json = || (self.is_json && is_float(text)).then(|| text.into());
                    self.number(text).or_else(in_json)?.parse().ok()
                })
            }
            DataType::Boolean => {
                let mut builder = BooleanBuilder::with_capacity(cells.len());
                for (index, cell) in cells.enumerate() {
                    builder.append_option(
                        value(cell, rules, |cell| self.boolean(cell.text().trim())).ok_or(index)?,
                    );
                }
                Ok(Arc::new(builder.finish()))
            }
            DataType::Date32 => primitives::<Date32Type>(
                cells,
                rules,
                |cell| Moment::iso(cell.bytes()).filter(|_| !has_formats)?.as_date(self.order),
                &|text| moment(text)?.as_date(self.order),
            ),
            DataType::Time64(TimeUnit::Nanosecond) => {
                primitives::<Time64NanosecondType>(cells, rules, |_| None, &|text| {
                    // A declared time needs no seconds.
                    let with_seconds = || moment(&format!("{}:00", text.trim()));
                    moment(text).or_else(|| self.is_declared.then(with_seconds)?)?.as_time()
                })
            }
            DataType::Timestamp(unit, zone) => {
                // Under a declared zone, a time without one is in UTC.
                let fits = |moment: &Moment| {
                    moment.is_zoned() == zone.is_some() || (self.is_declared && zone.is_some())
                };
                let count =
                    |moment: Option<Moment>| moment.filter(fits)?.as_timestamp(self.order, *unit);
                let shortcut =
                    |cell: Cell| count(Moment::iso(cell.bytes()).filter(|_| !has_formats));
                let counts =
                    primitives::<Int64Type>(cells, rules, shortcut, &|text| count(moment(text)))?;
                cast(&counts, &self.data_type).map_err(|_| 0)
            }
            _ => self.cast(cells, rules),
        }
    }

    /// For the other types that a user may declare, Arrow parses the text.
    fn cast<'a>(&self, cells: impl Iterator<Item = Cell<'a>>, rules: &Rules) -> Converted {
        let plain = |(index, cell): (usize, Cell<'a>)| match &self.data_type {
            numeric if numeric.is_numeric() => value(cell, rules, |cell| {
                self.number(cell.text()).filter(|text| is_exact(text, numeric))
            })
            .ok_or(index),
            _ if rules.is_nothing(cell) => Ok(None),
            text if text.is_string() || text.is_binary() => Ok(Some(cell.text().into())),
            _ => Ok(Some(cell.text().trim()).filter(|text| !is_usual_null(text)).map(Cow::from)),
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
