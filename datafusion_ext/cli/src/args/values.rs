//! Reads the values of options. Each error says what was expected.

use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use earlyjoin_datafusion::Choice;
use earlyjoin_datafusion::earlyjoin::Algorithm;
use earlyjoin_sources::internals::table_name;
use earlyjoin_sources::{DecimalMark, QuoteEscape};
use encoding_rs::Encoding;
use url::Url;

use super::tables::{NamedLocation, Scoped};

pub fn scoped<T>(text: &str, parse: fn(&str) -> Result<T, String>) -> Result<Scoped<T>, String> {
    match text.split_once('=').filter(|(name, _)| !name.is_empty()) {
        Some((name, value)) => Ok(Scoped { table: Some(name.into()), value: parse(value)? }),
        None => Ok(Scoped { table: None, value: parse(text)? }),
    }
}

pub fn encoding(text: &str) -> Result<&'static Encoding, String> {
    Encoding::for_label_no_replacement(text.as_bytes())
        .ok_or("expected an encoding such as utf-8, utf-16le, windows-1252 or shift_jis".into())
}

pub fn delimiter(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("expected one character such as ';', or tab".into()),
    }
}

pub fn decimal(text: &str) -> Result<DecimalMark, String> {
    match text {
        "point" | "." => Ok(DecimalMark::Point),
        "comma" | "," => Ok(DecimalMark::Comma),
        _ => Err("expected point or comma".into()),
    }
}

pub fn quote_escape(text: &str) -> Result<QuoteEscape, String> {
    match text {
        "doubled" | "\"" => Ok(QuoteEscape::Doubled),
        "backslash" | "\\" => Ok(QuoteEscape::Backslash),
        _ => Err("expected doubled or backslash".into()),
    }
}

pub fn any_text(text: &str) -> Result<String, String> {
    Ok(text.into())
}

pub fn column_type(text: &str) -> Result<Scoped<(String, DataType)>, String> {
    let (column, name) = text.rsplit_once('=').ok_or("expected COLUMN=TYPE, such as zip=text")?;
    let Scoped { table, value: column } = scoped(column, any_text)?;
    let expected = "expected a type such as text, bigint, double, decimal(12,2), boolean, date, time, timestamp or timestamptz";
    Ok(Scoped { table, value: (column, data_type(name).ok_or(expected)?) })
}

/// A type by its name in SQL, or in Arrow.
fn data_type(name: &str) -> Option<DataType> {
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

pub fn line(text: &str) -> Result<u64, String> {
    text.parse().map_err(|_| "expected the number of a line, or 0".into())
}

/// A percentage, or a fraction.
pub fn share(text: &str) -> Result<f64, String> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
    share
        .filter(|share| *share > 0.0 && *share < 1.0)
        .ok_or("expected a share between 0% and 100%, such as 5% or 0.05".into())
}

pub fn shuffled(text: &str) -> Result<(String, Option<u64>), String> {
    let Some((name, rows)) = text.split_once('=') else { return Ok((text.into(), None)) };
    Ok((name.into(), Some(rows.parse().map_err(|_| "expected a number of rows after =")?)))
}

pub fn worker(text: &str) -> Result<Url, String> {
    let url =
        Url::parse(&if text.contains("://") { text.into() } else { format!("http://{text}") }).ok();
    url.filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or("expected a URL such as http://127.0.0.1:7070".into())
}

/// An equals sign may also be part of a path, as in `sales/year=2024`.
pub fn table(text: &str) -> Result<NamedLocation, String> {
    let is_name =
        |(name, _): &(&str, &str)| !name.contains(['/', '\\']) && !Path::new(text).exists();
    match text.split_once('=').filter(is_name) {
        Some((name, path)) if !name.is_empty() && !path.is_empty() => {
            Ok(NamedLocation { name: name.into(), location: path.into() })
        }
        None if !text.is_empty() => {
            Ok(NamedLocation { name: table_name(text), location: text.into() })
        }
        _ => Err("expected PATH or NAME=PATH, such as orders=data/orders.parquet".into()),
    }
}

pub fn plot(text: &str) -> Result<PathBuf, String> {
    let others = ["bmp", "eps", "gif", "jpeg", "jpg", "pdf", "png", "tif", "tiff", "webp"];
    let extension = Path::new(text).extension().unwrap_or_default();
    match others.iter().any(|other| extension.eq_ignore_ascii_case(other)) {
        true => Err("plots are drawn as SVG only; use a name such as race.svg".into()),
        false => Ok(text.into()),
    }
}

pub fn choice() -> impl TypedValueParser<Value = Choice> {
    let names = ["auto", "stock"]
        .into_iter()
        .chain(Algorithm::ALL.iter().map(|algorithm| algorithm.name()));
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Choice>())
}
