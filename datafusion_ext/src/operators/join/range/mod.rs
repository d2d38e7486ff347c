//! Range conditions found in a join's filter, as extents that the sort-based algorithms can sweep.
//!
//! The rows are those of the expression as written. The extents decide the [`exact`] comparisons
//! alone. For any other they only have to leave out no pair, and the filter tests each candidate.

mod exact;
pub(super) mod recognise;

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, RecordBatch};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Float64Type};
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion::physical_expr::{conjunction_opt, split_conjunction};
use datafusion::physical_plan::joins::utils::JoinFilter;
use earlyjoin::Side;
use earlyjoin::condition::{Condition, Extent};

use self::exact::Ends;
use super::filter::narrowed;
use crate::Expr;

/// The core sweeps this many dimensions. The filter tests the others.
const MAX_SWEPT_DIMENSIONS: usize = 3;

/// One range condition. In each pair of expressions, the first reads the left input and the second
/// reads the right.
#[derive(Debug, Clone)]
enum Term {
    /// One or two conjuncts of the filter, which hold exactly when the extents overlap.
    Exact { ends: [Ends; 2], conjuncts: Vec<Expr> },
    /// Each side's low is at most the other's high.
    Overlap { lows: [Expr; 2], highs: [Expr; 2] },
    /// The value of `lower` is at most the other's.
    Order { values: [Expr; 2], lower: Side },
    /// The difference of the values is finite, and at most `radius` in size.
    Near { values: [Expr; 2], radius: f64 },
    /// The distance over these coordinates is at most `radius`. A distance that is a negative NaN
    /// passes too, since it sorts below every number.
    Points { coordinates: Vec<[Expr; 2]>, radius: f64 },
    /// The same, with the coordinates in lists.
    Vectors { values: [Expr; 2], radius: f64 },
}

/// The terms of one filter, the most selective kind first.
#[derive(Debug, Clone)]
pub(crate) struct RangeConditions(Vec<Term>);

impl RangeConditions {
    /// Whether a row matches only a window of the other input, not everything to one side.
    pub fn is_bounded(&self) -> bool {
        self.0.iter().any(|term| match term {
            Term::Exact { conjuncts, .. } => conjuncts.len() == 2,
            term => !matches!(term, Term::Order { .. }),
        })
    }

    /// What a sweep of these conditions leaves of `filter` to be tested, with only its columns.
    pub fn undecided(&self, filter: &JoinFilter) -> Option<JoinFilter> {
        let mut decided = Vec::new();
        let mut dimensions = 0;
        for term in &self.0 {
            dimensions += term.dimensions();
            if let (Term::Exact { conjuncts, .. }, ..=MAX_SWEPT_DIMENSIONS) = (term, dimensions) {
                decided.extend(conjuncts);
            }
        }
        let conjuncts = split_conjunction(filter.expression()).into_iter();
        let rest = conjunction_opt(conjuncts.filter(|one| !decided.contains(one)).cloned())?;
        Some(narrowed(filter, rest).unwrap_or_else(|_| filter.clone()))
    }

    /// How many words the first extent of a row of `side` reaches above its low end at most, if
    /// that is the same for any data.
    pub fn width(&self, side: Side) -> Option<u64> {
        let point = match &self.0[0] {
            Term::Exact { ends, .. } => return ends[side as usize].width(),
            Term::Overlap { lows, highs } if lows[side as usize].eq(&highs[side as usize]) => lows,
            Term::Order { values, lower } if *lower != side => values,
            _ => return None,
        };
        let point = &point[side as usize];
        point.downcast_ref::<CastExpr>().map_or(point, CastExpr::expr).is::<Column>().then_some(0)
    }

    /// The first extent. Where that has a known [width](Self::width), it is never widened.
    pub fn first_extent(&self, side: Side, batch: &RecordBatch) -> Result<Extent> {
        match self.0[0].extents(side, batch) {
            Ok(mut extents) => Ok(extents.swap_remove(0)),
            Err(cause) if self.width(side).is_some() => exec_err!("{cause}"),
            Err(_) => Ok(Extent::everywhere(batch.num_rows())),
        }
    }
}

impl Term {
    fn dimensions(&self) -> usize {
        match self {
            Self::Points { coordinates, .. } => coordinates.len().min(MAX_SWEPT_DIMENSIONS),
            Self::Vectors { .. } => MAX_SWEPT_DIMENSIONS,
            _ => 1,
        }
    }

    fn extents(
        &self,
        side: Side,
        batch: &RecordBatch,
    ) -> Result<Vec<Extent>, Box<dyn std::error::Error>> {
        let evaluate =
            |pair: &[Expr; 2]| pair[side as usize].evaluate(batch)?.into_array(batch.num_rows());
        Ok(match self {
            Self::Exact { ends, .. } => vec![ends[side as usize].extent(batch)?],
            Self::Overlap { lows, highs } => {
                vec![Extent::between(&evaluate(lows)?, &evaluate(highs)?)?]
            }
            Self::Order { values, lower } if *lower == side => {
                vec![Extent::at_least(&evaluate(values)?)?]
            }
            Self::Order { values, .. } => vec![Extent::point(&evaluate(values)?)?],
            Self::Near { values, radius } => {
                let (values, wraps) = numbers(&evaluate(values)?, *radius)?;
                let finite =
                    BooleanBuffer::collect_bool(values.len(), |row| values.value(row).is_finite());
                let valid = NullBuffer::union(values.nulls(), Some(&finite.into()));
                let values: ArrayRef = Arc::new(Float64Array::new(values.values().clone(), valid));
                vec![Extent::around(&values, radius / 2.0, |row| wraps[row])?]
            }
            Self::Points { coordinates, radius } => {
                let columns = coordinates
                    .iter()
                    .map(|pair| numbers(&evaluate(pair)?, *radius))
                    .collect::<Result<Vec<_>>>()?;
                let unsure = |row| {
                    columns
                        .iter()
                        .any(|(values, wraps)| wraps[row] || !values.value(row).is_finite())
                };
                let extent = |(values, _): &(Float64Array, _)| {
                    Extent::around(&(Arc::new(values.clone()) as _), radius / 2.0, unsure)
                };
                columns.iter().take(MAX_SWEPT_DIMENSIONS).map(extent).collect::<Result<_, _>>()?
            }
            Self::Vectors { values, radius } => {
                let floats =
                    DataType::List(Arc::new(Field::new_list_field(DataType::Float64, true)));
                let lists = cast(&evaluate(values)?, &floats)?;
                let lists = lists.as_list::<i32>();
                let rows = batch.num_rows();
                let offsets = lists.value_offsets();
                let items = lists.values().as_primitive::<Float64Type>().values();
                let vector = |row: usize| &items[offsets[row] as usize..offsets[row + 1] as usize];
                let unsure: Vec<_> =
                    (0..rows).map(|row| vector(row).iter().any(|item| !item.is_finite())).collect();
                let extent = |axis: usize| {
                    let values = (0..rows).map(|row| vector(row).get(axis).copied().unwrap_or(0.0));
                    let values: ArrayRef =
                        Arc::new(Float64Array::new(values.collect(), lists.nulls().cloned()));
                    Extent::around(&values, radius / 2.0, |row| unsure[row])
                };
                (0..MAX_SWEPT_DIMENSIONS).map(extent).collect::<Result<_, _>>()?
            }
        })
    }
}

/// `values` as floats. Also says of each whether it lies so near the end of its integer type that
/// its difference from a distant value could wrap around to within `radius`.
fn numbers(values: &ArrayRef, radius: f64) -> Result<(Float64Array, Vec<bool>)> {
    let values = if *values.data_type() == DataType::Date32 {
        &cast(values, &DataType::Int32)?
    } else {
        values
    };
    let data_type = values.data_type();
    let floats = cast(values, &DataType::Float64)?;
    let floats = floats.as_primitive::<Float64Type>().clone();
    let span = 2_f64.powi(8 * data_type.primitive_width().unwrap_or(0) as i32);
    let least = if data_type.is_signed_integer() { -span / 2.0 } else { 0.0 };
    let near_end = |&value: &f64| {
        value - least <= radius + 1.0 + least.abs() * 1e-15
            || least + span - value <= radius + 1.0 + span * 1e-15
    };
    let wraps =
        floats.values().iter().map(|value| data_type.is_integer() && near_end(value)).collect();
    Ok((floats, wraps))
}

impl Condition for RangeConditions {
    fn extents(&self, side: Side, batch: &RecordBatch) -> earlyjoin::Result<Vec<Extent>> {
        // A bound may fail on rows that the filter would never evaluate it on. Then the filter gets
        // all their pairs, and reports the error only if it is real.
        let everywhere =
            |term: &Term| vec![Extent::everywhere(batch.num_rows()); term.dimensions()];
        let mut extents = Vec::new();
        for term in &self.0 {
            extents.extend(match (term.extents(side, batch), term) {
                (Ok(extents), _) => extents,
                (Err(error), Term::Exact { .. }) => {
                    return Err(earlyjoin::Error::external(error.to_string()));
                }
                (Err(_), _) => everywhere(term),
            });
        }
        Ok(extents)
    }

    fn columns(&self) -> Vec<(Side, usize)> {
        Vec::new()
    }

    fn matches(&self, _: &[ArrayRef], pairs: usize) -> earlyjoin::Result<BooleanArray> {
        Ok(BooleanArray::new(BooleanBuffer::new_set(pairs), None))
    }
}
