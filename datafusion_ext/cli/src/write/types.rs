//! The type in which each format holds a column.

use std::mem::discriminant;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringArray, make_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::arrow::error::ArrowError;
use datafusion::parquet::arrow::ArrowSchemaConverter;
use datafusion::parquet::basic::LogicalType;
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::schema::types::{SchemaDescriptor, Type, TypePtr};
use earlyjoin_sources::internals::{children, map_children};

use crate::args::Format;

/// The logical type in Parquet of a field with one of Arrow's canonical extension types.
fn logical_type(field: &Field) -> Option<LogicalType> {
    match (field.extension_type_name()?, field.data_type()) {
        ("arrow.uuid", DataType::FixedSizeBinary(16)) => Some(LogicalType::Uuid),
        ("arrow.json", text) if text.is_string() => Some(LogicalType::Json),
        _ => None,
    }
}

/// `field` as `format` writes it, with all the fields inside it.
pub fn written(field: Field, format: Format) -> Field {
    let is_known = matches!(field.extension_type_name(), Some("arrow.uuid" | "arrow.json"));
    match (format, logical_type(&field), field.data_type().clone()) {
        (Format::Table | Format::Csv | Format::Tsv | Format::Json, Some(LogicalType::Uuid), _) => {
            field.with_data_type(DataType::Utf8)
        }
        // A cast keeps the metadata of its input, and readers refuse a UUID that is no UUID.
        (_, None, _) if is_known => written(field.with_metadata(Default::default()), format),
        // An Arrow file allows one dictionary for a column, and each batch of a query may have its own.
        (Format::ArrowFile, _, DataType::Dictionary(_, values)) => {
            written(field.with_data_type(*values), format)
        }
        _ => map_children(field, &mut |child| written(child, format)),
    }
}

/// `column` in the type of `field`, which [`written`] has made.
pub fn convert(column: &ArrayRef, field: &Field) -> Result<ArrayRef, ArrowError> {
    let from = column.data_type();
    let to = field.data_type();
    if let Some(uuids) = column.as_fixed_size_binary_opt().filter(|_| to.is_string()) {
        return Ok(Arc::new(
            uuids.iter().map(|bytes| bytes.map(hyphenated)).collect::<StringArray>(),
        ));
    } else if from == to || children(to).is_empty() || discriminant(from) != discriminant(to) {
        return cast(column, to);
    }
    let data = column.to_data();
    let parts = data.child_data().iter().zip(children(to));
    let parts = parts.map(|(part, field)| Ok(convert(&make_array(part.clone()), field)?.to_data()));
    let parts = parts.collect::<Result<_, ArrowError>>()?;
    Ok(make_array(data.into_builder().data_type(to.clone()).child_data(parts).build()?))
}

fn hyphenated(uuid: &[u8]) -> String {
    let hex = format!(
        "{:032x}",
        uuid.iter().fold(0_u128, |number, &byte| number << 8 | u128::from(byte))
    );
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &hex[part]).join("-")
}

/// The logical type of each field without children, in the order of Parquet's columns.
fn leaf_types(fields: &[FieldRef]) -> Vec<Option<LogicalType>> {
    let of = |field: &FieldRef| match children(field.data_type()) {
        [] => vec![logical_type(field)],
        inner => leaf_types(inner),
    };
    fields.iter().flat_map(of).collect()
}

/// `node`, with the next of `leaves` as the logical types of its columns.
fn marked(
    node: &TypePtr,
    leaves: &mut impl Iterator<Item = Option<LogicalType>>,
) -> Result<TypePtr, ParquetError> {
    let info = node.get_basic_info();
    if node.is_group() {
        let fields = node.get_fields().iter().map(|field| marked(field, leaves));
        let fields = fields.collect::<Result<_, _>>()?;
        return Ok(Arc::new(Type::GroupType { basic_info: info.clone(), fields }));
    }
    let Some(logical) = leaves.next().flatten() else { return Ok(Arc::clone(node)) };
    let column = Type::primitive_type_builder(node.name(), node.get_physical_type())
        .with_repetition(info.repetition())
        .with_id(info.has_id().then(|| info.id()))
        .with_length(if logical == LogicalType::Uuid { 16 } else { -1 })
        .with_logical_type(Some(logical));
    column.build().map(Arc::new)
}

/// The Parquet schema of `schema`, with its UUID and JSON fields marked as such.
pub fn parquet_schema(schema: &Schema) -> Result<SchemaDescriptor, ParquetError> {
    let plain = ArrowSchemaConverter::new().convert(schema)?;
    let mut leaves = leaf_types(schema.fields()).into_iter();
    marked(&plain.root_schema_ptr(), &mut leaves).map(SchemaDescriptor::new)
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
