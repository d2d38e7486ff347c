//! A bucket of S3, or of a store that speaks its protocol.
//!
//! The first answer may show that the bucket is in another region, or that it is not public. The
//! client is then made again, with that region or with the machine's own credentials.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Instant;
use std::{fmt, io};

use async_trait::async_trait;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::{ClientOptions, ObjectStore};
use parking_lot::Mutex;

use super::profile::{Profile, variable};
use super::retry;
use super::retry::{FIRST_CONTACT, SILENCE};
use crate::error::stores::element;
use crate::error::{Error, ErrorKind, Result};

pub(super) struct Bucket {
    connection: Mutex<Connection>,
    /// What responses have said that the region is.
    named_region: Arc<Mutex<Option<String>>>,
}

#[derive(Clone)]
struct Connection {
    builder: AmazonS3Builder,
    client: Arc<dyn ObjectStore>,
    identity: Identity,
}

#[derive(Clone, Copy, PartialEq)]
enum Identity {
    /// The environment or a profile says who we are.
    Configured,
    /// Nothing does, and requests are not signed.
    Anonymous,
    /// Nothing does, the bucket is not public, and the instance metadata service is asked.
    Instance,
}

impl fmt::Debug for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Bucket")
    }
}

/// The settings of the environment, and for what that leaves open those of the profile.
fn configure() -> Result<(AmazonS3Builder, Identity)> {
    // A request fails by silence, not by its length.
    let options = ClientOptions::new().with_timeout_disabled();
    let mut builder =
        AmazonS3Builder::new().with_client_options(options).with_retry(retry::config());
    for (name, value) in std::env::vars_os() {
        if let (Some(name), Some(value)) = (name.to_str(), value.to_str())
            && name.starts_with("AWS_")
            && !value.is_empty()
            && let Ok(key) = name.to_ascii_lowercase().parse()
        {
            builder = builder.with_config(key, value);
        }
    }
    let has = |builder: &AmazonS3Builder, key| builder.get_config_value(&key).is_some();
    let profile = Profile::load();
    let mut settings = vec![(Key::Region, "region"), (Key::Endpoint, "endpoint_url")];
    let has_role = has(&builder, Key::WebIdentityTokenFile) && variable("AWS_PROFILE").is_none();
    if !has(&builder, Key::AccessKeyId) && !has_role && profile.has_keys()? {
        settings.extend([
            (Key::AccessKeyId, "aws_access_key_id"),
            (Key::SecretAccessKey, "aws_secret_access_key"),
            (Key::Token, "aws_session_token"),
        ]);
    }
    for (key, name) in settings {
        if let Some(value) = profile.get(name).filter(|_| !has(&builder, key)) {
            builder = builder.with_config(key, value);
        }
    }
    let endpoints = [Key::Endpoint, Key::S3Endpoint].map(|key| builder.get_config_value(&key));
    if endpoints.iter().flatten().any(|endpoint| endpoint.starts_with("http://")) {
        builder = builder.with_allow_http(true);
    }
    let identities = [
        Key::AccessKeyId,
        Key::SecretAccessKey,
        Key::WebIdentityTokenFile,
        Key::ContainerCredentialsRelativeUri,
        Key::ContainerCredentialsFullUri,
    ];
    let is_configured = identities.into_iter().any(|key| has(&builder, key))
        || variable("AWS_SKIP_SIGNATURE").is_some();
    Ok(match is_configured {
        true => (builder, Identity::Configured),
        false => (builder.with_skip_signature(true), Identity::Anonymous),
    })
}

impl Bucket {
    pub fn new(name: &str) -> Result<Self> {
        let (builder, identity) = configure()?;
        let named_region = Arc::default();
        let connector = Connector { named_region: Arc::clone(&named_region) };
        let builder = builder.with_bucket_name(name).with_http_connector(connector);
        let client = Arc::new(builder.clone().build()?);
        Ok(Self { connection: Mutex::new(Connection { builder, client, identity }), named_region })
    }

    pub fn client(&self) -> Arc<dyn ObjectStore> {
        Arc::clone(&self.connection.lock().client)
    }

    /// Makes a `request`, again if its failure shows how to do better.
    pub async fn call<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        request: impl Fn(Arc<dyn ObjectStore>) -> F,
    ) -> object_store::Result<T> {
        let mut connection = self.connection.lock().clone();
        let mut has_moved = false;
        let mut anonymous_refusal = None;
        loop {
            let cause = match request(Arc::clone(&connection.client)).await {
                Err(cause) if !matches!(cause, object_store::Error::NotFound { .. }) => cause,
                answer => {
                    if has_moved || anonymous_refusal.is_some() {
                        *self.connection.lock() = connection;
                    }
                    return answer;
                }
            };
            let text = cause.to_string();
            let in_use = connection.builder.get_config_value(&Key::Region);
            let region = self.named_region.lock().clone();
            let region = region.or_else(|| element(&text, "Region").map(str::to_owned));
            let region = region.filter(|region| {
                region != in_use.as_deref().unwrap_or("us-east-1")
                    && region.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
            });
            let is_denied = ["401 Unauthorized", "403 Forbidden"].iter().any(|s| text.contains(s));
            let may_ask_instance = variable("AWS_EC2_METADATA_DISABLED")
                .is_none_or(|value| !value.eq_ignore_ascii_case("true"));
            match region {
                Some(region) if !has_moved => {
                    connection.builder = connection.builder.with_region(region);
                    has_moved = true;
                }
                _ if is_denied && connection.identity == Identity::Anonymous => {
                    if !may_ask_instance {
                        return Err(no_credentials(cause));
                    }
                    connection.builder = connection.builder.with_skip_signature(false);
                    connection.identity = Identity::Instance;
                    anonymous_refusal = Some(cause);
                }
                // The machine has no credentials of its own either.
                _ if text.contains("/latest/")
                    && let Some(refusal) = anonymous_refusal =>
                {
                    return Err(no_credentials(refusal));
                }
                _ => return Err(cause),
            }
            connection.client = Arc::new(connection.builder.clone().build()?);
        }
    }
}

fn no_credentials(refusal: object_store::Error) -> object_store::Error {
    let message = format!(
        "{}; the bucket is not public, so set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
        Error::from(refusal)
    );
    Error::new(ErrorKind::Io, message).into()
}

#[derive(Debug)]
struct Connector {
    named_region: Arc<Mutex<Option<String>>>,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Watcher {
            client: ReqwestConnector::default().connect(options)?,
            named_region: Arc::clone(&self.named_region),
            first_attempt: OnceLock::new(),
            has_answered: false.into(),
        }))
    }
}

/// Sees the responses, whose headers the `object_store` crate does not pass on.
#[derive(Debug)]
struct Watcher {
    client: HttpClient,
    named_region: Arc<Mutex<Option<String>>>,
    first_attempt: OnceLock<Instant>,
    has_answered: AtomicBool,
}

#[async_trait]
impl HttpService for Watcher {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let first_attempt = *self.first_attempt.get_or_init(Instant::now);
        let is_listing = request.uri().query().is_some_and(|query| query.contains("list-type="));
        let is_upload = !request.body().is_empty();
        let exchange = async {
            let response = self.client.execute(request).await?;
            if !is_listing {
                return Ok(response);
            }
            // A page of a listing is small. Read here, one that breaks off is asked for again.
            let (parts, body) = response.into_parts();
            let interrupted = |cause| HttpError::new(HttpErrorKind::Interrupted, cause);
            Ok(HttpResponse::from_parts(parts, body.bytes().await.map_err(interrupted)?.into()))
        };
        let silence =
            || HttpError::new(HttpErrorKind::Timeout, io::Error::from(io::ErrorKind::TimedOut));
        let limit = if is_upload { std::time::Duration::MAX } else { SILENCE };
        match tokio::time::timeout(limit, exchange).await.unwrap_or_else(|_| Err(silence())) {
            Ok(response) => {
                self.has_answered.store(true, Relaxed);
                if let Some(Ok(region)) =
                    response.headers().get("x-amz-bucket-region").map(|r| r.to_str())
                {
                    *self.named_region.lock() = Some(region.into());
                }
                Ok(response)
            }
            // An error of this kind is not tried again.
            Err(cause)
                if !self.has_answered.load(Relaxed) && first_attempt.elapsed() > FIRST_CONTACT =>
            {
                Err(HttpError::new(HttpErrorKind::Unknown, cause))
            }
            Err(cause) => Err(cause),
        }
    }
}
