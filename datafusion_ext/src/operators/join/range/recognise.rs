//! Finds range conditions among the conjuncts of a join's filter, in the forms that people write.

use std::sync::Arc;

use datafusion::arrow::array::new_empty_array;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinSide, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, Literal};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{ScalarFunctionExpr, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::joins::utils::JoinFilter;
use earlyjoin::Side;
use earlyjoin::condition::Extent;

use super::exact::{Comparison, Ends, Operand};
use super::{RangeConditions, Term};
use crate::Expr;

/// Squares of differences this small can round to zero in `f32`.
const UNDERFLOW: f64 = 1e-18;

pub(crate) fn recognise(filter: &JoinFilter) -> Option<RangeConditions> {
    let finder = Finder { filter, schema: filter.schema() };
    let conjuncts = split_conjunction(filter.expression())
        .into_iter()
        .filter(|conjunct| !is_volatile(conjunct));
    let (conjuncts, comparisons): (Vec<_>, Vec<_>) =
        conjuncts.filter_map(|conjunct| Some((conjunct, at_most(conjunct)?))).unzip();
    let mut terms: Vec<_> = comparisons
        .iter()
        .filter_map(|(small, large)| finder.distance(small, large, &comparisons))
        .collect();

    // For each side, the comparisons in which that side has the smaller operand.
    let mut orders = [Vec::new(), Vec::new()];
    for (conjunct, (small, large)) in conjuncts.into_iter().zip(comparisons) {
        if let Some((side, pair)) =
            finder.across(small, large).filter(|_| finder.is_ordered(small, large))
        {
            orders[side as usize].push((pair, conjunct));
        }
    }
    let [mut left_low, mut right_low] = orders;
    // Two comparisons in opposite directions make an overlap. Those that share a column are paired
    // first, and the rest in the order in which they were written.
    let share_a_column = |a: &[Expr; 2], b: &[Expr; 2]| {
        a.iter().zip(b).any(|(a, b)| !collect_columns(a).is_disjoint(&collect_columns(b)))
    };
    while !left_low.is_empty() && !right_low.is_empty() {
        let partner = |a| right_low.iter().position(|(b, _)| share_a_column(a, b));
        let shared = left_low.iter().enumerate().find_map(|(i, (a, _))| Some((i, partner(a)?)));
        let (i, j) = shared.unwrap_or((0, 0));
        let ([left_start, right_end], first) = left_low.remove(i);
        let ([left_end, right_start], second) = right_low.remove(j);
        terms.push(match finder.exact(first).zip(finder.exact(second)) {
            Some((a, b)) => Term::Exact {
                ends: Ends::of_overlap(a, b),
                conjuncts: vec![Arc::clone(first), Arc::clone(second)],
            },
            _ => Term::Overlap { lows: [left_start, right_start], highs: [left_end, right_end] },
        });
    }
    for (lower, orders) in Side::BOTH.into_iter().zip([left_low, right_low]) {
        terms.extend(orders.into_iter().map(|(values, conjunct)| match finder.exact(conjunct) {
            Some(comparison) => {
                let mut ends = Ends::of_order(comparison);
                ends.rotate_left(lower as usize);
                Term::Exact { ends, conjuncts: vec![Arc::clone(conjunct)] }
            }
            None => Term::Order { values, lower },
        }));
    }
    (!terms.is_empty()).then_some(RangeConditions(terms))
}

/// The smaller and the larger operand of `<`, `<=`, `>` or `>=`.
fn at_most(expr: &Expr) -> Option<(&Expr, &Expr)> {
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    match binary.op() {
        Operator::Lt | Operator::LtEq => Some((binary.left(), binary.right())),
        Operator::Gt | Operator::GtEq => Some((binary.right(), binary.left())),
        _ => None,
    }
}

fn operands(expr: &Expr, operator: Operator) -> Option<(&Expr, &Expr)> {
    expr.downcast_ref::<BinaryExpr>()
        .filter(|binary| *binary.op() == operator)
        .map(|binary| (binary.left(), binary.right()))
}

fn call<'a>(expr: &'a Expr, name: &str) -> Option<&'a [Expr]> {
    expr.downcast_ref::<ScalarFunctionExpr>()
        .filter(|call| call.name() == name)
        .map(ScalarFunctionExpr::args)
}

fn constant(expr: &Expr) -> Option<f64> {
    let value = expr.downcast_ref::<Literal>()?.value();
    match value.cast_to(&DataType::Float64).ok().filter(|_| value.data_type().is_numeric())? {
        ScalarValue::Float64(number) => number.filter(|number| number.is_finite()),
        _ => None,
    }
}

struct Finder<'a> {
    filter: &'a JoinFilter,
    schema: &'a Schema,
}

impl Finder<'_> {
    /// If `expr` reads only one input, returns that side and `expr` over the input's own columns.
    fn one_sided(&self, expr: &Expr) -> Option<(Side, Expr)> {
        let origin = |column: &Column| &self.filter.column_indices()[column.index()];
        let columns = collect_columns(expr);
        let side = origin(columns.iter().next()?).side;
        if columns.iter().any(|column| origin(column).side != side) {
            return None;
        }
        let moved = Arc::clone(expr).transform_up(|node| {
            Ok(match node.downcast_ref::<Column>() {
                Some(column) => Transformed::yes(Arc::new(Column::new(
                    column.name(),
                    origin(column).index,
                )) as Expr),
                None => Transformed::no(node),
            })
        });
        Some((if side == JoinSide::Left { Side::Left } else { Side::Right }, moved.data().ok()?))
    }

    /// If `a` and `b` read opposite inputs, returns the side of `a`, and both with the left first.
    fn across(&self, a: &Expr, b: &Expr) -> Option<(Side, [Expr; 2])> {
        match (self.one_sided(a)?, self.one_sided(b)?) {
            ((Side::Left, a), (Side::Right, b)) => Some((Side::Left, [a, b])),
            ((Side::Right, a), (Side::Left, b)) => Some((Side::Right, [b, a])),
            _ => None,
        }
    }

    fn type_of(&self, expr: &Expr) -> DataType {
        expr.data_type(self.schema).unwrap_or(DataType::Null)
    }

    fn is_ordered(&self, a: &Expr, b: &Expr) -> bool {
        self.type_of(a) == self.type_of(b)
            && Extent::point(&new_empty_array(&self.type_of(a))).is_ok()
    }

    /// The comparison of the two inputs in `conjunct`, if extents can decide it.
    fn exact(&self, conjunct: &Expr) -> Option<Comparison> {
        let operand = |expr| {
            let mut operand = Operand::of(expr, self.schema)?;
            operand.value = self.one_sided(&operand.value)?.1;
            Some(operand)
        };
        let (small, large) = at_most(conjunct)?;
        let operator = conjunct.downcast_ref::<BinaryExpr>()?.op();
        let strict = matches!(operator, Operator::Lt | Operator::Gt);
        Some(Comparison { small: operand(small)?, large: operand(large)?, strict })
    }

    /// `expr` without the casts that only widen it.
    fn bare<'e>(&self, expr: &'e Expr) -> &'e Expr {
        let widens = |cast: &&CastExpr| {
            let from = self.type_of(cast.expr());
            let to = cast.cast_type();
            (from.is_integer() && (to.is_integer() || to.is_decimal()))
                || (from.is_numeric() && *to == DataType::Float64)
        };
        expr.downcast_ref::<CastExpr>().filter(widens).map_or(expr, |cast| self.bare(cast.expr()))
    }

    /// The two operands of `left - right` or `right - left`, if that is a number.
    fn difference(&self, expr: &Expr) -> Option<[Expr; 2]> {
        let expr = self.bare(expr);
        let (a, b) = operands(expr, Operator::Minus)?;
        let number = |data_type: DataType| data_type.is_numeric() && data_type != DataType::Float16;
        let plain = [a, b].into_iter().all(|operand| {
            number(self.type_of(operand)) || self.type_of(operand) == DataType::Date32
        });
        self.across(a, b).filter(|_| plain && number(self.type_of(expr))).map(|(_, pair)| pair)
    }

    /// If `expr` is a sum of squared differences, returns the operands of each difference. The sum
    /// must be a float, because the square of an integer could wrap around.
    fn squares(&self, expr: &Expr) -> Option<Vec<[Expr; 2]>> {
        let expr = Some(self.bare(expr))
            .filter(|expr| matches!(self.type_of(expr), DataType::Float32 | DataType::Float64))?;
        if let Some((a, b)) = operands(expr, Operator::Plus) {
            return Some([self.squares(a)?, self.squares(b)?].concat());
        }
        let base = match (operands(expr, Operator::Multiply), call(expr, "power")) {
            (Some((a, b)), _) if a == b => a,
            (_, Some([base, exponent])) if constant(exponent) == Some(2.0) => base,
            _ => return None,
        };
        Some(vec![self.difference(base)?])
    }

    /// The term for `small <= large`, if that bounds a distance by a constant.
    fn distance(&self, small: &Expr, large: &Expr, comparisons: &[(&Expr, &Expr)]) -> Option<Term> {
        let bound = constant(large)?;
        let measure = self.bare(small);
        let radius = bound.max(0.0);
        if let Some([inner]) = call(measure, "abs") {
            return Some(Term::Near { values: self.difference(inner)?, radius });
        }
        if let Some([a, b]) = call(measure, "array_distance") {
            return Some(Term::Vectors { values: self.across(a, b)?.1, radius });
        }
        if let Some([sum]) = call(measure, "sqrt") {
            return Some(Term::Points {
                coordinates: self.squares(sum)?,
                radius: radius + UNDERFLOW,
            });
        }
        if let Some(coordinates) = self.squares(measure) {
            return Some(Term::Points { coordinates, radius: radius.sqrt() + UNDERFLOW });
        }
        // `a - b BETWEEN floor AND bound`
        let floor = comparisons
            .iter()
            .find_map(|(floor, same)| constant(floor).filter(|_| self.bare(same) == measure))?;
        Some(Term::Near { values: self.difference(measure)?, radius: bound.abs().max(floor.abs()) })
    }
}
