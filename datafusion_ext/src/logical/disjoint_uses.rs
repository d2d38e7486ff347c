//! Finds the tables of which no two uses read the same row, as with `a.year = 2001 AND b.year = 2002`.

use datafusion::common::{Column, HashMap, HashSet, JoinType};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};

use crate::expr::logical::any_part;
use crate::plan::logical::any_node;

/// The names of columns, and the constants that a `WHERE` equates them with.
type Constants = Vec<(String, Expr)>;

/// The ids of those tables. It goes by the spelling of constants, so this only says what is likely.
pub(super) fn with_disjoint_uses(
    plan: &LogicalPlan,
    id_of: impl Fn(&LogicalPlan) -> Option<u64>,
) -> HashSet<u64> {
    let mut uses = HashMap::<u64, usize>::new();
    let mut filtered = HashMap::<u64, Vec<Constants>>::new();
    any_node(plan, |node| {
        if let Some(id) = id_of(node) {
            *uses.entry(id).or_default() += 1;
        }
        let LogicalPlan::Filter(filter) = node else { return false };
        let terms = split_conjunction(&filter.predicate);
        for table in inner_joined(&filter.input) {
            let Some(id) = id_of(below_renames(table)) else { continue };
            let own = terms.iter().copied().filter_map(equated);
            let own = own.filter(|(column, _)| table.schema().has_column(column));
            let own = own.map(|(column, value)| (column.name.clone(), value.clone()));
            filtered.entry(id).or_default().push(own.collect());
        }
        false
    });
    filtered.retain(|id, all| {
        let apart = |(index, one)| all[..index].iter().all(|other| conflict(one, other));
        all.len() == uses[id] && all.iter().enumerate().all(apart)
    });
    filtered.into_keys().collect()
}

fn conflict(one: &Constants, other: &Constants) -> bool {
    one.iter()
        .any(|(name, value)| other.iter().any(|theirs| theirs.0 == *name && theirs.1 != *value))
}

fn equated(term: &Expr) -> Option<(&Column, &Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = term else { return None };
    let is_constant = |value: &Expr| {
        !any_part(value, |part| {
            matches!(
                part,
                Expr::Column(_) | Expr::OuterReferenceColumn(..) | Expr::ScalarSubquery(_)
            )
        })
    };
    [(left, right), (right, left)]
        .into_iter()
        .find_map(|(column, value)| column.try_as_col().zip(is_constant(value).then_some(&**value)))
}

fn inner_joined(plan: &LogicalPlan) -> Vec<&LogicalPlan> {
    let mut tables = Vec::new();
    let mut ahead = vec![plan];
    while let Some(node) = ahead.pop() {
        match node {
            LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
                ahead.extend(node.inputs())
            }
            table => tables.push(table),
        }
    }
    tables
}

fn below_renames(mut plan: &LogicalPlan) -> &LogicalPlan {
    while let LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_) = plan {
        plan = plan.inputs()[0];
    }
    plan
}
