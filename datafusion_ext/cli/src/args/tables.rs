//! The options that name the tables and say how to read them.

use clap::Args;
use earlyjoin_sources::{DecimalMark, Table};
use encoding_rs::Encoding;

use super::values::{decimal, delimiter, encoding, line, scoped, table};
use crate::failure::{Failure, Outcome};

#[derive(Clone)]
pub struct NamedLocation {
    pub name: String,
    pub location: String,
}

/// The value of an option, for one table or for all.
#[derive(Clone)]
pub struct Scoped<T> {
    pub table: Option<String>,
    pub value: T,
}

#[derive(Args)]
#[command(next_help_heading = "Tables")]
pub struct Tables {
    /// A table: a Parquet, Arrow, CSV, TSV or JSON Lines file, a folder, a glob, an http(s):// or s3:// URL, or for an Arrow stream a named pipe or -
    #[arg(long = "table", value_name = "NAME=PATH", value_parser = table)]
    pub list: Vec<NamedLocation>,
    /// The encoding of text that is not Unicode, such as windows-1252
    #[arg(long, value_name = "[NAME=]ENCODING", value_parser = |text: &str| scoped(text, encoding))]
    encoding: Vec<Scoped<&'static Encoding>>,
    /// What separates the cells of a CSV file: one character, or tab [default: detected]
    #[arg(long, value_name = "[NAME=]CHAR", value_parser = |text: &str| scoped(text, delimiter))]
    delimiter: Vec<Scoped<u8>>,
    /// The decimal mark of a CSV file: point or comma [default: detected]
    #[arg(long, value_name = "[NAME=]MARK", value_parser = |text: &str| scoped(text, decimal))]
    decimal: Vec<Scoped<DecimalMark>>,
    /// The line of a CSV file that names the columns, or 0 for none [default: detected]
    #[arg(long, value_name = "[NAME=]N", value_parser = |text: &str| scoped(text, line))]
    header_line: Vec<Scoped<u64>>,
}

impl Tables {
    /// Each table, with the options that apply to it.
    pub fn with_options(&self) -> Outcome<Vec<Table>> {
        let tables = self.list.iter().map(|table| Table::new(&table.name, &table.location));
        let tables = tables.collect();
        let tables =
            self.apply(tables, &self.encoding, |table, encoding| table.encoding(encoding.name()))?;
        let tables = self.apply(tables, &self.delimiter, Table::delimiter)?;
        let tables = self.apply(tables, &self.decimal, Table::decimal)?;
        self.apply(tables, &self.header_line, Table::header_line)
    }

    /// Gives each table the `values` for all tables, and then its own, which so take precedence.
    fn apply<T: Clone>(
        &self,
        tables: Vec<Table>,
        values: &[Scoped<T>],
        set: impl Fn(Table, T) -> Table,
    ) -> Outcome<Vec<Table>> {
        let is_known = |name: &&String| self.list.iter().any(|table| table.is_called(name));
        let mut names = values.iter().filter_map(|scoped| scoped.table.as_ref());
        if let Some(name) = names.find(|name| !is_known(name)) {
            return Err(Failure::Message(format!(
                "an option names the table '{name}', which no --table gives"
            )));
        }
        let configure = |(table, named): (Table, &NamedLocation)| {
            let for_all = values.iter().filter(|scoped| scoped.table.is_none());
            let own = values
                .iter()
                .filter(|scoped| scoped.table.as_ref().is_some_and(|name| named.is_called(name)));
            for_all.chain(own).fold(table, |table, scoped| set(table, scoped.value.clone()))
        };
        Ok(tables.into_iter().zip(&self.list).map(configure).collect())
    }
}

impl NamedLocation {
    fn is_called(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}
