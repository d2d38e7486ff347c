//! JSON Lines. A field that holds numbers and text, or a number that no 64-bit type keeps, is text.

use std::io;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::arrow::json::ReaderBuilder;
use serde_json::{Deserializer, Value};

use super::{BATCH_BYTES, BATCH_ROWS, Hints, encoding, for_each_file, problem};
use crate::tables::threaded::{Decoder, Decoding, Origin};

/// What the values of a field so far have in common.
enum Kind {
    Null,
    Boolean,
    /// Whether one has a fraction, and whether one is an integer that a float would round.
    Number {
        fraction: bool,
        long: bool,
    },
    Text,
    List(Box<Kind>),
    Object(Vec<(String, Kind)>),
}

impl Kind {
    /// Fails with the path to a field that has values of two shapes.
    fn see(&mut self, value: &Value) -> Result<(), String> {
        if matches!(self, Self::Null) {
            *self = match value {
                Value::Null => Self::Null,
                Value::Bool(_) => Self::Boolean,
                Value::Number(_) => Self::Number { fraction: false, long: false },
                Value::String(_) => Self::Text,
                Value::Array(_) => Self::List(Box::new(Self::Null)),
                Value::Object(_) => Self::Object(Vec::new()),
            };
        }
        match (&mut *self, value) {
            (_, Value::Null) | (Self::Boolean, Value::Bool(_)) => {}
            (Self::Number { long, .. }, Value::Number(number))
                if let Some(integer) = number.as_i64() =>
            {
                *long |= integer.unsigned_abs() > 1 << 53
            }
            // The parser gives an integer beyond 64 bits as a float, so a float of that size may be one.
            (Self::Number { fraction, .. }, Value::Number(number))
                if number.as_f64().is_some_and(|float| float.abs() < 9e18) =>
            {
                *fraction = true
            }
            (Self::List(item), Value::Array(items)) => {
                items.iter().try_for_each(|value| item.see(value))?
            }
            (Self::Object(fields), Value::Object(members)) => {
                for (place, (name, value)) in members.iter().enumerate() {
                    let usual = fields.get(place).filter(|field| field.0 == *name).map(|_| place);
                    let known = usual.or_else(|| fields.iter().position(|field| field.0 == *name));
                    let index = known.unwrap_or_else(|| {
                        fields.push((name.clone(), Self::Null));
                        fields.len() - 1
                    });
                    fields[index].1.see(value).map_err(|path| format!(".{name}{path}"))?;
                }
            }
            (Self::List(_) | Self::Object(_), _) | (_, Value::Array(_) | Value::Object(_)) => {
                return Err(String::new());
            }
            _ => *self = Self::Text,
        }
        Ok(())
    }

    fn data_type(&self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Number { fraction: false, .. } => DataType::Int64,
            Self::Number { long: false, .. } => DataType::Float64,
            Self::Null | Self::Text | Self::Number { .. } => DataType::Utf8,
            Self::List(item) => DataType::new_list(item.data_type(), true),
            Self::Object(_) => DataType::Struct(self.fields()),
        }
    }

    fn fields(&self) -> Fields {
        let Self::Object(fields) = self else { return Fields::empty() };
        fields.iter().map(|(name, kind)| Field::new(name, kind.data_type(), true)).collect()
    }
}

#[derive(Debug)]
pub(super) struct Lines {
    hints: Hints,
    schema: SchemaRef,
    batch_rows: usize,
}

impl Lines {
    pub fn survey(files: &[Origin], hints: Hints) -> io::Result<Self> {
        let (mut kind, mut longest) = (Kind::Object(Vec::new()), 1);
        for_each_file(files, |file| {
            let (mut rows, mut row, mut start) = (
                Deserializer::from_reader(encoding::open(file, hints)?).into_iter::<Value>(),
                0,
                0,
            );
            while let Some(value) = rows.next().transpose()? {
                (row, longest, start) =
                    (row + 1, longest.max(rows.byte_offset() - start), rows.byte_offset());
                if !value.is_object() {
                    return problem(format!(
                        "row {row} is not an object; JSON Lines has one object on each line"
                    ));
                }
                kind.see(&value).or_else(|path| {
                    problem(format!(
                        "'{}' in row {row} is a list or an object in some rows only",
                        &path[1..]
                    ))
                })?;
            }
            Ok(())
        })?;
        if kind.fields().is_empty() {
            return problem("it has no fields".into());
        }
        Ok(Self {
            hints,
            schema: Arc::new(Schema::new(kind.fields())),
            batch_rows: (4 * BATCH_BYTES / longest).clamp(1, BATCH_ROWS),
        })
    }
}

impl Decoder for Lines {
    fn decode(&self, origin: &Origin) -> Decoding {
        let builder = ReaderBuilder::new(Arc::clone(&self.schema))
            .with_coerce_primitive(true)
            .with_batch_size(self.batch_rows);
        Ok((
            Arc::clone(&self.schema),
            Box::new(builder.build(encoding::open(origin, self.hints)?)?),
        ))
    }
}
