//! What a type, or a cast between two, does to values.

use datafusion::arrow::datatypes::DataType;

/// Whether `=` on this type is the equality of join keys, and equal values are identical.
pub(crate) fn has_plain_equality(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Dictionary(_, values) => has_plain_equality(values),
        Boolean | Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => true,
        Date32 | Date64 | Timestamp(..) | Time32(_) | Time64(_) | Duration(_) => true,
        other => other.is_integer() || other.is_decimal() || other.is_string(),
    }
}

/// Whether a cast keeps every value and their order.
pub(crate) fn cast_is_lossless(from: &DataType, to: &DataType) -> bool {
    let wider = from.primitive_width() < to.primitive_width()
        && (to.is_signed_integer() || from.is_unsigned_integer());
    from == to
        || (from.is_integer() && to.is_integer() && wider)
        || (from.is_string() && to.is_string())
}

/// The type of the values, whether or not a dictionary holds them.
pub(crate) fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        other => other,
    }
}

/// Whether two keys of this type match exactly when they sort as equal. Floats do not, because of
/// NaN and the two zeros.
pub(crate) fn orders_as_it_matches(key: &DataType) -> bool {
    key.is_integer()
        || key.is_string()
        || key.is_decimal()
        || matches!(key, DataType::Date32 | DataType::Timestamp(..))
}
