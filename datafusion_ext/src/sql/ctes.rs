//! Marks the CTEs that are read several times, and mends recursive ones.
//!
//! DataFusion's planner has no hook for a CTE, but has one for a derived table. So such a CTE
//! selects all from its own definition, under an alias that [`marked`] knows.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::not_impl_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    Cte, CteAsMaterialized, Expr, Query, SetExpr, SetOperator, TableAlias, TableFactor, VisitMut,
    VisitorMut,
};

use super::clauses::union_all;
use super::scope::quoted;
use super::tree::{Flow, fill, flow, over, subquery_in, template};
use crate::logical::cte::Materialize;

/// The start of the alias for each choice. The name of the CTE follows.
const MARKS: [(&str, Materialize); 4] = [
    ("__cte:always:", Materialize::Always),
    ("__cte:costly:", Materialize::IfCostly),
    ("__cte:grouped:", Materialize::IfGrouped),
    ("__cte:needed:", Materialize::IfNeeded),
];

/// The name of the CTE whose definition has this alias, and when to compute it once.
pub(super) fn marked(alias: &TableAlias) -> Option<(&str, Materialize)> {
    let name = &alias.name.value;
    MARKS.iter().find_map(|&(mark, choice)| Some((name.strip_prefix(mark)?, choice)))
}

pub(super) struct MarkCtes<'a>(pub &'a IdentNormalizer);

impl VisitorMut for MarkCtes<'_> {
    type Break = DataFusionError;

    fn post_visit_query(&mut self, query: &mut Query) -> Flow {
        let Some(mut with) = query.with.take() else { return Flow::Continue(()) };
        let mut later = self.reads_in(query);
        for cte in with.cte_tables.iter_mut().rev() {
            let name = self.0.normalize(cte.alias.name.clone());
            let reads = later.remove(&name).unwrap_or_default();
            let mut own = self.reads_in(&mut cte.query);
            let of_itself = if with.recursive { own.remove(&name) } else { None };
            // The step of a recursive query runs many times.
            let runs = if of_itself.is_some() { 2 } else { 1 };
            own.into_iter()
                .for_each(|(table, more)| later.entry(table).or_default().add(more, runs));
            if with.recursive {
                flow(mend_recursive(cte, of_itself))?;
            }
            if let Some(choice) = choose(cte, reads) {
                flow(mark(cte, &name, choice, of_itself.is_some()))?;
            }
        }
        query.with = Some(with);
        Flow::Continue(())
    }
}

impl MarkCtes<'_> {
    fn reads_in(&self, query: &mut Query) -> HashMap<String, Reads> {
        let mut count = CountReads { normalizer: self.0, found: HashMap::new(), tests: Vec::new() };
        _ = query.visit(&mut count);
        count.found
    }
}

/// How often a table is named.
#[derive(Clone, Copy, Default)]
struct Reads {
    all: usize,
    in_subqueries: usize,
    /// Of those, the ones in `IN` and `EXISTS`.
    in_tests: usize,
}

impl Reads {
    fn add(&mut self, more: Self, runs: usize) {
        self.all += more.all * runs;
        self.in_subqueries += more.in_subqueries * runs;
        self.in_tests += more.in_tests * runs;
    }
}

struct CountReads<'a> {
    normalizer: &'a IdentNormalizer,
    found: HashMap<String, Reads>,
    /// For each subquery that the visit is in, whether it is an `IN` or an `EXISTS`.
    tests: Vec<bool>,
}

impl VisitorMut for CountReads<'_> {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if subquery_in(expr).is_some() {
            self.tests.push(!matches!(expr, Expr::Subquery(_)));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if subquery_in(expr).is_some() {
            self.tests.pop();
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, args: None, .. } = table
            && let [only] = &name.0[..]
            && let Some(name) = only.as_ident()
        {
            let reads = self.found.entry(self.normalizer.normalize(name.clone())).or_default();
            reads.all += 1;
            reads.in_subqueries += usize::from(!self.tests.is_empty());
            reads.in_tests += usize::from(self.tests.last() == Some(&true));
        }
        ControlFlow::Continue(())
    }
}

fn choose(cte: &Cte, reads: Reads) -> Option<Materialize> {
    Some(match cte.materialized {
        Some(CteAsMaterialized::Materialized) => Materialize::Always,
        _ if reads.all < 2 => return None,
        Some(CteAsMaterialized::NotMaterialized) => Materialize::IfNeeded,
        None if reads.in_tests == reads.all => Materialize::IfGrouped,
        None => Materialize::IfCostly,
    })
}

fn mark(cte: &mut Cte, name: &str, choice: Materialize, is_recursive: bool) -> Result<()> {
    let mut definition = cte.query.clone();
    if is_recursive {
        definition = template("WITH RECURSIVE t AS (SELECT 1) SELECT * FROM t")?;
        read_table(&mut definition, cte);
        definition.with.iter_mut().for_each(|with| with.cte_tables = vec![cte.clone()]);
    }
    cte.query = over("SELECT *", definition, "t")?;
    let mark = MARKS.iter().find(|(_, own)| *own == choice).map_or("", |(mark, _)| mark);
    fill(&mut cte.query, |table| {
        if let TableFactor::Derived { alias: Some(alias), .. } = table {
            alias.name = quoted(&format!("{mark}{name}"));
        }
    });
    Ok(())
}

/// Makes a template read `cte`.
fn read_table(query: &mut Query, cte: &Cte) {
    fill(query, |table| {
        if let TableFactor::Table { name, .. } = table {
            *name = vec![cte.alias.name.clone()].into();
        }
    });
}

/// Of a union in `WITH RECURSIVE`, DataFusion plans only the two branches. It takes the second for
/// a step only if that names the CTE outside its subqueries.
fn mend_recursive(cte: &mut Cte, of_itself: Option<Reads>) -> Result<()> {
    let mut nothing = template("SELECT * FROM t WHERE false")?;
    read_table(&mut nothing, cte);
    let query = &mut cte.query;
    let SetExpr::SetOperation { op: SetOperator::Union, right: step, .. } = query.body.as_mut()
    else {
        return Ok(());
    };
    let has_clauses = query.with.is_some()
        || query.order_by.is_some()
        || query.limit_clause.is_some()
        || !query.pipe_operators.is_empty();
    match of_itself {
        Some(_) if has_clauses => {
            return not_impl_err!("WITH, ORDER BY or LIMIT on the union of a recursive query");
        }
        Some(reads) if reads.in_subqueries == reads.all => {
            **step = union_all(step.as_ref().clone(), *nothing.body);
        }
        Some(_) => {}
        None => {
            let mut enclosed = template("SELECT 1")?;
            *enclosed.body = SetExpr::Query(query.clone());
            *query = enclosed;
        }
    }
    Ok(())
}
