//! `TABLESAMPLE`: each row draws a number from 0 up to 1, and those with the least are kept.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::Float64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::random;
use datafusion::logical_expr::{
    ColumnarValue, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Sort,
    Volatility, lit,
};

use crate::plan::logical::{Node, columns, filter, numbered, project, with_value};

pub(crate) enum Size {
    Rows(usize),
    Share(f64),
}

/// With a `seed`, the same rows give the same sample, in whatever order they arrive.
pub(crate) fn sample(rows: Node, size: Size, seed: Option<f64>) -> Result<Node> {
    let outputs = columns(rows.schema());
    let (rows, draw) = match seed {
        None => (rows, random()),
        Some(seed) => {
            // Equal rows are numbered, so that each draws for itself.
            let hash = row_hash().call([vec![lit(seed)], outputs.clone()].concat());
            let (rows, hash) = with_value(rows, "hash", hash)?;
            let (rows, copy) = numbered(rows, "copy", vec![hash.clone()], Vec::new())?;
            (rows, row_hash().call(vec![hash, copy]))
        }
    };
    let chosen = match size {
        Size::Share(share) => filter(rows, vec![draw.lt(lit(share))])?,
        Size::Rows(0) => filter(rows, vec![lit(false)])?,
        Size::Rows(count) => {
            let (input, draw) = with_value(rows, "draw", draw)?;
            let expr = vec![draw.sort(true, false)];
            Arc::new(LogicalPlan::Sort(Sort { expr, input, fetch: Some(count) }))
        }
    };
    project(chosen, outputs)
}

/// A function of any values, whose results are spread evenly from 0 up to 1.
pub(crate) fn row_hash() -> Arc<ScalarUDF> {
    static FUNCTION: LazyLock<Arc<ScalarUDF>> =
        LazyLock::new(|| Arc::new(RowHash(Signature::variadic_any(Volatility::Immutable)).into()));
    Arc::clone(&FUNCTION)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct RowHash(Signature);

impl ScalarUDFImpl for RowHash {
    fn name(&self) -> &str {
        "earlyjoin_row_hash"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = call.args.iter().map(|value| value.to_array(call.number_rows));
        let mut hashes = vec![0; call.number_rows];
        create_hashes(&arrays.collect::<Result<Vec<_>>>()?, &RandomState::default(), &mut hashes)?;
        let draws = Float64Array::from_iter_values(hashes.into_iter().map(fraction));
        Ok(ColumnarValue::Array(Arc::new(draws)))
    }
}

/// DataFusion's hashes of neighbouring values are not independent, so SplitMix64 mixes them again.
fn fraction(mut hash: u64) -> f64 {
    hash = (hash ^ hash >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    hash = (hash ^ hash >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    ((hash ^ hash >> 31) >> 11) as f64 / (1_u64 << 53) as f64
}
