//! Documents behind `http(s)://`. A URL is sent exactly as it was given, since a signature may cover
//! every byte of it, and only with `GET`, since a signature covers the method too.

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{StreamExt, stream};
use reqwest::header::{CONTENT_RANGE, ETAG, LAST_MODIFIED, RANGE};
use reqwest::{Client, StatusCode};
use url::Url;

use super::retry::{Backoff, FIRST_CONTACT, SILENCE};
use super::version::{Response, Version};
use crate::error::{Error, ErrorKind, Result};

#[derive(Debug)]
pub(super) struct Server {
    client: Client,
    has_answered: AtomicBool,
}

impl Server {
    pub fn new() -> Result<Self> {
        let client = Client::builder()
            .user_agent(concat!("earlyjoin/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(Duration::from_secs(5))
            // After a redirect, this header would tell the next server our query string.
            .referer(false)
            .http1_only();
        Ok(Self { client: client.build().map_err(describe)?, has_answered: false.into() })
    }

    /// A user name and a password in `url` are sent as basic authentication.
    pub async fn get(&self, url: &Url, range: Option<Range<u64>>) -> Result<Response> {
        let header = range.as_ref().map(|range| format!("bytes={}-{}", range.start, range.end - 1));
        let start = range.map_or(0, |range| range.start);
        let response = self.send(url, header.as_deref(), start > 0).await?;
        let sent = sent_range(&response).map(|(first, _)| first);
        if response.status() == StatusCode::PARTIAL_CONTENT && sent != Some(Some(start)) {
            return Err(Error::new(
                ErrorKind::Io,
                "the server sent another range than was asked for",
            ));
        }
        Ok(read(response))
    }

    /// The version of a document and its last `length` bytes, unless its server sends anything else.
    pub async fn tail(&self, url: &Url, length: u64) -> Result<Option<(Version, Vec<u8>)>> {
        let response = self.send(url, Some(&format!("bytes=-{length}")), false).await?;
        let Some((Some(first), Some(size))) = sent_range(&response) else { return Ok(None) };
        if response.status() != StatusCode::PARTIAL_CONTENT || first != size.saturating_sub(length)
        {
            return Ok(None);
        }
        let Response { version, mut body, .. } = read(response);
        let mut tail = Vec::new();
        while tail.len() as u64 <= length
            && let Ok(Some(Ok(bytes))) = tokio::time::timeout(SILENCE, body.next()).await
        {
            tail.extend_from_slice(&bytes);
        }
        Ok((tail.len() as u64 == size - first).then_some((version, tail)))
    }

    /// A server may take long to make a document, but not to find a part of one that `is_stored`.
    async fn send(
        &self,
        url: &Url,
        range: Option<&str>,
        is_stored: bool,
    ) -> Result<reqwest::Response> {
        let is_suffix = range.is_some_and(|range| range.starts_with("bytes=-"));
        let mut backoff = Backoff::patient();
        loop {
            let mut request = self.client.get(url.clone());
            if let Some(range) = range {
                request = request.header(RANGE, range);
            }
            let limit = if is_stored { SILENCE } else { Duration::MAX };
            let (cause, may_pass) = match tokio::time::timeout(limit, request.send()).await {
                Ok(Ok(response)) => {
                    self.has_answered.store(true, Relaxed);
                    let status = response.status();
                    // Some servers know ranges, but none that count from the end.
                    let is_refused = status == StatusCode::RANGE_NOT_SATISFIABLE
                        || (is_suffix && matches!(status.as_u16(), 400 | 500 | 501));
                    if status.is_success() || is_refused {
                        return Ok(response);
                    }
                    let is_busy = matches!(status.as_u16(), 408 | 429 | 500 | 502..=504);
                    (Error::new(ErrorKind::Io, format!("the server answered {status}")), is_busy)
                }
                Ok(Err(cause)) => {
                    let is_known = self.has_answered.load(Relaxed);
                    let may_pass =
                        !cause.is_redirect() && (is_known || backoff.elapsed() < FIRST_CONTACT);
                    (describe(cause), may_pass)
                }
                Err(_) => (Error::new(ErrorKind::Io, "the server does not answer"), true),
            };
            if !may_pass || !backoff.wait().await {
                return Err(cause);
            }
        }
    }
}

/// Where the range in `response` starts and how large the document is, as far as it says.
fn sent_range(response: &reqwest::Response) -> Option<(Option<u64>, Option<u64>)> {
    let header = response.headers().get(CONTENT_RANGE)?.to_str().ok()?;
    let (range, size) = header.strip_prefix("bytes ")?.split_once('/')?;
    Some((range.split_once('-').and_then(|(first, _)| first.parse().ok()), size.parse().ok()))
}

fn read(response: reqwest::Response) -> Response {
    let header = |name| response.headers().get(name)?.to_str().ok();
    let is_unsatisfiable = response.status() == StatusCode::RANGE_NOT_SATISFIABLE;
    let is_range = response.status() == StatusCode::PARTIAL_CONTENT || is_unsatisfiable;
    let modified =
        header(LAST_MODIFIED).and_then(|text| chrono::DateTime::parse_from_rfc2822(text).ok());
    let tag = header(ETAG).map(|tag| tag.trim_start_matches("W/").to_owned());
    let version = Version {
        size: match is_range {
            true => sent_range(&response).and_then(|(_, size)| size),
            false => response.content_length(),
        },
        // Mirrors of one document agree on its tag more often than on its time.
        modified: modified.filter(|_| tag.is_none()).map(Into::into),
        tag,
    };
    let next = |mut response: reqwest::Response| async move {
        Ok(response.chunk().await.map_err(describe)?.map(|bytes| (bytes, response)))
    };
    let body = match is_unsatisfiable {
        true => stream::empty().boxed(),
        false => stream::try_unfold(response, next).boxed(),
    };
    Response { version, is_range, body }
}

/// The innermost cause, which says most. The outermost holds the URL.
fn describe(error: reqwest::Error) -> Error {
    let error = error.without_url();
    let causes =
        std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    let action = match error.is_connect() {
        true => "cannot connect",
        false if error.is_body() || error.is_decode() => "the response was cut short",
        false => "the request failed",
    };
    Error::new(ErrorKind::Io, format!("{action}: {}", causes.last().unwrap_or(&error)))
}
