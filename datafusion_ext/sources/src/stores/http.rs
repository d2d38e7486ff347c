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
        let mut backoff = Backoff::patient();
        loop {
            let mut request = self.client.get(url.clone());
            if let Some(Range { start, end }) = range {
                request = request.header(RANGE, format!("bytes={start}-{}", end - 1));
            }
            // A server may take long to make a document, but not to find a part of a stored one.
            let is_stored = range.as_ref().is_some_and(|range| range.start > 0);
            let limit = if is_stored { SILENCE } else { Duration::MAX };
            let (cause, may_pass) = match tokio::time::timeout(limit, request.send()).await {
                Ok(Ok(response)) => {
                    self.has_answered.store(true, Relaxed);
                    let status = response.status();
                    if status.is_success() || status == StatusCode::RANGE_NOT_SATISFIABLE {
                        return read(response, range);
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

fn read(response: reqwest::Response, range: Option<Range<u64>>) -> Result<Response> {
    let header = |name| response.headers().get(name)?.to_str().ok();
    let sent = header(CONTENT_RANGE).and_then(|text| text.strip_prefix("bytes ")?.split_once('/'));
    let is_unsatisfiable = response.status() == StatusCode::RANGE_NOT_SATISFIABLE;
    let is_range = response.status() == StatusCode::PARTIAL_CONTENT || is_unsatisfiable;
    let first = sent.and_then(|(sent, _)| sent.split_once('-')?.0.parse::<u64>().ok());
    if is_range && !is_unsatisfiable && first != Some(range.map_or(0, |range| range.start)) {
        return Err(Error::new(ErrorKind::Io, "the server sent another range than was asked for"));
    }
    let modified =
        header(LAST_MODIFIED).and_then(|text| chrono::DateTime::parse_from_rfc2822(text).ok());
    let tag = header(ETAG).map(|tag| tag.trim_start_matches("W/").to_owned());
    let version = Version {
        size: match is_range {
            true => sent.and_then(|(_, size)| size.parse().ok()),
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
    Ok(Response { version, is_range, body })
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
