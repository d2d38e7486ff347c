//! A token that a cluster's processes share, and TLS between them.

use std::fmt;

use datafusion::common::config_datafusion_err;
use datafusion::error::Result;
use subtle::ConstantTimeEq;
use tonic::codegen::http::header::AUTHORIZATION;
use tonic::codegen::http::{HeaderMap, HeaderValue};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};
use tonic::{Request, Status};

/// How the processes of a cluster know each other. Without any, a worker runs whatever plan it is
/// sent, and nothing is encrypted.
///
/// Workers fetch rows from each other, so a worker needs what a client needs, too.
///
/// ```no_run
/// use earlyjoin_distributed::Credentials;
///
/// let credentials = Credentials::new()
///     .token(std::fs::read_to_string("token")?.trim())?
///     .authority(std::fs::read("ca.pem")?)
///     .identity(std::fs::read("worker.pem")?, std::fs::read("worker.key")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Credentials {
    /// The header that carries the token.
    bearer: Option<HeaderValue>,
    authority: Option<Certificate>,
    identity: Option<Identity>,
}

impl Credentials {
    /// No token and no TLS.
    pub fn new() -> Self {
        Self::default()
    }

    /// A secret that is sent with every request, and without which a worker refuses it. It must be
    /// printable ASCII without spaces.
    pub fn token(self, token: &str) -> Result<Self> {
        let is_valid = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        let bearer = HeaderValue::try_from(format!("Bearer {token}")).ok().filter(|_| is_valid);
        let mut bearer = bearer.ok_or_else(|| {
            config_datafusion_err!("a token must be one word of printable ASCII characters")
        })?;
        bearer.set_sensitive(true);
        Ok(Self { bearer: Some(bearer), ..self })
    }

    /// The certificates, in PEM, of which one has signed those of the workers with `https` URLs.
    /// The default is the system's.
    pub fn authority(self, pem: impl AsRef<[u8]>) -> Self {
        Self { authority: Some(Certificate::from_pem(pem)), ..self }
    }

    /// A worker's own certificate chain and private key, in PEM. It then accepts only TLS.
    pub fn identity(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(certificate, key)), ..self }
    }

    pub(crate) fn client_tls(&self) -> ClientTlsConfig {
        match &self.authority {
            Some(authority) => ClientTlsConfig::new().ca_certificate(authority.clone()),
            None => ClientTlsConfig::new().with_native_roots(),
        }
    }

    pub(crate) fn server_tls(&self) -> Option<ServerTlsConfig> {
        self.identity.clone().map(|identity| ServerTlsConfig::new().identity(identity))
    }

    pub(crate) fn sign(&self, mut headers: HeaderMap) -> HeaderMap {
        headers.extend(self.bearer.clone().map(|bearer| (AUTHORIZATION, bearer)));
        headers
    }

    /// Lets a request in if it has the token. This runs before its body is read.
    pub(crate) fn admit(&self, request: Request<()>) -> Result<Request<()>, Status> {
        let Some(bearer) = &self.bearer else { return Ok(request) };
        match request.metadata().get(AUTHORIZATION.as_str()) {
            Some(sent) if sent.as_bytes().ct_eq(bearer.as_bytes()).into() => Ok(request),
            Some(_) => Err(Status::unauthenticated("the token is not this worker's")),
            None => Err(Status::unauthenticated("this worker needs a token, and none was sent")),
        }
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("has_token", &self.bearer.is_some())
            .field("has_authority", &self.authority.is_some())
            .field("has_identity", &self.identity.is_some())
            .finish()
    }
}
