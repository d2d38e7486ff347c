//! The footer of a Parquet file, put right where writers are known to get it wrong, and the Arrow
//! schema that it describes.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{Array, ArrayData, StructArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use datafusion::datasource::physical_plan::parquet::{Int96Coercer, transform_schema_to_view};
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::{
    ARROW_SCHEMA_META_KEY, PARQUET_FIELD_ID_META_KEY, ParquetRecordBatchStreamBuilder,
    ProjectionMask, parquet_to_arrow_schema,
};
use datafusion::parquet::basic::{ConvertedType, LogicalType, Type};
use datafusion::parquet::file::metadata::{
    FileMetaData, PageIndexPolicy, ParquetMetaData, ParquetMetaDataBuilder, ParquetMetaDataReader,
};
use datafusion::parquet::schema::types::ColumnDescPtr;
use futures::StreamExt;

use super::Reader;
use crate::error::{Error, Result};
use crate::formats::listing::TAIL_BYTES;
use crate::formats::nested::{children, map_children};
use crate::stores::file::File;

/// The key under which an Arrow field names its extension type.
const EXTENSION_NAME: &str = "ARROW:extension:name";

#[derive(Debug, Clone)]
pub(crate) struct Footer {
    pub metadata: Arc<ParquetMetaData>,
    /// Whether it differs from what the file holds.
    pub is_repaired: bool,
}

impl Footer {
    /// `tail` is the end of `file`, if that has been fetched.
    pub async fn read(file: &File, tail: Option<Bytes>) -> Result<Self> {
        let size = match file.version.size.filter(|_| file.has_ranges) {
            Some(0) => return Err(Error::malformed("it is empty")),
            Some(size) => size,
            None => {
                return Err(Error::unsupported(
                    "Parquet is read in parts, and its server does not answer range requests; download it first",
                ));
            }
        };
        let loader = ParquetMetaDataReader::new()
            .with_page_index_policy(PageIndexPolicy::Optional)
            .with_prefetch_hint(file.local_path().is_none().then_some(TAIL_BYTES as usize));
        let metadata =
            loader.load_and_finish(&mut Reader { tail, ..Reader::new(file) }, size).await?;

        // The decoder makes no batch larger than the file's row count, which some writers leave at 0.
        let rows: i64 = metadata.row_groups().iter().map(|group| group.num_rows()).sum();
        let old = metadata.file_metadata();
        if old.num_rows() >= rows {
            return Ok(Self { metadata: Arc::new(metadata), is_repaired: false });
        }
        let new = FileMetaData::new(
            old.version(),
            rows,
            old.created_by().map(str::to_owned),
            old.key_value_metadata().cloned(),
            old.schema_descr_ptr(),
            old.column_orders().cloned(),
        );
        let mut parts = metadata.into_builder();
        let metadata = ParquetMetaDataBuilder::new(new)
            .set_row_groups(parts.take_row_groups())
            .set_column_index(parts.take_column_index())
            .set_offset_index(parts.take_offset_index());
        Ok(Self { metadata: Arc::new(metadata.build()), is_repaired: true })
    }

    fn plain_schema(&self) -> Result<Schema> {
        let file = self.metadata.file_metadata();
        Ok(parquet_to_arrow_schema(file.schema_descr(), file.key_value_metadata())?)
    }

    fn with_int96_in_micros(&self, schema: Schema) -> Schema {
        let parquet = self.metadata.file_metadata().schema_descr();
        Int96Coercer::new(parquet, &schema, &TimeUnit::Microsecond).coerce().unwrap_or(schema)
    }

    /// The columns as a scan gives them: with view types, and with UUID and JSON marked as such.
    pub fn schema(&self, int96_in_micros: bool) -> Result<Schema> {
        let schema = self.plain_schema()?;
        let schema = if int96_in_micros { self.with_int96_in_micros(schema) } else { schema };
        let mut leaves = self.metadata.file_metadata().schema_descr().columns().iter();
        let schema = transform_schema_to_view(&schema);
        let fields = schema.fields().iter().map(|field| {
            let mut field = marked(field.as_ref().clone(), &mut leaves);
            // An id is unique only within one file, and a join puts the columns of two side by side.
            field.metadata_mut().remove(PARQUET_FIELD_ID_META_KEY);
            field
        });
        Ok(Schema::new(fields.collect::<Vec<Field>>()))
    }

    pub fn has_int96(&self) -> bool {
        let leaves = self.metadata.file_metadata().schema_descr().columns();
        leaves.iter().any(|leaf| leaf.physical_type() == Type::INT96)
    }

    /// What the footer tells of the unit of its INT96 timestamps.
    pub fn int96(&self) -> Int96 {
        let file = self.metadata.file_metadata();
        let mut keys =
            file.key_value_metadata().into_iter().flatten().map(|pair| pair.key.as_str());
        if !self.has_int96() {
            return Int96::AsDeclared;
        }
        match keys.find(|key| *key == ARROW_SCHEMA_META_KEY || key.starts_with("org.apache.spark"))
        {
            Some(ARROW_SCHEMA_META_KEY) => Int96::AsDeclared,
            Some(_) => Int96::Micros,
            None => Int96::Unknown,
        }
    }

    /// Reads up to `rows` rows of the INT96 columns. It says whether any uses its nanoseconds, or
    /// gives `None` if one may not fit a timestamp of that unit.
    pub async fn int96_uses_nanos(&self, file: &File, rows: usize) -> Result<Option<bool>> {
        let parquet = self.metadata.file_metadata().schema_descr();
        let leaves = (0..parquet.num_columns())
            .filter(|&leaf| parquet.column(leaf).physical_type() == Type::INT96);
        let mask = ProjectionMask::leaves(parquet, leaves);
        let read = |schema| {
            let options = ArrowReaderOptions::new().with_schema(Arc::new(schema));
            let metadata = ArrowReaderMetadata::try_new(Arc::clone(&self.metadata), options)?;
            ParquetRecordBatchStreamBuilder::new_with_metadata(Reader::new(file), metadata)
                .with_projection(mask.clone())
                .with_batch_size(1 << 16)
                .with_limit(rows)
                .build()
        };
        let mut both =
            read(self.plain_schema()?)?.zip(read(self.with_int96_in_micros(self.plain_schema()?))?);
        let mut uses_nanos = false;
        while let Some((nanos, micros)) = both.next().await {
            let [nanos, micros] =
                [nanos?, micros?].map(|batch| StructArray::from(batch).into_data());
            for (nanos, micros) in timestamps(&nanos).into_iter().zip(timestamps(&micros)) {
                if nanos.div_euclid(1000) != micros {
                    return Ok(None);
                }
                uses_nanos |= nanos % 1000 != 0;
            }
        }
        Ok(Some(uses_nanos))
    }
}

/// `field`, with UUID and JSON marked at any depth. Its values are in the next of `leaves`.
fn marked(mut field: Field, leaves: &mut std::slice::Iter<ColumnDescPtr>) -> Field {
    if !children(field.data_type()).is_empty() {
        return map_children(field, &mut |child| marked(child, leaves));
    }
    let Some(leaf) = leaves.next() else { return field };
    let name = match (leaf.logical_type_ref(), field.data_type()) {
        (Some(LogicalType::Uuid), DataType::FixedSizeBinary(16)) => "arrow.uuid",
        (_, text) if text.is_string() && leaf.converted_type() == ConvertedType::JSON => {
            "arrow.json"
        }
        _ => return field,
    };
    if field.extension_type_name().is_none() {
        field.metadata_mut().insert(EXTENSION_NAME.into(), name.into());
        field.metadata_mut().insert("ARROW:extension:metadata".into(), String::new());
    }
    field
}

/// The timestamps in `data` that are not null, at any depth.
fn timestamps(data: &ArrayData) -> Vec<i64> {
    if !matches!(data.data_type(), DataType::Timestamp(..)) {
        return data.child_data().iter().flat_map(timestamps).collect();
    }
    let rows = (0..data.len()).filter(|&row| data.is_valid(row));
    rows.map(|row| data.buffer::<i64>(0)[row]).collect()
}

/// INT96 holds any year to the nanosecond, and no Arrow type holds both: nanoseconds end in 2262.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Int96 {
    /// The file has none, or has an Arrow schema that gives their unit.
    AsDeclared,
    /// Spark wrote them, and has microseconds itself.
    Micros,
    Unknown,
}
