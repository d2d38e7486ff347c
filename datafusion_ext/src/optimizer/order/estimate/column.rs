//! What is believed of the values in one column, and how likely two columns are to be equal.

use std::rc::Rc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::datatypes::DataType;

use super::bounds::Bounds;
use super::sample::{Extent, Sample};

/// Two figures that differ by less than this factor agree.
const AGREEMENT: f64 = 1.5;

/// The scan or aggregate that made a column. Columns of one source vary together: they have no more
/// combinations than it has rows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Source {
    pub id: usize,
    pub rows: f64,
    /// How many of its rows filters and joins have left.
    pub survivors: f64,
}

/// Where to look at some of a column's values.
#[derive(Clone)]
pub(crate) struct Origin {
    pub sample: Rc<Sample>,
    pub column: usize,
    /// Whether the column holds these very values, and not a function of them.
    pub is_verbatim: bool,
    /// The share of the distinct values that filters on the column itself have left.
    pub share: f64,
    /// The rows of the sample that have passed the filters so far.
    pub selection: Option<(Extent, BooleanArray)>,
}

#[derive(Clone)]
pub(crate) struct ColumnEstimate {
    /// The share of the rows that are null.
    pub nulls: f64,
    pub bounds: Option<Bounds>,
    /// No value is further from zero. Unlike all else here, this is certain.
    pub magnitude: Option<f64>,
    /// The number of distinct values from which the rows are drawn. A filter on another column
    /// leaves it alone, so that a filtered key finds fewer partners among foreign keys.
    pub domain: f64,
    /// Whether `domain` is an estimate. Otherwise it is only an upper bound.
    pub is_counted: bool,
    /// The bytes of one value.
    pub width: f64,
    pub source: Source,
    pub origin: Option<Origin>,
}

impl ColumnEstimate {
    pub fn unknown(data_type: &DataType, source: Source) -> Self {
        let is_boolean = *data_type == DataType::Boolean;
        let width = match data_type.primitive_width() {
            Some(bytes) => bytes as f64,
            None if is_boolean => 1.0,
            None if data_type.is_nested() => 64.0,
            None => 24.0,
        };
        Self {
            nulls: 0.0,
            bounds: None,
            magnitude: None,
            domain: if is_boolean { 2.0 } else { source.rows.max(1.0) },
            is_counted: is_boolean,
            width,
            source,
            origin: None,
        }
    }

    /// Notes that at most `rows` rows are left.
    pub fn limit(&mut self, rows: f64) {
        self.source.survivors = self.source.survivors.min(rows);
    }

    /// Notes that only values within `part` of the bounds are left, and returns their share.
    pub fn narrow(&mut self, part: Bounds) -> f64 {
        let share = self.bounds.map_or(1.0, |bounds| bounds.share(part));
        // One value is at least its share of those that there are, however sparse they lie.
        let share = share.max(1.0 / self.domain);
        self.bounds = Some(part);
        self.domain = (self.domain * share).max(1.0);
        if let Some(origin) = &mut self.origin {
            origin.share *= share;
        }
        share
    }

    /// Turns the upper bound on the domain into an estimate, if a sample can be had.
    pub fn count(&mut self) {
        if !self.is_counted
            && let Some(origin) = &self.origin
            && let Some(distinct) = origin.sample.distinct(origin.column)
        {
            self.domain = self.domain.min(distinct * origin.share).max(1.0);
            self.is_counted = true;
        }
    }

    /// The number of distinct values that are left.
    pub fn distinct(&self) -> f64 {
        let mut column = self.clone();
        if !column.fills_bounds() || column.domain * AGREEMENT > column.source.rows {
            column.count();
        }
        column.domain.min(column.source.survivors).max(1.0)
    }

    /// Whether there are rows enough for every value between the bounds.
    fn fills_bounds(&self) -> bool {
        self.bounds.is_some_and(|bounds| bounds.capacity() <= self.domain + 0.5)
    }

    /// The shares of the rows and of the domain that lie in `part` of the bounds. They differ where
    /// a filter on another column has picked rows from one end, as a year does in a calendar.
    fn shares_within(&self, part: Bounds) -> (f64, f64) {
        let Some(bounds) = self.bounds else { return (1.0, 1.0) };
        let even = bounds.share(part);
        let observed = || {
            let origin = self.origin.as_ref().filter(|origin| origin.is_verbatim)?;
            let share = |extent, selection| {
                origin.sample.share_within(origin.column, extent, selection, bounds, part)
            };
            match &origin.selection {
                Some((Extent::Whole, rows)) => {
                    let domain =
                        if self.fills_bounds() { even } else { share(Extent::Whole, None)? };
                    Some((share(Extent::Whole, Some(rows))?, domain))
                }
                _ if self.is_counted && self.fills_bounds() => None,
                // One stray value stretches the bounds. Blocks can show that, but can miss a part.
                _ => share(Extent::Blocks, None).map(|share| (share.max(even), share.max(even))),
            }
        };
        (even * AGREEMENT < 1.0).then(observed).flatten().unwrap_or((even, even))
    }

    /// The probability that a row of this column equals a row of `other`.
    pub fn match_probability(&self, other: &Self, nulls_match: bool) -> f64 {
        let both_null = if nulls_match { self.nulls * other.nulls } else { 0.0 };
        let least = 1.0 / (self.source.rows * other.source.rows).max(1.0);
        let mut sides = [(self.clone(), 1.0, 1.0), (other.clone(), 1.0, 1.0)];
        if let (Some(ours), Some(theirs)) = (self.bounds, other.bounds) {
            let Some(common) = ours.intersect(theirs.low, theirs.high) else {
                return both_null.max(least);
            };
            for (column, rows, domain) in &mut sides {
                (*rows, *domain) = column.shares_within(common);
            }
        }
        let domains = |sides: &[(Self, f64, f64); 2]| {
            sides.each_ref().map(|(column, _, share)| (column.domain * share).max(1.0))
        };
        let [a, b] = domains(&sides);
        let bounds_suffice =
            self.fills_bounds() && other.fills_bounds() && a.max(b) < a.min(b) * AGREEMENT;
        if !bounds_suffice {
            sides.iter_mut().for_each(|(column, ..)| column.count());
        }
        // The values of the smaller domain are taken to be among those of the larger. If the larger
        // is only a bound, its column is taken for a foreign key, which has no values of its own.
        let [a, b] = domains(&sides);
        let larger = &sides[usize::from(b > a)].0;
        let values = if larger.is_counted || bounds_suffice { a.max(b) } else { a.min(b) };
        let candidates: f64 =
            sides.iter().map(|(column, rows, _)| rows * (1.0 - column.nulls)).product();
        (candidates / values + both_null).clamp(least, 1.0)
    }
}

/// The number of distinct combinations of `columns` among `rows` rows.
pub(crate) fn combinations(columns: &[ColumnEstimate], rows: f64) -> f64 {
    let mut columns: Vec<_> = columns.iter().collect();
    // Narrow columns are the cheapest to count, and often settle the matter.
    columns.sort_by(|a, b| a.source.id.cmp(&b.source.id).then(a.width.total_cmp(&b.width)));
    let mut total = 1.0;
    for group in columns.chunk_by(|a, b| a.source.id == b.source.id) {
        let most = group.iter().map(|column| column.source.survivors).fold(1.0, f64::max);
        let mut product = 1.0;
        for column in group {
            if product < most && total * product < rows {
                product *= column.distinct();
            }
        }
        total *= product.min(most);
    }
    total.min(rows).max(1.0)
}
