//! Where bytes come from: local disks, HTTP servers, S3 buckets, and stores that a caller has
//! registered with DataFusion.

mod adapter;
mod blocking;
pub(crate) mod file;
mod http;
mod profile;
mod retry;
mod s3;
mod version;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::object_store::{ObjectStoreRegistry, ObjectStoreUrl};
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::internals::Link;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use url::{Position, Url};

use self::file::{Address, File};
use self::http::Server;
use self::s3::Bucket;
use self::version::Version;
use crate::error::{Error, Result};
use crate::redact::redact;

#[derive(Debug, Clone)]
enum Backend {
    Local,
    Http(Arc<Server>),
    Objects(Objects),
}

/// A store that can list its objects.
#[derive(Debug, Clone)]
enum Objects {
    S3(Arc<Bucket>),
    Registered(Arc<dyn ObjectStore>),
}

impl Objects {
    async fn call<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        request: impl Fn(Arc<dyn ObjectStore>) -> F,
    ) -> object_store::Result<T> {
        match self {
            Self::S3(bucket) => bucket.call(request).await,
            Self::Registered(store) => request(Arc::clone(store)).await,
        }
    }
}

/// The local file system, one HTTP server or one bucket.
#[derive(Debug)]
pub(crate) struct Store {
    /// The scheme, host and port, and never a password.
    pub url: ObjectStoreUrl,
    backend: Backend,
    /// The files of the Parquet tables here, under the paths by which plans know them.
    published: Mutex<HashMap<Path, File>>,
}

impl Store {
    fn new(url: &Url, backend: Backend) -> Result<Arc<Self>> {
        let url = ObjectStoreUrl::parse(origin(url))?;
        Ok(Arc::new(Self { url, backend, published: Mutex::default() }))
    }

    fn connect(url: &Url) -> Result<Arc<Self>> {
        let backend = match url.scheme() {
            "file" => Backend::Local,
            "http" | "https" => Backend::Http(Arc::new(Server::new()?)),
            "s3" => {
                let bucket = Bucket::new(url.host_str().unwrap_or_default())?;
                Backend::Objects(Objects::S3(Arc::new(bucket)))
            }
            other => {
                return Err(Error::unsupported(format!(
                    "{other}:// is not supported; use a local path, http(s):// or s3://"
                )));
            }
        };
        Self::new(url, backend)
    }

    /// The store of `url` for the queries of `context`. In a context that is not a session of ours,
    /// a bucket that the caller has registered is read through the caller's store.
    pub fn of(context: &SessionContext, url: &Url) -> Result<Arc<Self>> {
        let ours = context.state_ref().read().config().get_extension::<Stores>();
        let registry = &context.runtime_env().object_store_registry;
        let store = match ours {
            Some(stores) if !stores.registered.lock().contains_key(&origin(url)) => {
                stores.get(url)?
            }
            _ => match (registry.get_store(url), url.scheme()) {
                (Ok(_), "file" | "http" | "https") | (Err(_), _) => Self::connect(url)?,
                (Ok(store), _) => Self::new(url, Backend::Objects(Objects::Registered(store)))?,
            },
        };
        if registry.get_store(url).is_err() {
            registry.register_store(url, Arc::clone(&store) as _);
        }
        Ok(store)
    }

    fn objects(&self) -> Result<&Objects> {
        match &self.backend {
            Backend::Objects(objects) => Ok(objects),
            _ => Err(Error::unsupported(format!("{} cannot be listed", self.url))),
        }
    }

    /// Every object below `prefix`.
    pub async fn list(&self, prefix: &Path) -> Result<Vec<ObjectMeta>> {
        Ok(self.objects()?.call(|store| store.list(Some(prefix)).try_collect()).await?)
    }

    /// The first object below `prefix`.
    pub async fn first_below(&self, prefix: &Path) -> Result<Option<ObjectMeta>> {
        let first =
            |store: Arc<dyn ObjectStore>| async move { store.list(Some(prefix)).try_next().await };
        Ok(self.objects()?.call(first).await?)
    }

    /// The object at `path`, if there is one.
    pub async fn head(&self, path: &Path) -> Result<Option<ObjectMeta>> {
        match self.objects()?.call(|store| async move { store.head(path).await }).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            head => Ok(Some(head?)),
        }
    }

    /// The version of an object that a listing has shown.
    pub fn object(&self, meta: &ObjectMeta) -> Result<File> {
        let address = Address::Object(self.objects()?.clone(), meta.location.clone());
        Ok(File::new(format!("{}{}", self.url, meta.location), address, meta.into()))
    }

    /// The version of the document at `url` that the server has now, and its first bytes.
    pub async fn document(&self, url: &Url) -> Result<(File, Vec<u8>)> {
        match &self.backend {
            Backend::Http(server) => {
                File::probe(Address::Http(Arc::clone(server), url.clone())).await
            }
            _ => Err(Error::unsupported(format!("{} is no HTTP server", self.url))),
        }
    }

    /// The version of the document at `url` that the server has now and its last `length` bytes, if
    /// the server gives both in one response.
    pub async fn document_by_tail(&self, url: &Url, length: u64) -> Result<Option<(File, Bytes)>> {
        let Backend::Http(server) = &self.backend else { return Ok(None) };
        let link = Link::to(self.url.as_str());
        let answer = link.request(length, || server.tail(url, length)).await?;
        let address = Address::Http(Arc::clone(server), url.clone());
        let name = redact(url.as_str());
        Ok(answer.map(|(version, tail)| (File::new(name, address, version), tail.into())))
    }

    /// Gives `file` a path by which a plan can name it, and which holds no secret.
    pub fn publish(&self, file: &File) -> Result<ObjectMeta> {
        let mut published = self.published.lock();
        let mut location = file.address.path()?;
        // URLs that differ only in their query are different documents.
        while published.get(&location).is_some_and(|other| other.address != file.address) {
            location = Path::parse(format!("{location}~")).map_err(Error::unsupported)?;
        }
        published.insert(location.clone(), file.clone());
        Ok(file.meta(location))
    }

    /// The published file at `path`, or else whichever version is there. A worker knows no other.
    fn file(&self, path: &Path) -> Result<File> {
        if let Some(file) = self.published.lock().get(path) {
            return Ok(file.clone());
        }
        let name = format!("{}{path}", self.url);
        let address = match &self.backend {
            Backend::Local => Address::Local(
                object_store::local::LocalFileSystem::new().path_to_filesystem(path)?,
            ),
            Backend::Http(server) => {
                Address::Http(Arc::clone(server), Url::parse(&name).map_err(Error::unsupported)?)
            }
            Backend::Objects(objects) => Address::Object(objects.clone(), path.clone()),
        };
        Ok(File::new(name.trim_start_matches("file://").into(), address, Version::default()))
    }
}

fn origin(url: &Url) -> String {
    format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort])
}

/// The store behind each URL, made when it is first needed. A worker learns its URLs only from the
/// plans that it is sent.
#[derive(Debug, Default)]
pub(crate) struct Stores {
    connected: Mutex<HashMap<String, Arc<Store>>>,
    /// The caller's own stores, which take precedence.
    registered: Mutex<HashMap<String, Arc<dyn ObjectStore>>>,
}

impl Stores {
    fn get(&self, url: &Url) -> Result<Arc<Store>> {
        let mut connected = self.connected.lock();
        if let Some(store) = connected.get(&origin(url)) {
            return Ok(Arc::clone(store));
        }
        let store = Store::connect(url)?;
        connected.insert(origin(url), Arc::clone(&store));
        Ok(store)
    }
}

impl ObjectStoreRegistry for Stores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.registered.lock().insert(origin(url), store)
    }

    fn get_store(&self, url: &Url) -> datafusion::error::Result<Arc<dyn ObjectStore>> {
        let registered = self.registered.lock().get(&origin(url)).cloned();
        registered.map_or_else(|| Ok(self.get(url)? as _), Ok)
    }
}
