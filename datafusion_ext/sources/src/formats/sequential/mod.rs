//! Tables whose files are read from start to end: Arrow, CSV and JSON, from files or from a pipe.

mod scan;
pub(crate) mod thread;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::project_schema;
use datafusion::datasource::source::DataSourceExec;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::streaming::StreamingTableExec;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use parking_lot::Mutex;

use self::scan::{LocalScan, Partition};
use super::partitions::PartitionValues;
use crate::error::{Error, ErrorKind, Result};
use crate::stores::file::File;

/// How far the reader of a pipe may run ahead of the query.
pub(super) const PIPE_READ_AHEAD: usize = 16 << 20;
/// Files are read this many at a time.
pub(super) const PARTITIONS: usize = 4;

pub(crate) type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Some columns of a table's files, as a scan wants them.
#[derive(Debug, Clone)]
pub(crate) struct Projection {
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    /// How many tasks may decode one file at once.
    pub parallelism: usize,
}

/// The files of a table, in one format.
pub(crate) trait Decoder: Send + Sync {
    /// The batches of the file at `index`, in their order there.
    fn read(&self, index: usize, projection: &Projection) -> Batches;
}

/// What a scan needs to know about one file or pipe.
#[derive(Debug, Clone)]
pub(crate) struct Part {
    pub name: String,
    /// Whether it comes through a pipe or over a network.
    pub may_stall: bool,
    is_pipe: bool,
    /// About how many rows it has.
    pub rows: Option<usize>,
}

impl Part {
    pub fn of_file(file: &File, rows: Option<usize>) -> Self {
        Self {
            name: file.name.clone(),
            may_stall: file.local_path().is_none(),
            is_pipe: false,
            rows,
        }
    }

    pub fn of_pipe(name: &str) -> Self {
        Self { name: name.into(), may_stall: true, is_pipe: true, rows: None }
    }
}

/// What is left of a pipe after its start was read for the schema.
pub(crate) struct Once<T>(Mutex<Option<BoxStream<'static, Result<T>>>>);

impl<T: Send + 'static> Once<T> {
    pub fn new(items: BoxStream<'static, Result<T>>) -> Self {
        Self(Mutex::new(Some(items)))
    }

    pub fn take(&self) -> BoxStream<'static, Result<T>> {
        let twice = "the query reads it twice, but a pipe can be read only once";
        let refusal = || stream::iter([Err(Error::new(ErrorKind::Query, twice))]).boxed();
        self.0.lock().take().unwrap_or_else(refusal)
    }
}

#[derive(Clone)]
pub(crate) struct SequentialTable {
    /// The columns of the files, and then those of the partitions.
    schema: SchemaRef,
    parts: Arc<[Part]>,
    partitions: PartitionValues,
    decoder: Arc<dyn Decoder>,
}

impl SequentialTable {
    pub fn new(
        fields: Vec<FieldRef>,
        partitions: PartitionValues,
        parts: Arc<[Part]>,
        decoder: Arc<dyn Decoder>,
    ) -> Self {
        let schema = Arc::new(Schema::new([fields, partitions.fields.clone()].concat()));
        Self { schema, parts, partitions, decoder }
    }
}

impl std::fmt::Debug for SequentialTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.parts.iter().map(|part| &part.name)).finish()
    }
}

#[async_trait]
impl TableProvider for SequentialTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        // So the planner knows that it can be read only once.
        let is_pipe = self.parts.iter().any(|part| part.is_pipe);
        if is_pipe { TableType::Temporary } else { TableType::Base }
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
        Ok(self.partitions.pushdown(filters, &TableProviderFilterPushDown::Unsupported))
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let schema = project_schema(&self.schema, projection)?;
        let files = self.partitions.select(state, filters, self.parts.len())?;
        if files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(schema)));
        }
        let columns = projection.cloned().unwrap_or_else(|| (0..schema.fields().len()).collect());
        let partitions = files.chunks(files.len().div_ceil(PARTITIONS)).map(|files| Partition {
            table: self.clone(),
            files: files.to_vec(),
            columns: columns.clone(),
            schema: Arc::clone(&schema),
        });
        // The rule for joins knows a source that may stall by this kind of node.
        if self.parts.iter().any(|part| part.may_stall) {
            let partitions = partitions.map(|partition| Arc::new(partition) as _).collect();
            let scan = StreamingTableExec::try_new(schema, partitions, None, [], false, limit)?;
            return Ok(Arc::new(scan));
        }
        Ok(DataSourceExec::from_data_source(LocalScan { partitions: partitions.collect() }))
    }
}
