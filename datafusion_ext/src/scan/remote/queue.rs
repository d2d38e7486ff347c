//! Fetches the row groups of a scan, and hands each to whichever partition asks next.

use std::collections::{HashSet, VecDeque};
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::exec_datafusion_err;
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::error::{DataFusionError, Result};
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use futures::future::{BoxFuture, Either, join_all, pending, ready, select, try_join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use futures_timer::Delay;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, watch};

use super::fetched::{Fetched, FetchedReader};
use super::file::{Fetcher, RemoteFile};
use super::{ranges, threads};
use crate::host::stream::BatchStream;
use crate::scan::filtered::file::Partition;

/// A smaller scan is fetched without waiting for the keys of a join.
const SMALL_SCAN: u64 = 2 << 20;
/// Once its rows are wanted, a scan waits for keys as long as this many requests take.
const REQUESTS_OF_PATIENCE: u32 = 3;
/// The time of a request, until one has been measured.
const ASSUMED_TIME: Duration = Duration::from_millis(30);

/// The number of a file, and that of a row group in it unless all of it is meant.
type PartId = (usize, Option<usize>);

/// What the partitions have taken, which a later queue of the same execution leaves out.
#[derive(Default)]
pub(super) struct Progress {
    taken: HashSet<PartId>,
    is_done: bool,
}

/// What one partition decodes.
pub(super) enum Part {
    /// A file that DataFusion's reader fetches by itself.
    File(Box<PartitionedFile>),
    RowGroup {
        number: usize,
        rows: Option<RowSelection>,
        bytes: Arc<Fetched>,
    },
}

impl Part {
    pub async fn decode(self, partition: &Partition) -> Result<BatchStream> {
        let parquet = partition.source.parquet.clone();
        let (number, rows, bytes) = match self {
            Self::File(file) => return partition.open_with_datafusion(parquet, *file).await,
            Self::RowGroup { number, rows, bytes } => (number, rows, bytes),
        };
        let file = Arc::clone(&bytes.file);
        if let (Some(decodable), None) = (&file.decodable, &rows) {
            return Ok(partition.decode(Arc::clone(decodable), bytes, vec![number]));
        }
        let mut access = file.only(number);
        rows.into_iter().for_each(|rows| access.scan_selection(number, rows));
        let listed = PartitionedFile { range: None, ..file.listed.clone() };
        let parquet = parquet
            .with_parquet_file_reader_factory(Arc::new(FetchedReader(bytes)))
            .with_enable_page_index(false)
            .with_bloom_filter_on_read(false);
        partition.open_with_datafusion(parquet, listed.with_extension(access)).await
    }
}

#[derive(Default)]
struct Inbox {
    arrived: VecDeque<(PartId, Part)>,
    end: Option<Result<(), Arc<DataFusionError>>>,
}

pub(super) struct Queue {
    fetcher: Arc<Fetcher>,
    inbox: watch::Sender<Inbox>,
    progress: Arc<Mutex<Progress>>,
    _driver: SpawnedTask<()>,
}

impl Queue {
    pub fn start(
        fetcher: Arc<Fetcher>,
        mut files: Vec<PartitionedFile>,
        progress: Arc<Mutex<Progress>>,
        keeps_order: bool,
    ) -> Result<Arc<Self>> {
        files.retain(|_| !progress.lock().is_done);
        let inbox = watch::Sender::new(Inbox::default());
        let driver = Arc::new(Driver {
            fetcher: Arc::clone(&fetcher),
            taken: progress.lock().taken.clone(),
            is_small: files.iter().map(PartitionedFile::effective_size).sum::<u64>() <= SMALL_SCAN,
            keeps_order,
            out_of_patience: OnceCell::new(),
        });
        let sender = inbox.clone();
        let driver = threads::spawn(async move {
            // The Parquet crate panics on some damaged footers.
            let end = AssertUnwindSafe(driver.run(files, &sender)).catch_unwind().await;
            let end = end.unwrap_or_else(|_| Err(exec_datafusion_err!("the file is damaged")));
            sender.send_modify(|inbox| inbox.end = Some(end.map_err(Arc::new)));
        })?;
        Ok(Arc::new(Self { fetcher, inbox, progress, _driver: driver }))
    }

    /// Waits for a part, unless all have been taken. It holds no lock while it waits, so a partition
    /// that is not polled again keeps no other from going on.
    pub async fn next(&self) -> Result<Option<Part>> {
        self.fetcher.note_read();
        let mut changes = self.inbox.subscribe();
        loop {
            let mut next = None;
            self.inbox.send_if_modified(|inbox| {
                next = self.take(inbox);
                false
            });
            if let Some(next) = next {
                return next;
            }
            if !self.progress.lock().taken.is_empty() {
                self.fetcher.window.note_starved();
            }
            _ = changes.changed().await;
        }
    }

    fn take(&self, inbox: &mut Inbox) -> Option<Result<Option<Part>>> {
        if let Some(Err(cause)) = &inbox.end {
            return Some(Err(DataFusionError::Shared(Arc::clone(cause))));
        }
        let mut progress = self.progress.lock();
        if let Some((id, part)) = inbox.arrived.pop_front() {
            progress.taken.insert(id);
            return Some(Ok(Some(part)));
        }
        progress.is_done |= inbox.end.is_some();
        inbox.end.is_some().then_some(Ok(None))
    }
}

/// A part that has yet to be fetched.
enum Wanted {
    File(usize, Box<PartitionedFile>),
    RowGroup(usize, Arc<RemoteFile>, usize),
}

/// Gives a part once it has arrived, or nothing if the keys of a join have ruled it out.
type Arrival = BoxFuture<'static, Result<Option<(PartId, Part)>>>;

struct Driver {
    fetcher: Arc<Fetcher>,
    taken: HashSet<PartId>,
    is_small: bool,
    keeps_order: bool,
    out_of_patience: OnceCell<()>,
}

impl Driver {
    async fn run(
        self: Arc<Self>,
        files: Vec<PartitionedFile>,
        inbox: &watch::Sender<Inbox>,
    ) -> Result<()> {
        let at_once = self.fetcher.most_requests;
        let driver = Arc::clone(&self);
        let open = move |(number, file)| threads::run(Arc::clone(&driver).open(number, file));
        let wanted = stream::iter(files).enumerate().map(open).buffered(at_once);
        let wanted = wanted.map_ok(|parts| stream::iter(parts).map(Result::<_>::Ok)).try_flatten();
        let wanted = wanted.map_ok(|part| threads::run(by_bloom_filters(part)));
        let wanted = wanted.try_buffered(at_once).try_filter_map(|part| ready(Ok(part)));
        let arrivals = wanted.try_filter_map(request).boxed();
        let mut arrived = match self.keeps_order {
            true => arrivals.try_buffered(2 * at_once).boxed(),
            false => arrivals.try_buffer_unordered(2 * at_once).boxed(),
        };
        while let Some(part) = arrived.try_next().await? {
            inbox.send_modify(|inbox| inbox.arrived.extend(part));
        }
        Ok(())
    }

    /// The parts of file `number` that its statistics leave, and that no partition has taken.
    async fn open(self: Arc<Self>, number: usize, listed: PartitionedFile) -> Result<Vec<Wanted>> {
        if self.taken.contains(&(number, None)) {
            return Ok(Vec::new());
        }
        let Some(file) = RemoteFile::open(Arc::clone(&self.fetcher), &listed).await? else {
            return Ok(vec![Wanted::File(number, listed.into())]);
        };
        self.wait_for_keys(&file).await;
        let file = Arc::new(file);
        let groups = file.row_groups().into_iter();
        let groups = groups.filter(|&group| !self.taken.contains(&(number, Some(group))));
        Ok(groups.map(|group| Wanted::RowGroup(number, Arc::clone(&file), group)).collect())
    }

    /// Waits a little for the keys of small inputs, if those may spare much of `file`.
    async fn wait_for_keys(&self, file: &RemoteFile) {
        let fetcher = &self.fetcher;
        let tests = fetcher.partition.source.tests.iter().filter(|_| !self.is_small);
        let tests = tests.filter(|test| test.keys.are_expected_few() && file.is_clustered_by(test));
        let keys = join_all(tests.map(|test| test.keys.until_closed()).collect::<Vec<_>>());
        let patience = self.out_of_patience.get_or_init(|| async {
            fetcher.window.until_read().await;
            let time = fetcher.link.usual_time(0).unwrap_or_default().max(ASSUMED_TIME);
            Delay::new(REQUESTS_OF_PATIENCE * time).await;
        });
        select(pin!(keys), pin!(patience)).await;
    }
}

async fn by_bloom_filters(part: Wanted) -> Result<Option<Wanted>> {
    let Wanted::RowGroup(_, file, group) = &part else { return Ok(Some(part)) };
    Ok(file.passes_bloom_filters(*group).await?.then_some(part))
}

/// Waits for room for `part`, and sends its requests.
async fn request(part: Wanted) -> Result<Option<Arrival>> {
    let (id, file, number) = match part {
        Wanted::File(id, file) => {
            return Ok(Some(ready(Ok(Some(((id, None), Part::File(file))))).boxed()));
        }
        Wanted::RowGroup(id, file, number) => ((id, Some(number)), file, number),
    };
    let ruled_out = until_ruled_out(Arc::clone(&file), number);
    let Some(choice) = file.choose(number)? else { return Ok(None) };
    let lease = file.fetcher.window.lease(ranges::bytes(&choice.requests) as usize).await;
    let fetch = async move {
        let bytes = try_join_all(choice.requests.iter().map(|range| file.fetch(range.clone())));
        let parts = choice.requests.iter().map(|range| range.start).zip(bytes.await?).collect();
        let bytes = Arc::new(Fetched { file, parts, _lease: lease });
        Ok(Some((id, Part::RowGroup { number, rows: choice.rows, bytes })))
    };
    let arrival = async move {
        match select(pin!(ruled_out), pin!(fetch)).await {
            Either::Left(_) => Ok(None),
            Either::Right((part, _)) => part,
        }
    };
    Ok(Some(threads::run(arrival).boxed()))
}

/// Ends if keys that are published from now on rule out `group`.
fn until_ruled_out(file: Arc<RemoteFile>, group: usize) -> impl Future<Output = ()> {
    let keys = file.fetcher.partition.source.tests.iter().map(|test| &test.keys);
    let mut published: FuturesUnordered<_> =
        keys.filter(|keys| !keys.is_closed()).map(|keys| keys.until_closed()).collect();
    async move {
        while published.next().await.is_some() {
            if !file.may_match(group) {
                return;
            }
        }
        pending().await
    }
}
