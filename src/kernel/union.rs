//! Numbers the variants of unions by their positions, and back.
//!
//! Arrow's row format decodes a dense union wrongly unless each type id is its variant's position.
//! So values that are to be decoded again are renumbered before they are encoded.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, make_array};
use arrow::buffer::Buffer;
use arrow::datatypes::{DataType, FieldRef};
use arrow::error::ArrowError;

use super::stored::child_fields;

/// A stored type with the variants of its unions numbered from zero, at any depth.
pub fn numbered_by_position(stored: &DataType) -> DataType {
    use DataType::*;
    let field = |f: &FieldRef| {
        Arc::new(f.as_ref().clone().with_data_type(numbered_by_position(f.data_type())))
    };
    match stored {
        List(item) => List(field(item)),
        LargeList(item) => LargeList(field(item)),
        FixedSizeList(item, size) => FixedSizeList(field(item), *size),
        Map(entries, sorted) => Map(field(entries), *sorted),
        Struct(fields) => Struct(fields.iter().map(field).collect()),
        Union(fields, mode) => {
            Union((0..=i8::MAX).zip(fields.iter().map(|(_, f)| field(f))).collect(), *mode)
        }
        other => other.clone(),
    }
}

/// The same values as `to`, which differs from their type only in the ids of variants.
pub fn renumber(column: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    if column.data_type() == to {
        return Ok(Arc::clone(column));
    }
    let data = column.to_data();
    let child = |(child, field): (&ArrayData, FieldRef)| {
        renumber(&make_array(child.clone()), field.data_type()).map(|child| child.to_data())
    };
    let children = data.child_data().iter().zip(child_fields(to)).map(child);
    let children = children.collect::<Result<Vec<_>, _>>()?;
    let mut buffers = data.buffers().to_vec();
    if let (DataType::Union(old, _), DataType::Union(new, _)) = (column.data_type(), to) {
        let mut ids = [0_i8; 256];
        for ((old, _), (new, _)) in old.iter().zip(new.iter()) {
            ids[old as usize] = new;
        }
        let renumbered: Vec<i8> = buffers[0].iter().map(|&id| ids[usize::from(id)]).collect();
        buffers[0] = Buffer::from_vec(renumbered);
    }
    let data = data.into_builder().data_type(to.clone()).buffers(buffers).child_data(children);
    Ok(make_array(data.build()?))
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int32Array, StringArray, UnionArray};
    use arrow::datatypes::{Field, UnionFields};
    use arrow::row::{RowConverter, SortField};

    use super::*;

    #[test]
    fn a_dense_union_comes_back_from_the_row_format() {
        let fields =
            [Field::new("n", DataType::Int32, true), Field::new("s", DataType::Utf8, true)];
        let children: Vec<ArrayRef> =
            vec![Arc::new(Int32Array::from(vec![1, 2])), Arc::new(StringArray::from(vec!["a"]))];
        let (fields, offsets) = (UnionFields::try_new([7, 3], fields).unwrap(), vec![0, 0, 1]);
        let union =
            UnionArray::try_new(fields, vec![7, 3, 7].into(), Some(offsets.into()), children);
        let column: ArrayRef = Arc::new(union.unwrap());

        let numbered = numbered_by_position(column.data_type());
        let converter = RowConverter::new(vec![SortField::new(numbered.clone())]).unwrap();
        let rows = converter.convert_columns(&[renumber(&column, &numbered).unwrap()]).unwrap();
        let decoded = converter.convert_rows(rows.iter()).unwrap();
        assert_eq!(&renumber(&decoded[0], column.data_type()).unwrap(), &column);
    }
}
