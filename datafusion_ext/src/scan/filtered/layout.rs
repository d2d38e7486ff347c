//! What a filtered scan reads, tests and returns, whichever file it is reading.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::physical_plan::FileSource;
use datafusion::error::Result;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_expr::utils::reassign_expr_columns;
use datafusion::physical_expr::{ScalarFunctionExpr, conjunction, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;

use super::FilteredParquet;
use crate::Expr;
use crate::expr::physical::distinct_columns;
use crate::host::stream::make_batch;
use crate::scan::key_filter::KeyTest;

pub(super) struct ScanLayout {
    pub tests: Vec<RowTest>,
    /// Computes the output.
    pub projection: Formula,
    pub output: SchemaRef,
}

/// Expressions over a few columns of the table.
pub(super) struct Formula {
    pub columns: Vec<usize>,
    schema: SchemaRef,
    expressions: Vec<Expr>,
}

pub(super) enum RowTest {
    Keys(KeyTest),
    /// The terms of the scan's predicate that read the same columns.
    Predicate(Formula),
}

impl ScanLayout {
    /// There is none if the output needs what only DataFusion's reader supplies.
    pub fn of(source: &FilteredParquet) -> Result<Option<Self>> {
        let table = source.table_schema().table_schema();
        let predicate = source.filter();
        let Some(projection) = source.projection() else { return Ok(None) };
        let names_file = |part: &Expr| {
            Ok(part
                .downcast_ref()
                .is_some_and(|f: &ScalarFunctionExpr| f.name() == "input_file_name"))
        };
        if !source.table_schema().virtual_columns().is_empty()
            || projection.iter().any(|column| column.expr.exists(names_file).unwrap_or(true))
        {
            return Ok(None);
        }

        let mut terms = BTreeMap::<_, Vec<Expr>>::new();
        for term in predicate.iter().flat_map(split_conjunction) {
            let is_dynamic = term.exists(|part| Ok(part.is::<DynamicFilterPhysicalExpr>()))?;
            let columns = distinct_columns([term]);
            if !is_dynamic && !is_volatile(term) && !columns.is_empty() {
                terms.entry(columns).or_default().push(Arc::clone(term));
            }
        }
        let mut tests: Vec<_> = source.tests.iter().cloned().map(RowTest::Keys).collect();
        for terms in terms.into_values() {
            tests.push(RowTest::Predicate(Formula::new(vec![conjunction(terms)], table)?));
        }
        let output = Arc::new(projection.project_schema(table)?);
        let projection = Formula::new(projection.expr_iter().collect(), table)?;
        Ok(Some(Self { tests, projection, output }))
    }

    /// Every column of the table that it may read.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.tests.iter().flat_map(RowTest::columns).chain(&self.projection.columns).copied()
    }
}

impl Formula {
    fn new(expressions: Vec<Expr>, table: &Schema) -> Result<Self> {
        let columns = distinct_columns(&expressions);
        let schema = Arc::new(table.project(&columns)?);
        let expressions = expressions.into_iter().map(|one| reassign_expr_columns(one, &schema));
        Ok(Self { expressions: expressions.collect::<Result<_>>()?, columns, schema })
    }

    pub fn evaluate(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<Vec<ArrayRef>> {
        let batch = make_batch(&self.schema, columns, rows)?;
        self.expressions.iter().map(|one| one.evaluate(&batch)?.into_array(rows)).collect()
    }
}

impl RowTest {
    pub fn columns(&self) -> &[usize] {
        match self {
            Self::Keys(test) => std::slice::from_ref(&test.column),
            Self::Predicate(formula) => &formula.columns,
        }
    }

    pub fn is_ready(&self) -> bool {
        match self {
            Self::Keys(test) => test.is_ready(),
            Self::Predicate(_) => true,
        }
    }

    /// Which rows of `columns` pass. A predicate that fails gives no answer here: an earlier term
    /// may rule out the row that it fails on, and if not, it fails again above the scan.
    pub fn evaluate(&self, columns: Vec<ArrayRef>) -> Option<BooleanBuffer> {
        let rows = columns[0].len();
        match self {
            Self::Keys(test) => test.evaluate(&columns[0]),
            Self::Predicate(formula) => {
                let verdicts = formula.evaluate(columns, rows).ok()?.pop()?;
                let (verdicts, nulls) = verdicts.as_boolean_opt()?.clone().into_parts();
                Some(nulls.map_or_else(|| verdicts.clone(), |nulls| &verdicts & nulls.inner()))
            }
        }
    }
}
