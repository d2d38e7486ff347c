//! The columns that a query may use, told from its text before any table is open. It errs on the
//! side of too many, since a column that is not among them gets no type.

use std::ops::ControlFlow;

use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Query, Select, SelectItem,
    SetExpr, TableFactor, Visit, Visitor,
};
use earlyjoin_datafusion::internals::parse_statement;

#[derive(Debug, Clone)]
pub(crate) struct Mentions {
    lowered: String,
}

/// The query in `sql`, also under `EXPLAIN`.
pub(crate) fn parse(state: &SessionState, sql: &str) -> Option<Box<ast::Statement>> {
    let mut statement = parse_statement(state, sql).ok()?;
    loop {
        match statement {
            Statement::Statement(statement) => return Some(statement),
            Statement::Explain(explain) => statement = *explain.statement,
            _ => return None,
        }
    }
}

impl Mentions {
    pub(crate) fn by_name(text: &str) -> Self {
        Self { lowered: text.to_lowercase() }
    }

    /// `None` if the query can reach a column without naming it, as `SELECT *` does.
    pub fn of(state: &SessionState, sql: &str) -> Option<Self> {
        let statement = parse(state, sql)?;
        let mentions = Self::by_name(sql);
        let is_explicit = matches!(*statement, ast::Statement::Query(_))
            && !mentions.has("natural")
            && statement.visit(&mut Implicit).is_continue();
        is_explicit.then_some(mentions)
    }

    pub fn has(&self, name: &str) -> bool {
        let text = &self.lowered;
        let name = name.to_lowercase();
        let is_word = |c: char| c.is_alphabetic() || c == '_';
        let stands_alone = |(at, _)| {
            !text[..at].ends_with(is_word) && !text[at + name.len()..].starts_with(is_word)
        };
        name.contains(['"', '`']) || text.match_indices(&name).any(stands_alone)
    }
}

/// Stops at anything that uses columns by position or all at once.
struct Implicit;

fn stop_if(is_implicit: bool) -> ControlFlow<()> {
    if is_implicit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

impl Visitor for Implicit {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        stop_if(!query.pipe_operators.is_empty() || matches!(*query.body, SetExpr::Table(_)))
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        let is_named =
            |item| matches!(item, &SelectItem::UnnamedExpr(_) | &SelectItem::ExprWithAlias { .. });
        stop_if(select.projection.is_empty() || !select.projection.iter().all(is_named))
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        stop_if(match table {
            TableFactor::Table { alias, .. } | TableFactor::NestedJoin { alias, .. } => {
                alias.as_ref().is_some_and(|alias| !alias.columns.is_empty())
            }
            TableFactor::Derived { .. } | TableFactor::UNNEST { .. } => false,
            _ => true,
        })
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        stop_if(match expr {
            Expr::Wildcard(_) | Expr::QualifiedWildcard(..) => true,
            Expr::Function(function) if let FunctionArguments::List(list) = &function.args => {
                let is_count = function.name.to_string().eq_ignore_ascii_case("count")
                    && list.duplicate_treatment.is_none();
                list.args.iter().any(|argument| match argument {
                    FunctionArg::Unnamed(FunctionArgExpr::Wildcard) => !is_count,
                    FunctionArg::Unnamed(other) => !matches!(other, FunctionArgExpr::Expr(_)),
                    _ => false,
                })
            }
            _ => false,
        })
    }
}
