//! DataFusion's hash, nested-loop and cross joins, seen as one kind of node.

use datafusion::common::{JoinType, NullEquality};
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};

use crate::{Expr, Plan};

pub(crate) struct StockJoin<'a> {
    pub inputs: [&'a Plan; 2],
    pub join_type: JoinType,
    pub on: &'a [(Expr, Expr)],
    pub filter: Option<&'a JoinFilter>,
    pub null_equality: NullEquality,
    pub null_aware: bool,
    pub projection: Option<&'a [usize]>,
}

impl<'a> StockJoin<'a> {
    /// `None` for any other node, and for a join with a limit.
    pub fn of(plan: &'a Plan) -> Option<Self> {
        let [left, right] = plan.children()[..] else { return None };
        let cross = Self {
            inputs: [left, right],
            join_type: JoinType::Inner,
            on: &[],
            filter: None,
            null_equality: NullEquality::NullEqualsNothing,
            null_aware: false,
            projection: None,
        };
        if plan.fetch().is_some() {
            None
        } else if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
            Some(Self {
                join_type: join.join_type,
                on: join.on(),
                filter: join.filter(),
                null_equality: join.null_equality,
                null_aware: join.null_aware,
                projection: join.projection.as_deref(),
                ..cross
            })
        } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            Some(Self {
                join_type: *join.join_type(),
                filter: join.filter(),
                projection: join.projection().as_deref(),
                ..cross
            })
        } else {
            plan.is::<CrossJoinExec>().then_some(cross)
        }
    }

    pub fn keys(&self, side: usize) -> impl Iterator<Item = &'a Expr> {
        self.on.iter().map(move |(left, right)| [left, right][side])
    }
}
