//! The columns that a `FROM` offers, in the order of `*`, with those that `USING` has merged.

use datafusion::common::{Column, SchemaError, plan_err, schema_err};
use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident,
    ObjectName,
};

pub(super) fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

/// The name of a column of a query's result.
#[derive(Clone)]
pub(super) enum Output {
    Named(String),
    /// An expression without an alias, as it is written. DataFusion has its own name for it.
    Unnamed(String),
}

impl Output {
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Named(name) => Some(name),
            Self::Unnamed(_) => None,
        }
    }
}

#[derive(Clone)]
pub(super) struct NamedTable {
    pub name: Vec<Ident>,
    /// `None` where only planning would tell.
    pub columns: Option<Vec<Output>>,
    /// The columns that are part of a merged one, and so need the table's name.
    pub hidden: Vec<String>,
}

impl NamedTable {
    pub fn visible(&self) -> impl Iterator<Item = &Output> {
        let is_hidden = |name: &str| self.hidden.iter().any(|hidden| hidden == name);
        self.columns.iter().flatten().filter(move |column| !column.name().is_some_and(is_hidden))
    }

    pub fn column(&self, name: &str) -> Expr {
        Expr::CompoundIdentifier([&self.name[..], &[quoted(name)]].concat())
    }
}

#[derive(Clone, Default)]
pub(super) struct Scope {
    /// The merged columns and the tables.
    pub parts: Vec<Part>,
}

#[derive(Clone)]
pub(super) enum Part {
    Merged { name: String, value: Box<Expr> },
    Table(NamedTable),
}

impl Scope {
    pub fn tables(&self) -> impl Iterator<Item = &NamedTable> {
        self.parts.iter().filter_map(|part| match part {
            Part::Table(table) => Some(table),
            Part::Merged { .. } => None,
        })
    }

    pub fn has_merged(&self) -> bool {
        self.tables().any(|table| !table.hidden.is_empty())
    }

    pub fn is_known(&self) -> bool {
        self.tables().all(|table| table.columns.is_some())
    }

    /// The columns of `*`, as far as they are known.
    pub fn outputs(&self) -> Vec<Output> {
        let outputs = self.parts.iter().flat_map(|part| match part {
            Part::Merged { name, .. } => vec![Output::Named(name.clone())],
            Part::Table(table) => table.visible().cloned().collect(),
        });
        outputs.collect()
    }

    /// The parts that have a column called `name`.
    pub fn find<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (usize, &'a Part)> {
        self.parts.iter().enumerate().filter(move |(_, part)| match part {
            Part::Merged { name: merged, .. } => merged == name,
            Part::Table(table) => table.visible().any(|column| column.name() == Some(name)),
        })
    }

    /// Takes the column `name` out of sight, and returns its value.
    pub fn take(&mut self, name: &str) -> Result<Expr> {
        let found: Vec<_> = self.find(name).map(|(index, _)| index).collect();
        match found[..] {
            [index] => Ok(match &mut self.parts[index] {
                Part::Table(table) => {
                    table.hidden.push(name.to_owned());
                    table.column(name)
                }
                Part::Merged { value, .. } => {
                    let value = value.as_ref().clone();
                    self.parts.remove(index);
                    value
                }
            }),
            [] => {
                let outputs = self.outputs();
                let names = outputs.iter().filter_map(Output::name);
                schema_err!(SchemaError::FieldNotFound {
                    field: Box::new(Column::new_unqualified(name)),
                    valid_fields: names.map(Column::new_unqualified).collect(),
                })
            }
            _ => plan_err!("USING or NATURAL joins on {name}, which one side has twice"),
        }
    }
}

/// The first value that is not null. A chain of full joins makes one call of it, not a deep one.
pub(super) fn coalesce(left: Expr, right: Expr) -> Expr {
    let arguments = |value| match value {
        Expr::Function(Function { args: FunctionArguments::List(list), .. }) => list.args,
        column => vec![FunctionArg::Unnamed(FunctionArgExpr::Expr(column))],
    };
    function("coalesce", [arguments(left), arguments(right)].concat())
}

pub(super) fn call(name: &str, values: impl IntoIterator<Item = Expr>) -> Expr {
    let argument = |value| FunctionArg::Unnamed(FunctionArgExpr::Expr(value));
    function(name, values.into_iter().map(argument).collect())
}

fn function(name: &str, args: Vec<FunctionArg>) -> Expr {
    Expr::Function(Function {
        name: ObjectName::from(vec![Ident::new(name)]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}
