//! A [`Store`] as DataFusion sees it. Reads of ranges go through our [`File`](super::File), with its
//! retries and its check of the version. All else is passed to the `object_store` crate.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use object_store::http::HttpBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    ClientOptions, CopyOptions, GetOptions, GetRange, GetResult, GetResultPayload, ListResult,
    MultipartUpload, ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions, PutPayload,
    PutResult, Result,
};

use super::version::Version;
use super::{Backend, Objects, Store};

impl Store {
    fn plain(&self) -> Result<Arc<dyn ObjectStore>> {
        Ok(match &self.backend {
            Backend::Local => Arc::new(LocalFileSystem::new()),
            Backend::Http(_) => {
                let options = ClientOptions::new().with_allow_http(true).with_timeout_disabled();
                let builder = HttpBuilder::new().with_url(self.url.as_str());
                Arc::new(builder.with_client_options(options).build()?)
            }
            Backend::Objects(Objects::S3(bucket)) => bucket.client(),
            Backend::Objects(Objects::Registered(store)) => Arc::clone(store),
        })
    }
}

fn failed<T: Send + 'static>(cause: object_store::Error) -> BoxStream<'static, Result<T>> {
    stream::iter([Err(cause)]).boxed()
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.url.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for Store {
    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        Ok(self.file(location)?.read_ranges(ranges).await?)
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let mut file = self.file(location)?;
        // A worker has opened no table, and is told the version that its client has.
        if let Some(planned) = options.extensions.get::<ObjectMeta>() {
            let modified = Some(planned.last_modified.into()).filter(|&time| time != UNIX_EPOCH);
            file.version =
                Version { size: Some(planned.size), tag: planned.e_tag.clone(), modified };
        }
        // DataFusion's text readers ask for ranges that pass the end of a file.
        let is_ours = file.version.size.is_some() || location.extension() == Some("parquet");
        match &options.range {
            Some(GetRange::Bounded(range)) if is_ours && !options.head => {
                let range = range.start..range.end.min(file.version.size.unwrap_or(u64::MAX));
                let bytes = file.read_range(range.clone()).await?;
                Ok(GetResult {
                    payload: GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed()),
                    meta: file.meta(location.clone()),
                    range,
                    attributes: Default::default(),
                })
            }
            _ => self.plain()?.get_opts(location, options).await,
        }
    }

    async fn put_opts(
        &self,
        location: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.plain()?.put_opts(location, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.plain()?.put_multipart_opts(location, options).await
    }

    fn delete_stream(
        &self,
        locations: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.plain().map_or_else(failed, |store| store.delete_stream(locations))
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.plain().map_or_else(failed, |store| store.list(prefix))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.plain()?.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.plain()?.copy_opts(from, to, options).await
    }
}
