//! Gives the same number to parts of a plan that are sure to return the same rows.
//!
//! Names of columns do not count. A node that is not known here, a volatile expression or a source
//! other than Parquet files gets no number, nor does anything above it.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{HashMap, JoinSide};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::logical_expr::AggregateUDF;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;

use crate::operators::sets::EarlySetExec;
use crate::optimizer::order::stock_join::StockJoin;
use crate::{Expr, Plan};

/// Everything that decides the rows of a node.
#[derive(Default, PartialEq, Eq, Hash)]
struct Description {
    children: Vec<usize>,
    types: Vec<(DataType, bool)>,
    /// The operator, and those of its settings that print in full.
    settings: String,
    expressions: Vec<Vec<Expr>>,
    functions: Vec<AggregateUDF>,
    table: Option<SchemaRef>,
}

/// By the address of the node, so they hold for as long as the plan is kept.
pub(super) struct Fingerprints {
    numbers: HashMap<*const (), usize>,
    _plan: Plan,
}

impl Fingerprints {
    pub fn of(plan: &Plan) -> Result<Self> {
        let mut this = Self { numbers: HashMap::new(), _plan: Arc::clone(plan) };
        let mut known = HashMap::new();
        Arc::clone(plan).transform_up(|node| {
            let children: Option<_> =
                node.children().into_iter().map(|child| this.get(child)).collect();
            if let Some(description) = children.and_then(|children| describe(&node, children)) {
                let next = known.len();
                this.numbers
                    .insert(Arc::as_ptr(&node).cast(), *known.entry(description).or_insert(next));
            }
            Ok(Transformed::no(node))
        })?;
        Ok(this)
    }

    pub fn get(&self, node: &Plan) -> Option<usize> {
        self.numbers.get(&Arc::as_ptr(node).cast()).copied()
    }
}

fn describe(node: &Plan, children: Vec<usize>) -> Option<Description> {
    let mut description = Description { children, ..Description::default() };
    let Description { expressions, functions, table, .. } = &mut description;
    let settings = if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
        expressions.push(projection.projection_expr().expr_iter().collect());
        String::new()
    } else if let Some(filter) = node.downcast_ref::<FilterExec>() {
        expressions.push(vec![Arc::clone(filter.predicate())]);
        format!("{:?}", filter.projection())
    } else if let Some(aggregate) = node.downcast_ref::<AggregateExec>() {
        let grouping = aggregate.group_expr();
        expressions.push(grouping.input_exprs());
        let mut flags = Vec::new();
        for (function, filter) in aggregate.aggr_expr().iter().zip(aggregate.filter_expr()) {
            let order = function.order_bys();
            let sort_keys = order.iter().map(|key| Arc::clone(&key.expr)).collect();
            expressions.extend([
                function.expressions(),
                filter.iter().cloned().collect(),
                sort_keys,
            ]);
            functions.push(function.fun().clone());
            let directions: Vec<_> = order.iter().map(|key| key.options).collect();
            flags.push((
                function.is_distinct(),
                function.ignore_nulls(),
                function.is_reversed(),
                directions,
            ));
        }
        format!("{:?}", (aggregate.mode(), grouping.groups(), aggregate.limit_options(), flags))
    } else if let Some(join) = StockJoin::of(node) {
        expressions.extend([0, 1].map(|side| join.keys(side).cloned().collect()));
        expressions
            .push(join.filter.iter().map(|filter| Arc::clone(filter.expression())).collect());
        let columns = join.filter.iter().flat_map(|filter| filter.column_indices());
        let columns: Vec<_> =
            columns.map(|column| (column.side == JoinSide::Left, column.index)).collect();
        format!(
            "{:?}",
            (join.join_type, join.null_equality, join.null_aware, join.projection, columns)
        )
    } else if let Some(set) = node.downcast_ref::<EarlySetExec>() {
        format!("{:?}", set.operator)
    } else if node.is::<UnionExec>() {
        String::new()
    } else {
        let scan: &FileScanConfig =
            node.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()?;
        let source = scan.file_source.downcast_ref::<ParquetSource>()?;
        let files = || scan.file_groups.iter().flat_map(FileGroup::iter);
        if scan.expr_adapter_factory.is_some() || files().any(|file| !file.extensions.is_empty()) {
            return None;
        }
        expressions.push(scan.file_source.projection()?.expr_iter().collect());
        expressions.push(scan.file_source.filter().into_iter().collect());
        *table = Some(Arc::clone(scan.file_source.table_schema().table_schema()));
        let files: Vec<_> =
            files().map(|file| (&file.object_meta, &file.range, &file.partition_values)).collect();
        let filters_rows = source.table_parquet_options().global.pushdown_filters;
        format!("{:?}", (scan.object_store_url.as_str(), files, filters_rows))
    };
    if node.fetch().is_some() {
        return None;
    }
    for expression in expressions.iter_mut().flatten() {
        *expression = without_names(expression)?;
    }
    description.settings = format!("{} {settings}", node.name());
    let schema = node.schema();
    description.types = schema
        .fields()
        .iter()
        .map(|field| (field.data_type().clone(), field.is_nullable()))
        .collect();
    Some(description)
}

/// `None` if `expression` is volatile.
fn without_names(expression: &Expr) -> Option<Expr> {
    let mut is_volatile = false;
    let renamed = Arc::clone(expression).transform_up(|part| {
        is_volatile |= part.is_volatile_node();
        Ok(match part.downcast_ref::<Column>() {
            Some(column) => Transformed::yes(Arc::new(Column::new("", column.index())) as Expr),
            None => Transformed::no(part),
        })
    });
    renamed.data().ok().filter(|_| !is_volatile)
}
