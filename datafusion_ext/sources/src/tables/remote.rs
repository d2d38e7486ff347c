//! Tables behind `http(s)://` and `s3://`, through `object_store`.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;

use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;

use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;
use url::{Position, Url};

use super::text::{self, Hints};
use super::threaded::{self, Arrow, Origin};
use super::{is_arrow_name, parquet};
use crate::table::OpenTable;

/// `path` for a message: a URL loses its password and its query, which may hold a token.
pub(crate) fn redact(path: &str) -> String {
    match Url::parse(path) {
        Ok(url) if url.has_host() && url.scheme() != "s3" => {
            format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPath])
        }
        _ => path.into(),
    }
}

pub(super) async fn open(context: &SessionContext, text: &str, hints: Hints) -> Result<OpenTable> {
    let url = Url::parse(text).map_err(|cause| exec_datafusion_err!("{cause}"))?;
    if url.scheme() != "s3" && url.query().is_some() {
        return exec_err!("a URL with a query string is not supported");
    }
    let store = context.runtime_env().object_store_registry.get_store(&url)?;
    let path = Path::from_url_path(url.path())?;
    let objects = match url.scheme() {
        "s3" if text.contains(['*', '[']) => matching(&store, &path).await?,
        "s3" if url.path().ends_with('/') || url.path().is_empty() => {
            return folder(context, url).await;
        }
        _ => match store.head(&path).await {
            Err(object_store::Error::NotFound { .. }) if url.scheme() == "s3" => {
                return folder(context, url).await;
            }
            head => vec![head?],
        },
    };
    let url_of = |object: &ObjectMeta| {
        let mut url = url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.clear().extend(object.location.parts().map(|part| part.as_ref().to_owned()));
        }
        url
    };
    let all = |test: fn(&str) -> bool| objects.iter().all(|object| test(object.location.as_ref()));
    if all(is_arrow_name) || all(text::is_named) {
        let file = |object: &ObjectMeta| RemoteFile {
            name: redact(url_of(object).as_str()),
            store: Arc::clone(&store),
            object: object.clone(),
            runtime: Handle::current(),
            position: 0,
        };
        let origins = objects.iter().map(file).map(Origin::Remote).collect();
        return if all(is_arrow_name) {
            threaded::files(origins, Arc::new(Arrow)).await.map(OpenTable::new)
        } else {
            text::open(origins, hints).await
        };
    }
    parquet::files(context, objects.iter().map(url_of).collect()).await.map(OpenTable::new)
}

async fn folder(context: &SessionContext, mut url: Url) -> Result<OpenTable> {
    url.set_path(&format!("{}/", url.path().trim_end_matches('/')));
    parquet::folder(context, url, ".parquet").await.map(OpenTable::new)
}

async fn matching(store: &Arc<dyn ObjectStore>, glob: &Path) -> Result<Vec<ObjectMeta>> {
    let pattern =
        glob::Pattern::new(glob.as_ref()).map_err(|cause| exec_datafusion_err!("{cause}"))?;
    let options =
        glob::MatchOptions { require_literal_separator: true, ..glob::MatchOptions::new() };
    let prefix: Path =
        glob.parts().take_while(|part| !part.as_ref().contains(['*', '['])).collect();
    let mut objects: Vec<_> = store.list(Some(&prefix)).try_collect().await?;
    objects.retain(|object| pattern.matches_with(object.location.as_ref(), options));
    if objects.is_empty() {
        return exec_err!("no object matches");
    }
    Ok(objects)
}

/// An object as a blocking file, for a thread outside the runtime. Each read is a range request.
#[derive(Clone, Debug)]
pub(super) struct RemoteFile {
    pub name: String,
    store: Arc<dyn ObjectStore>,
    object: ObjectMeta,
    runtime: Handle,
    position: u64,
}

impl Read for RemoteFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let range = self.position..self.object.size.min(self.position + buffer.len() as u64);
        if range.is_empty() {
            return Ok(0);
        }
        let bytes = self.runtime.block_on(self.store.get_range(&self.object.location, range))?;
        let read = bytes.as_ref().read(buffer)?;
        self.position += read as u64;
        Ok(read)
    }
}

impl Seek for RemoteFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.object.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(self.position)
    }
}
