//! How long the requests to one store take, and a second request for one that takes far longer.
//!
//! This is the hedged request of Dean and Barroso, "The Tail at Scale", 2013.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{Either, select};
use futures_timer::Delay;
use parking_lot::Mutex;

/// A request is judged by this many of the latest, and so many stores are remembered.
const HISTORY: usize = 32;
/// The time of a smaller request is mostly latency, so it counts as this large.
const LEAST_BYTES: u64 = 512 << 10;
/// A request is late after this many times the usual time, plus the slack.
const LATE: f64 = 2.5;
const SLACK: Duration = Duration::from_millis(20);
/// How often a waiting request is compared with the latest of its peers.
const REVIEW: Duration = Duration::from_millis(25);
/// Each request earns this part of its bytes for second requests, up to a reserve.
const EARNED_PART: u64 = 10;
const RESERVE: u64 = 8 << 20;

static LINKS: Mutex<VecDeque<(String, Arc<Link>)>> = Mutex::new(VecDeque::new());

/// The way to one store.
pub struct Link(Mutex<History>);

struct History {
    /// The bytes and the time of the latest requests.
    latest: VecDeque<(u64, Duration)>,
    /// The bytes that second requests may still ask for.
    credit: u64,
}

impl Link {
    /// The link to the store at `url`, which all queries of the process share.
    pub fn to(url: &str) -> Arc<Self> {
        let mut links = LINKS.lock();
        if let Some((_, link)) = links.iter().find(|(known, _)| known == url) {
            return Arc::clone(link);
        }
        let history = History { latest: VecDeque::new(), credit: RESERVE };
        let link = Arc::new(Self(Mutex::new(history)));
        links.truncate(HISTORY - 1);
        links.push_front((url.to_owned(), Arc::clone(&link)));
        link
    }

    /// The median time of the latest requests, had each been for at least `bytes`.
    pub(super) fn usual_time(&self, bytes: u64) -> Option<Duration> {
        let scaled =
            |&(size, time): &(u64, Duration)| time.mul_f64((bytes as f64 / size as f64).max(1.0));
        let mut times: Vec<_> = self.0.lock().latest.iter().map(scaled).collect();
        times.sort();
        times.get(times.len() / 2).copied()
    }

    /// The answer to a request for about `bytes`. If that is late, `send` is called once more.
    pub async fn request<T, E, F: Future<Output = Result<T, E>>>(
        &self,
        bytes: u64,
        send: impl Fn() -> F,
    ) -> Result<T, E> {
        let bytes = bytes.max(LEAST_BYTES);
        let mut first = pin!(self.timed(bytes, send()));
        if let Either::Left((answer, _)) = select(&mut first, pin!(self.until_late(bytes))).await {
            return answer;
        }
        let second = pin!(self.timed(bytes, send()));
        let first = match select(first, second).await {
            Either::Left((answer, _)) | Either::Right((answer @ Ok(_), _)) => return answer,
            Either::Right((Err(_), first)) => first,
        };
        first.await
    }

    async fn timed<T, E>(
        &self,
        bytes: u64,
        request: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let began = Instant::now();
        let answer = request.await?;
        let mut history = self.0.lock();
        history.latest.truncate(HISTORY - 1);
        history.latest.push_front((bytes, began.elapsed()));
        history.credit = (history.credit + bytes / EARNED_PART).min(RESERVE);
        Ok(answer)
    }

    async fn until_late(&self, bytes: u64) {
        let began = Instant::now();
        loop {
            Delay::new(REVIEW.max(began.elapsed() / 8)).await;
            let is_late = |usual: Duration| began.elapsed() > usual.mul_f64(LATE) + SLACK;
            if self.usual_time(bytes).is_some_and(is_late) && self.spend(bytes) {
                return;
            }
        }
    }

    fn spend(&self, bytes: u64) -> bool {
        let mut history = self.0.lock();
        history.credit.checked_sub(bytes).map(|rest| history.credit = rest).is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[tokio::test]
    async fn a_request_that_hangs_is_sent_again_while_the_credit_lasts() {
        let link = Link::to("test://hangs");
        link.request(1, || async { Ok::<_, ()>(()) }).await.unwrap();
        let sent = AtomicUsize::new(0);
        let hangs_once = || async {
            if sent.fetch_add(1, Relaxed) == 0 {
                std::future::pending::<()>().await;
            }
            Ok::<_, ()>(7)
        };
        assert_eq!(link.request(RESERVE, hangs_once).await, Ok(7));
        assert_eq!(sent.load(Relaxed), 2);
        assert!(!link.spend(RESERVE / 2));
    }
}
