//! What to join: plain descriptions that do no work.

mod algorithm;
mod grouping;
mod input;
mod join_type;
mod multi;
mod pmsj;
mod residual;
mod total;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};

pub use algorithm::Algorithm;
pub(crate) use grouping::Function;
pub use grouping::{Aggregate, SetOperator, SpillMethod};
pub use input::InputId;
pub(crate) use input::{InputName, field_at};
pub use join_type::JoinType;
pub(crate) use multi::MultiJoinSpec;
pub use pmsj::PmsjOptions;
pub use residual::Residual;
pub use total::Total;

use crate::condition::Condition;
use crate::error::{Error, Result};
use crate::side::{Both, Side};

/// A join as its user has described it.
#[derive(Debug, Clone)]
pub(crate) struct JoinSpec {
    pub schemas: Both<SchemaRef>,
    pub keys: Vec<Both<usize>>,
    pub conditions: Vec<Arc<dyn Condition>>,
    pub algorithm: Algorithm,
    pub pmsj: PmsjOptions,
    pub join_type: JoinType,
    pub null_equals_null: bool,
    pub residual: Option<Residual>,
    pub projection: Option<Vec<usize>>,
    /// If there are any, the join returns them in place of its rows.
    pub totals: Vec<Total>,
    pub expected_rows: Both<Option<u64>>,
    /// Whether anyone gains from rows that come out before the last.
    pub wants_early_rows: bool,
}

/// Where an output column comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// The number of an input, and a column of it.
    Input(usize, usize),
    Mark,
}

impl JoinSpec {
    /// An inner join without a condition yet.
    pub fn new(left: SchemaRef, right: SchemaRef) -> Self {
        Self {
            schemas: Both([left, right]),
            keys: Vec::new(),
            conditions: Vec::new(),
            algorithm: Algorithm::default(),
            pmsj: PmsjOptions::new(),
            join_type: JoinType::Inner,
            null_equals_null: false,
            residual: None,
            projection: None,
            totals: Vec::new(),
            expected_rows: Both::default(),
            wants_early_rows: true,
        }
    }

    /// Whether the result comes in ascending order of its keys.
    pub fn is_sorted(&self) -> bool {
        let sorts = self.algorithm == Algorithm::SortMerge
            || (self.algorithm == Algorithm::Pmsj && self.pmsj.early_rows.is_some());
        sorts && self.join_type == JoinType::Inner && self.conditions.is_empty()
    }

    /// Whether several workers can run it, each with an instance of the algorithm for its own keys.
    pub fn is_partitioned(&self) -> bool {
        !self.algorithm.shares_rows() && !self.keys.is_empty() && !self.is_sorted()
    }

    /// Whether it runs on more than one thread.
    pub fn is_parallel(&self) -> bool {
        self.algorithm.shares_rows() || self.is_partitioned()
    }

    /// Fails if the algorithm cannot run this join.
    pub fn check(&self) -> Result<()> {
        let problem = match self.algorithm {
            Algorithm::BlockNestedLoop => return Ok(()),
            Algorithm::Mjoin | Algorithm::Miner => "runs in a MultiJoin",
            Algorithm::IndexNestedLoop | Algorithm::ZigZag => {
                "needs an index; leave the algorithm unset, and call Join::index_nested_loop or Join::zig_zag"
            }
            _ if self.keys.is_empty() && self.conditions.is_empty() => {
                "needs a pair of key columns or a condition; block-nested-loop does not"
            }
            algorithm if self.keys.is_empty() && !algorithm.sorts() => {
                "needs a pair of key columns; progressive-sweep does not"
            }
            Algorithm::Pmsj if self.pmsj.early_rows.is_some() && !self.is_sorted() => {
                "can sort only the result of an inner join on equal keys"
            }
            _ => return Ok(()),
        };
        Err(Error::Invalid(format!("{} {problem}", self.algorithm)))
    }
    /// The field at `index` of an input, or an error that says which index is wrong.
    pub fn field(&self, side: Side, index: usize) -> Result<&FieldRef> {
        field_at(&self.schemas[side], InputName::Side(side), index)
    }

    /// The output schema after projection, and the origin of each of its columns.
    pub fn output(&self) -> Result<(SchemaRef, Vec<Source>)> {
        let mut all = Vec::new();
        for side in Side::BOTH.into_iter().filter(|&side| self.join_type.returns(side)) {
            let padded = self.join_type.returns_unmatched(side.other());
            for (index, field) in self.schemas[side].fields().iter().enumerate() {
                let field = field.as_ref().clone().with_nullable(padded || field.is_nullable());
                all.push((field, Source::Input(side as usize, index)));
            }
        }
        if matches!(self.join_type, JoinType::LeftMark | JoinType::RightMark) {
            all.push((Field::new("mark", DataType::Boolean, false), Source::Mark));
        }
        if let Some(projection) = &self.projection {
            let pick = |&index: &usize| {
                all.get(index).cloned().ok_or_else(|| {
                    let count = all.len();
                    Error::Invalid(format!("the projection names column {index} of {count}"))
                })
            };
            all = projection.iter().map(pick).collect::<Result<_>>()?;
        }
        let (fields, sources): (Vec<_>, Vec<_>) = all.into_iter().unzip();
        Ok((Arc::new(Schema::new(fields)), sources))
    }
}
