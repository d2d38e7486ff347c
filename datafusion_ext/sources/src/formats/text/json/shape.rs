//! What the JSON values of a field have in common. A field that holds numbers and text, or a number
//! that no 64-bit type keeps, is text.

use datafusion::arrow::datatypes::{DataType, Field};
use serde_json::Value;

use crate::formats::cells::numbers::fits_float;

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) enum Shape {
    #[default]
    Null,
    Boolean,
    /// Whether one has a fraction, and whether one is an integer that a float would round.
    Number {
        fraction: bool,
        long: bool,
    },
    Text,
    List(Box<Shape>),
    Object(Vec<(String, Shape)>),
}

/// The path from a field to a part of it that is a list or an object in some rows only.
pub(super) type Clash = String;

/// The entry called `name`, which is most often at `usual`. It is added if there is none.
pub(super) fn entry<'a, T: Default>(
    entries: &'a mut Vec<(String, T)>,
    usual: usize,
    name: &str,
) -> &'a mut T {
    let known = entries.get(usual).filter(|entry| entry.0 == name).map(|_| usual);
    let index =
        known.or_else(|| entries.iter().position(|entry| entry.0 == name)).unwrap_or_else(|| {
            entries.push((name.into(), T::default()));
            entries.len() - 1
        });
    &mut entries[index].1
}

/// Whether some number in `source` has more than 18 digits before its point.
fn has_long_number(source: &str) -> bool {
    let tokens = source.split(|c: char| !c.is_ascii_digit() && c != '.');
    tokens.map(|token| token.find('.').unwrap_or(token.len())).any(|digits| digits > 18)
}

impl Shape {
    /// `source` is the text of the row that holds `value`.
    pub fn see(&mut self, value: &Value, source: &str) -> Result<(), Clash> {
        self.merge(&match value {
            Value::Null => Self::Null,
            Value::Bool(_) => Self::Boolean,
            Value::Number(number) => match (number.as_i64(), number.as_f64()) {
                (Some(integer), _) => {
                    Self::Number { fraction: false, long: integer.unsigned_abs() > 1 << 53 }
                }
                // The parser gives an integer beyond 64 bits as a float, so a float of that size may be one.
                (_, Some(float)) if float.abs() < 9e18 || !has_long_number(source) => {
                    Self::Number { fraction: true, long: false }
                }
                _ => Self::Text,
            },
            Value::String(_) => Self::Text,
            Value::Array(_) if matches!(self, Self::List(_)) => Self::Null,
            Value::Array(_) => Self::List(Box::default()),
            Value::Object(_) => Self::Object(Vec::new()),
        })?;
        match (self, value) {
            (Self::List(item), Value::Array(items)) => {
                items.iter().try_for_each(|value| item.see(value, source))
            }
            (Self::Object(fields), Value::Object(members)) => {
                members.iter().enumerate().try_for_each(|(place, (name, value))| {
                    entry(fields, place, name)
                        .see(value, source)
                        .map_err(|path| format!(".{name}{path}"))
                })
            }
            _ => Ok(()),
        }
    }

    pub fn merge(&mut self, other: &Self) -> Result<(), Clash> {
        match (&mut *self, other) {
            (_, Self::Null) | (Self::Boolean, Self::Boolean) => {}
            (Self::Null, _) => *self = other.clone(),
            (
                Self::Number { fraction, long },
                Self::Number { fraction: also_fraction, long: also_long },
            ) => {
                *fraction |= also_fraction;
                *long |= also_long;
            }
            (Self::List(item), Self::List(other)) => item.merge(other)?,
            (Self::Object(fields), Self::Object(others)) => {
                for (place, (name, other)) in others.iter().enumerate() {
                    entry(fields, place, name)
                        .merge(other)
                        .map_err(|path| format!(".{name}{path}"))?;
                }
            }
            (Self::List(_) | Self::Object(_), _) | (_, Self::List(_) | Self::Object(_)) => {
                return Err(Clash::new());
            }
            _ => *self = Self::Text,
        }
        Ok(())
    }

    pub fn data_type(&self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Number { fraction: false, .. } => DataType::Int64,
            Self::Number { long: false, .. } => DataType::Float64,
            Self::Null | Self::Text | Self::Number { .. } => DataType::Utf8,
            Self::List(item) => DataType::new_list(item.data_type(), true),
            Self::Object(fields) => DataType::Struct(
                fields
                    .iter()
                    .map(|(name, shape)| Field::new(name, shape.data_type(), true))
                    .collect(),
            ),
        }
    }
}

/// Whether Arrow's decoder reads `value` as `data_type` without changing it.
pub(super) fn fits(value: &Value, data_type: &DataType) -> bool {
    match (value, data_type) {
        (Value::Null, _) | (Value::Bool(_), DataType::Boolean) => true,
        (Value::Array(items), DataType::List(item)) => {
            items.iter().all(|value| fits(value, item.data_type()))
        }
        (Value::Object(members), DataType::Struct(fields)) => {
            members.iter().all(|(name, value)| {
                fields.find(name).is_some_and(|(_, field)| fits(value, field.data_type()))
            })
        }
        (Value::Array(_) | Value::Object(_), _) => false,
        (Value::Number(number), DataType::Int64) => number.is_i64(),
        (Value::Number(number), DataType::Float64) => fits_float(number),
        (_, other) => *other == DataType::Utf8,
    }
}
