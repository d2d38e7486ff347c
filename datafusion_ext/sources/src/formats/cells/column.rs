//! The type of a column of text, as its census or the user gives it.

use datafusion::arrow::datatypes::DataType;

use super::census::{Census, Example, Place, Rules, excerpt};
use super::dates::{Moment, Order, Traits, Verdict};
use super::numbers::{Numbers, is_number};
use crate::error::{Error, Result, Setting};
use crate::formats::notes::{AsText, Finding, Note};
use crate::formats::options::{DecimalMark, ReadOptions};

/// The decimal mark of a column.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Mark {
    Point,
    Comma,
    /// No cell so far has had one. A later cell must show it by itself.
    Unseen {
        /// Whether `1.234` has a decimal point, as it has unless semicolons separate the cells.
        point_is_usual: bool,
    },
}

impl Mark {
    /// Whether the column's own cells leave its mark to those of the other columns.
    pub(crate) fn is_in_doubt(census: &Census) -> bool {
        match (census.with_point, census.with_comma) {
            (None, Some(numbers)) => !numbers.has_fraction(),
            (Some(_), Some(_)) => census.marked.is_some(),
            _ => false,
        }
    }

    /// The mark of one of `all` columns, or `None` if only the user can say.
    pub(crate) fn of(
        census: &Census,
        all: &[Census],
        delimiter: u8,
        options: &ReadOptions,
    ) -> Option<Self> {
        if let Some(mark) = options.decimal {
            return Some(if mark == DecimalMark::Comma { Self::Comma } else { Self::Point });
        }
        let only = |own: Option<Numbers>, other: Option<Numbers>| {
            own.is_some_and(Numbers::has_fraction) && other.is_none()
        };
        let shown = || match (
            all.iter().any(|census| only(census.with_point, census.with_comma)),
            all.iter().any(|census| only(census.with_comma, census.with_point)),
        ) {
            (true, false) => Some(Self::Point),
            (false, true) => Some(Self::Comma),
            _ => None,
        };
        match (census.with_point, census.with_comma) {
            (Some(_), None) => Some(Self::Point),
            // Dots alone, as in an IP address, do not make a number.
            (None, Some(numbers)) if !numbers.has_fraction() => {
                let has_commas =
                    all.iter().any(|census| only(census.with_comma, census.with_point));
                Some(if has_commas && delimiter != b',' { Self::Comma } else { Self::Point })
            }
            // Between commas, "1,2" may as well be a list.
            (None, Some(_)) => (delimiter != b',').then_some(Self::Comma),
            (Some(numbers), Some(_)) if census.marked.is_some() => {
                shown().or((!numbers.grouped && delimiter != b';').then_some(Self::Point))
            }
            _ => shown().or(Some(Self::Unseen { point_is_usual: delimiter != b';' })),
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Column {
    pub name: String,
    pub data_type: DataType,
    /// Whether the user gave the type. Then `007` is a number.
    pub(crate) is_declared: bool,
    /// Whether its numbers are JSON's, which are floats also with more than 15 digits.
    pub(crate) is_json: bool,
    pub(crate) mark: Mark,
    pub(crate) order: Option<Order>,
    pub note: Option<Note>,
}

/// "on line 7", or where else `line` is.
pub(super) fn at(line: u64) -> String {
    if line == 0 { "in the name of a folder".into() } else { format!("on line {line}") }
}

/// An error about the cell `example` of `column`, in one of `files`.
fn about(example: &Example, column: &str, files: &[&str], problem: &str) -> Error {
    let Example { place, text } = example;
    let error =
        Error::ambiguous(format!("'{text}' in column '{column}' {} {problem}", at(place.line)));
    let error = error.in_column(column).with_value(text);
    match files.get(place.file) {
        Some(file) => error.in_file(file).at_line(place.line),
        None => error,
    }
}

pub(crate) fn two_marks(example: &Example, column: &str, files: &[&str]) -> Error {
    let options = ["comma", "point"].map(|mark| Setting::Decimal.to(mark));
    about(example, column, files, "can be read in two ways").suggest("say", options)
}

/// Asks for the format of dates such as `example`.
fn two_dates(example: &Example, column: &str, files: &[&str]) -> Error {
    let text = example.text.split([' ', 'T']).next().unwrap_or_default();
    let formats = match text.chars().find(|c| !c.is_ascii_digit()) {
        Some(mark) if !text.contains(char::is_alphabetic) && text.matches(mark).count() == 2 => {
            let year = if text.rsplit(mark).next().is_some_and(|year| year.len() == 4) {
                'Y'
            } else {
                'y'
            };
            vec![format!("%d{mark}%m{mark}%{year}"), format!("%m{mark}%d{mark}%{year}")]
        }
        _ => vec!["%d-%b-%y".into()],
    };
    let options = formats.into_iter().map(|format| Setting::DateFormat.to(format));
    about(example, column, files, "could be more than one date")
        .suggest("give its format, such as", options)
}

impl Column {
    pub(crate) fn text(name: &str) -> Self {
        Self {
            name: name.into(),
            data_type: DataType::Utf8,
            is_declared: false,
            is_json: false,
            mark: Mark::Point,
            order: None,
            note: None,
        }
    }

    /// Whether more cells could change how the column is read.
    pub(crate) fn needs_more(name: &str, census: &Census, options: &ReadOptions) -> bool {
        match options.type_of(name) {
            Some(declared) => {
                declared.is_temporal()
                    && census.moments.is_some_and(|traits| {
                        traits.is_in_doubt()
                            || (traits.order().is_none()
                                && !traits.sorts_as_text()
                                && options.date_formats.is_empty())
                    })
            }
            None => !census.is_text(),
        }
    }

    /// `files` has the names of the files that the census was taken of, and none for folders.
    pub fn infer(
        name: &str,
        census: &Census,
        mark: Mark,
        files: &[&str],
        options: &ReadOptions,
    ) -> Result<Self> {
        let moments = census.moments.filter(|_| census.has_values() && census.non_finite.is_none());
        let column =
            Self { mark, order: moments.and_then(|traits| traits.order()), ..Self::text(name) };
        let verdict = moments.map(|traits| traits.verdict());
        let unsettled =
            census.doubtful_date.as_ref().filter(|_| matches!(verdict, Some(Verdict::Unsettled)));
        if let Some(declared) = options.type_of(name) {
            return match unsettled.filter(|_| declared.is_temporal()) {
                Some(example) => Err(two_dates(example, name, files)),
                None => Ok(Self { data_type: declared.clone(), is_declared: true, ..column }),
            };
        }
        let numbers = if mark == Mark::Comma { census.with_comma } else { census.with_point };
        let data_type = match (verdict, numbers) {
            _ if !census.has_values() => DataType::Utf8,
            (Some(Verdict::Typed(data_type)), _) => data_type,
            (_, Some(numbers)) => match numbers.data_type() {
                DataType::Int64 if census.non_finite.is_none() => DataType::Int64,
                DataType::Int64 | DataType::Float64 if numbers.fits_float() => DataType::Float64,
                _ => DataType::Utf8,
            },
            _ if census.are_booleans && census.non_finite.is_none() => DataType::Boolean,
            _ => DataType::Utf8,
        };
        let finding = if data_type != DataType::Utf8 {
            let moments = moments.filter(|_| data_type.is_temporal());
            let is_respelled = census.has_usual_null
                || census.non_finite.is_some()
                || numbers.is_some_and(|numbers| numbers.has_minus)
                || moments.is_some_and(|traits| !traits.is_plain_iso());
            let spelling = moments.unwrap_or_default().spelling();
            let is_reversible =
                !is_respelled && matches!(data_type, DataType::Int64 | DataType::Date32);
            let is_folder = files.is_empty();
            (is_respelled || is_folder).then(|| Finding::Converted {
                data_type: data_type.clone(),
                is_reversible,
                spelling,
            })
        } else if let Some(example) = unsettled {
            Some(Finding::UnsettledDates(two_dates(example, name, files)))
        } else {
            census.stray().map(|example| {
                let error = about(example, name, files, "has kept that column as text");
                let option = Setting::Null.to(&example.text);
                Finding::Stray(
                    error.suggest("mend it, use try_cast, or if it means nothing say", [option]),
                )
            })
        };
        let note = finding.map(|finding| Note { column: name.into(), finding });
        Ok(Self { data_type, note, ..column })
    }

    /// This column, or its text if that is what a query asks for.
    pub fn unless_text(&self, as_text: &AsText) -> Self {
        match &self.note {
            Some(note) if as_text.applies_to(note) => Self::text(&self.name),
            _ => self.clone(),
        }
    }

    /// The error for a cell that [`Self::convert`] did not take.
    pub fn refusal(&self, text: &str, line: u64, rules: &Rules) -> Error {
        let name = &self.name;
        let data_type = &self.data_type;
        let text = text.trim();
        let example = Example::new(text, Place { file: 0, line });
        let moment = Moment::parse(text, &rules.date_formats).map(Moment::traits);
        let lacks_order = |traits: Traits| traits.is_in_doubt() || traits.order() != self.order;
        let error = if data_type.is_temporal()
            && moment.is_some_and(|traits| !traits.sorts_as_text() && lacks_order(traits))
        {
            two_dates(&example, name, &[])
        } else if data_type.is_numeric()
            && matches!(self.mark, Mark::Unseen { .. })
            && is_number(text)
            && text.contains(',')
        {
            two_marks(&example, name, &[])
        } else {
            let source = if self.is_declared { "it was given" } else { "its first rows have" };
            let message = format!(
                "'{}' in column '{name}' {} is not of the type {data_type} that {source}",
                excerpt(text),
                at(line)
            );
            let wider = if data_type.is_integer() && text.contains('.') && is_number(text) {
                "double"
            } else {
                "text"
            };
            let options = [
                Setting::ColumnType.to(format!("{name}={wider}")),
                Setting::Null.to(&example.text),
            ];
            Error::malformed(message)
                .in_column(name)
                .with_value(&example.text)
                .suggest("say", options)
        };
        if line == 0 { error } else { error.at_line(line) }
    }
}
