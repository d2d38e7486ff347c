//! Finds a column in a file that spells its name in another case than the table does.

use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapterFactory, PhysicalExprAdapter, PhysicalExprAdapterFactory,
};

/// The names of the columns of a file, and the place there of each column of the table.
type Spelling = (Vec<String>, Arc<[Option<usize>]>);

#[derive(Debug)]
pub(super) struct Spellings(pub Vec<Spelling>);

impl PhysicalExprAdapterFactory for Spellings {
    fn create(&self, table: SchemaRef, file: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        let names = || file.fields().iter().map(|field| field.name());
        let Some((_, places)) = self.0.iter().find(|(known, _)| names().eq(known)) else {
            return DefaultPhysicalExprAdapterFactory.create(table, file);
        };
        let respell = |(index, field): (usize, &FieldRef)| match places.get(index) {
            Some(Some(place)) => field.as_ref().clone().with_name(file.field(*place).name()),
            _ => field.as_ref().clone(),
        };
        let fields: Vec<_> = table.fields().iter().enumerate().map(respell).collect();
        let respelled = Arc::new(Schema::new(fields));
        let inner = DefaultPhysicalExprAdapterFactory.create(Arc::clone(&respelled), file)?;
        Ok(Arc::new(Respelling { table, respelled, inner }))
    }
}

#[derive(Debug)]
struct Respelling {
    table: SchemaRef,
    /// The table's columns under the names that the file has for them.
    respelled: SchemaRef,
    inner: Arc<dyn PhysicalExprAdapter>,
}

impl PhysicalExprAdapter for Respelling {
    fn rewrite(&self, expr: Arc<dyn PhysicalExpr>) -> Result<Arc<dyn PhysicalExpr>> {
        let respell = |expr: Arc<dyn PhysicalExpr>| {
            let column = expr.downcast_ref::<Column>();
            Ok(match column.and_then(|column| self.table.index_of(column.name()).ok()) {
                Some(index) => Transformed::yes(Arc::new(Column::new(
                    self.respelled.field(index).name(),
                    index,
                )) as _),
                None => Transformed::no(expr),
            })
        };
        self.inner.rewrite(expr.transform_up(respell).data()?)
    }
}
