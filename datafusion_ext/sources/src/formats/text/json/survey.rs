//! Finds the fields of a JSON table and their types. Any row may bring a new field, so all rows are
//! read, unless they come through a pipe or the user has given the type of every field.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Map, Value};

use super::for_each_row;
use super::shape::{Shape, entry};
use super::split::RowEnds;
use crate::error::{Error, Result};
use crate::formats::cells::cell::Cell;
use crate::formats::cells::census::{Census, Kind, Place, Rules, is_usual_null};
use crate::formats::cells::column::{Column, Mark};
use crate::formats::merge::{Names, places};
use crate::formats::notes::{Finding, Note, Spelling};
use crate::formats::sequential::PARTITIONS;
use crate::formats::text::Context;
use crate::formats::text::input::Splitter;
use crate::formats::text::input::{Chunk, Input, Sample, in_parallel};
use crate::formats::text::progress::Progress;

/// What the values of one field at the top of the rows have shown.
#[derive(Default)]
struct Field {
    /// It leaves out the strings that mean nothing.
    shape: Shape,
    has_null_strings: bool,
    census: Census,
}

#[derive(Default)]
struct Fields {
    fields: Vec<(String, Field)>,
    rows: usize,
}

fn clash(name: &str, path: &str) -> Error {
    Error::malformed(format!("'{name}{path}' is a list or an object in some rows only"))
        .in_column(name)
}

impl Field {
    fn merge(&mut self, name: &str, other: Self) -> Result<()> {
        self.shape.merge(&other.shape).map_err(|path| clash(name, &path))?;
        self.has_null_strings |= other.has_null_strings;
        self.census.merge(other.census);
        Ok(())
    }
}

impl Fields {
    fn of(chunk: &Chunk, file: usize, rules: &Rules) -> Result<Self> {
        let mut fields = Self::default();
        for_each_row(chunk, |row, source, line| {
            fields.see(&row, source, Place { file, line }, rules)
        })?;
        Ok(fields)
    }

    fn see(
        &mut self,
        row: &Map<String, Value>,
        source: &str,
        place: Place,
        rules: &Rules,
    ) -> Result<()> {
        self.rows += 1;
        for (index, (name, value)) in row.iter().enumerate() {
            let field = entry(&mut self.fields, index, name);
            match value {
                Value::String(text) => {
                    field.census.see(Cell::new(text), place, rules);
                    if text.is_empty() || is_usual_null(text) || rules.is_null(text) {
                        field.has_null_strings = true;
                        continue;
                    }
                }
                Value::Number(_) => {
                    field.census.see_typed(Kind::Number, place, || value.to_string())
                }
                Value::Bool(_) => {
                    field.census.see_typed(Kind::Boolean, place, || value.to_string())
                }
                _ => {}
            }
            field.shape.see(value, source).map_err(|path| {
                let line = place.line;
                let message = format!(
                    "'{name}{path}' on line {line} is a list or an object in some rows only"
                );
                Error::malformed(message).in_column(name).at_line(line)
            })?;
        }
        Ok(())
    }

    fn merge(&mut self, other: Self) -> Result<()> {
        self.rows += other.rows;
        let mut others = other.fields.into_iter().enumerate();
        others.try_for_each(|(index, (name, field))| {
            entry(&mut self.fields, index, &name).merge(&name, field)
        })
    }
}

pub(crate) struct JsonFile {
    pub(super) input: Input,
    found: Fields,
    /// Whether every row was seen. If not, each is checked against the types as it is read.
    pub(super) is_whole: bool,
    pub(super) rows: Option<usize>,
    /// For each column of the table, its name in this file.
    pub(super) names: Vec<Option<String>>,
}

impl JsonFile {
    /// The file at `index` in its table, as far as its `sample` shows it.
    pub(crate) fn new(
        input: Input,
        index: usize,
        sample: Sample,
        context: &Context,
    ) -> Result<Self> {
        let Sample { mut bytes, is_whole } = sample;
        let mut ends = RowEnds::default();
        let end = ends.last_end(&mut bytes, 0);
        if !is_whole {
            bytes.truncate(end.unwrap_or(0));
        }
        let found = Fields::of(&Chunk { bytes, line: 1 }, index, &context.rules)?;
        if is_whole {
            ends.finish()?;
        }
        Ok(Self { input, rows: is_whole.then_some(found.rows), found, is_whole, names: Vec::new() })
    }

    fn needs_pass(&self, context: &Context) -> bool {
        let is_settled = |(name, field): &(String, Field)| {
            context.options.type_of(name).is_some()
                && !Column::needs_more(name, &field.census, &context.options)
        };
        let fields = &self.found.fields;
        !self.is_whole
            && !self.input.is_pipe()
            && (fields.is_empty() || !fields.iter().all(is_settled))
    }

    async fn pass(
        &mut self,
        index: usize,
        context: &Context,
        progress: Option<Arc<Progress>>,
    ) -> Result<()> {
        let chunks = self.input.chunks(&context.options, &[], b'\n', RowEnds::default(), progress);
        let rules = Arc::clone(&context.rules);
        let mut found = Fields::default();
        let mut results =
            in_parallel(chunks, context.parallelism, move |chunk| Fields::of(chunk, index, &rules));
        while let Some(fields) = results.try_next().await? {
            found.merge(fields)?;
        }
        self.rows = Some(found.rows);
        self.found = found;
        self.is_whole = true;
        Ok(())
    }
}

/// A column, and whether Arrow's decoder gives its values as text, for us to convert.
fn column(
    name: &str,
    field: &Field,
    is_whole: bool,
    paths: &[&str],
    context: &Context,
) -> Result<(Column, bool)> {
    let native = field.shape.data_type();
    let options = &context.options;
    let mut column = Column::infer(name, &field.census, Mark::Point, paths, options)?;
    let converted = |data_type: &DataType, is_reversible, spelling| {
        Some(Note {
            column: name.into(),
            finding: Finding::Converted { data_type: data_type.clone(), is_reversible, spelling },
        })
    };
    if native.is_nested() && (field.has_null_strings || column.is_declared) {
        return Err(clash(name, ""));
    } else if column.is_declared {
        return Ok((column, true));
    } else if native == DataType::Utf8 && column.data_type.is_temporal() {
        let traits = field.census.moments.unwrap_or_default();
        let is_reversible = column.data_type == DataType::Date32
            && traits.is_plain_iso()
            && !field.has_null_strings;
        column.note = converted(&column.data_type, is_reversible, traits.spelling());
        return Ok((column, true));
    }
    // JSON says itself what is a number, so a string of digits is text.
    let via_text = native != DataType::Utf8
        && !native.is_nested()
        && (field.has_null_strings || !is_whole || context.rules.has_nulls());
    column.note = match column.note {
        _ if via_text => {
            converted(&native, false, Spelling::LikeSql).filter(|_| field.has_null_strings)
        }
        note if native == DataType::Utf8 && column.data_type == DataType::Utf8 => note,
        _ => None,
    };
    Ok((Column { data_type: native, is_json: true, ..column }, via_text))
}

pub(super) async fn survey(
    files: &mut [JsonFile],
    context: &Context,
) -> Result<Vec<(Column, bool)>> {
    let unread = files.iter().filter(|file| file.needs_pass(context));
    let progress = Progress::new(&context.options, unread.map(|file| file.input.size()));
    let mut passes = Vec::new();
    for (index, file) in files.iter_mut().enumerate().filter(|(_, file)| file.needs_pass(context)) {
        let progress = progress.clone();
        passes.push(async move {
            let passed = file.pass(index, context, progress).await;
            passed.map_err(|cause| cause.in_file(file.input.name()))
        });
    }
    stream::iter(passes).buffered(PARTITIONS).try_collect::<()>().await?;

    let mut names = Names::default();
    let mut all = Vec::<(Field, String)>::new();
    let mut own = Vec::new();
    for file in files.iter_mut() {
        let (keys, fields): (Vec<_>, Vec<_>) =
            std::mem::take(&mut file.found.fields).into_iter().unzip();
        let columns = names.add(&keys.iter().map(String::as_str).collect::<Vec<_>>());
        all.resize_with(names.names.len(), || (Field::default(), file.input.name().into()));
        for ((&column, name), field) in columns.iter().zip(&keys).zip(fields) {
            let (so_far, first) = &mut all[column];
            so_far.merge(name, field).map_err(|_| {
                let other = file.input.name();
                Error::malformed(format!(
                    "'{name}' has one shape in {first} and another in {other}"
                ))
                .in_column(name)
            })?;
        }
        own.push((keys, columns));
    }
    for (file, (keys, columns)) in files.iter_mut().zip(own) {
        file.names = places(&columns, all.len())
            .into_iter()
            .map(|place| Some(keys[place?].clone()))
            .collect();
    }
    if all.is_empty() {
        return Err(Error::malformed("it has no fields"));
    }
    let paths: Vec<_> = files.iter().map(|file| file.input.name()).collect();
    let is_whole = files.iter().all(|file| file.is_whole);
    names
        .names
        .iter()
        .zip(&all)
        .map(|(name, (field, _))| column(name, field, is_whole, &paths, context))
        .collect()
}
