//! An object store in memory that delays, reorders, holds back and refuses its responses.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::object_store::memory::InMemory;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use futures::stream::BoxStream;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

#[derive(Debug)]
pub struct SlowStore {
    objects: InMemory,
    rng: Mutex<StdRng>,
    pub traffic: Arc<Mutex<Traffic>>,
}

/// What has been asked of the store, and what it does to the next requests.
#[derive(Debug, Default)]
pub struct Traffic {
    pub requests: usize,
    pub bytes: u64,
    pub in_flight: usize,
    pub most_in_flight: usize,
    /// The numbers of the requests that are never answered, and of those that fail.
    pub hanging: std::ops::Range<usize>,
    pub failing: std::ops::Range<usize>,
}

struct InFlight(Arc<Mutex<Traffic>>);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.lock().in_flight -= 1;
    }
}

impl SlowStore {
    pub fn new(seed: u64) -> Arc<Self> {
        let rng = Mutex::new(StdRng::seed_from_u64(seed));
        Arc::new(Self { objects: InMemory::new(), rng, traffic: Arc::default() })
    }
}

impl fmt::Display for SlowStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SlowStore")
    }
}

#[async_trait]
impl ObjectStore for SlowStore {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let (hangs, fails) = {
            let mut traffic = self.traffic.lock();
            let number = traffic.requests;
            traffic.requests += 1;
            traffic.in_flight += 1;
            traffic.most_in_flight = traffic.most_in_flight.max(traffic.in_flight);
            (traffic.hanging.contains(&number), traffic.failing.contains(&number))
        };
        let _in_flight = InFlight(Arc::clone(&self.traffic));
        if hangs {
            std::future::pending::<()>().await;
        }
        let delay = Duration::from_millis(self.rng.lock().random_range(0..4));
        tokio::time::sleep(delay).await;
        if fails {
            return Err(Error::Generic { store: "slow", source: "the line is down".into() });
        }
        let is_head = options.head;
        let answer = self.objects.get_opts(location, options).await?;
        self.traffic.lock().bytes +=
            if is_head { 0 } else { answer.range.end - answer.range.start };
        Ok(answer)
    }

    async fn put_opts(&self, at: &Path, bytes: PutPayload, how: PutOptions) -> Result<PutResult> {
        self.objects.put_opts(at, bytes, how).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.objects.put_multipart_opts(location, options).await
    }

    fn delete_stream(
        &self,
        locations: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.objects.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.objects.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.objects.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.objects.copy_opts(from, to, options).await
    }
}
