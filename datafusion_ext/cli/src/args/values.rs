//! Reads the values of options. Each error says what was expected.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use earlyjoin_datafusion::Choice;
use earlyjoin_datafusion::earlyjoin::Algorithm;
use earlyjoin_sources::DecimalMark;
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
    url.filter(|url| url.scheme() == "http")
        .ok_or("expected a URL such as http://127.0.0.1:7070".into())
}

pub fn table(text: &str) -> Result<NamedLocation, String> {
    match text.split_once('=') {
        Some((name, path)) if !name.is_empty() && !path.is_empty() => {
            Ok(NamedLocation { name: name.into(), location: path.into() })
        }
        _ => Err("expected NAME=PATH, such as orders=data/orders.parquet".into()),
    }
}

pub fn choice() -> impl TypedValueParser<Value = Choice> {
    let names = ["auto", "stock"]
        .into_iter()
        .chain(Algorithm::ALL.iter().map(|algorithm| algorithm.name()));
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Choice>())
}

/// Every unit is a power of two, whether it is written `M`, `MB` or `MiB`.
pub fn size(text: &str) -> Result<usize, String> {
    let text = text.trim();
    // The parser wants a digit first, which `+1G` and `.5G` lack.
    let number = text.strip_prefix('+').unwrap_or(text);
    let zero = if number.starts_with('.') { "0" } else { "" };
    let bytes = parse_size::Config::new().with_binary().parse_size(format!("{zero}{number}"));
    match bytes {
        Ok(bytes) => Ok(bytes.try_into().unwrap_or(usize::MAX)),
        Err(parse_size::Error::PosOverflow) => Ok(usize::MAX),
        Err(_) => Err("expected a size such as 512K, 128M or 1.5G".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::size;

    #[test]
    fn sizes_count_in_powers_of_two() {
        assert_eq!(size("128M"), Ok(128 << 20));
        assert_eq!(size("1.5 GiB"), Ok(3 << 29));
        assert_eq!(size("4096"), Ok(4096));
        for half in [".5g", "+512mb", " 512 MiB ", "512.M", "524288kB", "536870912b"] {
            assert_eq!(size(half), Ok(1 << 29), "{half}");
        }
        for wrong in ["", "M", "-1M", "12Q", "1,5G"] {
            assert!(size(wrong).is_err(), "{wrong}");
        }
    }
}
