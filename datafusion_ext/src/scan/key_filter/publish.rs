//! The join's end of a key filter: it collects the keys of an input, and publishes them at its end.
//!
//! The keys are taken from the batches on their way into the join, so they cover spilled rows too.

use std::cmp::Ordering;
use std::sync::{Arc, Weak};

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::{Accumulator, Operator};
use datafusion::physical_expr::expressions::{BinaryExpr, DynamicFilterPhysicalExpr, lit};
use earlyjoin::internals::{KeyFilter, KeyFilterBuilder};
use earlyjoin::{MemoryPool, Side};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use crate::Expr;
use crate::expr::types::orders_as_it_matches;
use crate::host::stream::from_core;

/// The most memory for one set of keys. A larger one misses the cache as often as the join would.
const GREATEST_SET: usize = 16 << 20;
/// Finding the range of more keys than this takes a noticeable time.
const MANY_KEYS: u64 = 1 << 20;

/// An input of up to this many rows also publishes its keys as a list, if a remote scan wants that.
const LISTED_KEYS: usize = 4096;

/// A key of one input of a join, and where to publish its values.
#[derive(Clone)]
pub(crate) struct KeySource {
    pub side: Side,
    /// The position of the key in the join's list.
    pub key: usize,
    pub published: Arc<PublishedKeys>,
}

/// The place in a plan where a join leaves keys for the filters below it.
pub(crate) struct PublishedKeys {
    name: String,
    data_type: DataType,
    null_equals_null: bool,
    /// The rows that are expected of the input, if it is the one that is read first.
    expected_rows: Option<u64>,
    demand: Mutex<Demand>,
    is_closed: watch::Sender<bool>,
    /// The run of the join owns the keys, so that they go when its streams do.
    current: RwLock<Weak<Keys>>,
}

/// What the filters want. It is complete when the plan is.
#[derive(Default)]
struct Demand {
    /// The rows of the largest source that would test its rows.
    tested_rows: u64,
    wants_range: bool,
    wants_list: bool,
    /// Filters in sources that are not ours, each with the key as that source computes it.
    dynamic: Vec<(Arc<DynamicFilterPhysicalExpr>, Expr)>,
}

impl PublishedKeys {
    pub fn new(
        name: String,
        data_type: DataType,
        null_equals_null: bool,
        expected_rows: Option<u64>,
    ) -> Arc<Self> {
        let (demand, is_closed, current) = Default::default();
        Arc::new(Self {
            name,
            data_type,
            null_equals_null,
            expected_rows,
            demand,
            is_closed,
            current,
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn null_equals_null(&self) -> bool {
        self.null_equals_null
    }

    /// Whether statistics order the keys as the join matches them. Those of floats do not.
    pub fn has_range(&self) -> bool {
        let key = &self.data_type;
        !self.null_equals_null
            && (key.is_integer()
                || key.is_string()
                || matches!(key, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..))
                || matches!(key, DataType::Decimal128(..)))
    }

    pub fn want_set(&self, tested_rows: Option<u64>) {
        let mut demand = self.demand.lock();
        demand.tested_rows = demand.tested_rows.max(tested_rows.unwrap_or(u64::MAX));
    }

    pub fn want_range(&self, dynamic: Option<(Arc<DynamicFilterPhysicalExpr>, Expr)>) {
        let mut demand = self.demand.lock();
        demand.wants_range = self.has_range();
        demand.dynamic.extend(dynamic);
    }

    pub fn want_list(&self) {
        self.demand.lock().wants_list = self.has_range();
    }

    /// Whether they should come early, and be few enough to rule out parts of a file.
    pub fn are_expected_few(&self) -> bool {
        self.has_range() && self.expected_rows.is_some_and(|rows| rows <= 4 * LISTED_KEYS as u64)
    }

    pub fn is_closed(&self) -> bool {
        *self.is_closed.borrow()
    }

    /// Ends once the keys are published, or it is known that this run will publish none.
    pub fn until_closed(&self) -> impl Future<Output = ()> + use<> {
        let mut is_closed = self.is_closed.subscribe();
        async move { _ = is_closed.wait_for(|&is_closed| is_closed).await }
    }

    pub fn get(&self) -> Option<Arc<Keys>> {
        self.current.read().upgrade()
    }

    pub fn dynamic_filters(&self) -> Vec<Expr> {
        self.demand.lock().dynamic.iter().map(|(filter, _)| Arc::clone(filter) as _).collect()
    }

    /// Forgets the keys of an earlier run.
    pub fn clear(&self) -> Result<()> {
        *self.current.write() = Weak::new();
        self.is_closed.send_replace(false);
        self.demand.lock().dynamic.iter().try_for_each(|(filter, _)| filter.update(lit(true)))
    }

    /// Tells the sources that this run will publish nothing more.
    pub fn close(&self) {
        self.is_closed.send_replace(true);
        self.demand.lock().dynamic.iter().for_each(|(filter, _)| filter.mark_complete());
    }
}

/// The keys of an input that has ended.
pub(crate) struct Keys {
    set: Option<(KeyFilter, Memory)>,
    /// The least and the greatest, which are null if there is no key.
    bounds: Option<[ScalarValue; 2]>,
    /// All of them in ascending order, if they are few.
    pub list: Option<Arc<[ScalarValue]>>,
}

impl Keys {
    pub fn can_test(&self) -> bool {
        self.set.is_some()
    }

    pub fn test(&self, column: &ArrayRef) -> Option<BooleanBuffer> {
        self.set.as_ref()?.0.test(column).ok()
    }

    /// The condition that `key` lies among the keys.
    pub fn range(&self, key: Expr) -> Option<Expr> {
        let [least, greatest] = self.bounds.clone()?;
        let both = |left, operator, right| Arc::new(BinaryExpr::new(left, operator, right)) as Expr;
        Some(match least.is_null() {
            true => lit(false),
            false => both(
                both(Arc::clone(&key), Operator::GtEq, lit(least)),
                Operator::And,
                both(key, Operator::LtEq, lit(greatest)),
            ),
        })
    }
}

/// Bytes that are taken from a pool until this is dropped.
struct Memory {
    pool: Arc<dyn MemoryPool>,
    bytes: usize,
}

impl Memory {
    fn shrink_to(&mut self, bytes: usize) {
        self.pool.shrink(self.bytes - bytes.min(self.bytes));
        self.bytes = bytes.min(self.bytes);
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// Collects one key of one input.
pub(crate) struct KeyCollector {
    published: Arc<PublishedKeys>,
    set: Option<(KeyFilterBuilder, Memory)>,
    bounds: Option<(MinAccumulator, MaxAccumulator)>,
    list: Option<Vec<ScalarValue>>,
}

impl KeyCollector {
    /// A collector for about `rows` rows, if any filter wants them. It makes a set of the keys only
    /// if some source has `ratio` times as many rows to test, and if `pool` has room.
    pub fn new(
        published: &Arc<PublishedKeys>,
        rows: Option<u64>,
        ratio: u64,
        pool: &Arc<dyn MemoryPool>,
    ) -> Result<Option<Self>> {
        let demand = published.demand.lock();
        let data_type = &published.data_type;
        let pays = rows.unwrap_or(0).saturating_mul(ratio) < demand.tested_rows;
        let wanted =
            rows.map_or(usize::MAX, |rows| (rows as usize).saturating_mul(32).max(256 << 10));
        let bytes = wanted.min(GREATEST_SET).min(pool.limit().map_or(usize::MAX, |all| all / 16));
        let set = (pays && pool.try_grow(2 * bytes)).then(|| {
            let memory = Memory { pool: Arc::clone(pool), bytes: 2 * bytes };
            (KeyFilterBuilder::new(data_type, bytes), memory)
        });
        // The range of a large input seldom rules out rows of one that is hardly larger.
        let is_like_sized =
            rows.is_some_and(|rows| rows > MANY_KEYS && rows > demand.tested_rows / 2);
        let bounds = match demand.wants_range && (!is_like_sized || !demand.dynamic.is_empty()) {
            true => {
                Some((MinAccumulator::try_new(data_type)?, MaxAccumulator::try_new(data_type)?))
            }
            false => None,
        };
        let is_wanted = set.is_some() || bounds.is_some();
        let list = demand.wants_list.then(Vec::new);
        Ok(is_wanted.then(|| Self { published: Arc::clone(published), set, bounds, list }))
    }

    pub fn add(&mut self, column: &ArrayRef) -> Result<()> {
        if let Some((set, _)) = &mut self.set {
            set.add(column).map_err(from_core)?;
        }
        self.bounds.take_if(|_| column.data_type() != &self.published.data_type);
        if let Some((least, greatest)) = &mut self.bounds {
            least.update_batch(std::slice::from_ref(column))?;
            greatest.update_batch(std::slice::from_ref(column))?;
        }
        self.list.take_if(|list| list.len() + column.len() > LISTED_KEYS);
        if let Some(list) = &mut self.list {
            for row in 0..column.len() {
                list.push(ScalarValue::try_from_array(column, row)?);
            }
        }
        Ok(())
    }

    /// Publishes the keys, once all have been added. They stay published while the result lives.
    pub fn publish(self) -> Result<Arc<Keys>> {
        let Self { published, set, bounds, list } = self;
        let set = set.and_then(|(set, mut memory)| {
            let filter = set.finish(published.null_equals_null)?;
            memory.shrink_to(filter.bytes());
            Some((filter, memory))
        });
        let bounds = match bounds {
            Some((mut least, mut greatest)) => Some([least.evaluate()?, greatest.evaluate()?]),
            None => None,
        };
        let keys = Arc::new(Keys { set, bounds, list: list.and_then(sorted_list) });
        *published.current.write() = Arc::downgrade(&keys);
        for (filter, key) in &published.demand.lock().dynamic {
            keys.range(Arc::clone(key)).map_or(Ok(()), |range| filter.update(range))?;
        }
        published.close();
        Ok(keys)
    }
}

/// The different `values` that are not null in ascending order, if they have one type that sorts.
pub(crate) fn sorted_list(mut values: Vec<ScalarValue>) -> Option<Arc<[ScalarValue]>> {
    values.retain(|value| !value.is_null());
    if let Some(data_type) = values.first().map(ScalarValue::data_type)
        && (!orders_as_it_matches(&data_type) || values.iter().any(|v| v.data_type() != data_type))
    {
        return None;
    }
    values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
    values.dedup();
    Some(values.into())
}
