//! The type in which each format holds a column.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::arrow::error::ArrowError;
use datafusion::parquet::arrow::ArrowSchemaConverter;
use datafusion::parquet::basic::LogicalType;
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use crate::args::Format;

/// The logical type in Parquet of a field with one of Arrow's canonical extension types.
fn logical_type(field: &Field) -> Option<LogicalType> {
    match (field.extension_type_name()?, field.data_type()) {
        ("arrow.uuid", DataType::FixedSizeBinary(16)) => Some(LogicalType::Uuid),
        ("arrow.json", text) if text.is_string() => Some(LogicalType::Json),
        _ => None,
    }
}

/// `field` as `format` writes it.
pub fn written(field: Field, format: Format) -> Field {
    let is_known = matches!(field.extension_type_name(), Some("arrow.uuid" | "arrow.json"));
    match (format, logical_type(&field)) {
        (Format::Table | Format::Csv | Format::Tsv | Format::Json, Some(LogicalType::Uuid)) => {
            field.with_data_type(DataType::Utf8)
        }
        // A cast keeps the metadata of its input, and readers refuse a UUID that is no UUID.
        (_, None) if is_known => written(field.with_metadata(Default::default()), format),
        (Format::ArrowFile, _) => without_dictionaries(&field),
        _ => field,
    }
}

/// An Arrow file allows one dictionary for a column, and each batch of a query may have its own.
fn without_dictionaries(field: &Field) -> Field {
    let inner = |field: &FieldRef| Arc::new(without_dictionaries(field));
    field.clone().with_data_type(match field.data_type() {
        DataType::Dictionary(_, values) => {
            return without_dictionaries(&field.clone().with_data_type(values.as_ref().clone()));
        }
        DataType::List(item) => DataType::List(inner(item)),
        DataType::LargeList(item) => DataType::LargeList(inner(item)),
        DataType::FixedSizeList(item, length) => DataType::FixedSizeList(inner(item), *length),
        DataType::Map(entries, sorted) => DataType::Map(inner(entries), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        other => other.clone(),
    })
}

/// `column` in the type of `field`, which [`written`] has made.
pub fn convert(column: &ArrayRef, field: &Field) -> Result<ArrayRef, ArrowError> {
    match column.as_fixed_size_binary_opt().filter(|_| field.data_type().is_string()) {
        Some(uuids) => {
            Ok(Arc::new(uuids.iter().map(|bytes| bytes.map(hyphenated)).collect::<StringArray>()))
        }
        None => cast(column, field.data_type()),
    }
}

fn hyphenated(uuid: &[u8]) -> String {
    let hex = format!(
        "{:032x}",
        uuid.iter().fold(0_u128, |number, &byte| number << 8 | u128::from(byte))
    );
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &hex[part]).join("-")
}

/// The Parquet schema of `schema`, with its UUID and JSON columns marked as such.
pub fn parquet_schema(schema: &Schema) -> Result<SchemaDescriptor, ParquetError> {
    let plain = ArrowSchemaConverter::new().convert(schema)?;
    let mark = |(column, field): (&TypePtr, &FieldRef)| {
        let Some(logical) = logical_type(field) else { return Ok(Arc::clone(column)) };
        let length = if logical == LogicalType::Uuid { 16 } else { -1 };
        let marked = Type::primitive_type_builder(column.name(), column.get_physical_type())
            .with_repetition(column.get_basic_info().repetition())
            .with_length(length)
            .with_logical_type(Some(logical));
        marked.build().map(Arc::new)
    };
    let columns = plain.root_schema().get_fields().iter().zip(schema.fields()).map(mark);
    let root =
        Type::group_type_builder(plain.name()).with_fields(columns.collect::<Result<_, _>>()?);
    Ok(SchemaDescriptor::new(Arc::new(root.build()?)))
}

/// What SQL calls a type, as far as it has a name there.
pub fn sql_name(data_type: &DataType) -> String {
    use DataType::*;
    match data_type {
        Dictionary(_, values) => return sql_name(values),
        List(item)
        | LargeList(item)
        | FixedSizeList(item, _)
        | ListView(item)
        | LargeListView(item) => {
            return format!("{}[]", sql_name(item.data_type()));
        }
        Decimal32(digits, scale)
        | Decimal64(digits, scale)
        | Decimal128(digits, scale)
        | Decimal256(digits, scale) => {
            return format!("decimal({digits},{scale})");
        }
        Int8 => "tinyint",
        Int16 => "smallint",
        Int32 => "int",
        Int64 => "bigint",
        Float32 => "real",
        Float64 => "double",
        Utf8 | LargeUtf8 | Utf8View => "text",
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => "binary",
        Date32 | Date64 => "date",
        Time32(_) | Time64(_) => "time",
        Timestamp(_, None) => "timestamp",
        Timestamp(_, Some(_)) => "timestamptz",
        Duration(_) | Interval(_) => "interval",
        Struct(_) => "struct",
        Map(..) => "map",
        Union(..) => "union",
        other => return other.to_string().to_lowercase(),
    }
    .into()
}
