//! Finds the columns in another case that [`plan_statement`](super::plan_statement) has left: all of
//! them under `stock`, and those of tables whose columns only planning tells.
//!
//! SQL lowers a name without quotes, so it would never find `CustomerID`. Each time the planner
//! misses a column that exactly one name in scope matches but for case, that name is put in.

use std::ops::ControlFlow;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, SchemaError};
use datafusion::error::DataFusionError;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, JoinConstraint, JoinOperator, ObjectNamePart, Select, SelectItem, TableFactor,
    TableWithJoins, VisitorMut,
};

use crate::error::{Error, ErrorKind, Result};

/// Fails for a `t.x` in `ORDER BY` that is no column, which the planner leaves for later.
pub fn with_known_order(plan: LogicalPlan) -> Result<LogicalPlan, DataFusionError> {
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Sort(sort) = node {
            for column in sort.expr.iter().flat_map(|key| key.expr.column_refs()) {
                sort.input.schema().index_of_column(column)?;
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(plan)
}

pub struct Respelling {
    missing: Column,
    name: String,
    /// Whether `name` is that of a struct, of which `missing` is a field.
    is_struct: bool,
    pub changed: bool,
}

impl Respelling {
    /// `of_tables` are the columns of the query's tables. The error lists only those of the innermost
    /// query, though a subquery also sees others.
    pub fn after(error: &DataFusionError, of_tables: &[String]) -> Result<Option<Self>> {
        let DataFusionError::SchemaError(error, _) = error.find_root() else { return Ok(None) };
        let SchemaError::FieldNotFound { field, valid_fields } = error.as_ref() else {
            return Ok(None);
        };
        let in_scope =
            |column: &&Column| field.relation.is_none() || field.relation == column.relation;
        let fits = |name: &&str| name.to_lowercase() == field.name.to_lowercase();
        let mut names: Vec<_> =
            valid_fields.iter().filter(in_scope).map(Column::name).filter(fits).collect();
        if names.is_empty() {
            names.extend(of_tables.iter().map(String::as_str).filter(fits));
            // If they do not agree, the planner's own message says more than ours would.
            if names.iter().any(|name| *name != names[0] || *name == field.name) {
                return Ok(None);
            }
        }
        names.sort_unstable();
        names.dedup();
        match names[..] {
            [] => Ok(Self::of_struct(field, valid_fields)),
            [name] => Ok(Some(Self {
                missing: field.as_ref().clone(),
                name: name.into(),
                is_struct: false,
                changed: false,
            })),
            _ => Err(Error::new(
                ErrorKind::Query,
                format!(
                    "'{}' could be \"{}\"; put the one that you mean in double quotes",
                    field.name,
                    names.join("\" or \"")
                ),
            )
            .in_column(&field.name)),
        }
    }

    /// The planner takes `address.city` for a column of a table if the struct is called `Address`.
    fn of_struct(missing: &Column, valid: &[Column]) -> Option<Self> {
        let parts = missing.relation.as_ref()?.to_vec();
        let is_meant = |name: &&str| {
            parts.iter().all(|part| part != name) && parts.contains(&name.to_lowercase())
        };
        let name = valid.iter().map(Column::name).find(is_meant)?.into();
        Some(Self { missing: missing.clone(), name, is_struct: true, changed: false })
    }

    fn respell_struct(&mut self, parts: &mut [Ident]) {
        let written: Vec<_> = parts.iter().map(|part| part.value.to_lowercase()).collect();
        if written.join(".") != self.missing.flat_name().to_lowercase() {
            return;
        }
        // The column comes first, or second after its table.
        let at = written[..written.len() - 1]
            .iter()
            .take(2)
            .rposition(|part| *part == self.name.to_lowercase());
        if let Some(at) = at.filter(|&at| parts[at].quote_style.is_none()) {
            parts[at] = Ident::with_quote('"', &self.name);
            self.changed = true;
        }
    }

    fn respell(&mut self, table: Option<&Ident>, name: &mut Ident) {
        let same = |a: &str, b: &str| a.to_lowercase() == b.to_lowercase();
        let same_table = match (table, &self.missing.relation) {
            (Some(written), Some(missing)) => same(&written.value, missing.table()),
            (written, missing) => written.is_none() && missing.is_none(),
        };
        if same_table
            && !self.is_struct
            && name.quote_style.is_none()
            && same(&name.value, &self.name)
        {
            *name = Ident::with_quote('"', &self.name);
            self.changed = true;
        }
    }

    fn respell_using(&mut self, from: &mut TableWithJoins) {
        use JoinOperator::*;
        for join in &mut from.joins {
            if let Join(on)
            | Inner(on)
            | Left(on)
            | LeftOuter(on)
            | Right(on)
            | RightOuter(on)
            | FullOuter(on)
            | LeftSemi(on)
            | RightSemi(on)
            | LeftAnti(on)
            | RightAnti(on)
            | AsOf { constraint: on, .. } = &mut join.join_operator
                && let JoinConstraint::Using(names) = on
            {
                for part in names.iter_mut().flat_map(|name| &mut name.0) {
                    if let ObjectNamePart::Identifier(name) = part {
                        self.respell(None, name);
                    }
                }
            }
        }
    }
}

impl VisitorMut for Respelling {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        match expr {
            Expr::Identifier(name) => self.respell(None, name),
            Expr::CompoundIdentifier(parts) if self.is_struct => self.respell_struct(parts),
            Expr::CompoundIdentifier(parts) => {
                if let [.., table, name] = &mut parts[..] {
                    self.respell(Some(table), name);
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        // An alias must go on hiding the column of its name.
        for item in &mut select.projection {
            if let SelectItem::ExprWithAlias { alias, .. } = item {
                self.respell(None, alias);
            }
        }
        select.from.iter_mut().for_each(|from| self.respell_using(from));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::NestedJoin { table_with_joins, .. } = table {
            self.respell_using(table_with_joins);
        }
        ControlFlow::Continue(())
    }
}
