//! A tree of joins as a graph, with nothing left of the order in which it was written.
//!
//! The inputs are *relations*. Their columns are numbered one after another, and every expression
//! here refers to columns by those numbers.

use std::rc::Rc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{JoinType, NullEquality};

use super::estimate::Estimate;
use crate::expr::physical::columns_of;
use crate::{Expr, Plan};

/// A set of relations, one bit each.
pub(super) type Set = u64;

pub(super) fn members(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(lowest)
    })
}

pub(super) fn is_subset(part: Set, whole: Set) -> bool {
    part & !whole == 0
}

pub(crate) struct Relation {
    pub plan: Plan,
    pub estimate: Rc<Estimate>,
    /// The number of its first column.
    pub first_column: usize,
    pub attachment: Option<Attachment>,
}

/// How the subquery of a semi, anti or mark join, or the padded input of an outer join, is joined.
///
/// Such a join treats each row of its other, *preserved* input by itself. So it commutes with inner
/// joins and filters on that input, and may stand wherever the columns of its condition are there.
pub(crate) struct Attachment {
    /// With the preserved input on the left.
    pub join_type: JoinType,
    /// The key of the preserved input, in each of its equal forms, and that of the relation.
    pub keys: Vec<(Vec<Term>, Expr)>,
    pub filter: Option<Expr>,
    pub null_equality: NullEquality,
    pub null_aware: bool,
    /// The relations that the preserved input must have, besides those for its keys.
    pub needs: Set,
    /// The number of the mark column.
    pub mark: Option<usize>,
}

impl Attachment {
    pub fn fits(&self, preserved: Set) -> bool {
        let is_there = |term: &Term| is_subset(term.relations, preserved);
        is_subset(self.needs, preserved)
            && self.keys.iter().all(|(forms, _)| forms.iter().any(is_there))
    }
}

/// One side of an equality.
#[derive(Clone)]
pub(crate) struct Term {
    pub value: Expr,
    pub relations: Set,
}

/// Terms of one relation each that are all equal in the result. Any two make a join key.
pub(crate) struct Class {
    pub terms: Vec<Term>,
    pub null_equality: NullEquality,
    pub relations: Set,
}

/// A conjunct that is in no class.
pub(crate) struct Predicate {
    pub condition: Expr,
    /// It is applied as soon as these relations have been joined. For one that can fail they are
    /// all that were below it, so that it meets no row that it did not meet there.
    pub needs: Set,
    pub can_fail: bool,
    /// Predicates of a lower stage were applied before it.
    pub stage: usize,
    /// If it is an equality, which serves as a key where each input has one of its terms.
    pub equality: Option<([Term; 2], NullEquality)>,
}

impl Predicate {
    /// Its terms in the order of the inputs, if it is a key of their join.
    pub fn as_key(&self, left: Set, right: Set) -> Option<([&Term; 2], NullEquality)> {
        let ([a, b], null_equality) = self.equality.as_ref()?;
        let splits =
            |[a, b]: &[&Term; 2]| is_subset(a.relations, left) && is_subset(b.relations, right);
        Some(([[a, b], [b, a]].into_iter().find(splits)?, *null_equality))
    }
}

pub(crate) struct Graph {
    pub relations: Vec<Relation>,
    pub classes: Vec<Class>,
    /// In the order of their stages.
    pub predicates: Vec<Predicate>,
    /// All columns, and the relation of each.
    pub schema: Schema,
    pub owners: Vec<usize>,
    pub output: Vec<Expr>,
}

impl Graph {
    pub fn all(&self) -> Set {
        Set::MAX >> (Set::BITS as usize - self.relations.len())
    }

    pub fn relations_of(&self, expression: &Expr) -> Set {
        columns_of(expression).into_iter().fold(0, |set, column| set | 1 << self.owners[column])
    }

    /// The attachment of `set`, if that is one relation which is not joined yet and has one.
    pub fn attachment(&self, set: Set) -> Option<&Attachment> {
        let relation =
            set.is_power_of_two().then(|| &self.relations[set.trailing_zeros() as usize]);
        relation?.attachment.as_ref()
    }
}
