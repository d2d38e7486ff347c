//! A first look at a statement: which tables it names, and whether it has `USING` or `NATURAL`.

use std::collections::HashMap;

use datafusion::common::not_impl_err;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::ast::{
    JoinConstraint, JoinOperator, PipeOperator, Query, Select, TableAlias, TableFactor,
    TableWithJoins, VisitorMut,
};

use super::tree::{Flow, flow};

/// Finds out whether a statement has `USING` or `NATURAL`, and which tables it names.
#[derive(Default)]
pub(super) struct Survey {
    pub merges: bool,
    pub tables: HashMap<String, TableFactor>,
}

impl Survey {
    pub fn joins(&mut self, from: &mut TableWithJoins) {
        self.merges |= from.joins.iter_mut().any(|join| merges(&mut join.join_operator));
    }
}

impl VisitorMut for Survey {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        for step in &mut query.pipe_operators {
            if let PipeOperator::Join(join) = step
                && !matches!(join.join_operator, JoinOperator::Join(_) | JoinOperator::Inner(_))
                && merges(&mut join.join_operator)
            {
                return flow(not_impl_err!("USING or NATURAL in an outer join after |>; use ON"));
            }
        }
        Flow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        select.from.iter_mut().for_each(|from| self.joins(from));
        Flow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> Flow {
        match table {
            TableFactor::NestedJoin { table_with_joins, .. } => self.joins(table_with_joins),
            TableFactor::Derived { .. } => {}
            other => self.tables.extend(without_alias(other).map(|bare| (bare.to_string(), bare))),
        }
        Flow::Continue(())
    }
}

pub(super) fn alias_of(table: &mut TableFactor) -> Option<&mut Option<TableAlias>> {
    use TableFactor::{Derived, Function, NestedJoin, Table, UNNEST};
    match table {
        Table { alias, .. } | Derived { alias, .. } | Function { alias, .. } => Some(alias),
        UNNEST { alias, .. } | NestedJoin { alias, .. } => Some(alias),
        _ => None,
    }
}

pub(super) fn without_alias(table: &TableFactor) -> Option<TableFactor> {
    let mut bare = table.clone();
    *alias_of(&mut bare)? = None;
    Some(bare)
}

pub(super) fn constraint(operator: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator::*;
    match operator {
        Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on)
        | FullOuter(on) | LeftSemi(on) | RightSemi(on) | LeftAnti(on) | RightAnti(on) => Some(on),
        AsOf { constraint, .. } => Some(constraint),
        _ => None,
    }
}

fn merges(operator: &mut JoinOperator) -> bool {
    matches!(constraint(operator), Some(JoinConstraint::Using(_) | JoinConstraint::Natural))
}
