//! What tells one version of a file from another.

use std::fs::Metadata;
use std::time::SystemTime;

use bytes::Bytes;
use futures::stream::BoxStream;
use object_store::ObjectMeta;

use crate::error::Result;

/// What tells one version of a file from the next. A server may leave out any part.
#[derive(Debug, Clone, Default)]
pub(crate) struct Version {
    pub size: Option<u64>,
    /// An ETag, or the inode of a local file.
    pub(crate) tag: Option<String>,
    pub(crate) modified: Option<SystemTime>,
}

impl Version {
    pub fn is(&self, other: &Self) -> bool {
        fn agree<T: PartialEq>(a: &Option<T>, b: &Option<T>) -> bool {
            a.is_none() || b.is_none() || a == b
        }
        agree(&self.size, &other.size)
            && agree(&self.tag, &other.tag)
            && agree(&self.modified, &other.modified)
    }
}

impl From<&Metadata> for Version {
    fn from(metadata: &Metadata) -> Self {
        #[cfg(unix)]
        let tag = Some(std::os::unix::fs::MetadataExt::ino(metadata).to_string());
        #[cfg(not(unix))]
        let tag = None;
        Self { size: Some(metadata.len()), tag, modified: metadata.modified().ok() }
    }
}

impl From<&ObjectMeta> for Version {
    /// A listing and a response give the time with different precision, and some quote the ETag.
    fn from(meta: &ObjectMeta) -> Self {
        let tag = meta.e_tag.as_ref().map(|tag| tag.trim_matches('"').to_owned());
        let seconds = meta.last_modified.timestamp().try_into().ok().filter(|_| tag.is_none());
        let modified = seconds.map(|s| SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(s));
        Self { size: Some(meta.size), tag, modified }
    }
}

/// The answer to a request for a file or for a range of it.
pub(super) struct Response {
    pub version: Version,
    /// Whether the body is the range that was asked for, and not the whole file.
    pub is_range: bool,
    pub body: BoxStream<'static, Result<Bytes>>,
}
