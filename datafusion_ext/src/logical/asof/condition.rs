//! Sorts the terms of the condition of an ASOF join.

use datafusion::common::{NullEquality, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Join, LogicalPlan, Operator, binary_expr, lit};
use earlyjoin::Direction;

use crate::expr::logical::{any_part, subquery_of};

/// Each pair has the left input's expression first.
pub(super) struct Condition {
    pub times: [Expr; 2],
    pub direction: Direction,
    pub strict: bool,
    pub tolerance: Option<Expr>,
    pub keys: Vec<[Expr; 2]>,
    pub null_equality: NullEquality,
    /// The terms that read only the left input, and those that read only the right one.
    pub tests: [Vec<Expr>; 2],
    /// All other terms. The match of a row is the nearest among those that pass them.
    pub further: Vec<Expr>,
}

impl Condition {
    /// The `arguments` of the marker are the tolerance, `nearest` as an equality of the two times,
    /// whether the first comparison is known to be that of the times, and then the terms. Either of
    /// the first two is `false` if it was not given.
    pub fn of(join: &Join, arguments: &[Expr]) -> Result<Self> {
        use Operator::{Eq, Gt, GtEq, IsNotDistinctFrom, Lt, LtEq, NotEq};
        let [tolerance, nearest, starts_with_time, terms @ ..] = arguments else {
            return plan_err!("write ASOF JOIN");
        };
        let mut times = Vec::new();
        if *nearest != lit(false) {
            let Some((pair, _)) = across(nearest, join) else {
                return plan_err!("nearest takes a time from each input of the ASOF join");
            };
            times.push((pair, Direction::Nearest, false));
        }
        let is_time_known = !times.is_empty() || *starts_with_time == lit(true);
        let mut keys = Vec::new();
        let mut equality = None;
        let mut tests = [Vec::new(), Vec::new()];
        let mut further = Vec::new();
        for term in terms.iter().flat_map(split_conjunction) {
            let seeks_time = times.is_empty() || !is_time_known;
            match (across(term, join), times.first_mut()) {
                (Some((pair, op @ (Eq | IsNotDistinctFrom))), _)
                    if *equality.get_or_insert(op) == op =>
                {
                    keys.push(pair);
                }
                (Some((pair, op @ (Gt | GtEq))), _) if seeks_time => {
                    times.push((pair, Direction::Backward, op == Gt));
                }
                (Some((pair, op @ (Lt | LtEq))), _) if seeks_time => {
                    times.push((pair, Direction::Forward, op == Lt));
                }
                (Some((pair, NotEq)), Some((same, Direction::Nearest, strict)))
                    if pair == *same =>
                {
                    *strict = true;
                }
                _ if reads_only(term, &join.right) => tests[1].push(term.clone()),
                _ if reads_only(term, &join.left) => tests[0].push(term.clone()),
                _ => further.push(term.clone()),
            }
        }
        let count = times.len();
        let Ok([(times, direction, strict)]) = <[_; 1]>::try_from(times) else {
            return plan_err!(
                "an ASOF join needs one comparison of times, such as a.t >= b.t, but has {count}; \
                 put that one in MATCH_CONDITION, and limit the distance with tolerance(…)"
            );
        };
        if tolerance.any_column_refs() || tolerance.is_volatile() || is_nested(tolerance) {
            return plan_err!("the tolerance of an ASOF join must be a constant");
        }
        let tolerance = Some(tolerance.clone()).filter(|given| *given != lit(false));
        let null_equality = match equality {
            Some(IsNotDistinctFrom) => NullEquality::NullEqualsNull,
            _ => NullEquality::NullEqualsNothing,
        };
        Ok(Self { times, direction, strict, tolerance, keys, null_equality, tests, further })
    }

    /// A value of the right input that is never null.
    pub fn has_right_time(&self) -> Expr {
        self.times[1].clone().is_not_null()
    }

    /// The keys, as conditions.
    pub fn equalities(&self) -> impl Iterator<Item = Expr> {
        let equal = match self.null_equality {
            NullEquality::NullEqualsNothing => Operator::Eq,
            NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
        };
        self.keys.iter().cloned().map(move |[left, right]| binary_expr(left, equal, right))
    }
}

/// Whether `expr` has a subquery, or a column of a query around it.
pub(super) fn is_nested(expr: &Expr) -> bool {
    expr.contains_outer() || any_part(expr, |part| subquery_of(part).is_some())
}

fn reads_only(expr: &Expr, input: &LogicalPlan) -> bool {
    let is_correlated =
        |part: &Expr| subquery_of(part).is_some_and(|inner| !inner.outer_ref_columns.is_empty());
    expr.column_refs().iter().all(|column| input.schema().has_column(column))
        && !any_part(expr, is_correlated)
}

/// The operands of a comparison of the two inputs, the left one's first, and its operator then.
fn across(term: &Expr, join: &Join) -> Option<([Expr; 2], Operator)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else { return None };
    let fits = |a: &Expr, b: &Expr| {
        let has_columns = a.any_column_refs() && b.any_column_refs();
        (has_columns && reads_only(a, &join.left) && reads_only(b, &join.right))
            .then(|| [a.clone(), b.clone()])
    };
    fits(left, right).zip(Some(*op)).or_else(|| fits(right, left).zip(op.swap()))
}
