//! CSV, with nested values as text.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::csv::WriterBuilder;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};

pub fn encode(
    batch: &RecordBatch,
    delimiter: u8,
    header: bool,
    escape_formulas: bool,
) -> Result<Vec<u8>, ArrowError> {
    let escape = |text: String| match escape_formulas
        && text.starts_with(['=', '+', '-', '@', '\t', '\r'])
    {
        true => format!("'{text}"),
        false => text,
    };
    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let mut column = Arc::clone(column);
        if column.data_type().is_nested() || (escape_formulas && is_text(column.data_type())) {
            let formatter = ArrayFormatter::try_new(&column, &FormatOptions::new())?;
            let nulls = column.logical_nulls();
            let cell = |row| match nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                true => Ok(None),
                false => formatter.value(row).try_to_string().map(|text| Some(escape(text))),
            };
            let text = (0..column.len()).map(cell).collect::<Result<StringArray, _>>()?;
            drop(formatter);
            column = Arc::new(text) as ArrayRef;
        }
        columns.push((escape(field.name().clone()), column));
    }
    let mut writer =
        WriterBuilder::new().with_delimiter(delimiter).with_header(header).build(Vec::new());
    writer.write(&RecordBatch::try_from_iter(columns)?)?;
    Ok(writer.into_inner())
}

fn is_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => is_text(values),
        DataType::RunEndEncoded(_, values) => is_text(values.data_type()),
        other => other.is_string(),
    }
}
