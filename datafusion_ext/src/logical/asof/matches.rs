//! Plans an inner or a left ASOF join: as our operator, or else as a join and a window.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{DFSchema, JoinType, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, Extension, LogicalPlan, cast, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use earlyjoin::Direction;

use super::condition::{Condition, is_nested};
use super::node::{AsofKind, AsofNode};
use super::times::{Timed, measurable};
use crate::compat::comparisons::operands::as_nanoseconds;
use crate::expr::logical::case;
use crate::logical::shared_table::SharingPolicy;
use crate::plan::logical::{Node, columns, filter, join, numbered, with_value};

pub(super) struct Matcher<'a> {
    pub condition: Condition,
    pub sharing: SharingPolicy,
    pub config: &'a ConfigOptions,
}

impl Matcher<'_> {
    /// The rows of the join, perhaps with more columns.
    pub fn join(&self, left: Node, kind: JoinType, right: Node) -> Result<Node> {
        let Condition { times, keys, tests, further, .. } = &self.condition;
        // A right row that fails a test is no candidate.
        let right = filter(right, tests[1].clone())?;
        let is_correlated = |input: &Node| !input.all_out_ref_exprs().is_empty();
        let is_plain = further.is_empty()
            && !times.iter().chain(keys.as_flattened()).chain(&tests[0]).any(is_nested)
            && ![&left, &right].into_iter().any(is_correlated);
        if is_plain {
            self.by_operator(left, kind, right)
        } else {
            self.by_window(left, kind, right)
        }
    }

    fn by_operator(&self, left: Node, join_type: JoinType, right: Node) -> Result<Node> {
        let Condition { direction, strict, null_equality, .. } = self.condition;
        let [left_time, right_time] = self.condition.times.clone();
        let inputs =
            [Timed { rows: left, time: left_time }, Timed { rows: right, time: right_time }];
        let [mut left, right] = measurable(inputs, &self.condition, self.sharing)?;
        // A left row that fails a test matches nothing.
        if let Some(test) = conjunction(self.condition.tests[0].clone()) {
            left.time = case(vec![(test, left.time)], None);
        }
        let tolerance = self.condition.tolerance.clone().unwrap_or(lit(false));
        let exprs = [vec![tolerance, left.time, right.time], self.condition.keys.concat()].concat();
        let inputs = [left.rows, right.rows].map(Arc::unwrap_or_clone).into();
        let kind = AsofKind { join_type, null_equality, direction, strict };
        let node = Arc::new(AsofNode::new(kind, exprs, inputs)?);
        Ok(Arc::new(LogicalPlan::Extension(Extension { node })))
    }

    /// Makes all pairs that pass the condition, and keeps the nearest for each left row.
    fn by_window(&self, left: Node, kind: JoinType, right: Node) -> Result<Node> {
        let Condition { direction, strict, tests, further, .. } = &self.condition;
        let [at, other] = self.condition.times.clone();
        let is_in_direction = match (direction, strict) {
            (Direction::Backward, true) => at.clone().gt(other.clone()),
            (Direction::Backward, false) => at.clone().gt_eq(other.clone()),
            (Direction::Forward, true) => at.clone().lt(other.clone()),
            (Direction::Forward, false) => at.clone().lt_eq(other.clone()),
            (_, true) => at.clone().not_eq(other.clone()),
            (_, false) => at.clone().is_not_null().and(other.clone().is_not_null()),
        };
        let mut on: Vec<_> = self.condition.equalities().chain([is_in_direction]).collect();
        on.extend(tests[0].iter().chain(further).cloned());
        on.extend(self.is_within_tolerance(left.schema())?);

        let ties = columns(right.schema()).into_iter().zip(right.schema().fields());
        let ties = ties.filter(|(_, field)| !field.data_type().is_nested());
        let ties: Vec<_> = ties.map(|(column, _)| column.sort(false, false)).collect();
        let (left, row) = numbered(left, "left_row", Vec::new(), Vec::new())?;
        let mut pairs = join(left, kind, right, on)?;
        let mut order = vec![other.clone().sort(*direction != Direction::Backward, false)];
        if *direction == Direction::Nearest {
            let earlier = (at.clone().gt_eq(other.clone()), at.clone() - other.clone());
            let distance;
            (pairs, distance) =
                with_value(pairs, "distance", case(vec![earlier], Some(other - at)))?;
            order.insert(0, distance.sort(true, false));
        }
        let (pairs, place) = numbered(pairs, "place", vec![row], [order, ties].concat())?;
        let nearest = filter(pairs, vec![place.eq(lit(1_u64))])?;
        let mut config = self.config.clone();
        config.optimizer.expand_views_at_output = false;
        TypeCoercion::new().analyze(Arc::unwrap_or_clone(nearest), &config).map(Arc::new)
    }

    fn is_within_tolerance(&self, left: &DFSchema) -> Result<Option<Expr>> {
        let Some(mut distance) = self.condition.tolerance.clone() else { return Ok(None) };
        let [mut at, mut other] = self.condition.times.clone();
        let is_duration = distance.get_type(left)?.is_temporal();
        if as_nanoseconds(&at).is_some() {
            let later = lit(ScalarValue::TimestampNanosecond(Some(0), None)) + distance;
            distance = cast(later, DataType::Int64);
        } else if is_duration && matches!(at.get_type(left)?, DataType::Date32 | DataType::Date64) {
            // A date less some hours would be a date again.
            let exact = DataType::Timestamp(TimeUnit::Millisecond, None);
            [at, other] = [at, other].map(|date| cast(date, exact.clone()));
        }
        Ok(Some(other.between(at.clone() - distance.clone(), at + distance)))
    }
}
