//! Sessions that run on workers, and the worker itself.

use std::io::Write;
use std::path::Path;

use earlyjoin_distributed::datafusion_distributed::{
    DistributedMetricsFormat, rewrite_distributed_plan_with_metrics,
};
use earlyjoin_distributed::{Credentials, serve_using, with_workers_using};
use earlyjoin_sources::{Session, SessionBuilder};
use url::{Host, Url};

use super::Plan;
use crate::args::{Access, Guard, Worker};
use crate::failure::{Failure, Outcome};
use crate::write::Destination;

const TOKEN_VARIABLE: &str = "EARLYJOIN_TOKEN";

fn read(path: &Path) -> Outcome<Vec<u8>> {
    std::fs::read(path)
        .map_err(|cause| Failure::during(format_args!("cannot read {}", path.display()), cause))
}

fn warn(message: std::fmt::Arguments<'_>) {
    let _ = writeln!(std::io::stderr(), "warning: {message}");
}

impl Access {
    /// The credentials, and whether they have a token.
    fn load(&self) -> Outcome<(Credentials, bool)> {
        let token = match &self.token_file {
            Some(path) => Some((read(path)?, path.display().to_string())),
            None => std::env::var_os(TOKEN_VARIABLE)
                .map(|token| (token.into_encoded_bytes(), TOKEN_VARIABLE.into())),
        };
        let mut credentials = Credentials::new();
        if let Some((token, origin)) = &token {
            credentials =
                credentials.token(String::from_utf8_lossy(token).trim()).map_err(|_| {
                    Failure::during(
                        origin,
                        "a token must be one word of printable ASCII characters",
                    )
                })?;
        }
        if let Some(path) = &self.tls_ca {
            let pem = read(path)?;
            if !String::from_utf8_lossy(&pem).contains("-----BEGIN CERTIFICATE-----") {
                return Err(Failure::during(path.display(), "it holds no PEM certificate"));
            }
            credentials = credentials.authority(pem);
        }
        Ok((credentials, token.is_some()))
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        other => other == Some(Host::Domain("localhost")),
    }
}

pub fn build_session(
    builder: SessionBuilder,
    workers: &[Url],
    access: &Access,
) -> Outcome<Session> {
    if workers.is_empty() {
        return Ok(builder.build()?);
    }
    let (credentials, has_token) = access.load()?;
    let is_exposed = |url: &&Url| has_token && url.scheme() == "http" && !is_loopback(url);
    if let Some(url) = workers.iter().find(is_exposed) {
        let worker = url.origin().ascii_serialization();
        warn(format_args!("the token goes to {worker} unencrypted; use https://"));
    }
    Ok(builder.build_with(|state| with_workers_using(state, workers.to_vec(), credentials))?)
}

/// What a worker that listens on `address` is open to.
fn exposure(address: std::net::SocketAddr, has_token: bool, has_tls: bool) -> Option<&'static str> {
    match (has_token, has_tls) {
        _ if address.ip().to_canonical().is_loopback() => None,
        (true, true) => None,
        (true, false) => {
            Some("its token and its rows travel unencrypted; add --tls-cert and --tls-key")
        }
        (false, true) => Some("whoever reaches it can read and write its files; add --token-file"),
        (false, false) => Some(
            "whoever reaches it can read and write its files, and nothing is encrypted; \
             add --token-file, --tls-cert and --tls-key",
        ),
    }
}

/// A finished plan, with the counters of the parts that ran elsewhere.
pub async fn with_metrics(plan: Plan) -> Outcome<Plan> {
    Ok(rewrite_distributed_plan_with_metrics(plan, DistributedMetricsFormat::Aggregated).await?)
}

/// Runs a worker on the memory and the disk of the session that `start` makes.
pub async fn work(worker: &Worker, start: impl FnOnce() -> Outcome<Session>) -> Outcome {
    let Guard { access, tls_cert, tls_key } = &worker.guard;
    let (mut credentials, has_token) = access.load()?;
    if let Some((certificate, key)) = tls_cert.as_ref().zip(tls_key.as_ref()) {
        credentials = credentials.identity(read(certificate)?, read(key)?);
    }
    let port = worker.listen.trim_start_matches(':').parse::<u16>();
    let address = port.map_or(worker.listen.clone(), |port| format!("127.0.0.1:{port}"));
    let cannot = |cause| Failure::during(format_args!("cannot listen on {address}"), cause);
    let listener = tokio::net::TcpListener::bind(&address).await.map_err(cannot)?;
    let session = start()?;
    let local = listener.local_addr().map_err(cannot)?;
    let running = serve_using(listener, session.context().runtime_env(), credentials)?;
    if let Some(exposure) = exposure(local, has_token, tls_cert.is_some()) {
        warn(format_args!("this worker listens beyond loopback, and {exposure}"));
    }
    let scheme = if tls_cert.is_some() { "https" } else { "http" };
    Destination::open(None, &[])?
        .finish_with(format!("listening on {scheme}://{local}\n").as_bytes())?;
    Ok(running.await?)
}

#[test]
fn only_a_worker_beyond_loopback_that_lacks_a_token_or_tls_is_exposed() {
    let advice = |address: &str, token, tls| {
        let text = exposure(address.parse().unwrap(), token, tls).unwrap_or_default();
        ["--token-file", "--tls-cert"].map(|flag| text.contains(flag))
    };
    for address in ["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
        assert_eq!(advice(address, false, false), [false; 2]);
    }
    for (token, tls) in [(false, false), (false, true), (true, false), (true, true)] {
        assert_eq!(advice("0.0.0.0:1", token, tls), [!token, !tls]);
    }
}
