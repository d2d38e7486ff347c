//! Reads the two spellings of `ASOF JOIN`, of which DataFusion plans neither.
//!
//! The parser knows only `ASOF JOIN … MATCH_CONDITION (…)`. So the other forms are first brought
//! into that one, with *notes* in the condition that say how they were written. Each such join then
//! becomes an ordinary one, whose condition is one call of [`MARKER`]. The analyzer goes on from
//! there.

use datafusion::common::{not_impl_err, plan_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, JoinConstraint,
    JoinOperator, PipeOperator, Query, Select, TableFactor, TableWithJoins, Value, VisitorMut,
};
use datafusion::sql::sqlparser::keywords::Keyword::{self, ANTI, FULL, INNER, LEFT, RIGHT, SEMI};

use super::scope::call;
use super::tree::{Flow, binary, flow};
use crate::logical::asof::MARKER;

/// Each kind of join: its words between `ASOF` and `JOIN` without `OUTER`, its note, and what it is.
type Kind = (&'static [Keyword], &'static str, fn(JoinConstraint) -> JoinOperator);
pub(super) const KINDS: [Kind; 10] = [
    (&[INNER], "asof: inner", JoinOperator::Inner),
    (&[LEFT], "asof: left", JoinOperator::Left),
    (&[RIGHT], "asof: right", JoinOperator::Right),
    (&[FULL], "asof: full", JoinOperator::FullOuter),
    (&[SEMI], "asof: semi", JoinOperator::LeftSemi),
    (&[ANTI], "asof: anti", JoinOperator::LeftAnti),
    (&[LEFT, SEMI], "asof: left semi", JoinOperator::LeftSemi),
    (&[LEFT, ANTI], "asof: left anti", JoinOperator::LeftAnti),
    (&[RIGHT, SEMI], "asof: right semi", JoinOperator::RightSemi),
    (&[RIGHT, ANTI], "asof: right anti", JoinOperator::RightAnti),
];

/// The note of a join that was written without `MATCH_CONDITION`.
pub(super) const PLAIN: &str = "asof: plain";

fn conjuncts(expr: &Expr) -> Vec<&Expr> {
    let mut pending = vec![expr];
    let mut terms = Vec::new();
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                pending.extend([&**right, left])
            }
            Expr::Nested(inner) => pending.push(inner),
            term => terms.push(term),
        }
    }
    terms
}

fn is_note(term: &Expr, note: &str) -> bool {
    matches!(term, Expr::Value(value) if matches!(&value.value, Value::SingleQuotedString(text) if text == note))
}

/// Whether the last column of its `USING` is the time, as in DuckDB.
pub(super) fn ends_with_time(operator: &JoinOperator) -> bool {
    matches!(operator, JoinOperator::AsOf { match_condition, .. }
        if conjuncts(match_condition).iter().any(|term| is_note(term, PLAIN)))
}

/// The ordinary join that keeps the same unmatched rows as an ASOF join, with `on`.
pub(super) fn ordinary(match_condition: &Expr, on: JoinConstraint) -> JoinOperator {
    let terms = conjuncts(match_condition);
    match KINDS.iter().find(|(_, note, _)| terms.iter().any(|term| is_note(term, note))) {
        Some((_, _, operator)) => operator(on),
        None => JoinOperator::Left(on),
    }
}

/// The arguments of `term`, if it is a call of `name`.
fn arguments(term: &Expr, name: &str) -> Option<Vec<Expr>> {
    let Expr::Function(function) = term else { return None };
    let FunctionArguments::List(list) = &function.args else { return None };
    let value = |argument: &FunctionArg| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value.clone()),
        _ => None,
    };
    let is_named = function.name.to_string().eq_ignore_ascii_case(name);
    list.args.iter().map(value).collect::<Option<_>>().filter(|_| is_named)
}

/// Turns each ASOF join into an ordinary one with the marker. `USING` has become `ON` by now.
#[derive(Default)]
pub(super) struct LowerAsof {
    pub has_found: bool,
}

impl LowerAsof {
    fn joins(&mut self, from: &mut TableWithJoins) -> Result<()> {
        from.joins.iter_mut().try_for_each(|join| self.lower(&mut join.join_operator))
    }

    fn lower(&mut self, operator: &mut JoinOperator) -> Result<()> {
        let JoinOperator::AsOf { match_condition, constraint } = &*operator else { return Ok(()) };
        self.has_found = true;
        let mut written = conjuncts(match_condition);
        match constraint {
            JoinConstraint::On(on) => written.extend(conjuncts(on)),
            JoinConstraint::None => {}
            _ => return not_impl_err!("USING in this ASOF join; use ON"),
        }
        let mut tolerance = None;
        let mut nearest = None;
        let mut terms = Vec::new();
        for term in written {
            let misuse =
                |usage: &str| plan_datafusion_err!("an ASOF join takes one {usage}, not {term}");
            if let Some(arguments) = arguments(term, "tolerance") {
                let value = <[Expr; 1]>::try_from(arguments).ok().filter(|_| tolerance.is_none());
                let [value] = value.ok_or_else(|| misuse("tolerance(distance)"))?;
                tolerance = Some(value);
            } else if let Some(arguments) = arguments(term, "nearest") {
                let times = <[Expr; 2]>::try_from(arguments).ok().filter(|_| nearest.is_none());
                let times = times.ok_or_else(|| misuse("nearest(time, time)"))?;
                // As a comparison, the two times get one type.
                let [a, b] = times.map(|time| Expr::Nested(Box::new(time)));
                nearest = Some(binary(a, BinaryOperator::Eq, b));
            } else if !is_note(term, PLAIN) && !KINDS.iter().any(|kind| is_note(term, kind.1)) {
                terms.push(term.clone());
            }
        }
        let absent = || Expr::value(Value::Boolean(false));
        let first = [tolerance, nearest].map(|value| value.unwrap_or_else(absent));
        let starts_with_time = Expr::value(Value::Boolean(!ends_with_time(operator)));
        let arguments = first.into_iter().chain([starts_with_time]).chain(terms);
        *operator = ordinary(match_condition, JoinConstraint::On(call(MARKER, arguments)));
        Ok(())
    }
}

impl VisitorMut for LowerAsof {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        flow(query.pipe_operators.iter_mut().try_for_each(|step| match step {
            PipeOperator::Join(join) => self.lower(&mut join.join_operator),
            _ => Ok(()),
        }))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        flow(select.from.iter_mut().try_for_each(|from| self.joins(from)))
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> Flow {
        match table {
            TableFactor::NestedJoin { table_with_joins, .. } => flow(self.joins(table_with_joins)),
            _ => Flow::Continue(()),
        }
    }
}
