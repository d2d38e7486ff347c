//! One schema for files whose schemas differ. Columns are matched by name, a column that a file
//! lacks is null there, and a type is widened only to one that keeps every value.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};

use crate::error::{Error, Result};

/// The names of a table's columns, in the order in which files first have them.
#[derive(Debug, Default)]
pub(crate) struct Names {
    pub names: Vec<String>,
    index: HashMap<String, usize>,
}

impl Names {
    /// The table's column for each column of one more file. Names match in any case, unless the
    /// file or the table has two that differ only in case.
    pub fn add(&mut self, file: &[&str]) -> Vec<usize> {
        let known = self.names.len();
        let mut place = |name: &&str| {
            if let Some(&exact) = self.index.get(*name) {
                return exact;
            }
            let same = |other: &str| other.to_lowercase() == name.to_lowercase();
            let mut alike = (0..known).filter(|&column| same(&self.names[column]));
            if let (Some(only), None) = (alike.next(), alike.next())
                && file.iter().filter(|other| same(other)).count() == 1
            {
                return only;
            }
            self.index.insert((*name).into(), self.names.len());
            self.names.push((*name).into());
            self.names.len() - 1
        };
        file.iter().map(&mut place).collect()
    }
}

/// For each column of a table, its place in a file whose columns belong at `columns`.
pub(super) fn places(columns: &[usize], width: usize) -> Vec<Option<usize>> {
    let mut places = vec![None; width];
    columns.iter().enumerate().for_each(|(place, &column)| places[column] = Some(place));
    places
}

pub(crate) struct Merged {
    pub fields: Vec<FieldRef>,
    /// For each file and each of `fields`, its place in that file.
    pub places: Vec<Arc<[Option<usize>]>>,
}

impl Merged {
    /// `files` has the name and the fields of each file.
    pub fn new<'a>(files: &[(&'a str, &'a Fields)]) -> Result<Self> {
        if let [(_, first), rest @ ..] = files
            && rest.iter().all(|(_, fields)| fields == first)
        {
            let places: Arc<[_]> = (0..first.len()).map(Some).collect();
            return Ok(Self { fields: first.to_vec(), places: vec![places; files.len()] });
        }
        let mut names = Names::default();
        let mut columns = Vec::new();
        // Each field, with the file that gave it its type and how many files have it.
        let mut merged = Vec::<(Field, &str, usize)>::new();
        for &(file, fields) in files {
            let own =
                names.add(&fields.iter().map(|field| field.name().as_str()).collect::<Vec<_>>());
            for (field, &column) in fields.iter().zip(&own) {
                let Some((so_far, source, count)) = merged.get_mut(column) else {
                    merged.push((field.as_ref().clone(), file, 1));
                    continue;
                };
                let wider = widen_field(so_far, field).ok_or_else(|| {
                    let name = so_far.name();
                    let one = so_far.data_type();
                    let other = field.data_type();
                    let message = format!(
                        "column '{name}' is {one} in {source} and {other} in {file}, and no type holds both"
                    );
                    Error::malformed(message).in_column(name)
                })?;
                if wider.data_type() != so_far.data_type() {
                    *source = file;
                }
                *so_far = wider;
                *count += 1;
            }
            columns.push(own);
        }
        let finish = |(field, _, count): (Field, _, usize)| {
            let nullable = field.is_nullable() || count < files.len();
            Arc::new(field.with_nullable(nullable))
        };
        let places = columns.iter().map(|own| places(own, merged.len()).into()).collect();
        Ok(Self { fields: merged.into_iter().map(finish).collect(), places })
    }

    /// Whether every file has a column called `name`.
    pub fn is_in_all_files(&self, name: &str) -> bool {
        let column = self.fields.iter().position(|field| field.name().eq_ignore_ascii_case(name));
        column.is_some_and(|column| self.places.iter().all(|places| places[column].is_some()))
    }

    pub fn without(mut self, is_dropped: impl Fn(&str) -> bool) -> Self {
        let kept: Vec<_> =
            (0..self.fields.len()).filter(|&at| !is_dropped(self.fields[at].name())).collect();
        if kept.len() < self.fields.len() {
            self.fields = kept.iter().map(|&at| Arc::clone(&self.fields[at])).collect();
            for places in &mut self.places {
                *places = kept.iter().map(|&at| places[at]).collect();
            }
        }
        self
    }
}

/// It keeps the name of `a`, and the metadata on which the two do not disagree.
fn widen_field(a: &Field, b: &Field) -> Option<Field> {
    let mut metadata = a.metadata().clone();
    metadata.extend(b.metadata().clone());
    metadata.retain(|key, value| a.metadata().get(key).is_none_or(|own| own == value));
    let nullable = [a, b].iter().any(|field| field.is_nullable() || field.data_type().is_null());
    Some(
        Field::new(a.name(), widen(a.data_type(), b.data_type())?, nullable)
            .with_metadata(metadata),
    )
}

/// The precision and the scale that hold every value of an integer or decimal type.
fn digits(data_type: &DataType) -> Option<(i32, i32)> {
    use DataType::*;
    Some(match data_type {
        Int8 | UInt8 => (3, 0),
        Int16 | UInt16 => (5, 0),
        Int32 | UInt32 => (10, 0),
        Int64 => (19, 0),
        UInt64 => (20, 0),
        Decimal32(p, s) | Decimal64(p, s) | Decimal128(p, s) | Decimal256(p, s) => {
            (i32::from(*p), i32::from(*s))
        }
        _ => return None,
    })
}

/// A type that holds every value of both.
fn widen(a: &DataType, b: &DataType) -> Option<DataType> {
    if a == b {
        Some(a.clone())
    } else {
        widen_in_order(a, b, true).or_else(|| widen_in_order(b, a, false))
    }
}

/// Each rule is written for one order of the two types. Structs are merged only in the `given` one.
fn widen_in_order(a: &DataType, b: &DataType, given: bool) -> Option<DataType> {
    use DataType::*;
    let bytes = |data_type: &DataType| data_type.primitive_width().unwrap_or(0);
    let item = |a: &FieldRef, b: &FieldRef| widen_field(a, b).map(Arc::new);
    Some(match (a, b) {
        (Null, other) => other.clone(),
        (Dictionary(_, values), other) => widen(values, other)?,
        (Utf8 | LargeUtf8, Utf8View) | (Utf8, LargeUtf8) => b.clone(),
        (Binary | LargeBinary, BinaryView) | (Binary, LargeBinary) => b.clone(),
        (FixedSizeBinary(_), Binary | LargeBinary | BinaryView) => b.clone(),
        _ if a.is_integer() && b.is_integer() => {
            match (a.is_signed_integer(), b.is_signed_integer()) {
                (signed, other) if (other || !signed) && bytes(a) < bytes(b) => b.clone(),
                (true, false) if bytes(a) <= bytes(b) => match bytes(b) {
                    1 => Int16,
                    2 => Int32,
                    4 => Int64,
                    _ => Decimal128(20, 0),
                },
                _ => return None,
            }
        }
        _ if a.is_floating() && b.is_floating() && bytes(a) < bytes(b) => b.clone(),
        // A double rounds integers of more than 53 bits.
        _ if a.is_integer() && b.is_floating() && bytes(a) <= 4 => Float64,
        _ if a.is_decimal()
            && let (Some((p, s)), Some((q, t))) = (digits(a), digits(b)) =>
        {
            let scale = s.max(t);
            match ((p - s).max(q - t) + scale, scale.try_into().ok()?) {
                (precision @ 1..=38, scale) => Decimal128(precision as u8, scale),
                (precision @ 39..=76, scale) => Decimal256(precision as u8, scale),
                _ => return None,
            }
        }
        (Date32, Date64) | (Time32(_), Time64(_)) | (Date32 | Date64, Timestamp(_, None)) => {
            b.clone()
        }
        (Time32(x), Time32(y)) | (Time64(x), Time64(y)) | (Duration(x), Duration(y)) if x < y => {
            b.clone()
        }
        // Two zones are two ways to show the same instants. A time without a zone is no instant.
        (Timestamp(x, zone), Timestamp(y, other)) if zone.is_some() == other.is_some() => {
            Timestamp(*x.max(y), zone.clone())
        }
        (List(x) | FixedSizeList(x, _), List(y)) => List(item(x, y)?),
        (List(x) | LargeList(x) | FixedSizeList(x, _), LargeList(y)) => LargeList(item(x, y)?),
        (FixedSizeList(x, n), FixedSizeList(y, m)) if n == m => FixedSizeList(item(x, y)?, *n),
        (Map(x, sorted), Map(y, other))
            if let (Struct(p), Struct(q)) = (x.data_type(), y.data_type()) =>
        {
            let parts = p.iter().zip(q).map(|(p, q)| item(p, q)).collect::<Option<Fields>>()?;
            Map(Arc::new(x.as_ref().clone().with_data_type(Struct(parts))), *sorted && *other)
        }
        (Struct(x), Struct(y)) if given => {
            let optional = |field: &FieldRef| Arc::new(field.as_ref().clone().with_nullable(true));
            let shared = x.iter().map(|field| match y.find(field.name()) {
                Some((_, other)) => item(field, other),
                None => Some(optional(field)),
            });
            let added = y.iter().filter(|field| x.find(field.name()).is_none());
            Struct(shared.chain(added.map(|field| Some(optional(field)))).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::DataType::*;
    use datafusion::arrow::datatypes::TimeUnit::*;

    use super::*;

    #[test]
    fn types_widen_without_loss_in_either_order() {
        let utc = || Some("UTC".into());
        for (a, b, wider) in [
            (Int32, Int64, Some(Int64)),
            (UInt8, UInt32, Some(UInt32)),
            (UInt16, Int32, Some(Int32)),
            (Int8, UInt32, Some(Int64)),
            (Int64, UInt64, Some(Decimal128(20, 0))),
            (Int32, Float32, Some(Float64)),
            (Int64, Float64, None),
            (Decimal128(5, 2), Int32, Some(Decimal128(12, 2))),
            (Decimal128(38, 0), Decimal128(38, 10), Some(Decimal256(48, 10))),
            (Decimal128(5, 2), Float64, None),
            (Utf8, LargeUtf8, Some(LargeUtf8)),
            (Dictionary(Box::new(Int8), Box::new(Utf8)), Utf8View, Some(Utf8View)),
            (Utf8, Int32, None),
            (Null, Date32, Some(Date32)),
            (
                Timestamp(Millisecond, utc()),
                Timestamp(Microsecond, utc()),
                Some(Timestamp(Microsecond, utc())),
            ),
            (Timestamp(Second, None), Timestamp(Second, utc()), None),
            (
                DataType::new_list(Int8, true),
                DataType::new_large_list(Int16, true),
                Some(DataType::new_large_list(Int16, true)),
            ),
        ] {
            assert_eq!((widen(&a, &b), widen(&b, &a)), (wider.clone(), wider), "{a} {b}");
        }
    }

    #[test]
    fn case_is_ignored_only_where_that_is_safe() {
        let mut names = Names::default();
        assert_eq!(names.add(&["id", "x", "X"]), [0, 1, 2]);
        assert_eq!(names.add(&["X", "ID"]), [2, 0]);
        assert_eq!(names.add(&["Id", "id"]), [3, 0]);
    }
}
