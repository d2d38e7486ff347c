//! Finds the converted columns that a query uses as text.
//!
//! It goes by the syntax and by names alone, since with those columns typed such a query may not
//! plan at all. A column of the same name in another table becomes text too, which loses no value.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::functions::{regex, string, unicode};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CastKind, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments,
    Select, SelectItem, Value, Visit, Visitor,
};

use crate::formats::mentions::parse;
use crate::formats::notes::{AsText, Finding, Spelling, is_sql_date};
use crate::formats::open_table::OpenTable;

/// Functions of other families that take text first.
const TAKE_TEXT: [&str; 8] = [
    "string_to_array",
    "string_to_list",
    "string_agg",
    "md5",
    "sha256",
    "sha512",
    "digest",
    "encode",
];

enum Use {
    /// It is given to an operator or a function for text.
    Text,
    /// It is compared with this string.
    Beside(String),
    /// It is cast to an integer where that may fail, which the text `9.5` does and the number does not.
    TryInteger,
}

#[derive(Default)]
struct Uses {
    text_functions: HashSet<String>,
    /// Each with the name of its column in lower case.
    found: Vec<(String, Use)>,
    /// Each alias with the column that it stands for.
    aliases: Vec<(String, String)>,
}

/// The sets of columns to read as text, in the order in which to try them on `sql`. The last is empty.
pub(super) fn choices(state: &SessionState, tables: &[OpenTable], sql: &str) -> Vec<AsText> {
    let functions = [string::functions(), unicode::functions(), regex::functions()].concat();
    let names =
        functions.iter().flat_map(|f| f.aliases().iter().map(String::as_str).chain([f.name()]));
    let names = names.filter(|name| !["chr", "to_hex"].contains(name)).chain(TAKE_TEXT);
    let mut uses = Uses { text_functions: names.map(str::to_owned).collect(), ..Uses::default() };
    if let Some(statement) = parse(state, sql) {
        _ = statement.visit(&mut uses);
    }
    // A column whose text a cast gives back stays typed if DataFusion puts in that cast.
    let mut needed = AsText::default();
    let mut wanted = AsText::default();
    for note in tables.iter().flat_map(|table| table.notes.iter()) {
        let Finding::Converted { data_type, is_reversible, spelling } = &note.finding else {
            continue;
        };
        let name = note.column.to_lowercase();
        let names = uses.names_of(&name);
        for (_, how) in uses.found.iter().filter(|(used, _)| names.contains(&used.as_str())) {
            let (is_wanted, is_needed) = match how {
                Use::Text => (true, !is_reversible),
                Use::Beside(text) if *spelling != Spelling::LikeSql && is_sql_date(text) => {
                    (false, false)
                }
                Use::Beside(text) => {
                    [ScalarValue::try_from_string(text.clone(), data_type).is_err(); 2].into()
                }
                Use::TryInteger => [*data_type == DataType::Float64; 2].into(),
            };
            wanted.0.extend(is_wanted.then(|| name.clone()));
            needed.0.extend(is_needed.then(|| name.clone()));
        }
    }
    let mut choices = vec![needed, wanted];
    choices.extend((!choices[0].0.is_empty()).then(AsText::default));
    choices.dedup();
    choices
}

fn arguments(function: &Function) -> Vec<&Expr> {
    let FunctionArguments::List(list) = &function.args else { return Vec::new() };
    let arguments = list.args.iter().filter_map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    arguments.collect()
}

/// The columns whose values `expr` passes on unchanged.
fn columns(expr: &Expr) -> Vec<String> {
    let passes_on =
        ["coalesce", "nullif", "ifnull", "nvl", "min", "max", "first_value", "last_value"];
    match expr {
        Expr::Identifier(name) => vec![name.value.to_lowercase()],
        Expr::CompoundIdentifier(parts) => {
            parts.last().map(|name| name.value.to_lowercase()).into_iter().collect()
        }
        Expr::Nested(inner) => columns(inner),
        Expr::Function(function)
            if passes_on.contains(&function.name.to_string().to_lowercase().as_str()) =>
        {
            arguments(function).into_iter().flat_map(columns).collect()
        }
        _ => Vec::new(),
    }
}

impl Uses {
    /// `column` and its aliases.
    fn names_of<'a>(&'a self, column: &'a str) -> Vec<&'a str> {
        let mut names = vec![column];
        let mut next = 0;
        while let Some(&name) = names.get(next) {
            for (alias, _) in self.aliases.iter().filter(|(_, original)| original == name) {
                names.extend(Some(alias.as_str()).filter(|alias| !names.contains(alias)));
            }
            next += 1;
        }
        names
    }

    fn add<'a>(&mut self, exprs: impl IntoIterator<Item = &'a Expr>, how: impl Fn() -> Use) {
        self.found.extend(exprs.into_iter().flat_map(columns).map(|column| (column, how())));
    }

    /// `exprs` are compared with each other, or stand in for each other.
    fn side_by_side(&mut self, exprs: &[&Expr]) {
        for expr in exprs {
            if let Expr::Value(value) = expr
                && let Value::SingleQuotedString(text) | Value::EscapedStringLiteral(text) =
                    &value.value
            {
                let others = exprs.iter().copied().filter(|other| !matches!(other, Expr::Value(_)));
                self.add(others, || Use::Beside(text.clone()));
            }
        }
    }

    fn call(&mut self, function: &Function) {
        let name = function.name.to_string().to_lowercase();
        let arguments = arguments(function);
        let parses =
            ["to_date", "to_time", "to_unixtime"].iter().any(|start| name.starts_with(start));
        if name.starts_with("concat") {
            self.add(arguments, || Use::Text);
        } else if self.text_functions.contains(&name) || (parses && arguments.len() > 1) {
            self.add(arguments.into_iter().take(1), || Use::Text);
        } else if ["coalesce", "nullif", "ifnull", "nvl"].contains(&name.as_str()) {
            self.side_by_side(&arguments);
        }
    }
}

impl Visitor for Uses {
    type Break = ();

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        for item in &select.projection {
            if let SelectItem::ExprWithAlias { expr, alias } = item {
                let alias = alias.value.to_lowercase();
                self.aliases
                    .extend(columns(expr).into_iter().map(|column| (alias.clone(), column)));
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        use BinaryOperator::*;
        match expr {
            Expr::Like { expr, .. }
            | Expr::ILike { expr, .. }
            | Expr::SimilarTo { expr, .. }
            | Expr::RLike { expr, .. }
            | Expr::Substring { expr, .. }
            | Expr::Trim { expr, .. }
            | Expr::Overlay { expr, .. }
            | Expr::Position { r#in: expr, .. } => self.add([&**expr], || Use::Text),
            Expr::BinaryOp { left, op, right } => match op {
                StringConcat | PGRegexMatch | PGRegexIMatch | PGRegexNotMatch
                | PGRegexNotIMatch | PGLikeMatch | PGILikeMatch | PGNotLikeMatch
                | PGNotILikeMatch => {
                    self.add([&**left, right], || Use::Text);
                }
                Eq | NotEq | Lt | LtEq | Gt | GtEq | Spaceship => self.side_by_side(&[left, right]),
                _ => {}
            },
            Expr::IsDistinctFrom(a, b) | Expr::IsNotDistinctFrom(a, b) => {
                self.side_by_side(&[a, b])
            }
            Expr::Between { expr, low, high, .. } => self.side_by_side(&[expr, low, high]),
            Expr::InList { expr, list, .. } => {
                list.iter().for_each(|item| self.side_by_side(&[expr, item]))
            }
            Expr::Case { operand: Some(operand), conditions, .. } => {
                conditions.iter().for_each(|when| self.side_by_side(&[operand, &when.condition]));
            }
            Expr::Cast { kind, expr, data_type, .. } => {
                let target = data_type.to_string().to_lowercase();
                if ["char", "text", "string"].iter().any(|word| target.contains(word)) {
                    self.add([&**expr], || Use::Text);
                } else if *kind == CastKind::TryCast && target.contains("int") {
                    self.add([&**expr], || Use::TryInteger);
                }
            }
            Expr::Function(function) => self.call(function),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}
