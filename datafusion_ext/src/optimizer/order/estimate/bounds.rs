//! The least and the greatest value of a column, as numbers.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use crate::expr::physical::number;

/// The smallest and largest value, as numbers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub low: f64,
    pub high: f64,
    /// The distance between neighbouring values, which is zero for floats.
    pub step: f64,
}

impl Bounds {
    pub fn of(low: &ScalarValue, high: &ScalarValue) -> Option<Self> {
        let step = match low.data_type() {
            DataType::Decimal128(_, scale) | DataType::Decimal64(_, scale) => {
                10f64.powi(-i32::from(scale))
            }
            other if other.is_floating() => 0.0,
            _ => 1.0,
        };
        Self { low: number(low)?, high: number(high)?, step }.if_not_empty()
    }

    fn if_not_empty(self) -> Option<Self> {
        (self.low <= self.high).then_some(self)
    }

    fn span(self) -> f64 {
        self.high - self.low + self.step
    }

    /// How many values fit between the bounds.
    pub fn capacity(self) -> f64 {
        if self.step > 0.0 { self.span() / self.step } else { f64::INFINITY }
    }

    pub fn intersect(self, low: f64, high: f64) -> Option<Self> {
        Self { low: self.low.max(low), high: self.high.min(high), ..self }.if_not_empty()
    }

    /// The share of evenly spread values that lie in `part`.
    pub fn share(self, part: Self) -> f64 {
        if self.span() > 0.0 { (part.span() / self.span()).min(1.0) } else { 1.0 }
    }

    pub fn contains(self, value: f64) -> bool {
        (self.low..=self.high).contains(&value)
    }
}
