//! Seeded files, written by the `parquet` crate, against the columns that went into them.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, UInt32Array};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, Encoding};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use parquet::file::properties::{WriterProperties, WriterVersion};
use rand::prelude::*;

use super::{ColumnReader, FileBytes, LocalFile, Picks, Result, ValueType};

fn column(random: &mut StdRng) -> ArrayRef {
    use DataType::*;
    let types = [
        Boolean,
        Int8,
        UInt16,
        Int32,
        UInt32,
        Date32,
        Int64,
        Float32,
        Float64,
        Timestamp(TimeUnit::Microsecond, None),
        Decimal128(9, 2),
        Decimal128(15, 2),
        Decimal128(30, 3),
        Utf8View,
        BinaryView,
    ];
    let (data_type, rows) = (types.choose(random).unwrap(), random.random_range(1..3000));
    let nulls = *[0.0, 0.0, 0.03, 0.5, 0.999, 1.0].choose(random).unwrap();
    let (domain, stay) =
        (*[1, 2, 100, 70_000].choose(random).unwrap(), random.random::<f64>().sqrt());
    let mut value = None;
    let numbers = (0..rows).map(|_| {
        if !random.random_bool(stay) {
            value = (!random.random_bool(nulls)).then(|| random.random_range(-domain..domain));
        }
        value.or((nulls == 0.0).then_some(0))
    });
    let numbers: Int64Array = numbers.collect();
    let text = |n: i64| format!("{}{n}", ["é", "a"][n as usize % 2].repeat(n as usize % 140));
    match data_type {
        Utf8View | BinaryView => {
            let texts = numbers.iter().map(|n| n.map(text));
            cast(&arrow::array::StringArray::from_iter(texts), data_type).unwrap()
        }
        Date32 => cast(&cast(&numbers, &Int32).unwrap(), data_type).unwrap(),
        _ => cast(&numbers, data_type).unwrap(),
    }
}

fn write(column: &ArrayRef, random: &mut StdRng) -> Vec<u8> {
    let field =
        Field::new("c", column.data_type().clone(), column.null_count() > 0 || random.random());
    let batch =
        RecordBatch::try_new(Arc::new(Schema::new(vec![field])), vec![column.clone()]).unwrap();
    let version = *[WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0].choose(random).unwrap();
    let is_rle = column.data_type() == &DataType::Boolean && random.random();
    let properties = WriterProperties::builder()
        .set_writer_version(version)
        .set_encoding(if is_rle { Encoding::RLE } else { Encoding::PLAIN })
        .set_dictionary_enabled(random.random_bool(0.7))
        .set_dictionary_page_size_limit(*[300, 1 << 20].choose(random).unwrap())
        .set_write_batch_size(50)
        .set_data_page_row_count_limit(*[50, 700, 20_000].choose(random).unwrap())
        .set_compression(*[Compression::UNCOMPRESSED, Compression::SNAPPY].choose(random).unwrap());
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn footer(bytes: &[u8]) -> ParquetMetaData {
    ParquetMetaDataReader::new().parse_and_finish(&bytes::Bytes::copy_from_slice(bytes)).unwrap()
}

/// Reads a seeded choice of rows, and hands each part to `check` with its row numbers.
fn read(
    bytes: &[u8],
    footer: &ParquetMetaData,
    data_type: &DataType,
    random: &mut StdRng,
    check: impl Fn(ArrayRef, Vec<u32>),
) -> Result<()> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    let file: Arc<dyn FileBytes> = Arc::new(LocalFile::new(file, bytes.len() as u64, |_| {}));
    let (chunk, rows) = (footer.row_group(0).column(0), footer.row_group(0).num_rows() as u32);
    assert!(ColumnReader::can_read(chunk));
    let value_type = ValueType::of(chunk.column_descr(), data_type).unwrap();
    let (mut reader, mut start) = (ColumnReader::new(&file, chunk, rows, value_type)?, 0);
    while start < rows {
        let range = start..rows.min(start + random.random_range(1..900));
        let share = *[1.0, 1.0, 0.6, 0.03, 0.0].choose(random).unwrap();
        let list: Vec<_> = range.clone().filter(|_| random.random_bool(share)).collect();
        start = range.end;
        if !list.is_empty() {
            let decoded = reader.read(&if share == 1.0 {
                Picks::Range(range)
            } else {
                Picks::List(&list)
            })?;
            let kept: UInt32Array = (0..list.len() as u32).step_by(3).collect();
            let third = list.iter().copied().step_by(3).collect();
            check(reader.to_array(&decoded.take(&kept)?)?, third);
            check(reader.to_array(&decoded)?, list);
        }
    }
    Ok(())
}

#[test]
fn chosen_rows_are_those_that_were_written() {
    for seed in 0..1200 {
        let random = &mut StdRng::seed_from_u64(seed);
        let column = column(random);
        let bytes = write(&column, random);
        let check = |found: ArrayRef, rows: Vec<u32>| {
            found.to_data().validate_full().unwrap();
            assert_eq!(
                &found,
                &take(&column, &UInt32Array::from(rows), None).unwrap(),
                "seed {seed}"
            );
        };
        read(&bytes, &footer(&bytes), column.data_type(), random, check).unwrap();
    }
}

#[test]
fn damaged_pages_give_an_error_or_valid_arrays() {
    let mut refused = 0;
    for seed in 0..1200 {
        let random = &mut StdRng::seed_from_u64(seed);
        let column = column(random);
        let mut bytes = write(&column, random);
        let footer = footer(&bytes);
        let (start, len) = footer.row_group(0).column(0).byte_range();
        for _ in 0..3 {
            bytes[random.random_range(start..start + len) as usize] = random.random();
        }
        let check = |found: ArrayRef, _| found.to_data().validate_full().unwrap();
        refused += usize::from(read(&bytes, &footer, column.data_type(), random, check).is_err());
    }
    assert!(refused > 200, "only {refused} files were refused");
}
