//! Reads the options of a table from text, as the command and Python give them. Each reader fails
//! with what it expected.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use earlyjoin_datafusion::earlyjoin::Span;
use encoding_rs::Encoding;

use super::table::Table;
use crate::error::{Error, ErrorKind};
use crate::formats::options::{DecimalMark, QuoteEscape};

/// `table` with the option `name`, which is called as the method that sets it is.
pub fn with_option(table: Table, name: &str, value: &str) -> Result<Table, Error> {
    let set = || -> Result<Table, String> {
        Ok(match name {
            "encoding" => table.encoding(encoding(value)?.name()),
            "delimiter" => table.delimiter(delimiter(value)?),
            "decimal" => table.decimal(decimal(value)?),
            "header_line" => table.header_line(line(value)?),
            "quote_escape" => table.quote_escape(quote_escape(value)?),
            "null" => table.null(value),
            "date_format" => table.date_format(value),
            "type" => {
                let (column, name) = value.rsplit_once('=').ok_or("expected COLUMN=TYPE")?;
                table.column_type(column, data_type(name)?)
            }
            "allow_missing_end_marker" => table.allow_missing_end_marker(true),
            "event_time" => table.event_time(value),
            "lateness" => table.lateness(span(value)?),
            "drop_late_rows" => table.drop_late_rows(true),
            _ => return Err("there is no such option".into()),
        })
    };
    set().map_err(|expected| Error::new(ErrorKind::Usage, format_args!("{name}: {expected}")))
}

/// An encoding by one of its labels in the WHATWG Encoding Standard.
pub fn encoding(text: &str) -> Result<&'static Encoding, String> {
    Encoding::for_label_no_replacement(text.as_bytes())
        .ok_or("expected an encoding such as utf-8, utf-16le, windows-1252 or shift_jis".into())
}

/// The byte between two cells.
pub fn delimiter(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("expected one character such as ';', or tab".into()),
    }
}

/// The mark before the fraction of a number.
pub fn decimal(text: &str) -> Result<DecimalMark, String> {
    match text {
        "point" | "." => Ok(DecimalMark::Point),
        "comma" | "," => Ok(DecimalMark::Comma),
        _ => Err("expected point or comma".into()),
    }
}

/// How a quote is written inside a quoted cell.
pub fn quote_escape(text: &str) -> Result<QuoteEscape, String> {
    match text {
        "doubled" | "\"" => Ok(QuoteEscape::Doubled),
        "backslash" | "\\" => Ok(QuoteEscape::Backslash),
        _ => Err("expected doubled or backslash".into()),
    }
}

/// The number of a line.
pub fn line(text: &str) -> Result<u64, String> {
    text.parse().map_err(|_| "expected the number of a line, or 0".into())
}

/// A duration with its unit, or a plain number.
pub fn span(text: &str) -> Result<Span, String> {
    text.parse()
        .map_err(|_| "expected a duration such as 200ms, 5s, 10m, 2h or 1d, or a number".into())
}

/// A type by its name in SQL, or in Arrow.
pub fn data_type(name: &str) -> Result<DataType, String> {
    let examples =
        "text, bigint, double, decimal(12,2), boolean, date, time, timestamp or timestamptz";
    known_type(name).ok_or_else(|| format!("expected a type such as {examples}"))
}

fn known_type(name: &str) -> Option<DataType> {
    let lower = name.to_ascii_lowercase().replace(' ', "");
    if let Some((_, digits)) = lower
        .strip_suffix(')')
        .and_then(|rest| rest.split_once('('))
        .filter(|(name, _)| ["decimal", "numeric"].contains(name))
    {
        let (precision, scale) = digits.split_once(',').unwrap_or((digits, "0"));
        let (precision, scale): (u8, u8) = (precision.parse().ok()?, scale.parse().ok()?);
        return ((1..=38).contains(&precision) && scale <= precision)
            .then_some(DataType::Decimal128(precision, scale as i8));
    }
    Some(match lower.as_str() {
        "text" | "string" | "varchar" | "str" | "utf8" => DataType::Utf8,
        "bigint" | "int" | "integer" | "int64" => DataType::Int64,
        "int32" => DataType::Int32,
        "smallint" | "int16" => DataType::Int16,
        "double" | "float" | "float64" => DataType::Float64,
        "real" | "float32" => DataType::Float32,
        "boolean" | "bool" => DataType::Boolean,
        "date" => DataType::Date32,
        "time" => DataType::Time64(TimeUnit::Nanosecond),
        "timestamp" | "datetime" => DataType::Timestamp(TimeUnit::Microsecond, None),
        "timestamptz" => DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
        _ => name.parse().ok().filter(|found| {
            datafusion::arrow::compute::can_cast_types(&DataType::Utf8, found) && !found.is_nested()
        })?,
    })
}
