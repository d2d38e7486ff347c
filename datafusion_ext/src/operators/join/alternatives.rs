//! Takes a join's filter apart as `(A OR B OR …) AND shared`.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::JoinSide;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, InListExpr};
use datafusion::physical_expr::utils::split_disjunction;
use datafusion::physical_expr::{conjunction, conjunction_opt, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::joins::utils::JoinFilter;

use super::filter::{key_pair, one_sided, with_expression};
use super::range::RangeConditions;
use super::range::recognise::recognise;
use super::spec::JoinSpec;
use crate::Expr;

/// Each alternative stores both inputs, and tests its pairs against all before it.
const MOST_ALTERNATIVES: usize = 64;

/// The OR in a join's filter.
pub struct Alternatives {
    /// Its terms. Each has keys, a range or a condition on one input to narrow down its pairs.
    pub terms: Vec<Term>,
    /// The rest of the filter.
    pub shared: Option<Expr>,
}

/// One alternative.
pub struct Term {
    /// All of it, on the columns of the filter.
    pub condition: Expr,
    /// Its keys, each on the columns of its input, and whether their nulls match.
    pub keys: Vec<((Expr, Expr), bool)>,
    /// What it requires of each input alone.
    pub(super) flags: [Option<Expr>; 2],
    /// The ranges to sweep, unless hashing is better.
    pub(crate) ranges: Option<RangeConditions>,
    /// What is left to test pair by pair.
    pub(super) residual: Option<Expr>,
    /// Whether it has a key or a range with two ends.
    pub(crate) is_narrow: bool,
}

impl Term {
    /// Whether it has a condition on one input alone.
    pub fn has_flags(&self) -> bool {
        self.flags.iter().any(Option::is_some)
    }
}

impl Alternatives {
    /// Of the ORs in the filter of `join`, the first of those that leave the fewest pairs to test.
    pub fn of(join: &JoinSpec) -> Option<Self> {
        let filter = join.filter.as_ref()?;
        let conjuncts = owned(split_conjunction(filter.expression()));
        let around = |index: usize| {
            let shared = [&conjuncts[..index], &conjuncts[index + 1..]].concat();
            let finder = Finder { filter, shared: &shared, has_keys: !join.on.is_empty() };
            // The alternatives of a pair are asked about more than once.
            let terms =
                finder.terms(&[], Some(&conjuncts[index]).filter(|or| !is_volatile(or))?)?;
            Some(Self { terms, shared: conjunction_opt(shared) })
        };
        let wide = |found: &Self| found.terms.iter().filter(|term| !term.is_narrow).count();
        let has_narrow = |found: &Self| wide(found) < found.terms.len();
        (0..conjuncts.len())
            .filter_map(around)
            .min_by_key(|found| (!has_narrow(found), wide(found)))
    }
}

fn owned(parts: Vec<&Expr>) -> Vec<Expr> {
    parts.into_iter().cloned().collect()
}

/// The terms of an OR. `x IN (a, b)` is `x = a OR x = b`, if its list reads columns.
fn disjuncts(filter: &JoinFilter, or: &Expr) -> Vec<Expr> {
    let expand = |part: &Expr| match part.downcast_ref::<InListExpr>() {
        Some(list) if !list.negated() && one_sided(filter, part).is_none() => {
            let equal = |item: &Expr| {
                Arc::new(BinaryExpr::new(Arc::clone(list.expr()), Operator::Eq, Arc::clone(item)))
            };
            let tests: Vec<_> = list.list().iter().map(|item| equal(item) as Expr).collect();
            let type_of = |expr: &Expr| expr.data_type(filter.schema()).ok();
            let agree = list.list().iter().all(|item| type_of(item) == type_of(list.expr()));
            if agree { tests } else { vec![Arc::clone(part)] }
        }
        _ => vec![Arc::clone(part)],
    };
    split_disjunction(or).into_iter().flat_map(expand).collect()
}

struct Finder<'a> {
    filter: &'a JoinFilter,
    shared: &'a [Expr],
    /// Whether the join has keys beside the OR.
    has_keys: bool,
}

impl Finder<'_> {
    /// The terms of `outer AND or`, unless one of them would have to test every pair.
    fn terms(&self, outer: &[Expr], or: &Expr) -> Option<Vec<Term>> {
        let disjuncts = disjuncts(self.filter, or);
        if disjuncts.len() < 2 || one_sided(self.filter, or).is_some() {
            return None;
        }
        let mut terms = Vec::new();
        for disjunct in &disjuncts {
            let own = owned(split_conjunction(disjunct));
            let term = self.term(&[outer, &own].concat());
            // An OR inside it is multiplied out only if the term has nothing better.
            let inner = |index: usize| {
                self.terms(&[outer, &own[..index], &own[index + 1..]].concat(), &own[index])
            };
            let nested = match &term {
                Some(term) if term.is_narrow => None,
                _ => (0..own.len()).find_map(inner),
            };
            terms.extend(nested.or(term.map(|term| vec![term]))?);
            if terms.len() > MOST_ALTERNATIVES {
                return None;
            }
        }
        Some(terms)
    }

    fn term(&self, conjuncts: &[Expr]) -> Option<Term> {
        let mut keys = Vec::new();
        let mut flags = [Vec::new(), Vec::new()];
        let mut rest = Vec::new();
        for conjunct in conjuncts {
            let key = |operator| key_pair(self.filter, conjunct, operator);
            let is_boolean = conjunct.data_type(self.filter.schema()).ok()? == DataType::Boolean;
            if let Some(pair) = key(Operator::Eq) {
                keys.push((pair, false));
            } else if let Some(pair) = key(Operator::IsNotDistinctFrom) {
                keys.push((pair, true));
            } else if is_boolean && let Some((side, flag)) = one_sided(self.filter, conjunct) {
                flags[usize::from(side == JoinSide::Right)].push(flag);
            } else {
                rest.push(Arc::clone(conjunct));
            }
        }
        let ranges_in =
            |parts: Vec<Expr>| recognise(&with_expression(self.filter, conjunction(parts)));
        let has_range = ranges_in(rest.clone()).is_some();
        let ranges = ranges_in([&rest, self.shared].concat());
        let is_bounded = ranges.as_ref().is_some_and(RangeConditions::is_bounded);
        let is_restricted = has_range || !keys.is_empty() || flags.iter().any(|f| !f.is_empty());
        is_restricted.then(|| Term {
            condition: conjunction(conjuncts.to_vec()),
            is_narrow: !keys.is_empty() || (has_range && is_bounded),
            ranges: ranges.filter(|_| is_bounded || (keys.is_empty() && !self.has_keys)),
            keys,
            flags: flags.map(conjunction_opt),
            residual: conjunction_opt(rest),
        })
    }
}
