//! What is believed of the rows of a plan.

pub(crate) mod bounds;
pub(crate) mod column;
pub(crate) mod sample;

use self::column::ColumnEstimate;

#[derive(Clone)]
pub(crate) struct Estimate {
    /// At least one.
    pub rows: f64,
    /// Whether every source below has told its size.
    pub is_informed: bool,
    /// Whether there cannot be a second row.
    pub is_single_row: bool,
    pub columns: Vec<ColumnEstimate>,
}

impl Estimate {
    pub fn limit(&mut self, rows: f64) {
        self.rows = self.rows.min(rows).max(1.0);
        self.columns.iter_mut().for_each(|column| column.limit(self.rows));
    }
}
