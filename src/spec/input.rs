//! How callers and error messages refer to an input.

use std::fmt;

use arrow::datatypes::{FieldRef, Schema};

use crate::error::{Problem, Result};
use crate::side::Side;

/// Names an input: a [`Side`] where there are two, and otherwise a number from zero.
pub trait InputId: sealed::Numbered + Copy + fmt::Debug + Send + Sync + 'static {}

impl InputId for Side {}
impl InputId for usize {}

mod sealed {
    pub trait Numbered {
        fn number(self) -> usize;
        fn from_number(number: usize) -> Self;
    }

    impl Numbered for crate::side::Side {
        fn number(self) -> usize {
            self as usize
        }

        fn from_number(number: usize) -> Self {
            Self::BOTH[number]
        }
    }

    impl Numbered for usize {
        fn number(self) -> usize {
            self
        }

        fn from_number(number: usize) -> Self {
            number
        }
    }
}

/// An input in a message.
#[derive(Debug, Clone, Copy)]
pub(crate) enum InputName {
    Side(Side),
    Number(usize),
}

impl InputName {
    pub fn number(self) -> usize {
        match self {
            Self::Side(side) => side as usize,
            Self::Number(number) => number,
        }
    }
}

impl fmt::Display for InputName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Side(side) => write!(f, "the {side} input"),
            Self::Number(number) => write!(f, "input {number}"),
        }
    }
}

/// The field at `index` of an input, or an error that says which index is wrong.
pub(crate) fn field_at(schema: &Schema, input: InputName, index: usize) -> Result<&FieldRef> {
    let count = schema.fields().len();
    let missing = || {
        Problem::NoSuchColumn { input: input.number(), column: index, columns: count }
            .error(format!("{input} has {count} columns, so no column {index}"))
    };
    schema.fields().get(index).ok_or_else(missing)
}
