//! Splits a range or ASOF join into ranges that hold equally many of the sampled rows, if that sends
//! fewer rows than a broadcast.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::JoinSide;
use datafusion::error::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_plan::empty::EmptyExec;
use earlyjoin_datafusion::earlyjoin::Side;
use earlyjoin_datafusion::internals::{InputSample, JoinSpec, with_expression};

use super::alternatives::add_column;
use super::{Binary, Samples, Splitter, width};
use crate::route::{Borders, FIRST_COLUMN, Neighbours, Overlapping, Reach, Routing, times};
use crate::{Expr, Plan};

/// The columns of each input that the filter of `join` reads.
pub(super) fn columns(join: &JoinSpec) -> [Vec<Expr>; 2] {
    let read = |side: JoinSide, input: &Plan| {
        let all = join.filter.iter().flat_map(|f| f.column_indices());
        let schema = input.schema();
        let column = |index: usize| Arc::new(Column::new(schema.field(index).name(), index)) as _;
        all.filter(|origin| origin.side == side).map(|origin| column(origin.index)).collect()
    };
    [read(JoinSide::Left, &join.inputs[0]), read(JoinSide::Right, &join.inputs[1])]
}

/// The sampled extents of an input, and how many values of the whole input each stands for.
struct Extents {
    ends: Vec<(u64, u64)>,
    weight: f64,
}

impl Extents {
    fn of(binary: &Binary, side: Side, sample: &InputSample) -> Result<Self> {
        let input = &binary.join.inputs[side as usize];
        let values = &sample.values;
        let ends = if binary.times.is_some() {
            times(values.column(0))?.into_iter().flatten().map(|time| (time, time)).collect()
        } else {
            let unread: ArrayRef = Arc::new(NullArray::new(values.num_rows()));
            let mut all = vec![unread; input.schema().fields().len()];
            for (column, values) in
                columns(&binary.join)[side as usize].iter().zip(values.columns())
            {
                column.downcast_ref::<Column>().inspect(|c| all[c.index()] = Arc::clone(values));
            }
            let batch = RecordBatch::try_from_iter(all.into_iter().map(|column| ("", column)))?;
            binary.join.first_extent(side, &batch)?.ends().flatten().collect()
        };
        Ok(Self { ends, weight: sample.rows * width(input) / values.num_rows().max(1) as f64 })
    }

    fn size(&self) -> f64 {
        self.weight * self.ends.len() as f64
    }
}

/// The reach of each input, unless one that must not be copied has extents of unknown width.
fn reaches(binary: &Binary) -> Option<[Reach; 2]> {
    if binary.times.is_some() {
        return Some([Reach::LowEnd; 2]);
    }
    let may_stay = Side::BOTH.into_iter().filter(|side| binary.may_copy(side.other()));
    let widths = may_stay.filter_map(|side| Some((side, binary.join.extent_width(side)?)));
    match widths.min_by_key(|&(_, width)| width) {
        Some((Side::Left, width)) => Some([Reach::LowEnd, Reach::Partners(width)]),
        Some((Side::Right, width)) => Some([Reach::Partners(width), Reach::LowEnd]),
        None => Side::BOTH.iter().all(|&side| binary.may_copy(side)).then_some([Reach::Whole; 2]),
    }
}

impl Splitter<'_> {
    /// Adds the exchanges to the join, or returns false if ranges do not suit it.
    pub fn by_ranges(&self, binary: &mut Binary, samples: &Samples) -> Result<bool> {
        let [Some(left), Some(right)] = samples else { return Ok(false) };
        let Some(reaches) = reaches(binary) else { return Ok(false) };
        let (Ok(left), Ok(right)) =
            (Extents::of(binary, Side::Left, left), Extents::of(binary, Side::Right, right))
        else {
            return Ok(false);
        };
        let extents = [left, right];
        let pay = |borders: &Borders| self.pay(borders, reaches, binary, &extents);
        let Some(borders) = self.borders(&extents).filter(pay) else { return Ok(false) };

        let mut condition = binary.join.clone();
        condition.inputs =
            condition.inputs.map(|input| Arc::new(EmptyExec::new(input.schema())) as _);
        let [left, right] = Side::BOTH.map(|side| {
            let borders = borders.clone();
            let join = condition.clone();
            let routing = match &binary.times {
                Some(times) => {
                    let time = Arc::clone(&times[side as usize]);
                    Routing::Neighbours(Neighbours {
                        time,
                        borders,
                        copies_ends: side == Side::Right,
                    })
                }
                None => Routing::Overlapping(Overlapping {
                    join: Box::new(join),
                    side,
                    borders,
                    reach: reaches[side as usize],
                }),
            };
            self.routed(&binary.join.inputs[side as usize], routing, 1)
        });
        binary.join_within_cells([left?, right?]);
        if let Some(filter) = binary.join.filter.as_mut().filter(|_| reaches[0] == Reach::Whole) {
            let [left, right] = Side::BOTH.map(|side| {
                let index = binary.join.inputs[side as usize].schema().fields().len() - 2;
                add_column(filter, side, index, FIRST_COLUMN, DataType::Boolean)
            });
            let either = Arc::new(BinaryExpr::new(left, Operator::Or, right));
            let both = BinaryExpr::new(Arc::clone(filter.expression()), Operator::And, either);
            *filter = with_expression(filter, Arc::new(both));
        }
        Ok(true)
    }

    /// The quantiles of the low ends of both inputs.
    fn borders(&self, extents: &[Extents; 2]) -> Option<Borders> {
        let weighted =
            extents.iter().flat_map(|all| all.ends.iter().map(|&(low, _)| (low, all.weight)));
        let mut lows: Vec<_> = weighted.collect();
        lows.sort_by_key(|&(low, _)| low);
        let share = extents.iter().map(Extents::size).sum::<f64>() / self.tasks as f64;
        let mut borders = Vec::new();
        let mut before = 0.0;
        for &(low, weight) in &lows {
            while borders.len() < self.tasks - 1 && before >= share * (borders.len() + 1) as f64 {
                borders.push(low);
            }
            before += weight;
        }
        borders.resize(self.tasks - 1, lows.last()?.0);
        Some(Borders(borders))
    }

    /// Whether the busiest task gets fewer values than each would with a broadcast.
    fn pay(
        &self,
        borders: &Borders,
        reaches: [Reach; 2],
        binary: &Binary,
        extents: &[Extents; 2],
    ) -> bool {
        let mut loads = vec![0.0; self.tasks];
        for (Extents { ends, weight }, reach) in extents.iter().zip(reaches) {
            ends.iter()
                .flat_map(|&ends| reach.cells(borders, ends))
                .for_each(|cell| loads[cell] += weight);
        }
        let broadcast = |side: Side| {
            extents[side as usize].size()
                + extents[side.other() as usize].size() / self.tasks as f64
        };
        let mut others =
            Side::BOTH.into_iter().filter(|&side| binary.may_copy(side)).map(broadcast);
        others.all(|other| loads.iter().all(|&load| load < other))
    }
}
