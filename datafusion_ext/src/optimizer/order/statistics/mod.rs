//! Estimates how many rows each part of a plan returns.
//!
//! DataFusion's statistics are used for the scans alone, because above a filter or a join they can
//! be wrong by a factor of thousands. Each node is estimated once.

pub(crate) mod cardinality;
mod scan;
mod selectivity;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::HashMap;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Operator;
use datafusion::object_store::path::Path;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};
use datafusion::physical_plan::unnest::UnnestExec;

use self::cardinality::Cardinalities;
use self::scan::bytes_read;
use super::estimate::Estimate;
use super::estimate::bounds::Bounds;
use super::estimate::column::{ColumnEstimate, Source, combinations};
use super::estimate::sample::{Allowance, Sample};
use super::graph::Graph;
use crate::expr::physical::{columns_of, literal, number};
use crate::operators::shared::{SharedExec, WithExec};
use crate::{Expr, Plan};

/// Samples may decode this many bytes, and this share of the stored bytes that the query reads.
const SAMPLE_BYTES: f64 = 4e6;
const SAMPLE_SHARE: f64 = 0.15;

/// The guess for the length of a list.
const LIST_ITEMS: f64 = 4.0;

type Known = (Plan, Rc<Estimate>);
type SampledFiles = (Vec<Path>, SchemaRef);

/// Estimates for the nodes of one query, before our operators replace DataFusion's joins.
pub(crate) struct Estimator {
    /// By the address of the node, which is kept so that no other takes its address.
    known: RefCell<HashMap<*const (), Known>>,
    samples: RefCell<HashMap<SampledFiles, Rc<Sample>>>,
    /// The definitions of the shared tables, by their numbers.
    definitions: HashMap<usize, Plan>,
    allowance: Rc<Allowance>,
    sources: Cell<usize>,
}

impl Estimator {
    /// For parts of `query`, whose size decides how much may be sampled.
    pub fn new(query: &Plan) -> Self {
        let mut ahead = vec![query];
        let mut bytes = SAMPLE_BYTES;
        let mut definitions = HashMap::new();
        while let Some(node) = ahead.pop() {
            let tables = node.downcast_ref().into_iter().flat_map(WithExec::tables);
            definitions.extend(tables.map(|(number, plan)| (number, Arc::clone(plan))));
            bytes += SAMPLE_SHARE * bytes_read(node);
            ahead.extend(node.children());
        }
        Self {
            known: RefCell::default(),
            samples: RefCell::default(),
            definitions,
            allowance: Rc::new(Allowance(Cell::new(bytes as usize))),
            sources: Cell::new(0),
        }
    }

    /// The rows that `plan` is expected to return, unless one of its sources has an unknown size.
    pub fn estimated_rows(&self, plan: &Plan) -> Option<f64> {
        let estimate = self.estimate(plan);
        estimate.is_informed.then_some(estimate.rows)
    }

    pub(crate) fn estimate(&self, plan: &Plan) -> Rc<Estimate> {
        let address = Arc::as_ptr(plan).cast();
        if let Some((_, estimate)) = self.known.borrow().get(&address) {
            return Rc::clone(estimate);
        }
        // Through `apply`, DataFusion's guard against deep plans covers this recursion.
        let mut estimate = None;
        let _ = plan.apply(|node| {
            estimate = Some(self.compute(node));
            Ok(TreeNodeRecursion::Stop)
        });
        let mut estimate = estimate.expect("`apply` visits the root");
        if let Some(rows) = plan.fetch() {
            estimate.limit(rows as f64);
            estimate.is_single_row |= rows <= 1;
        }
        let estimate = Rc::new(estimate);
        self.known.borrow_mut().insert(address, (Arc::clone(plan), Rc::clone(&estimate)));
        estimate
    }

    fn compute(&self, plan: &Plan) -> Estimate {
        if let Ok(Some(graph)) = Graph::of(plan, self) {
            let joined = Cardinalities::new(&graph, self).result();
            return self.project(&joined, graph.output.iter().cloned(), &graph.schema);
        }
        if let Some(SharedExec { number, .. }) = plan.downcast_ref()
            && let Some(definition) = self.definitions.get(number)
        {
            return self.copy(&self.estimate(definition));
        }
        let children = plan.children();
        let Some(first) = children.first() else { return self.leaf(plan) };
        let input = self.estimate(first);
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            self.project(&input, projection.projection_expr().expr_iter(), &first.schema())
        } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            let mut output = Estimate::clone(&input);
            let share = selectivity::apply(filter.predicate(), &mut output.columns);
            output.limit(input.rows * share);
            if let Some(kept) = filter.projection() {
                output.columns = kept.iter().map(|&index| output.columns[index].clone()).collect();
            }
            output
        } else if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
            self.aggregate(aggregate, &input, &plan.schema())
        } else if plan.is::<UnionExec>() || plan.is::<InterleaveExec>() {
            self.union(&children, &plan.schema())
        } else if plan.is::<UnnestExec>() {
            self.opaque(&plan.schema(), input.rows * LIST_ITEMS, input.is_informed)
        } else {
            let is_first_only = plan.is::<ScalarSubqueryExec>() || plan.is::<WithExec>();
            self.unfamiliar(plan, if is_first_only { &children[..1] } else { &children })
        }
    }

    /// The same rows as another table, so that a join of the two is not taken for one of a table's
    /// own columns.
    fn copy(&self, original: &Estimate) -> Estimate {
        let mut copy = original.clone();
        let mut ids = HashMap::new();
        for Source { id, rows, .. } in copy.columns.iter_mut().map(|column| &mut column.source) {
            *id = *ids.entry(*id).or_insert_with(|| self.new_source(*rows).id);
        }
        copy
    }

    /// Rows with columns of which only the types are known.
    pub(crate) fn opaque(&self, schema: &Schema, rows: f64, is_informed: bool) -> Estimate {
        let source = self.new_source(rows);
        let types = schema.fields().iter().map(|field| field.data_type());
        let columns = types.map(|data_type| ColumnEstimate::unknown(data_type, source)).collect();
        Estimate { rows: source.rows, is_informed, is_single_row: false, columns }
    }

    pub(crate) fn new_source(&self, rows: f64) -> Source {
        let rows = rows.max(1.0);
        Source { id: self.sources.replace(self.sources.get() + 1), rows, survivors: rows }
    }

    /// Sorts, limits, windows and the like keep the columns of their input, and may add some.
    fn unfamiliar(&self, plan: &Plan, children: &[&Plan]) -> Estimate {
        let inputs: Vec<_> = children.iter().map(|child| self.estimate(child)).collect();
        let rows = inputs.iter().map(|input| input.rows).fold(1.0, f64::max);
        let schema = plan.schema();
        let below = children[0].schema();
        let mut output = self.opaque(&schema, rows, inputs.iter().all(|input| input.is_informed));
        if schema.fields().starts_with(below.fields()) {
            output.is_single_row = inputs.len() == 1 && inputs[0].is_single_row;
            for (column, input) in output.columns.iter_mut().zip(&inputs[0].columns) {
                *column = ColumnEstimate { magnitude: None, ..input.clone() };
            }
        }
        output
    }

    fn project(
        &self,
        input: &Estimate,
        expressions: impl Iterator<Item = Expr>,
        schema: &Schema,
    ) -> Estimate {
        let source = self.new_source(input.rows);
        let columns = expressions.map(|value| derive(&value, &input.columns, schema, source));
        Estimate { columns: columns.collect(), ..*input }
    }

    fn aggregate(&self, aggregate: &AggregateExec, input: &Estimate, schema: &Schema) -> Estimate {
        let grouping = aggregate.group_expr();
        let keys = grouping.expr().iter().map(|(key, _)| Arc::clone(key));
        let keys = self.project(input, keys, &aggregate.input().schema()).columns;
        let groups_of_set = |left_out: &Vec<bool>| {
            let keys = keys.iter().zip(left_out).filter(|(_, left_out)| !**left_out);
            combinations(&keys.map(|(key, _)| key.clone()).collect::<Vec<_>>(), input.rows)
        };
        let is_second_phase = aggregate.mode().input_mode() == AggregateInputMode::Partial;
        let rows = match is_second_phase {
            _ if grouping.is_true_no_grouping() => 1.0,
            true => input.rows,
            false => grouping.groups().iter().map(groups_of_set).sum(),
        };
        let mut output = self.opaque(schema, rows, input.is_informed);
        if grouping.is_true_no_grouping() {
            output.is_single_row = true;
            output.is_informed = true;
        }
        for (column, mut key) in output.columns.iter_mut().zip(keys) {
            if rows < key.domain && key.source.survivors >= key.source.rows {
                key.count();
            }
            // The rows of the sample are no longer the rows of the column.
            key.origin.iter_mut().for_each(|origin| origin.is_verbatim = false);
            *column = ColumnEstimate { source: column.source, ..key };
        }
        output
    }

    fn union(&self, children: &[&Plan], schema: &Schema) -> Estimate {
        let mut inputs: Vec<_> = children.iter().map(|child| self.estimate(child)).collect();
        inputs.sort_by(|a, b| b.rows.total_cmp(&a.rows));
        let rows = inputs.iter().map(|input| input.rows).sum();
        let mut output = self.opaque(schema, rows, inputs.iter().all(|input| input.is_informed));
        for (index, column) in output.columns.iter_mut().enumerate() {
            let parts = || inputs.iter().map(|input| &input.columns[index]);
            let mut whole =
                ColumnEstimate { source: column.source, ..inputs[0].columns[index].clone() };
            whole.origin.iter_mut().for_each(|origin| origin.is_verbatim = false);
            whole.nulls =
                inputs.iter().map(|input| input.columns[index].nulls * input.rows / rows).sum();
            for part in parts().skip(1) {
                whole.magnitude = whole.magnitude.zip(part.magnitude).map(|(a, b)| a.max(b));
                let both = whole.bounds.zip(part.bounds);
                let is_apart = both.is_some_and(|(a, b)| a.intersect(b.low, b.high).is_none());
                whole.domain = match is_apart || part.domain == 1.0 {
                    true => whole.domain + part.domain,
                    false => whole.domain.max(part.domain),
                };
                whole.bounds = both.map(|(a, b)| Bounds {
                    low: a.low.min(b.low),
                    high: a.high.max(b.high),
                    ..a
                });
            }
            *column = whole;
        }
        output
    }
}

/// The values of `expression`, which has `source` if it follows no one column.
fn derive(
    expression: &Expr,
    columns: &[ColumnEstimate],
    schema: &Schema,
    source: Source,
) -> ColumnEstimate {
    if let Some(column) = expression.downcast_ref::<Column>() {
        return columns[column.index()].clone();
    }
    let data_type = expression.data_type(schema).unwrap_or(DataType::Null);
    let unknown = ColumnEstimate::unknown(&data_type, source);
    let used = columns_of(expression);
    let Some(&first) = used.first() else {
        let bounds = literal(expression).and_then(|value| Bounds::of(value, value));
        return ColumnEstimate { domain: 1.0, is_counted: true, bounds, ..unknown };
    };
    if used.iter().any(|&index| index != first) || data_type == DataType::Boolean {
        return unknown;
    }

    // A function of one column has no more values than it has.
    let mut column =
        ColumnEstimate { width: unknown.width, magnitude: None, ..columns[first].clone() };
    column.origin.iter_mut().for_each(|origin| origin.is_verbatim = false);
    let is_number = |part: &Expr| {
        let cast = part.downcast_ref::<CastExpr>().filter(|cast| cast.cast_type().is_numeric());
        cast.map_or(part, CastExpr::expr).is::<Column>()
            && schema.field(first).data_type().is_numeric()
    };
    let binary = expression.downcast_ref::<BinaryExpr>().filter(|binary| is_number(binary.left()));
    let operation =
        binary.and_then(|binary| Some((*binary.op(), number(literal(binary.right())?)?)));
    let shift = match operation {
        Some((Operator::Plus, amount)) => Some(amount),
        Some((Operator::Minus, amount)) => Some(-amount),
        Some((Operator::Modulo, modulus)) => {
            column.domain = column.domain.min(modulus.abs().max(1.0));
            None
        }
        _ => is_number(expression).then_some(0.0),
    };
    column.bounds = column.bounds.zip(shift).map(|(bounds, shift)| Bounds {
        low: bounds.low + shift,
        high: bounds.high + shift,
        ..bounds
    });
    if shift == Some(0.0) {
        column.origin.clone_from(&columns[first].origin);
    }
    column
}
