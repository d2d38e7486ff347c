//! Columns of every type, made from small integers. Different integers give different values, so
//! the oracle can compare the integers and needs none of the crate's ideas about keys.

use std::sync::Arc;

use earlyjoin::arrow::array::*;
use earlyjoin::arrow::buffer::{NullBuffer, OffsetBuffer};
use earlyjoin::arrow::compute::cast;
use earlyjoin::arrow::datatypes::DataType::{self, *};
use earlyjoin::arrow::datatypes::*;
use rand::Rng;
use rand::rngs::StdRng;

fn item(data_type: DataType) -> FieldRef {
    Arc::new(Field::new_list_field(data_type, true))
}

fn dictionary(keys: DataType, values: DataType) -> DataType {
    Dictionary(Box::new(keys), Box::new(values))
}

fn record(a: DataType, b: DataType) -> DataType {
    Struct(vec![Field::new("a", a, true), Field::new("b", b, true)].into())
}

/// Every kind of type. Each can be a key and a payload.
pub fn all_types() -> Vec<DataType> {
    [usual_types(), unusual_types()].concat()
}

/// The types that DataFusion's hash join takes as keys.
fn usual_types() -> Vec<DataType> {
    let entries =
        Struct(vec![Field::new("key", Utf8, false), Field::new("value", Int32, true)].into());
    vec![
        Null,
        Boolean,
        Int8,
        Int16,
        Int32,
        Int64,
        UInt8,
        UInt16,
        UInt32,
        UInt64,
        Float16,
        Float32,
        Float64,
        Decimal32(9, 2),
        Decimal64(18, 2),
        Decimal128(30, 4),
        Decimal256(60, 4),
        Date32,
        Date64,
        Time32(TimeUnit::Second),
        Time64(TimeUnit::Nanosecond),
        Duration(TimeUnit::Millisecond),
        Timestamp(TimeUnit::Microsecond, Some("+05:30".into())),
        Interval(IntervalUnit::YearMonth),
        Interval(IntervalUnit::DayTime),
        Interval(IntervalUnit::MonthDayNano),
        Utf8,
        LargeUtf8,
        Utf8View,
        Binary,
        LargeBinary,
        BinaryView,
        FixedSizeBinary(5),
        dictionary(Int8, Utf8),
        dictionary(Int32, Utf8View),
        dictionary(UInt16, Int64),
        dictionary(Int16, Float64),
        List(item(Int32)),
        List(item(Float64)),
        List(item(dictionary(Int32, Utf8))),
        LargeList(item(Utf8View)),
        FixedSizeList(item(Float32), 2),
        record(Int32, Utf8View),
        record(Float64, List(item(Utf8))),
        Map(Arc::new(Field::new("entries", entries, false)), false),
    ]
}

/// The types that DataFusion cannot hash, and unusual dictionaries.
pub fn unusual_types() -> Vec<DataType> {
    let variants = UnionFields::try_new(
        [3, 7],
        [Field::new("n", Int32, true), Field::new("s", Utf8View, true)],
    )
    .unwrap();
    let runs = |ends, values| {
        RunEndEncoded(
            Arc::new(Field::new("run_ends", ends, false)),
            Arc::new(Field::new("values", values, true)),
        )
    };
    vec![
        ListView(item(Utf8View)),
        LargeListView(item(Int64)),
        Union(variants.clone(), UnionMode::Sparse),
        Union(variants.clone(), UnionMode::Dense),
        runs(Int16, Utf8),
        runs(Int32, Int64),
        dictionary(Int8, List(item(Int32))),
        dictionary(UInt8, Boolean),
        record(dictionary(Int8, Utf8), runs(Int32, Utf8View)),
        runs(Int64, Float64),
        runs(Int32, dictionary(Int32, Utf8)),
        runs(Int32, runs(Int16, Int32)),
        runs(Int16, record(Int32, Utf8)),
        List(item(runs(Int32, Utf8))),
        List(item(Union(variants.clone(), UnionMode::Dense))),
        LargeList(item(Union(variants.clone(), UnionMode::Sparse))),
        record(Int32, Union(variants, UnionMode::Sparse)),
    ]
}

/// How many different values of `data_type` [`column`] can make.
pub fn capacity(data_type: &DataType) -> u32 {
    match data_type {
        Null => 0,
        Boolean => 2,
        Int8 | UInt8 => 256,
        Float16 => 2000,
        Dictionary(_, values) => capacity(values),
        _ => 60_000,
    }
}

/// Whether a batch of this type must stay under 128 rows.
pub fn is_narrow(data_type: &DataType) -> bool {
    match data_type {
        Dictionary(keys, _) => keys.primitive_width() == Some(1),
        Struct(fields) => fields.iter().any(|field| is_narrow(field.data_type())),
        _ => false,
    }
}

fn text(n: u32) -> String {
    match n {
        0 => String::new(),
        _ => format!("{}{n}", "é-long-".repeat(n as usize % 4)),
    }
}

/// Zero has either sign, and one and two are NaNs with different bits.
fn float(n: u32, rng: &mut StdRng) -> f64 {
    match n {
        0 if rng.random() => -0.0,
        0 => 0.0,
        1 => f64::NAN,
        2 => -f64::NAN,
        _ => f64::from(n),
    }
}

pub fn column(data_type: &DataType, values: &[Option<u32>], rng: &mut StdRng) -> ArrayRef {
    let nulls = || {
        Some(values.iter().map(Option::is_some).collect::<NullBuffer>())
            .filter(|nulls| nulls.null_count() > 0)
    };
    // What lies under a null is arbitrary, and must not count.
    let filled: Vec<u32> =
        values.iter().map(|value| value.unwrap_or_else(|| rng.random_range(0..2))).collect();
    let present = |values: Vec<u32>| values.into_iter().map(Some).collect::<Vec<_>>();
    // The first item identifies the list; an inner null follows in some.
    let items = |n: u32| {
        (0..if n == 0 { 0 } else { 1 + n % 3 }).map(move |i| (i != 1).then_some(n - 1 + i))
    };
    let offsets = || OffsetBuffer::<i32>::from_lengths(filled.iter().map(|&n| items(n).count()));
    match data_type {
        Null => Arc::new(NullArray::new(values.len())),
        Boolean => {
            Arc::new(BooleanArray::new(filled.iter().map(|n| n % 2 == 1).collect(), nulls()))
        }
        Float16 | Float32 | Float64 => cast(
            &Float64Array::new(filled.iter().map(|&n| float(n, rng)).collect(), nulls()),
            data_type,
        )
        .unwrap(),
        Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView => {
            let (offsets, bytes, _) =
                StringArray::from_iter_values(filled.iter().map(|&n| text(n))).into_parts();
            cast(&StringArray::new(offsets, bytes, nulls()), data_type).unwrap()
        }
        FixedSizeBinary(width) => {
            let bytes: Vec<u8> =
                filled.iter().flat_map(|n| format!("{n:05}").into_bytes()).collect();
            Arc::new(FixedSizeBinaryArray::new(*width, bytes.into(), nulls()))
        }
        // Each batch has a dictionary of its own, in reverse order, with nulls among its values.
        Dictionary(keys, inner) => {
            let reversed: Vec<_> = values.iter().rev().copied().collect();
            let keys =
                cast(&UInt32Array::from_iter_values((0..values.len() as u32).rev()), keys).unwrap();
            let data = keys.to_data().into_builder().data_type(data_type.clone());
            make_array(
                data.child_data(vec![column(inner, &reversed, rng).to_data()]).build().unwrap(),
            )
        }
        RunEndEncoded(ends, inner) => {
            let runs = || values.chunk_by(|a, b| a == b);
            let lengths = OffsetBuffer::<i32>::from_lengths(runs().map(<[_]>::len));
            let ends = cast(&Int32Array::from(lengths[1..].to_vec()), ends.data_type()).unwrap();
            let distinct: Vec<_> = runs().map(|run| run[0]).collect();
            let children =
                vec![ends.to_data(), column(inner.data_type(), &distinct, rng).to_data()];
            make_array(
                ArrayData::builder(data_type.clone())
                    .len(values.len())
                    .child_data(children)
                    .build()
                    .unwrap(),
            )
        }
        List(field) | LargeList(field) | ListView(field) | LargeListView(field) => {
            let flat: Vec<_> = filled.iter().flat_map(|&n| items(n)).collect();
            cast(
                &ListArray::new(
                    field.clone(),
                    offsets(),
                    column(field.data_type(), &flat, rng),
                    nulls(),
                ),
                data_type,
            )
            .unwrap()
        }
        FixedSizeList(field, size) => {
            let flat: Vec<_> = filled.iter().flat_map(|&n| [Some(n), Some(0)]).collect();
            Arc::new(FixedSizeListArray::new(
                field.clone(),
                *size,
                column(field.data_type(), &flat, rng),
                nulls(),
            ))
        }
        Struct(fields) => {
            let second: Vec<_> = filled.iter().map(|&n| (n % 5 != 0).then_some(n % 7)).collect();
            let a = column(fields[0].data_type(), &present(filled.clone()), rng);
            Arc::new(StructArray::new(
                fields.clone(),
                vec![a, column(fields[1].data_type(), &second, rng)],
                nulls(),
            ))
        }
        Map(entries, _) => {
            let Struct(fields) = entries.data_type() else { unreachable!() };
            let flat: Vec<_> = filled.iter().flat_map(|&n| items(n)).collect();
            let keys = column(&Utf8, &present(flat.iter().map(|n| n.unwrap_or(0)).collect()), rng);
            let pairs =
                StructArray::new(fields.clone(), vec![keys, column(&Int32, &flat, rng)], None);
            Arc::new(MapArray::new(entries.clone(), offsets(), pairs, nulls(), false))
        }
        Union(fields, mode) => {
            let ids = filled.iter().map(|n| if n % 2 == 0 { 3 } else { 7 }).collect();
            let offsets = (*mode == UnionMode::Dense).then(|| (0..values.len() as i32).collect());
            let children =
                fields.iter().map(|(_, field)| column(field.data_type(), values, rng)).collect();
            Arc::new(UnionArray::try_new(fields.clone(), ids, offsets, children).unwrap())
        }
        // Integers around zero, where the type has a sign, as little-endian bytes of any width.
        _ => {
            let width = data_type.primitive_width().unwrap();
            let shift = if matches!(data_type, Time32(_) | Time64(_)) { 0 } else { 50 };
            let bytes = |&n: &u32| {
                i256::from_i128(i128::from(n) - shift).to_le_bytes().into_iter().take(width)
            };
            let bytes: Vec<u8> = filled.iter().flat_map(bytes).collect();
            let data = ArrayData::builder(data_type.clone()).len(values.len()).nulls(nulls());
            make_array(
                data.add_buffer(earlyjoin::arrow::buffer::Buffer::from_slice_ref(bytes))
                    .build()
                    .unwrap(),
            )
        }
    }
}
