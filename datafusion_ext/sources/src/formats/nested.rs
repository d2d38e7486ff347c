//! The fields inside structs, lists and maps.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};

/// The fields that are directly inside a struct, a list or a map. Other types have none.
pub fn children(data_type: &DataType) -> &[FieldRef] {
    use DataType::*;
    match data_type {
        Struct(fields) => fields,
        List(item)
        | LargeList(item)
        | FixedSizeList(item, _)
        | ListView(item)
        | LargeListView(item)
        | Map(item, _) => std::slice::from_ref(item),
        _ => &[],
    }
}

/// `field`, with what `change` makes of each of its [`children`], in their order.
pub fn map_children(field: Field, change: &mut dyn FnMut(Field) -> Field) -> Field {
    use DataType::*;
    let mut changed = |child: &FieldRef| Arc::new(change(child.as_ref().clone()));
    let data_type = match field.data_type() {
        Struct(fields) => Struct(fields.iter().map(changed).collect()),
        List(item) => List(changed(item)),
        LargeList(item) => LargeList(changed(item)),
        FixedSizeList(item, length) => FixedSizeList(changed(item), *length),
        ListView(item) => ListView(changed(item)),
        LargeListView(item) => LargeListView(changed(item)),
        Map(entries, sorted) => Map(changed(entries), *sorted),
        _ => return field,
    };
    field.with_data_type(data_type)
}
