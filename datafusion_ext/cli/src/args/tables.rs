//! The options that name the tables and say how to read them.

use clap::Args;
use datafusion::arrow::datatypes::DataType;
use earlyjoin_sources::internals::{decimal, delimiter, encoding, line, quote_escape, span};
use earlyjoin_sources::{DecimalMark, QuoteEscape, Span, Table};
use encoding_rs::Encoding;

use super::values::{NamedLocation, Scoped, any_text, column_type, scoped, table};
use crate::failure::{Failure, Outcome};

#[derive(Args)]
#[command(next_help_heading = "Tables")]
pub struct Tables {
    /// A table: a Parquet, Arrow, CSV, TSV or JSON file, a folder, a glob, an http(s):// or s3:// URL, a named pipe, or - for standard input
    #[arg(short = 't', long = "table", value_name = "[NAME=]PATH", value_parser = table)]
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
    /// How a CSV file writes a quote inside quotes: doubled or backslash [default: detected]
    #[arg(long, value_name = "[NAME=]STYLE", value_parser = |text: &str| scoped(text, quote_escape))]
    quote_escape: Vec<Scoped<QuoteEscape>>,
    /// A text that means null in every column, such as - or -999; may be repeated
    #[arg(long, value_name = "[NAME=]TEXT", allow_hyphen_values = true, value_parser = |text: &str| scoped(text, any_text))]
    null: Vec<Scoped<String>>,
    /// The format of dates in text, such as %d/%m/%Y; may be repeated [default: detected]
    #[arg(long, value_name = "[NAME=]FORMAT", value_parser = |text: &str| scoped(text, any_text))]
    date_format: Vec<Scoped<String>>,
    /// The type of a column of a text file: text, bigint, double, decimal(12,2), boolean, date, timestamp, …
    #[arg(long = "type", value_name = "[NAME=]COLUMN=TYPE", value_parser = column_type)]
    types: Vec<Scoped<(String, DataType)>>,
    /// Accept an Arrow stream without its end marker, although a writer that died leaves none either
    #[arg(long)]
    allow_missing_end_marker: bool,
    /// The column in whose order the rows come, which lets a join in time run for ever
    #[arg(long, value_name = "[NAME=]COLUMN", value_parser = |text: &str| scoped(text, any_text))]
    event_time: Vec<Scoped<String>>,
    /// How far before an earlier row an event time may be: a duration such as 5s, or a number [default: 0]
    #[arg(long, value_name = "[NAME=]SPAN", value_parser = |text: &str| scoped(text, span), requires = "event_time")]
    lateness: Vec<Scoped<Span>>,
    /// Leave out the rows that are later than allowed and count them, instead of failing
    #[arg(long, requires = "event_time")]
    drop_late_rows: bool,
}

impl Tables {
    /// Each table, with the options that apply to it.
    pub fn with_options(&self) -> Outcome<Vec<Table>> {
        let tables = self.list.iter().map(|table| Table::new(&table.name, &table.location));
        let tables = tables
            .map(|table| table.allow_missing_end_marker(self.allow_missing_end_marker))
            .map(|table| table.drop_late_rows(self.drop_late_rows))
            .collect();
        let tables = self.apply(tables, &self.event_time, Table::event_time)?;
        let tables = self.apply(tables, &self.latenesses(), Table::lateness)?;
        let tables =
            self.apply(tables, &self.encoding, |table, encoding| table.encoding(encoding.name()))?;
        let tables = self.apply(tables, &self.delimiter, Table::delimiter)?;
        let tables = self.apply(tables, &self.decimal, Table::decimal)?;
        let tables = self.apply(tables, &self.quote_escape, Table::quote_escape)?;
        let tables = self.apply(tables, &self.null, Table::null)?;
        let tables = self.apply(tables, &self.date_formats(), Table::date_format)?;
        let tables = self.apply(tables, &self.types, |table, (column, data_type)| {
            table.column_type(column, data_type)
        })?;
        self.apply(tables, &self.header_line, Table::header_line)
    }

    /// The latenesses, where one for all tables is given only to those that have an event time.
    fn latenesses(&self) -> Vec<Scoped<Span>> {
        let (own, for_all): (Vec<_>, Vec<_>) =
            self.lateness.iter().cloned().partition(|lateness| lateness.table.is_some());
        let timed = self.event_time.iter().flat_map(|time| {
            for_all.iter().map(|span| Scoped { table: time.table.clone(), value: span.value })
        });
        timed.chain(own).collect()
    }

    /// The formats, each for one table. The first that fits a date counts, so a table that has its
    /// own gets none of those for all tables.
    fn date_formats(&self) -> Vec<Scoped<String>> {
        let (own, for_all): (Vec<_>, Vec<_>) =
            self.date_format.iter().cloned().partition(|format| format.table.is_some());
        let has_own = |table: &&NamedLocation| {
            own.iter().flat_map(|format| &format.table).any(|name| table.is_called(name))
        };
        let shared = self.list.iter().filter(|table| !has_own(table)).flat_map(|table| {
            for_all
                .iter()
                .map(|format| Scoped { table: Some(table.name.clone()), ..format.clone() })
        });
        shared.chain(own.iter().cloned()).collect()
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
