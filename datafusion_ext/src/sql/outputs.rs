//! The select list of a query: spells out `*` where columns are merged, and names the results.

use datafusion::common::{not_impl_err, plan_err};
use datafusion::error::Result;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    ExcludeSelectItem, Expr, Ident, ObjectName, ReplaceSelectItem, SelectItem,
    SelectItemQualifiedWildcardKind, WildcardAdditionalOptions,
};

use super::scope::{NamedTable, Output, Part, Scope, quoted};

/// Stands between the name of a merged column and a number, where another result has that name too.
const TWIN: &str = ":merged:";

pub(super) fn twin(name: &str, number: usize) -> Ident {
    quoted(&format!("{name}{TWIN}{number}"))
}

pub(super) fn name_of_twin(name: &str) -> Option<&str> {
    name.rsplit_once(TWIN).map(|(name, _)| name)
}

pub(super) struct Results {
    pub known: Vec<Output>,
    /// Whether there are no others.
    pub complete: bool,
}

pub(super) struct SelectList<'a> {
    pub scope: &'a Scope,
    pub normalizer: &'a IdentNormalizer,
}

/// A select item, and the name of the merged column that it is.
type Item = (SelectItem, Option<String>);

impl SelectList<'_> {
    pub fn name(&self, name: &Ident) -> String {
        self.normalizer.normalize(name.clone())
    }

    /// Returns the results, and the merged columns among them that had to be renamed as twins.
    pub fn expand(
        &self,
        list: &mut Vec<SelectItem>,
        merged: impl Fn(&str) -> Option<Expr>,
    ) -> Result<(Results, Vec<String>)> {
        let mut items: Vec<Item> = Vec::new();
        for item in list.drain(..) {
            match item {
                SelectItem::Wildcard(options) if self.scope.has_merged() => {
                    items.extend(self.wildcard(&options)?);
                }
                SelectItem::UnnamedExpr(Expr::Identifier(name))
                    if let Some(value) = merged(&self.name(&name)) =>
                {
                    items.push(merged_item(value, self.name(&name)));
                }
                other => items.push((other, None)),
            }
        }
        let results = self.results(items.iter().map(|(item, _)| item));
        let mut twins = Vec::new();
        for (mut item, merged) in items {
            let is_repeated =
                |name: &String| results.known.iter().filter(|o| o.name() == Some(name)).count() > 1;
            if let (SelectItem::ExprWithAlias { alias, .. }, Some(name)) =
                (&mut item, merged.filter(is_repeated))
            {
                *alias = twin(&name, 1 + twins.iter().filter(|twin| **twin == name).count());
                twins.push(name);
            }
            list.push(item);
        }
        Ok((results, twins))
    }

    pub fn results<'a>(&self, items: impl Iterator<Item = &'a SelectItem>) -> Results {
        let mut results = Results { known: Vec::new(), complete: true };
        for item in items {
            match item {
                SelectItem::UnnamedExpr(expr) => results.known.push(self.result_of(expr)),
                SelectItem::ExprWithAlias { alias, .. } => {
                    results.known.push(Output::Named(self.name(alias)));
                }
                other => match self.expansion(other) {
                    Some(all) => results.known.extend(all.into_iter().map(|(_, output)| output)),
                    None => results.complete = false,
                },
            }
        }
        results
    }

    /// The named columns that `item` stands for if it is a `*`, each after the name of its table.
    pub fn wildcard_columns(&self, item: &SelectItem) -> Vec<(Option<String>, String)> {
        let all = self.expansion(item).into_iter().flatten();
        all.filter_map(|(table, output)| Some((table, output.name()?.to_owned()))).collect()
    }

    /// The same with the columns that have no name, if all are known. `*` has no merged ones by now.
    fn expansion(&self, item: &SelectItem) -> Option<Vec<(Option<String>, Output)>> {
        let name_of = |table: &NamedTable| table.name.last().map(|last| self.name(last));
        let (tables, options): (Vec<_>, _) = match item {
            SelectItem::Wildcard(options) => (self.scope.tables().collect(), options),
            SelectItem::QualifiedWildcard(
                SelectItemQualifiedWildcardKind::ObjectName(name),
                options,
            ) => {
                let name = name.0.last().and_then(|part| part.as_ident()).map(|n| self.name(n));
                (vec![self.scope.tables().find(|table| name_of(table) == name)?], options)
            }
            _ => return None,
        };
        let excluded = excluded(options);
        let is_kept =
            |output: &&Output| !output.name().is_some_and(|name| excluded.contains(&name));
        let mut all = Vec::new();
        for table in tables {
            let kept = table.columns.as_ref()?.iter().filter(is_kept);
            all.extend(kept.map(|output| (name_of(table), output.clone())));
        }
        Some(all)
    }

    fn result_of(&self, expr: &Expr) -> Output {
        match expr {
            Expr::Nested(inner) => self.result_of(inner),
            Expr::Identifier(name) => Output::Named(self.name(name)),
            Expr::CompoundIdentifier(parts) if let Some(name) = parts.last() => {
                Output::Named(self.name(name))
            }
            other => Output::Unnamed(other.to_string().to_lowercase()),
        }
    }

    fn wildcard(&self, options: &WildcardAdditionalOptions) -> Result<Vec<Item>> {
        if options.opt_ilike.is_some()
            || options.opt_rename.is_some()
            || options.opt_alias.is_some()
        {
            return not_impl_err!("* with ILIKE, RENAME or AS over USING or NATURAL");
        }
        let excluded = excluded(options);
        let replaced: Vec<_> = options.opt_replace.iter().flat_map(|list| &list.items).collect();
        let mut names =
            excluded.iter().copied().chain(replaced.iter().map(|r| &*r.column_name.value));
        if let Some(name) = names.find(|name| self.scope.find(name).next().is_none()) {
            return plan_err!("* has no column {name} to leave out or replace");
        }
        let item = |part: &Part| match part {
            Part::Merged { name, .. } if excluded.contains(&name.as_str()) => None,
            Part::Merged { name, value } => {
                let new = replaced.iter().find(|new| new.column_name.value == *name);
                Some(merged_item(new.map_or(value.as_ref(), |new| &new.expr).clone(), name.clone()))
            }
            Part::Table(table) => {
                let has = |name: &str| table.visible().any(|column| column.name() == Some(name));
                let hidden = table.hidden.iter().map(String::as_str);
                let left_out: Vec<_> =
                    hidden.chain(excluded.iter().copied().filter(|n| has(n))).collect();
                if table.columns.as_ref().is_some_and(|all| all.len() == left_out.len()) {
                    return None;
                }
                let left_out =
                    left_out.into_iter().map(|name| ObjectName::from(vec![quoted(name)]));
                let items = replaced.iter().filter(|new| has(&new.column_name.value));
                let options = WildcardAdditionalOptions {
                    opt_exclude: Some(ExcludeSelectItem::Multiple(left_out.collect())),
                    opt_replace: Some(ReplaceSelectItem {
                        items: items.copied().cloned().collect(),
                    }),
                    ..Default::default()
                };
                let name = SelectItemQualifiedWildcardKind::ObjectName(table.name.clone().into());
                Some((SelectItem::QualifiedWildcard(name, options), None))
            }
        };
        Ok(self.scope.parts.iter().filter_map(item).collect())
    }
}

fn merged_item(value: Expr, name: String) -> Item {
    (SelectItem::ExprWithAlias { expr: value, alias: quoted(&name) }, Some(name))
}

/// The names after `EXCLUDE` or `EXCEPT`, which DataFusion takes as they are written.
fn excluded(options: &WildcardAdditionalOptions) -> Vec<&str> {
    let listed = match &options.opt_exclude {
        Some(ExcludeSelectItem::Single(name)) => std::slice::from_ref(name),
        Some(ExcludeSelectItem::Multiple(names)) => names,
        None => &[],
    };
    let excepted = options.opt_except.iter();
    let excepted = excepted
        .flat_map(|list| [&list.first_element].into_iter().chain(&list.additional_elements));
    let listed = listed.iter().filter_map(|name| name.0.last()?.as_ident());
    listed.chain(excepted).map(|name| name.value.as_str()).collect()
}
