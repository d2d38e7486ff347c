//! Applies what a query says above its `GROUP BY` to each update: expressions, order and limit.

mod formula;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, UInt32Array, new_null_array};
use datafusion::arrow::compute::{SortColumn, SortOptions, lexsort_to_indices, take_record_batch};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use earlyjoin::{Estimate, Estimates};

use self::formula::{Formula, column};
use super::query::Outputs;

/// The columns that the estimator gives: the keys of the groups, and then the aggregates.
pub(super) struct Scope<'a> {
    state: &'a SessionState,
    pub schema: DFSchemaRef,
    pub groups: usize,
}

impl Scope<'_> {
    pub fn aggregates_in(&self, expr: &Expr) -> usize {
        let places =
            expr.column_refs().into_iter().flat_map(|one| self.schema.index_of_column(one));
        places.filter(|&place| place >= self.groups).count()
    }

    pub fn compile(&self, expr: &Expr) -> Result<crate::Expr> {
        // Some functions, such as `coalesce`, run only in their simplified form.
        let context = SimplifyContext::builder().with_schema(Arc::clone(&self.schema)).build();
        let simplifier = ExprSimplifier::new(context);
        let expr = simplifier.simplify(simplifier.coerce(expr.clone(), &self.schema)?)?;
        self.state.create_physical_expr(expr, &self.schema)
    }

    fn value(&self, expr: &Expr) -> Result<Value> {
        let formula = (self.aggregates_in(expr) > 0).then(|| Formula::of(expr, self));
        Ok(Value { exact: self.compile(expr)?, formula: formula.transpose()? })
    }
}

struct Value {
    exact: crate::Expr,
    /// `None` if it uses no aggregate.
    formula: Option<Formula>,
}

impl Value {
    /// Over the rows so far, where it may not have a value yet: a count may still be zero.
    fn so_far(&self, update: &Estimates) -> Result<ArrayRef> {
        column(&self.exact, &update.so_far).or_else(|error| {
            match update.exact || self.formula.is_none() {
                true => Err(error),
                false => {
                    let data_type = self.exact.data_type(update.so_far.schema_ref())?;
                    Ok(new_null_array(&data_type, update.so_far.num_rows()))
                }
            }
        })
    }

    fn best_guess(&self, update: &Estimates) -> Result<ArrayRef> {
        let Some(formula) = self.formula.as_ref().filter(|_| !update.exact) else {
            return self.so_far(update);
        };
        let values = formula.evaluate(update)?.into_iter().map(|(value, _)| value);
        Ok(Arc::new(values.collect::<Float64Array>()))
    }
}

pub(super) struct Select {
    /// Those without an aggregate come first.
    columns: Vec<(String, Value)>,
    order: Vec<(Value, SortOptions)>,
    skip: usize,
    fetch: usize,
}

impl Select {
    /// The expressions of `outputs` call the columns of `totals` by their positions.
    pub fn new(
        outputs: &Outputs,
        totals: &Schema,
        groups: usize,
        state: &SessionState,
    ) -> Result<Self> {
        let fields = totals.fields().iter().enumerate();
        let fields =
            fields.map(|(place, field)| field.as_ref().clone().with_name(place.to_string()));
        let schema = Arc::new(DFSchema::try_from(Schema::new(fields.collect::<Vec<_>>()))?);
        let scope = Scope { state, schema, groups };
        let columns =
            outputs.columns.iter().map(|(name, expr)| Ok((name.clone(), scope.value(expr)?)));
        let mut columns = columns.collect::<Result<Vec<_>>>()?;
        columns.sort_by_key(|(_, value)| value.formula.is_some());
        let order = outputs.order.iter().map(|key| {
            let options = SortOptions { descending: !key.asc, nulls_first: key.nulls_first };
            Ok((scope.value(&key.expr)?, options))
        });
        let order = order.collect::<Result<_>>()?;
        Ok(Self { columns, order, skip: outputs.skip, fetch: outputs.fetch })
    }

    pub fn apply(&self, mut update: Estimates) -> Result<Estimates> {
        let rows = self.rows(&update)?;
        let formulas = self.columns.iter().filter_map(|(_, value)| value.formula.as_ref());
        let ranges =
            formulas.map(|formula| formula.evaluate(&update)).collect::<Result<Vec<_>>>()?;
        let group = |&row: &u32| {
            let estimate = |ranges: &Vec<_>| -> Estimate {
                let mut estimate = update.groups[row as usize][0];
                (estimate.value, estimate.interval) = ranges[row as usize];
                estimate
            };
            ranges.iter().map(estimate).collect()
        };
        let groups = rows.values().iter().map(group).collect();
        let columns =
            self.columns.iter().map(|(name, value)| Ok((name, value.so_far(&update)?, true)));
        let so_far =
            RecordBatch::try_from_iter_with_nullable(columns.collect::<Result<Vec<_>>>()?)?;
        update.so_far = take_record_batch(&so_far, &rows)?;
        update.groups = groups;
        Ok(update)
    }

    /// The groups to show, in their order.
    fn rows(&self, update: &Estimates) -> Result<UInt32Array> {
        let key = |(value, options): &(Value, SortOptions)| {
            Ok(SortColumn { values: value.best_guess(update)?, options: Some(*options) })
        };
        let rows = match &self.order.iter().map(key).collect::<Result<Vec<_>>>()?[..] {
            [] => UInt32Array::from_iter_values(0..update.groups.len() as u32),
            keys => lexsort_to_indices(keys, None)?,
        };
        let skip = self.skip.min(rows.len());
        Ok(rows.slice(skip, self.fetch.min(rows.len() - skip)))
    }
}
