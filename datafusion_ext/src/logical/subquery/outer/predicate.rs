//! `EXISTS`, and the three values of `IN`, `ANY` and `ALL`.
//!
//! `x IN (…)` is true if a row equals `x`. Else it is null if a comparison is, which a second join
//! finds out. That one reads only what is distinct about the nulls, so it is small.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinConstraint, JoinType, NullEquality, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::utils::{can_hash, conjunction, disjunction};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, cast, lit,
};

use super::Outer;
use crate::expr::logical::{case, row_values};
use crate::logical::subquery::outer_references;
use crate::logical::subquery::shape::{Need, Probe, Shape};
use crate::plan::logical::{Node, append};

/// Whether a subquery has a row for which a comparison is true.
pub(crate) struct Predicate {
    subquery: Node,
    /// The operand, and how it is compared with each row. `EXISTS` has none.
    comparison: Option<(Expr, Operator)>,
    pub negated: bool,
}

impl Predicate {
    pub fn of(expr: &Expr) -> Option<Self> {
        let (subquery, comparison, negated) = match expr {
            Expr::Not(inner) => {
                return Self::of(inner).map(|inner| Self { negated: !inner.negated, ..inner });
            }
            Expr::Exists(exists) => (&exists.subquery, None, exists.negated),
            Expr::InSubquery(test) => {
                (&test.subquery, Some((&test.expr, Operator::Eq)), test.negated)
            }
            Expr::SetComparison(test) => match test.quantifier {
                SetQuantifier::Any => (&test.subquery, Some((&test.expr, test.op)), false),
                SetQuantifier::All => (&test.subquery, Some((&test.expr, test.op.negate()?)), true),
            },
            _ => return None,
        };
        let comparison = comparison.map(|(operand, op)| (operand.as_ref().clone(), op));
        Some(Self { subquery: Arc::clone(&subquery.subquery), comparison, negated })
    }
}

/// The same after coercion, which may have cast the row as a whole.
fn coerced_row_values(expr: &Expr) -> Option<Vec<Expr>> {
    match expr {
        Expr::Alias(alias) => coerced_row_values(&alias.expr),
        Expr::Cast(row) => {
            let DataType::Struct(fields) = row.field.data_type() else { return None };
            let values = coerced_row_values(&row.expr)?.into_iter().zip(fields);
            Some(values.map(|(value, field)| cast(value, field.data_type().clone())).collect())
        }
        other => row_values(other).map(<[_]>::to_vec),
    }
}

/// A subquery with the outer values that its outputs are compared with, one for each.
struct Test {
    shape: Shape,
    operands: Vec<Expr>,
    op: Operator,
}

impl Test {
    /// The conditions that all hold if the comparison with a row of `outputs` does.
    fn comparisons(&self, outputs: &[Expr]) -> Vec<Expr> {
        use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        let pairs = self.operands.iter().cloned().zip(outputs.iter().cloned());
        let strict = match self.op {
            Eq => return pairs.map(|(x, y)| x.eq(y)).collect(),
            NotEq => return disjunction(pairs.map(|(x, y)| x.not_eq(y))).into_iter().collect(),
            LtEq => Lt,
            GtEq => Gt,
            other => other,
        };
        // The first values that differ decide.
        let whole = pairs.rfold(None, |rest, (x, y)| {
            Some(match rest {
                None => binary_expr(x, self.op, y),
                Some(rest) => binary_expr(x.clone(), strict, y.clone()).or(x.eq(y).and(rest)),
            })
        });
        whole.into_iter().collect()
    }
}

impl Outer<'_> {
    /// Drops the rows for which `predicate` is not true, or returns a condition that does.
    pub fn keep(&mut self, predicate: Predicate) -> Result<Option<Expr>> {
        let mut test = self.prepare(&predicate)?;
        if test.shape.is_single() {
            let value = self.compare_single(test)?;
            return Ok(Some(if predicate.negated { !value } else { value }));
        }
        if !predicate.negated {
            self.join(JoinType::LeftSemi, self.matches(&test)?)?;
            return Ok(None);
        }
        let has_nulls = !self.unknowns(&test)?.is_empty();
        if !has_nulls || !self.null_aware_anti_join(&test, &predicate.subquery)? {
            let unknowns = self.unknowns_of_same_rows(&mut test)?;
            for probe in [self.matches(&test)?].into_iter().chain(unknowns) {
                self.join(JoinType::LeftAnti, probe)?;
            }
        }
        Ok(None)
    }

    /// The value of `predicate`. Without `three_valued`, it may be false where it should be null.
    pub fn test(&mut self, predicate: Predicate, three_valued: bool) -> Result<Expr> {
        let mut test = self.prepare(&predicate)?;
        let value = if test.shape.is_single() {
            self.compare_single(test)?
        } else {
            let unknowns =
                if three_valued { self.unknowns_of_same_rows(&mut test)? } else { Vec::new() };
            let found = self.mark(self.matches(&test)?)?;
            let unknowns = unknowns.into_iter().map(|probe| self.mark(probe));
            match disjunction(unknowns.collect::<Result<Vec<_>>>()?) {
                Some(unknown) => {
                    let null = lit(ScalarValue::Boolean(None));
                    case(vec![(found, lit(true)), (unknown, null)], Some(lit(false)))
                }
                None => found,
            }
        };
        Ok(if predicate.negated { !value } else { value })
    }

    fn prepare(&mut self, predicate: &Predicate) -> Result<Test> {
        let Some((operand, op)) = predicate.comparison.clone() else {
            let mut shape = self.puller.shape(&predicate.subquery, Need::AnyRow)?;
            shape.outputs.clear();
            if outer_references(&predicate.subquery).is_empty() && !shape.is_single() {
                let first = LogicalPlanBuilder::from(shape.rows.plan).limit(0, Some(1))?;
                shape.rows.plan = Arc::new(first.build()?);
            }
            return Ok(Test { shape, operands: Vec::new(), op: Operator::Eq });
        };
        let operand = self.value(operand)?;
        let mut shape = self.puller.shape(&predicate.subquery, Need::DistinctRows)?;
        let mut operands =
            match (coerced_row_values(&operand), coerced_row_values(&shape.outputs[0])) {
                (Some(operands), Some(outputs)) => {
                    shape.outputs = outputs;
                    operands
                }
                _ => vec![operand],
            };
        for operand in operands.iter_mut().filter(|operand| operand.is_volatile()) {
            let (definition, column) = self.puller.names.column("operand", operand.clone());
            self.rows = append(Arc::clone(&self.rows), vec![definition])?;
            *operand = column;
        }
        Ok(Test { shape, operands, op })
    }

    fn compare_single(&mut self, test: Test) -> Result<Expr> {
        let (probe, exists, outputs) = self.puller.single_row(&test.shape)?;
        self.join(JoinType::Left, probe)?;
        let value = conjunction(test.comparisons(&outputs)).unwrap_or(lit(true));
        Ok(match exists {
            Some(exists) => case(vec![(exists, value)], Some(lit(false))),
            None => value,
        })
    }

    /// The rows for which the comparison is true.
    fn matches(&self, test: &Test) -> Result<Probe> {
        let (mut probe, outputs) = self.puller.export(&test.shape.rows, &test.shape.outputs)?;
        probe.on.splice(0..0, test.comparisons(&outputs));
        Ok(probe)
    }

    /// The same as [`Self::unknowns`], after making sure that the subquery can be read again.
    fn unknowns_of_same_rows(&self, test: &mut Test) -> Result<Vec<Probe>> {
        if self.unknowns(test)?.is_empty() {
            return Ok(Vec::new());
        }
        let rows = &mut test.shape.rows.plan;
        *rows = self.puller.names.sharing.reusable(Arc::clone(rows))?;
        self.unknowns(test)
    }

    /// Probes of which one finds a row if a comparison is null, and none if all are false.
    fn unknowns(&self, test: &Test) -> Result<Vec<Probe>> {
        let Shape { rows, outputs, .. } = &test.shape;
        let null_tests = |exprs: &[Expr], plan: &LogicalPlan| -> Result<Vec<Option<Expr>>> {
            let test = |expr: &Expr| {
                let nullable = expr.contains_outer() || expr.nullable(plan.schema())?;
                Ok(nullable.then(|| expr.clone().is_null()))
            };
            exprs.iter().map(test).collect()
        };
        let nulls = [null_tests(&test.operands, &self.rows)?, null_tests(outputs, &rows.plan)?];
        let [outer_null, inner_null] =
            nulls.each_ref().map(|tests| disjunction(tests.iter().flatten().cloned()));
        if outer_null.is_none() && inner_null.is_none() {
            return Ok(Vec::new());
        }
        if let [_] = outputs[..] {
            let (mut probe, flag) = self.puller.export_distinct(rows, inner_null.as_slice())?;
            probe.on.extend(disjunction(outer_null.into_iter().chain(flag)));
            return Ok(vec![probe]);
        }

        if test.op != Operator::Eq {
            let (mut probe, outputs) = self.puller.export_distinct(rows, outputs)?;
            probe.on.extend(test.comparisons(&outputs).into_iter().map(Expr::is_null));
            return Ok(vec![probe]);
        }

        // Of several columns, one may differ whatever the nulls are. The rows with a null on either
        // side are compared with all of the other side, and a key keeps the rest from meeting.
        let probe = |side_has_null: Expr, is_outer: bool| {
            let flag = if is_outer { lit(true) } else { side_has_null.clone() };
            let mut rows = rows.clone();
            let mut exported = outputs.clone();
            if self.puller.is_correlated(&flag) {
                exported.push(flag);
            } else {
                let (definition, column) = self.puller.names.column("flag", flag);
                rows.plan = append(rows.plan, vec![definition])?;
                exported.push(column);
            }
            let (mut probe, mut exported) = self.puller.export_distinct(&rows, &exported)?;
            let flag = exported.pop().unwrap_or(lit(true));
            probe.on.push(if is_outer { side_has_null.eq(flag) } else { flag });
            let comparisons = test.comparisons(&exported).into_iter().enumerate();
            probe.on.extend(comparisons.map(|(index, equal)| {
                let never_null = nulls.iter().all(|side| side[index].is_none());
                if never_null { equal } else { equal.is_not_false() }
            }));
            Ok(probe)
        };
        let sides = [(inner_null, false), (outer_null, true)].into_iter();
        sides.filter_map(|(null, is_outer)| Some(probe(null?, is_outer))).collect()
    }

    /// Uses the one join that DataFusion has for an uncorrelated `NOT IN` of one column, if it fits.
    fn null_aware_anti_join(&mut self, test: &Test, subquery: &LogicalPlan) -> Result<bool> {
        let ([operand], Operator::Eq) = (&test.operands[..], test.op) else { return Ok(false) };
        let data_type = operand.get_type(self.rows.schema())?;
        let plain = operand.any_column_refs()
            && !operand.contains_outer()
            && test.shape.outputs[0].any_column_refs()
            && can_hash(&data_type)
            && !data_type.is_nested()
            && outer_references(subquery).is_empty();
        if plain {
            let (probe, mut outputs) = self.puller.export(&test.shape.rows, &test.shape.outputs)?;
            self.rows = Arc::new(LogicalPlan::Join(Join::try_new(
                Arc::clone(&self.rows),
                probe.rows,
                vec![(operand.clone(), outputs.swap_remove(0))],
                None,
                JoinType::LeftAnti,
                JoinConstraint::On,
                NullEquality::NullEqualsNothing,
                true,
            )?));
        }
        Ok(plain)
    }
}
