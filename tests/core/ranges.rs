//! Conditions other than equality for a scenario: the columns that they read, and their meaning in
//! plain arithmetic. The values include nulls, NaN, infinities, both zeros, and intervals that are
//! empty, inverted, or span all others.

use std::cmp::Ordering;
use std::sync::Arc;

use earlyjoin::JoinBuilder;
use earlyjoin::arrow::array::*;
use earlyjoin::arrow::compute::cast;
use earlyjoin::arrow::datatypes::{DataType, Field, IntervalMonthDayNano, TimeUnit};
use earlyjoin::condition::{Band, Comparison, Distance, Inequality, Interval, Overlap};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Inequality(Comparison),
    Band,
    PointInInterval { open: bool },
    Overlap { open: bool },
    Rectangles,
    Distance { vectors: bool },
}

pub const KINDS: [Kind; 12] = [
    Kind::Inequality(Comparison::Less),
    Kind::Inequality(Comparison::LessOrEqual),
    Kind::Inequality(Comparison::Greater),
    Kind::Inequality(Comparison::GreaterOrEqual),
    Kind::Band,
    Kind::PointInInterval { open: false },
    Kind::PointInInterval { open: true },
    Kind::Overlap { open: false },
    Kind::Overlap { open: true },
    Kind::Rectangles,
    Kind::Distance { vectors: false },
    Kind::Distance { vectors: true },
];

/// Two intervals a row: columns 0 to 1, and 2 to 3. Column 4 is the vector of columns 0 and 2.
pub struct Ranges {
    kind: Kind,
    data_type: DataType,
    values: [Vec<[Option<f64>; 4]>; 2],
}

fn compare(a: Option<f64>, b: Option<f64>) -> Option<Ordering> {
    Some((a? + 0.0).total_cmp(&(b? + 0.0)))
}

fn before(a: Option<f64>, b: Option<f64>, open: bool) -> bool {
    compare(a, b).is_some_and(|order| if open { order.is_lt() } else { order.is_le() })
}

impl Ranges {
    pub fn new(kind: Kind, rows: [usize; 2], rng: &mut StdRng) -> Self {
        use DataType::*;
        let types = [
            Float64,
            Float32,
            Int64,
            Int16,
            Decimal128(20, 2),
            Date32,
            Timestamp(TimeUnit::Second, None),
        ];
        let data_type = types[..if matches!(kind, Kind::Distance { .. }) { 5 } else { 7 }]
            .choose(rng)
            .unwrap()
            .clone();
        let span = if matches!(kind, Kind::Rectangles | Kind::Distance { .. }) { 60 } else { 1000 };
        let odd = [
            None,
            Some(-0.0),
            Some(0.0),
            Some(f64::NAN),
            Some(f64::INFINITY),
            Some(f64::NEG_INFINITY),
        ];
        let odd = &odd[..if data_type.is_floating() { 6 } else { 3 }];
        let mut interval = || {
            let start = f64::from(rng.random_range(-span..span));
            let ends = if rng.random_bool(0.003) {
                [-5000.0, 5000.0]
            } else {
                [start, start + f64::from(rng.random_range(-2..6))]
            };
            ends.map(
                |end| if rng.random_bool(0.004) { *odd.choose(rng).unwrap() } else { Some(end) },
            )
        };
        let values = rows.map(|rows| {
            (0..rows).map(|_| [interval(), interval()].as_flattened().try_into().unwrap()).collect()
        });
        Self { kind, data_type, values }
    }

    pub fn columns(&self, side: usize, rows: std::ops::Range<usize>) -> Vec<ArrayRef> {
        let typed = |values: Float64Array| match &self.data_type {
            temporal if temporal.is_temporal() => {
                cast(&cast(&values, &DataType::Int32).unwrap(), temporal).unwrap()
            }
            number => cast(&values, number).unwrap(),
        };
        let rows = &self.values[side][rows];
        let mut columns: Vec<_> =
            (0..4).map(|column| typed(rows.iter().map(|row| row[column]).collect())).collect();
        let items = typed(rows.iter().flat_map(|row| [row[0], row[2]]).collect());
        let item = Arc::new(Field::new_list_field(self.data_type.clone(), true));
        columns.push(Arc::new(FixedSizeListArray::new(item, 2, items, None)));
        columns
    }

    /// Adds the condition, for inputs in which these columns start at `at`.
    pub fn attach(&self, builder: JoinBuilder, at: usize) -> JoinBuilder {
        let (x, y) = (Interval::new(at, at + 1), Interval::new(at + 2, at + 3));
        let width = |n: i32| -> ArrayRef {
            match &self.data_type {
                DataType::Date32 => {
                    Arc::new(IntervalMonthDayNanoArray::from(vec![IntervalMonthDayNano::new(
                        0, n, 0,
                    )]))
                }
                DataType::Timestamp(..) => Arc::new(DurationSecondArray::from(vec![i64::from(n)])),
                number => cast(&Int32Array::from(vec![n]), number).unwrap(),
            }
        };
        match self.kind {
            Kind::Inequality(comparison) => builder.condition(Inequality::new(at, comparison, at)),
            Kind::Band => builder.condition(Band::new(at, at, &width(1), &width(3))),
            Kind::PointInInterval { open } => builder.condition(Overlap::new(
                Interval::point(at),
                if open { x.open_start() } else { x },
            )),
            Kind::Overlap { open: false } => builder.condition(Overlap::new(x, x)),
            Kind::Overlap { open: true } => {
                builder.condition(Overlap::new(x.open_end(), x.open_end()))
            }
            Kind::Rectangles => builder.condition(Overlap::new(x, x).and(y, y)),
            Kind::Distance { vectors: false } => {
                builder.condition(Distance::within(5.0, [at, at + 2], [at, at + 2]))
            }
            Kind::Distance { vectors: true } => {
                builder.condition(Distance::within(5.0, [at + 4], [at + 4]))
            }
        }
    }

    pub fn holds(&self, left: usize, right: usize) -> bool {
        let (l, r) = (&self.values[0][left], &self.values[1][right]);
        let overlap =
            |at: usize, open| before(l[at], r[at + 1], open) && before(r[at], l[at + 1], open);
        match self.kind {
            Kind::Inequality(Comparison::Less) => before(l[0], r[0], true),
            Kind::Inequality(Comparison::LessOrEqual) => before(l[0], r[0], false),
            Kind::Inequality(Comparison::Greater) => before(r[0], l[0], true),
            Kind::Inequality(Comparison::GreaterOrEqual) => before(r[0], l[0], false),
            Kind::Band => {
                before(l[0].map(|x| x - 1.0), r[0], false)
                    && before(r[0], l[0].map(|x| x + 3.0), false)
            }
            Kind::PointInInterval { open } => before(r[0], l[0], open) && before(l[0], r[1], false),
            Kind::Overlap { open } => overlap(0, open),
            Kind::Rectangles => overlap(0, false) && overlap(2, false),
            Kind::Distance { .. } => {
                let square = |at: usize| Some((l[at]? - r[at]?).powi(2));
                square(0).zip(square(2)).is_some_and(|(x, y)| x + y <= 25.0)
            }
        }
    }

    /// Whether a row is known to match nothing, whatever arrives.
    pub fn is_void(&self, side: usize, row: usize) -> bool {
        let row = &self.values[side][row];
        match self.kind {
            Kind::Distance { .. } => {
                [row[0], row[2]].iter().any(|value| !value.is_some_and(f64::is_finite))
            }
            Kind::Rectangles => row.contains(&None),
            Kind::Overlap { .. } => row[..2].contains(&None),
            Kind::PointInInterval { .. } => row[..=side].contains(&None),
            Kind::Inequality(_) | Kind::Band => row[0].is_none(),
        }
    }
}
