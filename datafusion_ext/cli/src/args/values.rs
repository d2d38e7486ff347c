//! Reads the values of options. Each error says what was expected.

use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use datafusion::arrow::datatypes::DataType;
use earlyjoin_datafusion::Choice;
use earlyjoin_datafusion::earlyjoin::Algorithm;
use earlyjoin_sources::internals::{data_type, table_name};
use url::Url;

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

pub fn scoped<T>(text: &str, parse: fn(&str) -> Result<T, String>) -> Result<Scoped<T>, String> {
    match text.split_once('=').filter(|(name, _)| !name.is_empty()) {
        Some((name, value)) => Ok(Scoped { table: Some(name.into()), value: parse(value)? }),
        None => Ok(Scoped { table: None, value: parse(text)? }),
    }
}

pub fn any_text(text: &str) -> Result<String, String> {
    Ok(text.into())
}

pub fn column_type(text: &str) -> Result<Scoped<(String, DataType)>, String> {
    let (column, name) = text.rsplit_once('=').ok_or("expected COLUMN=TYPE, such as zip=text")?;
    let Scoped { table, value: column } = scoped(column, any_text)?;
    Ok(Scoped { table, value: (column, data_type(name)?) })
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
