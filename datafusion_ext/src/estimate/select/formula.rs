//! An expression over aggregates, computed on their intervals.
//!
//! If each aggregate lies in its interval, the expression lies in the interval that comes out. For
//! `k` aggregates, intervals that each miss with a chance of `α / k` all hold with one of at least
//! `1 - α`. That asks nothing of how they are correlated, so it errs on the wide side.

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};
use earlyjoin::Estimates;

use super::Scope;
use crate::estimate::query::unsupported;

/// A value, and the ends of its interval.
pub(super) type Range = (Option<f64>, Option<(f64, f64)>);

pub(super) enum Formula {
    Aggregate(usize),
    /// An expression over the keys of the groups alone.
    Exact(crate::Expr),
    Arithmetic(Box<Formula>, Operator, Box<Formula>),
    /// A function that never falls.
    Rising(Box<Formula>, Box<dyn Fn(f64) -> f64 + Send + Sync>),
}

fn number(expr: &Expr) -> Option<f64> {
    match expr {
        Expr::Cast(cast) => number(&cast.expr),
        Expr::Negative(inner) => number(inner).map(|value| -value),
        Expr::Literal(value, _) => match value.cast_to(&DataType::Float64).ok()? {
            ScalarValue::Float64(value) => value,
            _ => None,
        },
        _ => None,
    }
}

impl Formula {
    pub fn of(expr: &Expr, scope: &Scope) -> Result<Self> {
        use Operator::{Divide, Minus, Multiply, Plus};
        if scope.aggregates_in(expr) == 0 {
            return scope.compile(expr).map(Self::Exact);
        }
        let refusal = || unsupported("an expression over aggregates that is not arithmetic");
        let of = |inner: &Expr| Self::of(inner, scope).map(Box::new);
        let rising = |inner, function: fn(f64) -> f64| -> Result<Self> {
            Ok(Self::Rising(of(inner)?, Box::new(function)))
        };
        let data_type = expr.get_type(scope.schema.as_ref())?;
        let formula = match expr {
            _ if !data_type.is_numeric() => return Err(refusal()),
            Expr::Column(column) => {
                return Ok(Self::Aggregate(scope.schema.index_of_column(column)? - scope.groups));
            }
            Expr::Cast(cast) => *of(&cast.expr)?,
            Expr::Negative(inner) => {
                Self::Arithmetic(of(&datafusion::prelude::lit(0))?, Minus, of(inner)?)
            }
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: op @ (Plus | Minus | Multiply | Divide),
                right,
            }) => Self::Arithmetic(of(left)?, *op, of(right)?),
            Expr::ScalarFunction(call) => match (call.name(), &call.args[..]) {
                ("round", [inner]) => rising(inner, f64::round)?,
                ("round", [inner, digits]) if let Some(digits) = number(digits) => {
                    let scale = 10_f64.powf(digits);
                    Self::Rising(of(inner)?, Box::new(move |value| (value * scale).round() / scale))
                }
                ("floor", [inner]) => rising(inner, f64::floor)?,
                ("ceil", [inner]) => rising(inner, f64::ceil)?,
                ("sqrt", [inner]) => rising(inner, f64::sqrt)?,
                ("ln", [inner]) => rising(inner, f64::ln)?,
                ("exp", [inner]) => rising(inner, f64::exp)?,
                ("nullif", [inner, other]) if let Some(other) = number(other) => {
                    let unless = move |value| if value == other { f64::NAN } else { value };
                    Self::Rising(of(inner)?, Box::new(unless))
                }
                _ => return Err(refusal()),
            },
            _ => return Err(refusal()),
        };
        Ok(if data_type.is_integer() {
            Self::Rising(Box::new(formula), Box::new(f64::trunc))
        } else {
            formula
        })
    }

    /// Its range for each group of `update`.
    pub fn evaluate(&self, update: &Estimates) -> Result<Vec<Range>> {
        Ok(match self {
            Self::Aggregate(index) => {
                update.groups.iter().map(|row| (row[*index].value, row[*index].interval)).collect()
            }
            Self::Exact(expr) => {
                let values = cast(&column(expr, &update.so_far)?, &DataType::Float64)?;
                let values = values.as_primitive::<Float64Type>().iter();
                values.map(|value| (value, value.zip(value))).collect()
            }
            Self::Rising(inner, function) => {
                let apply = |(value, ends): Range| {
                    finite(
                        value.map(function),
                        ends.map(|(low, high)| (function(low), function(high))),
                    )
                };
                inner.evaluate(update)?.into_iter().map(apply).collect()
            }
            Self::Arithmetic(left, operator, right) => {
                let pairs = left.evaluate(update)?.into_iter().zip(right.evaluate(update)?);
                pairs.map(|(left, right)| combine(left, *operator, right)).collect()
            }
        })
    }
}

pub(super) fn column(
    expr: &crate::Expr,
    batch: &RecordBatch,
) -> Result<datafusion::arrow::array::ArrayRef> {
    expr.evaluate(batch)?.into_array(batch.num_rows())
}

fn finite(value: Option<f64>, ends: Option<(f64, f64)>) -> Range {
    let value = value.filter(|value| value.is_finite());
    (value, ends.filter(|(low, high)| value.is_some() && low.is_finite() && high.is_finite()))
}

/// Each of the four operations is least and greatest at the corners, unless it divides by zero.
fn combine(left: Range, operator: Operator, right: Range) -> Range {
    let apply = |(x, y): (f64, f64)| match operator {
        Operator::Plus => x + y,
        Operator::Minus => x - y,
        Operator::Multiply => x * y,
        _ => x / y,
    };
    let is_bounded = |&(low, high): &(f64, f64)| operator != Operator::Divide || low * high > 0.0;
    let ends = left.1.zip(right.1.filter(is_bounded)).map(|((a, b), (c, d))| {
        let corners = [(a, c), (a, d), (b, c), (b, d)].map(apply).into_iter();
        corners.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), x| (low.min(x), high.max(x)))
    });
    finite(left.0.zip(right.0).map(apply), ends)
}
