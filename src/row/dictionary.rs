//! Keeps the order of ordered dictionaries, such as `low < mid < high`.
//!
//! Rows are stored without their dictionaries, and the output encodes the values anew, in the order
//! in which they happen to come. So for a column that is marked as ordered, the order of each input
//! dictionary is recorded, and the output's dictionary is put into that order.
//!
//! Batches may have different dictionaries. The output then has all values seen so far, in an order
//! that agrees with each of them. Where they contradict each other, or say nothing, the value that
//! was seen first comes first.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::fmt;
use std::mem::discriminant;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, RecordBatch, UInt32Array, make_array};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Field};
use arrow::error::ArrowError;
use arrow::row::{RowConverter, SortField};
use parking_lot::Mutex;

use crate::kernel::stored::{child_fields, convert, stored_type};
use crate::kernel::union::{numbered_by_position, renumber};

type Result<T> = std::result::Result<T, ArrowError>;

/// The columns of one input that have an ordered dictionary, and are kept.
#[derive(Debug, Default)]
pub(crate) struct OrderedColumns(Vec<(usize, Arc<DictionaryOrder>)>);

impl OrderedColumns {
    /// Starts to record the order of column `index`, if it has one.
    pub fn track(&mut self, index: usize, field: &Field) -> Option<Arc<DictionaryOrder>> {
        if let Some((_, known)) = self.0.iter().find(|(tracked, _)| *tracked == index) {
            return Some(Arc::clone(known));
        }
        let order = Arc::new(DictionaryOrder::of(field)?);
        self.0.push((index, Arc::clone(&order)));
        Some(order)
    }

    /// Records the dictionaries of `batch`. It must be called before any of its rows come out.
    pub fn observe(&self, batch: &RecordBatch) -> Result<()> {
        self.0.iter().try_for_each(|(index, order)| order.observe(&batch.column(*index).to_data()))
    }
}

/// The orders of the dictionaries in one column, at any depth.
pub(crate) struct DictionaryOrder {
    data_type: DataType,
    /// The values so far, if the column itself is an ordered dictionary.
    own: Option<Mutex<KnownValues>>,
    /// For each child array, the orders within it.
    children: Vec<Option<DictionaryOrder>>,
}

impl DictionaryOrder {
    fn of(field: &Field) -> Option<Self> {
        let own = (field.dict_is_ordered() == Some(true)).then(Mutex::default);
        let children: Vec<_> =
            child_fields(field.data_type()).iter().map(|f| Self::of(f)).collect();
        (own.is_some() || children.iter().any(Option::is_some)).then(|| Self {
            data_type: field.data_type().clone(),
            own,
            children,
        })
    }

    fn observe(&self, column: &ArrayData) -> Result<()> {
        // A batch may come in another encoding than its schema says, and then has no order to give.
        if discriminant(column.data_type()) != discriminant(&self.data_type) {
            return Ok(());
        }
        for (order, child) in self.children.iter().zip(column.child_data()) {
            order.as_ref().map_or(Ok(()), |order| order.observe(child))?;
        }
        self.own.as_ref().map_or(Ok(()), |own| own.lock().observe(&column.child_data()[0]))
    }

    /// The same values as `column`, which has the field's type, with its dictionaries in order.
    pub fn restore(&self, column: ArrayRef) -> Result<ArrayRef> {
        let column = match &self.own {
            Some(own) => own.lock().encode(&column)?,
            None => column,
        };
        if self.children.iter().all(Option::is_none) {
            return Ok(column);
        }
        let data = column.to_data();
        let restore = |(order, child): (&Option<Self>, &ArrayData)| match order {
            Some(order) => Ok(order.restore(make_array(child.clone()))?.to_data()),
            None => Ok(child.clone()),
        };
        let children =
            self.children.iter().zip(data.child_data()).map(restore).collect::<Result<_>>()?;
        Ok(make_array(data.into_builder().child_data(children).build()?))
    }
}

impl fmt::Debug for DictionaryOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DictionaryOrder").finish_non_exhaustive()
    }
}

/// The values of one ordered dictionary, numbered in the order in which they were first seen.
#[derive(Default)]
struct KnownValues {
    /// The number of each value, by its bytes in Arrow's row format.
    numbers: HashMap<Box<[u8]>, u32>,
    /// For each value, those that have come right after it in some dictionary.
    successors: Vec<Vec<u32>>,
    /// The latest dictionary, which the next batch most likely has too.
    latest: Option<ArrayData>,
    /// All values in order, and the place of each number there. It is made when it is needed.
    sorted: Option<(ArrayRef, Vec<u32>)>,
}

fn converter(values: &DataType) -> Result<RowConverter> {
    RowConverter::new(vec![SortField::new(numbered_by_position(&stored_type(values)))])
}

impl KnownValues {
    /// The number of each of `values` that is not null. Unknown ones are added.
    fn number(&mut self, values: &ArrayRef) -> Result<Vec<Option<u32>>> {
        let stored = convert(values, &stored_type(values.data_type()))?;
        let stored = renumber(&stored, &numbered_by_position(stored.data_type()))?;
        let nulls = stored.logical_nulls();
        let rows = converter(values.data_type())?.convert_columns(&[stored])?;
        let mut number = |bytes: &[u8]| {
            self.numbers.get(bytes).copied().unwrap_or_else(|| {
                let next = self.successors.len() as u32;
                self.numbers.insert(bytes.into(), next);
                self.successors.push(Vec::new());
                self.sorted = None;
                next
            })
        };
        let is_valid = |index| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(index));
        Ok((0..values.len())
            .map(|index| is_valid(index).then(|| number(rows.row(index).data())))
            .collect())
    }

    fn observe(&mut self, values: &ArrayData) -> Result<()> {
        if self.latest.as_ref().is_some_and(|latest| latest.ptr_eq(values)) {
            return Ok(());
        }
        let numbers: Vec<_> =
            self.number(&make_array(values.clone()))?.into_iter().flatten().collect();
        for pair in numbers.windows(2) {
            let successors = &mut self.successors[pair[0] as usize];
            if pair[0] != pair[1] && !successors.contains(&pair[1]) {
                successors.push(pair[1]);
                self.sorted = None;
            }
        }
        self.latest = Some(values.clone());
        Ok(())
    }

    /// The place of each value in a topological order. A cycle is broken at the value seen first.
    fn places(&self) -> Vec<u32> {
        let count = self.successors.len();
        let mut waits_for = vec![0_u32; count];
        self.successors.iter().flatten().for_each(|&next| waits_for[next as usize] += 1);
        let mut ready: BinaryHeap<_> =
            (0..count).filter(|&n| waits_for[n] == 0).map(Reverse).collect();
        let mut places = vec![None; count];
        let mut unplaced = 0..count;
        for place in 0..count as u32 {
            let next = ready.pop().map(|Reverse(number)| number);
            let next = next.or_else(|| unplaced.find(|&number| places[number].is_none()));
            let number = next.expect("there are as many places as values");
            places[number] = Some(place);
            for successor in self.successors[number].iter().map(|&next| next as usize) {
                waits_for[successor] -= 1;
                if waits_for[successor] == 0 && places[successor].is_none() {
                    ready.push(Reverse(successor));
                }
            }
        }
        places.into_iter().flatten().collect()
    }

    fn sorted(&mut self, value_type: &DataType) -> Result<&(ArrayRef, Vec<u32>)> {
        let sorted = match self.sorted.take() {
            Some(sorted) => sorted,
            None => {
                let places = self.places();
                let converter = converter(value_type)?;
                let mut values: Vec<_> = self.numbers.iter().collect();
                values.sort_unstable_by_key(|&(_, &number)| places[number as usize]);
                let parser = converter.parser();
                let stored =
                    converter.convert_rows(values.iter().map(|(bytes, _)| parser.parse(bytes)))?;
                (convert(&renumber(&stored[0], &stored_type(value_type))?, value_type)?, places)
            }
        };
        Ok(self.sorted.insert(sorted))
    }

    /// The dictionary `column` with all known values in order, or with only its own if its keys
    /// cannot address so many.
    fn encode(&mut self, column: &ArrayRef) -> Result<ArrayRef> {
        let dictionary = column.as_any_dictionary();
        let key_type = dictionary.keys().data_type();
        let numbers = self.number(dictionary.values())?;
        let (all, places) = self.sorted(dictionary.values().data_type())?;
        let mut places: UInt32Array =
            numbers.iter().map(|n| n.map(|n| places[n as usize])).collect();
        let key_bits =
            8 * key_type.primitive_width().unwrap_or(4) - usize::from(key_type.is_signed_integer());
        let mut values = Arc::clone(all);
        if all.len() as u128 > 1 << key_bits {
            let mut used: Vec<u32> = places.iter().flatten().collect();
            used.sort_unstable();
            used.dedup();
            places = places.unary(|place| used.partition_point(|&other| other < place) as u32);
            values = take(all, &UInt32Array::from(used), None)?;
        }
        let keys = take(&cast(&places, key_type)?, dictionary.keys(), None)?.to_data();
        let data = keys.into_builder().data_type(column.data_type().clone());
        Ok(make_array(data.child_data(vec![values.to_data()]).build()?))
    }
}
