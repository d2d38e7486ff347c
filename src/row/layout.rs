//! Decides which columns of an input a join keeps, and turns its batches into [`Rows`].
//!
//! Only the columns that the output or a filter reads are kept, each of them once:
//!
//! ```text
//! | normalised key | key columns | sort bytes | extents | payload |
//! ```
//!
//! The key columns are there only when the normalised key is a hash, to confirm its matches. One
//! of several may be *implied*: the last step of the hash loses nothing of a word, so that word is
//! equal wherever the hash and the other keys are. The sort bytes and the extents are there only for the algorithms that [sort](Order).

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, SchemaRef};

use super::check::check_keys;
use super::dictionary::{DictionaryOrder, OrderedColumns};
use super::order::Order;
use super::rows::Rows;
use crate::condition::{Condition, Extent};
use crate::error::{Error, Result};
use crate::kernel::equal::retain_equal;
use crate::kernel::key::{self, Form};
use crate::kernel::measure::range_bytes;
use crate::kernel::pairs::Pairs;
use crate::kernel::stored::{convert, stored_type};
use crate::kernel::strings::views_of;
use crate::side::{Both, Side};
use crate::spec::JoinSpec;

/// Further dimensions cost more to carry than they save, and are left to the exact test.
const MOST_DIMENSIONS: usize = 3;

/// Where each needed column of the two inputs is kept.
#[derive(Debug)]
pub struct Layout {
    forms: Vec<Form>,
    /// Whether equal normalised keys prove equal keys.
    exact: bool,
    /// The numbers of the keys that have a column, in the order of those columns.
    confirmed: Vec<usize>,
    implied: Option<usize>,
    null_equals_null: bool,
    inputs: Both<InputLayout>,
    order: Order,
    /// The conditions that give extents.
    swept: Vec<Arc<dyn Condition>>,
}

#[derive(Debug)]
struct InputLayout {
    schema: SchemaRef,
    keys: Vec<usize>,
    /// Input columns kept beside the keys, with their stored types.
    payload: Vec<(usize, DataType)>,
    ordered: OrderedColumns,
}

impl Layout {
    pub fn new(spec: &JoinSpec) -> Result<Self> {
        let mut forms = Vec::new();
        for key in &spec.keys {
            let left = spec.field(Side::Left, key[Side::Left])?;
            let right = spec.field(Side::Right, key[Side::Right])?;
            check_keys(left, right)?;
            forms.push(Form::of(left.data_type()));
        }
        let exact = (forms.is_empty() || !spec.null_equals_null) && key::packs(&forms);
        let inputs = Both::from_fn(|side| InputLayout {
            schema: Arc::clone(&spec.schemas[side]),
            keys: spec.keys.iter().map(|key| key[side]).collect(),
            payload: Vec::new(),
            ordered: OrderedColumns::default(),
        });
        let swept = if spec.algorithm.sorts() { spec.conditions.clone() } else { Vec::new() };
        // A null hashes as some word does, so where nulls match no key is implied.
        let bits = |key: usize| if let Form::Word(bits) = forms[key] { Some(bits) } else { None };
        let implied = (0..forms.len()).max_by_key(|&key| bits(key));
        let implied =
            implied.filter(|&key| !exact && !spec.null_equals_null && bits(key).is_some());
        let confirmed =
            Vec::from_iter((0..forms.len()).filter(|&key| !exact && Some(key) != implied));
        let after_keys = 1 + confirmed.len();
        let by_bytes = spec.is_sorted() && !(exact && norm_key_is_ordered(spec));
        let order = Order {
            bytes: by_bytes.then_some(after_keys),
            extents: after_keys + usize::from(by_bytes),
            dimensions: 0,
        };
        let null_equals_null = spec.null_equals_null;
        let mut layout =
            Self { forms, exact, confirmed, implied, null_equals_null, inputs, order, swept };
        let no_rows = |side| {
            Ok::<_, Error>(
                layout
                    .extents(side, &RecordBatch::new_empty(Arc::clone(&spec.schemas[side])))?
                    .len(),
            )
        };
        let dimensions = no_rows(Side::Left)?;
        if no_rows(Side::Right)? != dimensions {
            return Err(Error::Invalid(
                "a condition gives the two inputs different numbers of extents".into(),
            ));
        }
        layout.order.dimensions = dimensions;
        Ok(layout)
    }

    pub fn order(&self) -> Order {
        self.order
    }

    fn extents(&self, side: Side, batch: &RecordBatch) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for condition in &self.swept {
            extents.extend(condition.extents(side, batch)?);
        }
        extents.truncate(MOST_DIMENSIONS);
        if extents.iter().any(|extent| extent.lows.len() != batch.num_rows()) {
            return Err(Error::Invalid(
                "a condition gives extents for the wrong number of rows".into(),
            ));
        }
        Ok(extents)
    }

    /// Whether equal normalised keys prove equal keys.
    pub fn is_exact(&self) -> bool {
        self.exact
    }

    fn payload_start(&self) -> usize {
        self.order.extents + 2 * self.order.dimensions
    }

    /// Keeps input column `index`, and says at which column of the rows it will be.
    ///
    /// A key that loses nothing in its canonical form serves as payload too. For a 64-bit key the
    /// column is then `UInt64`, with the same bits.
    pub fn keep(&mut self, side: Side, index: usize) -> usize {
        let start = self.payload_start();
        let input = &mut self.inputs[side];
        let data_type = input.schema.field(index).data_type();
        if let Some(key) = input.keys.iter().position(|&key| key == index) {
            let word = self.forms[key] == Form::Word(64)
                && (data_type.is_integer() || matches!(data_type, DataType::Timestamp(..)));
            let column = self.confirmed.iter().position(|&own| own == key).map(|at| 1 + at);
            if let Some(column) = column.or(self.exact.then_some(0))
                && (word || self.forms[key] == Form::Bytes)
            {
                return column;
            }
        }
        let known = input.payload.iter().position(|(kept, _)| *kept == index);
        start
            + known.unwrap_or_else(|| {
                input.payload.push((index, stored_type(data_type)));
                input.payload.len() - 1
            })
    }

    /// Records the order of input column `index` from now on, if it has an ordered dictionary.
    pub fn track_order(&mut self, side: Side, index: usize) -> Option<Arc<DictionaryOrder>> {
        let input = &mut self.inputs[side];
        input.ordered.track(index, input.schema.field(index))
    }

    /// About how many bytes the first `rows` of `batch` take once admitted.
    pub fn admitted_bytes(&self, side: Side, batch: &RecordBatch, rows: usize) -> usize {
        let input = &self.inputs[side];
        let keys = self.confirmed.iter().map(|&key| &input.keys[key]);
        let kept = keys.chain(input.payload.iter().map(|(index, _)| index));
        let columns: Vec<_> = kept.map(|&index| batch.column(index).slice(0, rows)).collect();
        let copies = 1 + usize::from(self.order.bytes.is_some());
        (8 + 16 * self.order.dimensions) * rows + copies * range_bytes(&columns, 0..rows)
    }

    /// The rows of `batch`, and which of them have a key that can match. Top-level views are not
    /// copied yet, since rows that only probe never need to be.
    pub fn admit(&self, side: Side, batch: &RecordBatch) -> Result<(Rows, Option<NullBuffer>)> {
        self.admit_sharing(side, batch, 0)
    }

    /// The same for rows that will never be stored. A dictionary of less than `most_bytes` stays as
    /// it is, and the output shares it.
    pub fn admit_sharing(
        &self,
        side: Side,
        batch: &RecordBatch,
        most_bytes: usize,
    ) -> Result<(Rows, Option<NullBuffer>)> {
        let input = &self.inputs[side];
        let rows = batch.num_rows();
        input.ordered.observe(batch)?;
        let keys = input.keys.iter().zip(&self.forms);
        let keys: Vec<_> = keys
            .map(|(&index, form)| form.canonical(batch.column(index)))
            .collect::<Result<_, _>>()?;
        let nullable = keys.iter().filter(|_| !self.null_equals_null);
        let extents = self.extents(side, batch)?;
        if extents.len() != self.order.dimensions {
            return Err(Error::Invalid("a condition changed its number of extents".into()));
        }
        let valid = nullable
            .map(|key| key.nulls())
            .chain(extents.iter().map(|extent| extent.valid.as_ref()))
            .fold(None, |valid, nulls| NullBuffer::union(valid.as_ref(), nulls))
            .filter(|valid| valid.null_count() > 0);

        let hashed = self.confirmed.iter().chain(&self.implied);
        let mut hashed: Vec<_> = hashed.map(|&key| Arc::clone(&keys[key])).collect();
        let norm_keys =
            if self.exact { key::pack(&keys, &self.forms, rows) } else { key::hash(&hashed, rows) };
        let mut columns: Vec<ArrayRef> = vec![Arc::new(UInt64Array::new(
            norm_keys,
            keys.first().and_then(|key| key.nulls()).filter(|_| self.exact).cloned(),
        ))];
        columns.extend(hashed.drain(..self.confirmed.len()));
        if self.order.bytes.is_some() {
            let keys: Vec<_> = input.keys.iter().map(|&index| batch.column(index)).collect();
            columns.push(Arc::new(key::sort_bytes(&keys)?));
        }
        for words in extents.into_iter().flat_map(|extent| [extent.lows, extent.highs]) {
            columns.push(Arc::new(UInt64Array::new(words, None)));
        }
        for (index, stored) in &input.payload {
            let column = batch.column(*index);
            let is_shared = column.data_type() == input.schema.field(*index).data_type()
                && is_small_dictionary(column, most_bytes);
            columns.push(match is_shared || views_of(column).is_some() {
                true => Arc::clone(column),
                false => convert(column, stored)?,
            });
        }
        Ok((Rows::new(columns), valid))
    }

    /// Gives `rows` their dictionaries back, where those take less than `most_bytes`. The output then
    /// copies only their keys.
    pub fn restore_dictionaries(&self, side: Side, rows: &Rows, most_bytes: usize) -> Rows {
        let input = &self.inputs[side];
        let mut columns = rows.columns().to_vec();
        for (column, (index, _)) in columns[self.payload_start()..].iter_mut().zip(&input.payload) {
            if let original @ DataType::Dictionary(..) = input.schema.field(*index).data_type()
                && let Ok(encoded) = convert(column, original)
                && is_small_dictionary(&encoded, most_bytes)
            {
                *column = encoded;
            }
        }
        Rows::annotated(columns, rows.annotations())
    }

    /// Drops the pairs whose normalised keys are equal although their keys are not.
    pub fn confirm_keys(&self, rows: Both<&Rows>, pairs: &mut Pairs) {
        for key in 1..=self.confirmed.len() {
            retain_equal(
                &rows[Side::Left].columns()[key],
                &rows[Side::Right].columns()[key],
                pairs,
            );
        }
    }
}

fn is_small_dictionary(column: &ArrayRef, most_bytes: usize) -> bool {
    let values = column.as_any_dictionary_opt().map(|dictionary| dictionary.values());
    values.is_some_and(|values| values.get_buffer_memory_size() < most_bytes)
}

/// Whether the key is one signed value, whose normalised key orders as it does.
fn norm_key_is_ordered(spec: &JoinSpec) -> bool {
    use DataType::*;
    let [key] = spec.keys[..] else { return false };
    let data_type = stored_type(spec.schemas[Side::Left].field(key[Side::Left]).data_type());
    data_type.is_signed_integer()
        || matches!(data_type, Date32 | Date64 | Timestamp(..) | Duration(_))
}
