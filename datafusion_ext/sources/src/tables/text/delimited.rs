//! CSV and TSV: the types of their columns, and their batches.

use std::io;
use std::sync::Arc;

use csv::StringRecord;
use datafusion::arrow::array::{RecordBatch, StringBuilder};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;

use super::dialect::Records;
use super::values::{Column, Numbers, grouping};
use super::{BATCH_BYTES, BATCH_ROWS, Hints, for_each_file, problem};
use crate::error::{Error, Setting};
use crate::tables::threaded::{Decoder, Decoding, Origin};

#[derive(Debug, Clone)]
pub(super) struct Delimited {
    hints: Hints,
    schema: SchemaRef,
    /// For each field, its place in a record and its decimal mark.
    cells: Vec<(usize, u8)>,
}

/// The decimal mark of a column, or `None` if only the user can say.
fn decimal_mark(column: &Column, all: &[Column], delimiter: u8) -> Option<u8> {
    let only = |own: Option<Numbers>, other: Option<Numbers>| {
        own.is_some_and(Numbers::has_fraction) && other.is_none()
    };
    let points = all.iter().any(|column| only(column.with_point, column.with_comma));
    let commas = all.iter().any(|column| only(column.with_comma, column.with_point));
    match (column.with_point, column.with_comma) {
        // Dots alone, as in an IP address, do not make a number.
        (None, Some(numbers)) if !numbers.has_fraction() && !commas => Some(b'.'),
        // Between commas, "1,2" may as well be a list.
        (None, Some(_)) => (delimiter != b',').then_some(b','),
        (Some(numbers), Some(_)) if column.example.is_some() => match (points, commas) {
            (true, false) => Some(b'.'),
            (false, true) => Some(b','),
            _ => (!numbers.grouped && delimiter != b';').then_some(b'.'),
        },
        _ => Some(b'.'),
    }
}

impl Delimited {
    pub fn survey(files: &[Origin], hints: Hints) -> io::Result<Self> {
        let (mut names, mut columns, mut delimiter) = (None, Vec::new(), b',');
        for_each_file(files, |file| {
            let (mut records, mut record) = (Records::open(file, hints)?, StringRecord::new());
            if *names.get_or_insert_with(|| records.names.clone()) != records.names {
                return problem("its columns differ from those of the first file".into());
            }
            delimiter = records.delimiter;
            columns.resize(records.names.len(), Column::default());
            while records.next(&mut record)? {
                columns
                    .iter_mut()
                    .zip(&record)
                    .for_each(|(column, cell)| column.see(cell, records.line(&record)));
            }
            Ok(())
        })?;
        let (mut fields, mut cells) = (Vec::new(), Vec::new());
        for (place, (name, column)) in names.into_iter().flatten().zip(&columns).enumerate() {
            let name = match name.is_empty() {
                true if !column.filled => continue,
                true => format!("column{}", place + 1),
                false => name,
            };
            let Some(mark) = hints.decimal.or_else(|| decimal_mark(column, &columns, delimiter))
            else {
                let (value, line) = column.example.clone().unwrap_or_default();
                let message =
                    format!("'{value}' in column '{name}' on line {line} can be read in two ways");
                let options = ["comma", "point"].map(|mark| Setting::Decimal.to(mark));
                return Err(Error::ambiguous(message)
                    .in_column(&name)
                    .at_line(line)
                    .suggest("say", options)
                    .into());
            };
            let numbers = if mark == b'.' { column.with_point } else { column.with_comma };
            fields.push(Field::new(
                name,
                numbers.map(Numbers::data_type).or(column.other.clone()).unwrap_or(DataType::Utf8),
                true,
            ));
            cells.push((place, mark));
        }
        Ok(Self { hints, schema: Arc::new(Schema::new(fields)), cells })
    }

    fn next_batch(&self, records: &mut Records) -> Result<Option<RecordBatch>, ArrowError> {
        let mut builders: Vec<_> = self.cells.iter().map(|_| StringBuilder::new()).collect();
        let (mut record, mut rows, mut bytes) = (StringRecord::new(), 0, 0);
        while rows < BATCH_ROWS && bytes < BATCH_BYTES && records.next(&mut record)? {
            (rows, bytes) = (rows + 1, bytes + record.as_slice().len() + record.len());
            for ((builder, &(place, mark)), field) in
                builders.iter_mut().zip(&self.cells).zip(self.schema.fields())
            {
                let cell = record.get(place).unwrap_or_default();
                match if *field.data_type() == DataType::Utf8 { cell } else { cell.trim() } {
                    "" => builder.append_null(),
                    cell if field.data_type().is_numeric()
                        && (cell.contains(',') || cell.contains(grouping(mark))) =>
                    {
                        builder.append_value(cell.replace(grouping(mark), "").replace(',', "."));
                    }
                    cell => builder.append_value(cell),
                }
            }
        }
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        let columns = builders.iter_mut().zip(self.schema.fields()).map(|(builder, field)| {
            cast_with_options(&builder.finish(), field.data_type(), &strict)
        });
        (rows > 0)
            .then(|| {
                RecordBatch::try_new(Arc::clone(&self.schema), columns.collect::<Result<_, _>>()?)
            })
            .transpose()
    }
}

impl Decoder for Delimited {
    fn decode(&self, origin: &Origin) -> Decoding {
        let (table, mut records) = (self.clone(), Records::open(origin, self.hints)?);
        Ok((
            Arc::clone(&self.schema),
            Box::new(std::iter::from_fn(move || table.next_batch(&mut records).transpose())),
        ))
    }
}
