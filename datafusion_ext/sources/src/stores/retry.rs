//! How long a failing server is given.

use std::time::{Duration, Instant};

use object_store::{BackoffConfig, RetryConfig};

/// A request is tried again for this long, which outlasts a store's ordinary bad minute.
const PATIENCE: Duration = Duration::from_secs(90);
/// A server that has never answered is more likely a wrong address, and gets this long.
pub(super) const FIRST_CONTACT: Duration = Duration::from_secs(2);
/// A request that brings nothing for this long has failed. One that brings bytes may take any time.
pub(super) const SILENCE: Duration = Duration::from_secs(30);

const FIRST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// Waits that double, between the attempts at one request.
pub(super) struct Backoff {
    began: Instant,
    next: Duration,
}

impl Backoff {
    pub fn patient() -> Self {
        Self { began: Instant::now(), next: FIRST_WAIT }
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// Waits until the next attempt, or says that there should be none.
    pub async fn wait(&mut self) -> bool {
        if self.elapsed() > PATIENCE {
            return false;
        }
        tokio::time::sleep(self.next).await;
        self.next = (2 * self.next).min(LONGEST_WAIT);
        true
    }
}

/// The same policy, for the `object_store` crate. Only time ends it.
pub(super) fn config() -> RetryConfig {
    RetryConfig {
        backoff: BackoffConfig { init_backoff: FIRST_WAIT, max_backoff: LONGEST_WAIT, base: 2.0 },
        max_retries: 1000,
        retry_timeout: PATIENCE,
    }
}
