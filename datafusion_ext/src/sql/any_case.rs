//! Spells each name without quotes as the column that it means in any case.
//!
//! The planner would pass over a column `Id` for the `id` of an outer query, and so give other rows
//! without an error. Here the innermost query that has the name in any case wins, and within a
//! query the exact spelling does. A name that cannot be settled is left to the planner.

use std::ops::ControlFlow;

use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    AccessExpr, ExcludeSelectItem, Expr, Ident, ObjectNamePart, Query, Select, SelectItem,
    SelectItemQualifiedWildcardKind, VisitMut, VisitorMut, WildcardAdditionalOptions,
};

use super::scope::{NamedTable, Output, Scope, quoted};

fn is_alike(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}

/// `name` if one of `columns` is called so, or else their only spelling of it.
pub(super) fn spelling<'a>(name: &str, columns: &'a [Output]) -> Option<&'a str> {
    let alike: Vec<_> =
        columns.iter().filter_map(Output::name).filter(|known| is_alike(known, name)).collect();
    let only = alike.first().filter(|first| alike.iter().all(|other| other == *first));
    alike.iter().find(|known| **known == name).or(only).copied()
}

pub(super) struct AnyCase<'a> {
    normalizer: &'a IdentNormalizer,
    /// From the outermost query in.
    scopes: &'a [Scope],
    /// Columns of the result, which hide those of the tables.
    results: Vec<Output>,
    /// The names without a table that have been respelled.
    respelled: Vec<Output>,
    /// How many queries and lambdas the visit is in. Their names are not ours.
    depth: usize,
    /// How many of the next identifiers are parts of a path that is done.
    path_parts: usize,
}

impl<'a> AnyCase<'a> {
    pub fn new(normalizer: &'a IdentNormalizer, scopes: &'a [Scope]) -> Self {
        Self { normalizer, scopes, results: vec![], respelled: vec![], depth: 0, path_parts: 0 }
    }

    /// Respells `syntax`, in which a name means one of `results` if it can.
    pub fn clause(&mut self, syntax: &mut impl VisitMut, results: &[Output]) {
        self.results = results.to_vec();
        _ = syntax.visit(self);
    }

    /// Respells the clauses of `select` after its `FROM`, which is the innermost scope.
    pub fn select(&mut self, select: &mut Select) {
        self.clause(&mut select.projection, &[]);
        self.clause(&mut select.selection, &[]);
        self.clause(&mut select.named_window, &[]);
        let mut aliases = Vec::new();
        for item in &mut select.projection {
            match item {
                // Beside a column that the query reads, its alias must stay the same name.
                SelectItem::ExprWithAlias { alias, .. } => {
                    self.respell(alias, &self.respelled);
                    aliases.push(Output::Named(self.name(alias)));
                }
                SelectItem::Wildcard(options) if let Some(scope) = self.scopes.last() => {
                    wildcard(options, &scope.outputs());
                }
                SelectItem::QualifiedWildcard(
                    SelectItemQualifiedWildcardKind::ObjectName(name),
                    options,
                ) if let Some(name) = name.0.last().and_then(|part| part.as_ident())
                    && let Some(table) = self.table(name) =>
                {
                    wildcard(options, table.columns.as_deref().unwrap_or_default());
                }
                _ => {}
            }
        }
        self.clause(&mut select.group_by, &aliases);
        self.clause(&mut select.having, &aliases);
        self.clause(&mut select.qualify, &aliases);
        self.clause(&mut select.distinct, &aliases);
    }

    fn name(&self, name: &Ident) -> String {
        self.normalizer.normalize(name.clone())
    }

    fn table(&self, name: &Ident) -> Option<&'a NamedTable> {
        let name = self.name(name);
        let mut tables = self.scopes.iter().rev().flat_map(Scope::tables);
        tables.find(|table| table.name.last().is_some_and(|last| self.name(last) == name))
    }

    /// Says whether any of `columns` has the name.
    fn respell(&self, name: &mut Ident, columns: &[Output]) -> bool {
        let written = self.name(name);
        let found = spelling(&written, columns).filter(|found| *found != written);
        if let Some(found) = found.filter(|_| name.quote_style.is_none()) {
            *name = Ident { span: name.span, ..quoted(found) };
        }
        columns.iter().filter_map(Output::name).any(|known| is_alike(known, &written))
    }

    fn column(&mut self, name: &mut Ident) {
        if name.quote_style.is_some() || self.respell(name, &self.results) {
            return;
        }
        for scope in self.scopes.iter().rev() {
            if self.respell(name, &scope.outputs()) || !scope.is_known() {
                break;
            }
        }
        self.respelled.extend(name.quote_style.map(|_| Output::Named(name.value.clone())));
    }

    /// A column after its table, or a struct before its field.
    fn path(&mut self, first: &mut Ident, second: &mut Ident) {
        match self.table(first) {
            Some(table) => _ = self.respell(second, table.columns.as_deref().unwrap_or_default()),
            None => self.column(first),
        }
    }
}

/// DataFusion takes these names as they are written, and ignores a `REPLACE` that it cannot find.
fn wildcard(options: &mut WildcardAdditionalOptions, columns: &[Output]) {
    let excluded = match &mut options.opt_exclude {
        Some(ExcludeSelectItem::Single(name)) => std::slice::from_mut(name),
        Some(ExcludeSelectItem::Multiple(names)) => names,
        None => &mut [],
    };
    let excluded = excluded.iter_mut().filter_map(|name| match name.0.last_mut() {
        Some(ObjectNamePart::Identifier(name)) => Some(name),
        _ => None,
    });
    let excepted = options.opt_except.iter_mut();
    let excepted = excepted.flat_map(|list| {
        [&mut list.first_element].into_iter().chain(&mut list.additional_elements)
    });
    let replaced = options.opt_replace.iter_mut().flat_map(|list| &mut list.items);
    for name in excluded.chain(excepted).chain(replaced.map(|item| &mut item.column_name)) {
        if let Some(found) = spelling(&name.value, columns).filter(|_| name.quote_style.is_none()) {
            *name = quoted(found);
        }
    }
}

impl VisitorMut for AnyCase<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        match expr {
            Expr::Lambda(_) => self.depth += 1,
            _ if self.depth > 0 => {}
            Expr::Identifier(_) if self.path_parts > 0 => self.path_parts -= 1,
            Expr::Identifier(name) => self.column(name),
            Expr::CompoundIdentifier(parts) => {
                if let [first, second, ..] = &mut parts[..] {
                    self.path(first, second);
                }
            }
            Expr::CompoundFieldAccess { root, access_chain } => {
                let is_name =
                    |step: &&AccessExpr| matches!(step, AccessExpr::Dot(Expr::Identifier(_)));
                let names = access_chain.iter().take_while(is_name).count();
                if let Expr::Identifier(first) = root.as_mut()
                    && let [AccessExpr::Dot(Expr::Identifier(second)), ..] = &mut access_chain[..]
                {
                    self.path(first, second);
                    self.path_parts = 1 + names;
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        self.depth -= usize::from(matches!(expr, Expr::Lambda(_)));
        ControlFlow::Continue(())
    }
}
