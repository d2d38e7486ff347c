//! Makes workers read the Parquet files that the query was planned for, as the client would.
//!
//! DataFusion sends a scan without its reader, and each file without its ETag. So the client puts a
//! [`Pinned`] node above each scan as it sends a task, and the worker replaces both by a scan with
//! [our reader](reader).
//!
//! An object must have the planned version in every response. A local file may be a copy on another
//! machine, with another inode and time. So it must have the planned size and the same last bytes,
//! and stay as it is while it is read. When the query ends the client looks at its own files again,
//! which also finds a shared file that was replaced by one with the same footer.

mod reader;

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{exec_datafusion_err, internal_datafusion_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileGroup, FileScanConfig, FileScanConfigBuilder, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::ObjectMeta;
use earlyjoin_datafusion::internals::{PassThrough, PassThroughExec, is_local};

use self::reader::Readers;
use crate::Plan;
use crate::proto::FileVersion;

/// So many bytes at the end of a local file stand for its content. They are mostly its footer.
const TAIL_BYTES: u64 = 16 << 10;
/// Workers wait only some seconds for a plan, so files beyond these get no checksum.
const TIME_FOR_CHECKSUMS: Duration = Duration::from_secs(2);

/// The versions of the files of the scan below, in their order.
#[derive(Debug)]
pub(crate) struct Pinned(pub Vec<FileVersion>);

impl PassThrough for Pinned {
    fn name(&self) -> &'static str {
        "PinnedFilesExec"
    }
}

fn parquet_scan(node: &Plan) -> Option<(&FileScanConfig, &ParquetSource)> {
    node.downcast_ref::<DataSourceExec>()?.downcast_to_file_source()
}

fn files(scan: &FileScanConfig) -> impl Iterator<Item = &PartitionedFile> {
    scan.file_groups.iter().flat_map(FileGroup::iter)
}

fn tail(file: &ObjectMeta) -> std::ops::Range<u64> {
    file.size.saturating_sub(TAIL_BYTES)..file.size
}

fn changed(store: &ObjectStoreUrl, file: &ObjectMeta) -> DataFusionError {
    let (store, path) = (store.as_str().trim_start_matches("file://"), &file.location);
    exec_datafusion_err!(
        "cannot read {store}{path}: it was changed or replaced after the table was opened; run the query again"
    )
}

/// A local file as the client sees it.
pub(crate) struct LocalFile {
    store: ObjectStoreUrl,
    file: PartitionedFile,
    /// The client's own readers, which know the version that was opened.
    readers: Arc<dyn ParquetFileReaderFactory>,
    checksum: Option<u32>,
}

impl LocalFile {
    async fn read_checksum(&self) -> Option<u32> {
        let reader = self.readers.create_reader(0, self.file.clone(), None, &Default::default());
        let mut reader = reader.ok()?;
        Some(crc32fast::hash(&reader.get_bytes(tail(&self.file.object_meta)).await.ok()?))
    }

    /// Fails unless it is still the file that was planned.
    pub async fn check(&self) -> Result<()> {
        match self.read_checksum().await {
            Some(now) if self.checksum.is_none_or(|then| then == now) => Ok(()),
            _ => Err(changed(&self.store, &self.file.object_meta)),
        }
    }
}

/// `plan` as it is sent to a worker, and the local files that it reads.
pub(crate) async fn pin(plan: Plan) -> Result<(Plan, Vec<LocalFile>)> {
    let mut scans = Vec::new();
    let began = Instant::now();
    plan.apply(|node| {
        scans.extend(parquet_scan(node).map(|_| Arc::clone(node)));
        Ok(TreeNodeRecursion::Continue)
    })?;
    let mut pinned = Vec::new();
    let mut local = Vec::new();
    for node in &scans {
        let Some((scan, source)) = parquet_scan(node) else { continue };
        let store = &scan.object_store_url;
        let mut versions = Vec::new();
        for file in files(scan).cloned().collect::<Vec<_>>() {
            let mut version =
                FileVersion { e_tag: file.object_meta.e_tag.clone(), ..Default::default() };
            if let Some(readers) = source.parquet_file_reader_factory().filter(|_| is_local(store))
            {
                let store = store.clone();
                let readers = Arc::clone(readers);
                let mut own = LocalFile { store, file, readers, checksum: None };
                if began.elapsed() < TIME_FOR_CHECKSUMS {
                    own.checksum = own.read_checksum().await;
                    // The worker reports it: an error here would leave it waiting for its plan.
                    version.checksum = own.checksum;
                    version.is_gone = own.checksum.is_none();
                }
                local.push(own);
            }
            versions.push(version);
        }
        pinned.push(Pinned(versions));
    }
    let mut pinned = pinned.into_iter();
    let plan = plan.transform_up(|node| match parquet_scan(&node).and_then(|_| pinned.next()) {
        Some(versions) => PassThroughExec::above(node, versions).map(Transformed::yes),
        None => Ok(Transformed::no(node)),
    });
    Ok((plan.data()?, local))
}

/// On a worker, `node` as a scan that reads these `versions` of its files, or fails.
pub(crate) fn reading(
    node: &Plan,
    versions: Vec<FileVersion>,
    context: &TaskContext,
) -> Result<Plan> {
    let (scan, source) = parquet_scan(node)
        .ok_or_else(|| internal_datafusion_err!("{} has no files to pin", node.name()))?;
    let readers = Readers {
        store: context.runtime_env().object_store(&scan.object_store_url)?,
        url: scan.object_store_url.clone(),
        versions: files(scan).map(|file| file.path().clone()).zip(versions).collect(),
    };
    let source = Arc::new(source.clone().with_parquet_file_reader_factory(Arc::new(readers)));
    let scan = FileScanConfigBuilder::from(scan.clone()).with_source(source).build();
    Ok(DataSourceExec::from_data_source(scan))
}
