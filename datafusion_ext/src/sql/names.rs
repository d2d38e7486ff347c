//! Walks a statement with the scope of each clause, which the planner keeps to itself.
//!
//! On the way, [`AnyCase`] respells names, [`using`](super::using) merges columns, and a name that
//! means a merged column is replaced by its value. Names that [clash](super::clashes) are changed.

use std::collections::{HashMap, HashSet};

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    self, Expr, Ident, OrderBy, OrderByKind, Query, Select, SetExpr, SetOperator, SetQuantifier,
    TableAlias, TableFactor, TableWithJoins, VisitMut, VisitorMut,
};

use super::any_case::AnyCase;
use super::clashes::{enclose, leave_out};
use super::outputs::{SelectList, twin};
use super::scope::{NamedTable, Output, Part, Scope, quoted};
use super::survey::{Survey, alias_of, without_alias};
use super::tree::{Flow, fill, flow, function_name, outcome, template, visit};

type Outputs = Option<Vec<Output>>;

pub(super) async fn resolve_names(
    state: &SessionState,
    statement: &mut Statement,
    any_case: bool,
) -> Result<()> {
    let mut survey = Survey::default();
    visit(statement, &mut survey)?;
    let mut tables = HashMap::new();
    for (key, table) in survey.tables {
        let mut all = template("SELECT * FROM t")?;
        fill(&mut all, |place| *place = table);
        // The name may be that of a `WITH` query, and a missing table is reported later.
        let all = Statement::Statement(Box::new(ast::Statement::Query(all)));
        if let Ok(plan) = state.statement_to_plan(all).await {
            let names = plan.schema().fields().iter().map(|field| field.name().clone());
            tables.insert(key, names.map(Output::Named).collect());
        }
    }
    let normalizer =
        IdentNormalizer::new(state.config().options().sql_parser.enable_ident_normalization);
    let mut resolver = Resolver {
        normalizer,
        any_case,
        aggregates: state.aggregate_functions().keys().cloned().collect(),
        tables,
        ctes: Vec::new(),
        scopes: Vec::new(),
        aliases: 0,
    };
    visit(statement, &mut Names { resolver: &mut resolver, depth: 0, spared: &[] })
}

pub(super) struct Resolver {
    normalizer: IdentNormalizer,
    pub any_case: bool,
    aggregates: HashSet<String>,
    /// The columns of tables and table functions, by how they are written.
    tables: HashMap<String, Vec<Output>>,
    ctes: Vec<(String, Outputs)>,
    /// From the outermost query in.
    scopes: Vec<Scope>,
    aliases: usize,
}

/// Resolves the names in a piece of syntax, and hands the queries in it to the resolver.
struct Names<'a> {
    resolver: &'a mut Resolver,
    /// How many of those queries the visit is in. They are done by then.
    depth: usize,
    /// Names that mean a column of the result here.
    spared: &'a [Output],
}

impl VisitorMut for Names<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        self.depth += 1;
        flow(if self.depth == 1 { self.resolver.query(query).map(drop) } else { Ok(()) })
    }

    fn post_visit_query(&mut self, _: &mut Query) -> Flow {
        self.depth -= 1;
        Flow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        if self.depth == 0
            && let Expr::Identifier(name) = expr
            && let name = self.resolver.name(name)
            && !self.spared.iter().any(|output| output.name() == Some(&name))
            && let Some(value) = self.resolver.merged(&name)
        {
            *expr = value;
        }
        if let (0, Expr::CompoundIdentifier(parts)) = (self.depth, expr)
            && self.resolver.is_hidden_table(parts)
        {
            // DataFusion ignores the schema of a table that has none.
            parts.insert(0, Ident::new("__outer"));
        }
        Flow::Continue(())
    }
}

impl Resolver {
    pub fn name(&self, name: &Ident) -> String {
        self.normalizer.normalize(name.clone())
    }

    /// The value of `name`, if that means a merged column.
    fn merged(&self, name: &str) -> Option<Expr> {
        let scope = self.scopes.iter().rfind(|scope| scope.find(name).next().is_some())?;
        match scope.find(name).collect::<Vec<_>>()[..] {
            [(_, Part::Merged { value, .. })] => Some(value.as_ref().clone()),
            _ => None,
        }
    }

    /// Whether `path` is a column of an outer table that has the name of a column further in.
    /// DataFusion would take it for a field of that column.
    fn is_hidden_table(&self, path: &[Ident]) -> bool {
        let [table, column] = path else { return false };
        let table = self.name(table);
        let column = self.name(column);
        let is_it =
            |known: &&NamedTable| matches!(&known.name[..], [only] if self.name(only) == table);
        let mut is_hidden = false;
        for scope in self.scopes.iter().rev() {
            if let Some(found) = scope.tables().find(is_it) {
                let mut columns = found.columns.iter().flatten();
                return is_hidden && columns.any(|known| known.name() == Some(&column));
            }
            is_hidden |= scope.find(&table).next().is_some();
        }
        false
    }

    fn resolve(&mut self, syntax: &mut impl VisitMut, spared: &[Output]) -> Result<()> {
        outcome(syntax.visit(&mut Names { resolver: self, depth: 0, spared }))
    }

    fn respell(&self, work: impl FnOnce(&mut AnyCase)) {
        if self.any_case {
            work(&mut AnyCase::new(&self.normalizer, &self.scopes));
        }
    }

    /// Resolves a part of a `FROM` that reads `scope`.
    pub fn resolve_in(&mut self, scope: Scope, syntax: &mut impl VisitMut) -> Result<()> {
        self.within(scope, |this| {
            this.respell(|names| names.clause(syntax, &[]));
            this.resolve(syntax, &[])
        })
    }

    fn within<T>(&mut self, scope: Scope, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.scopes.push(scope);
        let result = work(self);
        self.scopes.pop();
        result
    }

    fn renamed(&self, outputs: Outputs, alias: &TableAlias) -> Outputs {
        let names = alias.columns.iter().map(|column| Output::Named(self.name(&column.name)));
        if alias.columns.is_empty() { outputs } else { Some(names.collect()) }
    }

    fn query(&mut self, query: &mut Query) -> Result<Outputs> {
        let known = self.ctes.len();
        if let Some(with) = &mut query.with {
            for cte in &mut with.cte_tables {
                let name = self.name(&cte.alias.name);
                if with.recursive
                    && let SetExpr::SetOperation { left, .. } = cte.query.body.as_ref()
                {
                    let first = self.body(&mut left.clone())?;
                    self.ctes.push((name.clone(), self.renamed(first, &cte.alias)));
                }
                let outputs = self.query(&mut cte.query)?;
                self.ctes.push((name, self.renamed(outputs, &cte.alias)));
            }
        }
        let (outputs, hidden) = match query.body.as_mut() {
            SetExpr::Select(select) => self.select(select, query.order_by.as_mut())?,
            other => (self.body(other)?, Vec::new()),
        };
        if let Some(outputs) = outputs.as_ref().filter(|_| query.body.as_select().is_none()) {
            self.respell(|names| names.clause(&mut query.order_by, outputs));
        }
        self.within(Scope::default(), |this| this.resolve(&mut query.pipe_operators, &[]))?;
        self.ctes.truncate(known);
        if !hidden.is_empty() {
            leave_out(query, &hidden)?;
        }
        Ok(outputs.filter(|_| query.pipe_operators.is_empty()))
    }

    fn body(&mut self, mut body: &mut SetExpr) -> Result<Outputs> {
        // A long chain of set operations leans left.
        let mut by_name = false;
        let mut is_in_union = false;
        while let SetExpr::SetOperation { left, op, right, set_quantifier } = body {
            use SetQuantifier::{AllByName, ByName, DistinctByName};
            by_name |= matches!(set_quantifier, ByName | AllByName | DistinctByName);
            is_in_union |= *op == SetOperator::Union;
            self.body(right).and_then(|outputs| without_repeats(right, outputs))?;
            body = left;
        }
        let mut outputs = match body {
            SetExpr::Select(select) => self.select(select, None)?.0,
            SetExpr::Query(query) => self.query(query)?,
            SetExpr::Values(values) => {
                self.resolve(values, &[])?;
                let places = values.rows.first().map(|row| 1..=row.len());
                places.map(|places| places.map(|n| Output::Named(format!("column{n}"))).collect())
            }
            _ => None,
        };
        if is_in_union {
            outputs = without_repeats(body, outputs)?;
        }
        Ok(outputs.filter(|_| !by_name))
    }

    /// Returns the results, and the names of the items that only `order` needs.
    fn select(
        &mut self,
        select: &mut Select,
        mut order: Option<&mut OrderBy>,
    ) -> Result<(Outputs, Vec<String>)> {
        let mut survey = Survey::default();
        for from in &mut select.from {
            survey.joins(from);
            survey.merges |= tables(from).any(|t| matches!(t, TableFactor::NestedJoin { .. }));
        }
        let mut scope = Scope::default();
        for from in &mut select.from {
            let joined = self.joins(from, &scope, survey.merges)?;
            scope.parts.extend(joined.parts);
        }
        self.within(scope.clone(), |this| {
            this.respell(|names| names.select(select));
            Ok(())
        })?;
        let list = SelectList { scope: &scope, normalizer: &self.normalizer };
        let (outputs, twins) =
            list.expand(&mut select.projection, |name| self.merged_in(&scope, name))?;
        self.within(scope.clone(), |this| {
            this.resolve(&mut select.projection, &[])?;
            this.resolve(&mut select.selection, &[])?;
            this.resolve(&mut select.group_by, &[])?;
            this.resolve(&mut select.having, &[])?;
            this.resolve(&mut select.qualify, &[])?;
            this.resolve(&mut select.named_window, &[])?;
            this.resolve(&mut select.distinct, &[])?;
            let Some(OrderBy { kind: OrderByKind::Expressions(keys), .. }) = &mut order else {
                return Ok(());
            };
            this.respell(|names| names.clause(keys, &outputs.known));
            for key in keys {
                match &key.expr {
                    Expr::Identifier(name) if twins.contains(&this.name(name)) => {
                        key.expr = Expr::Identifier(twin(&this.name(name), 1));
                    }
                    Expr::Identifier(_) => this.resolve(key, &outputs.known)?,
                    _ => this.resolve(key, &[])?,
                }
            }
            Ok(())
        })?;
        let list = SelectList { scope: &scope, normalizer: &self.normalizer };
        let is_aggregate = |expr: &Expr| {
            matches!(expr, Expr::Function(call)
                if call.over.is_some() || self.aggregates.contains(&function_name(call)))
        };
        list.number_subqueries(select, &mut order, &is_aggregate)?;
        list.rename_clashes(&mut select.projection);
        let outputs =
            if twins.is_empty() { list.results(select.projection.iter()) } else { outputs };
        let hidden = match order {
            Some(OrderBy { kind: OrderByKind::Expressions(keys), .. }) => {
                list.hide_sort_keys(select, keys, &is_aggregate)?
            }
            _ => Vec::new(),
        };
        Ok((outputs.complete.then_some(outputs.known), hidden))
    }

    /// The same as `merged`, from within `scope`.
    fn merged_in(&self, scope: &Scope, name: &str) -> Option<Expr> {
        match scope.find(name).collect::<Vec<_>>()[..] {
            [] => self.merged(name),
            [(_, Part::Merged { value, .. })] => Some(value.as_ref().clone()),
            _ => None,
        }
    }

    /// `before` is what a lateral table may read. With `needs_names`, every table gets a name.
    fn joins(
        &mut self,
        from: &mut TableWithJoins,
        before: &Scope,
        needs_names: bool,
    ) -> Result<Scope> {
        let mut left = self.table(&mut from.relation, before, needs_names)?;
        for join in &mut from.joins {
            let visible = Scope { parts: [&before.parts[..], &left.parts].concat() };
            let right = self.table(&mut join.relation, &visible, needs_names)?;
            left = self.join(left, &mut join.join_operator, right)?;
        }
        Ok(left)
    }

    fn table(
        &mut self,
        table: &mut TableFactor,
        before: &Scope,
        needs_name: bool,
    ) -> Result<Scope> {
        let mut name = Vec::new();
        let mut columns = None;
        match &mut *table {
            TableFactor::Derived { lateral, subquery, .. } => {
                let visible = if *lateral { before.clone() } else { Scope::default() };
                columns = self.within(visible, |this| this.query(subquery))?;
            }
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                return self.joins(table_with_joins, before, needs_name);
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                // Under an alias, a join is a query that selects `*`.
                let mut subquery = template("SELECT * FROM t")?;
                if let SetExpr::Select(select) = subquery.body.as_mut() {
                    std::mem::swap(&mut select.from[0], table_with_joins);
                }
                *table = TableFactor::Derived {
                    lateral: false,
                    subquery,
                    alias: alias.take(),
                    sample: None,
                };
                return self.table(table, before, needs_name);
            }
            other => {
                let bare = without_alias(other).map(|bare| bare.to_string());
                columns = bare.and_then(|bare| self.tables.get(&bare).cloned()).or(columns);
                self.resolve_in(before.clone(), other)?;
                if let TableFactor::Table { name: written, args: None, .. } = other {
                    name = written.0.iter().filter_map(|part| part.as_ident().cloned()).collect();
                }
            }
        }
        if let [only] = &name[..]
            && let Some((_, outputs)) = self.ctes.iter().rfind(|(cte, _)| *cte == self.name(only))
        {
            columns = outputs.clone();
        }
        if let Some(alias) = alias_of(table) {
            if alias.is_none() && name.is_empty() && needs_name {
                self.aliases += 1;
                let name = quoted(&format!("__table{}", self.aliases));
                *alias = Some(TableAlias { explicit: true, name, columns: Vec::new(), at: None });
            }
            if let Some(alias) = alias {
                name = vec![alias.name.clone()];
                columns = self.renamed(columns, alias);
            }
        }
        Ok(Scope { parts: vec![Part::Table(NamedTable { name, columns, hidden: Vec::new() })] })
    }
}

/// Encloses a `branch` of a set operation if its `outputs` have a name twice, and returns the new ones.
fn without_repeats(branch: &mut SetExpr, outputs: Outputs) -> Result<Outputs> {
    let mut seen = HashSet::new();
    if outputs.iter().flatten().filter_map(Output::name).all(|name| seen.insert(name)) {
        return Ok(outputs);
    }
    enclose(branch)?;
    let mut seen = HashSet::new();
    let once = |output: Output| match output {
        Output::Named(name) if !seen.insert(name.clone()) => Output::Unnamed(name),
        other => other,
    };
    Ok(outputs.map(|outputs| outputs.into_iter().map(once).collect()))
}

fn tables(from: &TableWithJoins) -> impl Iterator<Item = &TableFactor> {
    [&from.relation].into_iter().chain(from.joins.iter().map(|join| &join.relation))
}
