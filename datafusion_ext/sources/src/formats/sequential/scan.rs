//! The scan of a [`SequentialTable`]. Each partition reads some files, one after another.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source::DataSource;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{DisplayFormatType, Partitioning};
use futures::{StreamExt, TryStreamExt, stream};

use super::{Batches, Projection, SequentialTable};
use crate::error;
use crate::error::Error;

#[derive(Debug, Clone)]
pub(super) struct Partition {
    pub table: SequentialTable,
    pub files: Vec<usize>,
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
}

impl Partition {
    fn read(&self, file: usize, parallelism: usize) -> error::Result<Batches> {
        let table = &self.table;
        let in_files = table.schema.fields().len() - table.partitions.fields.len();
        let own: Vec<_> =
            self.columns.iter().copied().filter(|&column| column < in_files).collect();
        let projection =
            Projection { schema: Arc::new(table.schema.project(&own)?), columns: own, parallelism };
        let values = table.partitions.of_file(file)?;
        let name = table.parts[file].name.clone();
        let columns = self.columns.clone();
        let schema = Arc::clone(&self.schema);
        let add_partitions = move |batch: RecordBatch| {
            let mut decoded = batch.columns().iter().cloned();
            let column = |&column: &usize| match column.checked_sub(in_files) {
                Some(key) => values[key].to_array_of_size(batch.num_rows()),
                None => Ok(decoded.next().expect("the batch has the projected columns")),
            };
            let arrays = columns.iter().map(column).collect::<Result<_>>()?;
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            Ok(RecordBatch::try_new_with_options(Arc::clone(&schema), arrays, &options)?)
        };
        let batches =
            table.decoder.read(file, &projection).map(move |batch| add_partitions(batch?));
        Ok(batches.map_err(move |cause: Error| cause.in_file(&name)).boxed())
    }
}

impl PartitionStream for Partition {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let this = self.clone();
        let parallelism = context.session_config().target_partitions();
        let files = stream::iter(self.files.clone()).map(move |file| this.read(file, parallelism));
        let batches = files.try_flatten().map_err(Into::into);
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}

/// Local files, which do not stall, and whose sizes help to order joins.
#[derive(Debug)]
pub(super) struct LocalScan {
    pub partitions: Vec<Partition>,
}

impl LocalScan {
    fn schema(&self) -> &SchemaRef {
        &self.partitions[0].schema
    }
}

impl DataSource for LocalScan {
    fn open(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        Ok(self.partitions[partition].execute(context))
    }

    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let Partition { table, files, .. } = &self.partitions[0];
        let count: usize = self.partitions.iter().map(|partition| partition.files.len()).sum();
        let names: Vec<_> =
            self.schema().fields().iter().map(|field| field.name().as_str()).collect();
        let first = &table.parts[files[0]].name;
        write!(f, "files={count}, first={first}, projection=[{}]", names.join(", "))
    }

    fn output_partitioning(&self) -> Partitioning {
        Partitioning::UnknownPartitioning(self.partitions.len())
    }

    fn eq_properties(&self) -> EquivalenceProperties {
        EquivalenceProperties::new(Arc::clone(self.schema()))
    }

    fn partition_statistics(&self, partition: Option<usize>) -> Result<Arc<Statistics>> {
        let chosen =
            partition.map_or(&self.partitions[..], |index| &self.partitions[index..=index]);
        let rows =
            chosen.iter().flat_map(|one| one.files.iter().map(|&file| one.table.parts[file].rows));
        let rows = rows.sum::<Option<usize>>().map_or(Precision::Absent, Precision::Inexact);
        Ok(Arc::new(Statistics::new_unknown(self.schema()).with_num_rows(rows)))
    }

    fn with_fetch(&self, _: Option<usize>) -> Option<Arc<dyn DataSource>> {
        None
    }

    fn fetch(&self) -> Option<usize> {
        None
    }

    fn try_swapping_with_projection(
        &self,
        _: &ProjectionExprs,
    ) -> Result<Option<Arc<dyn DataSource>>> {
        Ok(None)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }
}
