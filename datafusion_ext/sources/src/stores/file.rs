//! One version of one file. Every read checks that the file is still that version, so that a table
//! is never made of the halves of two.

use std::fmt;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{GetOptions, OBJECT_STORE_COALESCE_DEFAULT, ObjectMeta, ObjectStore};
use url::Url;

use super::Objects;
use super::http::Server;
use super::retry::{Backoff, SILENCE};
use super::version::{Response, Version};
use crate::error::{Error, ErrorKind, Result};
use crate::redact::redact;

/// This many bytes at the start of a file tell its format.
const MAGIC_BYTES: u64 = 8;
/// No more memory is set aside for a response before it comes, whatever length a footer claims.
const TRUSTED_BYTES: u64 = 16 << 20;

#[derive(Clone)]
pub(super) enum Address {
    Local(PathBuf),
    Http(Arc<Server>, Url),
    Object(Objects, Path),
}

impl PartialEq for Address {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Local(a), Self::Local(b)) => a == b,
            (Self::Http(_, a), Self::Http(_, b)) => a == b,
            (Self::Object(_, a), Self::Object(_, b)) => a == b,
            _ => false,
        }
    }
}

impl Address {
    /// The path within its store. That of a URL keeps its escapes, since `%2F` is not `/`.
    pub fn path(&self) -> Result<Path> {
        match self {
            Self::Local(path) => Path::from_absolute_path(path).map_err(Error::unsupported),
            Self::Http(_, url) => Ok(Path::parse(url.path()).unwrap_or_else(|_| url.path().into())),
            Self::Object(_, path) => Ok(path.clone()),
        }
    }

    async fn request(&self, range: Option<Range<u64>>) -> Result<Response> {
        match self {
            Self::Local(_) => unreachable!("local files are read without requests"),
            Self::Http(server, url) => server.get(url, range).await,
            Self::Object(objects, path) => {
                let get = |store: Arc<dyn ObjectStore>| {
                    let options = GetOptions::new().with_range(range.clone());
                    async move { store.get_opts(path, options).await }
                };
                let result = objects.call(get).await?;
                let version = (&result.meta).into();
                let body = result.into_stream().map_err(Error::from).boxed();
                Ok(Response { version, is_range: range.is_some(), body })
            }
        }
    }
}

#[derive(Clone)]
pub(crate) struct File {
    /// The path or URL for messages.
    pub name: String,
    pub version: Version,
    /// Whether a part of it can be read. Some HTTP servers send only whole documents.
    pub has_ranges: bool,
    pub(super) address: Address,
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl File {
    pub(super) fn new(name: String, address: Address, version: Version) -> Self {
        Self { name, version, has_ranges: true, address }
    }

    /// The version of the local file at `path` that is there now.
    pub fn local(path: &std::path::Path) -> Result<Self> {
        let name = path.display().to_string();
        let found = path.canonicalize().and_then(|real| Ok((real.metadata()?, real)));
        let (metadata, real) = found.map_err(|cause| Error::from(cause).in_file(&name))?;
        Ok(Self::new(name, Address::Local(real), (&metadata).into()))
    }

    /// Asks for the first bytes of a document. That takes neither `HEAD`, a length nor ranges.
    pub(super) async fn probe(address: Address) -> Result<(Self, Vec<u8>)> {
        let Response { mut version, is_range, mut body } =
            address.request(Some(0..MAGIC_BYTES)).await?;
        let mut start = Vec::new();
        while (start.len() as u64) < MAGIC_BYTES
            && let Some(bytes) = body.try_next().await?
        {
            start.extend(bytes);
        }
        if !is_range {
            // A document that is made for each request has a new time in each.
            version.modified = None;
        }
        let name = match &address {
            Address::Http(_, url) => redact(url.as_str()),
            other => other.path()?.into(),
        };
        Ok((Self { name, version, has_ranges: is_range, address }, start))
    }

    /// The canonical path of a local file.
    pub fn local_path(&self) -> Option<&std::path::Path> {
        match &self.address {
            Address::Local(path) => Some(path),
            _ => None,
        }
    }

    pub(super) fn meta(&self, location: Path) -> ObjectMeta {
        ObjectMeta {
            location,
            last_modified: self.version.modified.unwrap_or(SystemTime::UNIX_EPOCH).into(),
            size: self.version.size.unwrap_or(0),
            e_tag: self.version.tag.clone(),
            version: None,
        }
    }

    pub fn changed(&self) -> Error {
        let message = "it was changed or replaced after the table was opened; run the query again";
        Error::new(ErrorKind::Changed, message).in_file(&self.name)
    }

    pub(super) fn check(&self, found: &Version) -> Result<()> {
        if self.version.is(found) { Ok(()) } else { Err(self.changed()) }
    }

    /// The bytes that tell its format.
    pub async fn magic(&self) -> Result<Bytes> {
        self.read_range(0..self.version.size.unwrap_or(0).min(MAGIC_BYTES)).await
    }

    pub async fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.read_ranges(&[range]).await?.swap_remove(0))
    }

    pub async fn read_ranges(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let fetch = |range: Range<u64>| async move {
            let length = range.end.saturating_sub(range.start);
            let mut bytes = Vec::with_capacity(length.min(TRUSTED_BYTES) as usize);
            let mut body = self.stream(range.start, Some(range.end));
            while length > 0
                && let Some(part) = body.try_next().await?
            {
                bytes.extend_from_slice(&part);
            }
            if bytes.len() as u64 == length { Ok(bytes.into()) } else { Err(too_short()) }
        };
        let read = match &self.address {
            Address::Local(path) => self.read_local(path, ranges),
            _ => object_store::coalesce_ranges(ranges, fetch, OBJECT_STORE_COALESCE_DEFAULT).await,
        };
        read.map_err(|cause| cause.in_file(&self.name))
    }

    /// Reads on the thread that will decode the bytes. From the page cache, handing the read to
    /// another thread costs more than the read, and spreads buffers over many heaps.
    fn read_local(&self, path: &std::path::Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let mut file = std::fs::File::open(path)?;
        let size =
            self.version.size.map_or_else(|| file.metadata().map(|found| found.len()), Ok)?;
        let read = |range: &Range<u64>| {
            let length = range.end.saturating_sub(range.start);
            let mut bytes = Vec::with_capacity(length.min(size) as usize);
            file.seek(SeekFrom::Start(range.start))?;
            match file.by_ref().take(length).read_to_end(&mut bytes)? as u64 == length {
                true => Ok(bytes.into()),
                false => Err(too_short()),
            }
        };
        let parts = ranges.iter().map(read).collect();
        self.check(&(&file.metadata()?).into())?;
        parts
    }

    /// The bytes of a remote file from `start` to `end`, or to its end. A response that breaks off
    /// or falls silent is taken up where it stopped.
    pub(super) fn stream(&self, start: u64, end: Option<u64>) -> BoxStream<'static, Result<Bytes>> {
        let download =
            Download { file: self.clone(), position: start, end, body: None, backoff: None };
        let next = |mut download: Download| async move {
            Ok(download.next().await?.map(|bytes| (bytes, download)))
        };
        stream::try_unfold(download, next).boxed()
    }
}

fn too_short() -> Error {
    Error::malformed("the file is shorter than its footer says")
}

struct Download {
    file: File,
    position: u64,
    end: Option<u64>,
    body: Option<BoxStream<'static, Result<Bytes>>>,
    /// Set while attempts bring no bytes.
    backoff: Option<Backoff>,
}

impl Download {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let end = self.end.or(self.file.version.size.filter(|_| self.file.has_ranges));
        loop {
            if end.is_some_and(|end| self.position >= end) {
                return Ok(None);
            }
            let body = match &mut self.body {
                Some(body) => body,
                None => {
                    let is_whole = self.position == 0 && self.end.is_none();
                    let range = (!is_whole).then(|| self.position..end.unwrap_or(u64::MAX));
                    let response = self.file.address.request(range).await?;
                    self.file.check(&response.version)?;
                    if !is_whole && !response.is_range {
                        return Err(Error::unsupported(
                            "its server does not answer range requests",
                        ));
                    }
                    self.body.insert(response.body)
                }
            };
            // A document without ranges may be a live stream, whose silence is no failure.
            if !self.file.has_ranges {
                return body.try_next().await;
            }
            let cause = match tokio::time::timeout(SILENCE, body.try_next()).await {
                Ok(Ok(Some(bytes))) => {
                    self.position += bytes.len() as u64;
                    self.backoff = None;
                    return Ok(Some(bytes));
                }
                Ok(Ok(None)) if self.file.version.size.is_none_or(|size| self.position >= size) => {
                    return Ok(None);
                }
                Ok(Ok(None)) => Error::new(ErrorKind::Io, "the response was cut short"),
                Ok(Err(cause)) => cause,
                Err(_) => Error::new(ErrorKind::Io, "the server has stopped sending"),
            };
            self.body = None;
            if !self.backoff.get_or_insert_with(Backoff::patient).wait().await {
                return Err(cause);
            }
        }
    }
}
