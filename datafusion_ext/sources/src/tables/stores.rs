//! The object store behind each URL, made when it is first needed. A worker learns its URLs only
//! from the plans that it is sent.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreRegistry;
use object_store::aws::AmazonS3Builder;
use object_store::http::HttpBuilder;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use parking_lot::Mutex;
use url::{Position, Url};

use super::inline::InlineFiles;
use crate::error::Error;

#[derive(Debug, Default)]
pub struct Stores(Mutex<HashMap<String, Arc<dyn ObjectStore>>>);

fn key(url: &Url) -> String {
    format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort])
}

impl ObjectStoreRegistry for Stores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.lock().insert(key(url), store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        if let Some(store) = self.0.lock().get(&key(url)) {
            return Ok(Arc::clone(store));
        }
        let store = connect(url)?;
        self.register_store(url, Arc::clone(&store));
        Ok(store)
    }
}

/// A source that keeps failing ends the query within seconds, not after the default three minutes.
fn retries() -> RetryConfig {
    RetryConfig { max_retries: 4, retry_timeout: Duration::from_secs(60), ..RetryConfig::default() }
}

fn connect(url: &Url) -> Result<Arc<dyn ObjectStore>> {
    Ok(match url.scheme() {
        "file" => Arc::new(InlineFiles::default()),
        "http" | "https" => {
            // A slow source is no failed one: only connecting has a time limit.
            let client = ClientOptions::new().with_allow_http(true).with_timeout_disabled();
            let builder = HttpBuilder::new().with_url(&url[..Position::BeforePath]);
            Arc::new(builder.with_client_options(client).with_retry(retries()).build()?)
        }
        "s3" => {
            let builder =
                AmazonS3Builder::from_env().with_bucket_name(url.host_str().unwrap_or_default());
            let endpoint =
                ["AWS_ENDPOINT", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"].map(std::env::var);
            let plain = endpoint.iter().flatten().any(|endpoint| endpoint.starts_with("http://"));
            let builder = if plain { builder.with_allow_http(true) } else { builder };
            Arc::new(builder.with_retry(retries()).build()?)
        }
        other => {
            let message =
                format!("{other}:// is not supported; use a local path, http(s):// or s3://");
            return Err(Error::unsupported(message).into());
        }
    })
}
