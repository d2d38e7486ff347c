//! Whatever fails, a join ends in the right rows or a clear error, and gives everything back.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use earlyjoin::arrow::array::RecordBatch;
use earlyjoin::{Algorithm, Error, JoinBuilder, JoinType, MemoryPool, Side, SpillFile, SpillStore};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::scenario::{SMALLEST_BUDGET, Scenario, Shape};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Create,
    Write,
    Read,
    /// A read returns one wrong bit.
    Damage,
    /// The pool refuses from this request on.
    Memory,
}

/// A pool and a disk in memory, where call number `at` of one kind goes wrong.
#[derive(Default)]
struct Rig {
    fault: Option<(Fault, usize)>,
    calls: AtomicUsize,
    reserved: AtomicUsize,
    files: AtomicUsize,
}

impl Rig {
    fn fails(&self, kind: Fault) -> bool {
        let Some((_, at)) = self.fault.filter(|(fault, _)| *fault == kind) else { return false };
        let call = self.calls.fetch_add(1, SeqCst);
        call == at || (kind == Fault::Memory && call > at)
    }

    fn try_io(&self, kind: Fault) -> io::Result<()> {
        if self.fails(kind) { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn attach(self: &Arc<Self>, builder: JoinBuilder) -> JoinBuilder {
        builder.memory_pool(self.clone()).spill_store(Arc::new(Store(self.clone())))
    }

    fn assert_released(&self) {
        assert_eq!(
            (self.reserved.load(SeqCst), self.files.load(SeqCst)),
            (0, 0),
            "bytes and files after {:?}",
            self.fault
        );
    }
}

impl MemoryPool for Rig {
    fn limit(&self) -> Option<usize> {
        Some(SMALLEST_BUDGET)
    }

    fn try_grow(&self, bytes: usize) -> bool {
        let granted = !self.fails(Fault::Memory);
        self.grow(if granted { bytes } else { 0 });
        granted
    }

    fn grow(&self, bytes: usize) {
        self.reserved.fetch_add(bytes, SeqCst);
    }

    fn shrink(&self, bytes: usize) {
        self.reserved.fetch_sub(bytes, SeqCst);
    }
}

struct Store(Arc<Rig>);
struct File(Arc<Rig>, Mutex<Vec<u8>>);

impl SpillStore for Store {
    fn create(&self) -> io::Result<Box<dyn SpillFile>> {
        self.0.try_io(Fault::Create)?;
        self.0.files.fetch_add(1, SeqCst);
        Ok(Box::new(File(self.0.clone(), Mutex::default())))
    }

    fn place(&self) -> String {
        "the rig".into()
    }
}

impl SpillFile for File {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        self.0.try_io(Fault::Write).map(|()| self.1.lock().extend(bytes))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.try_io(Fault::Read)?;
        buffer.copy_from_slice(&self.1.lock()[offset as usize..][..buffer.len()]);
        buffer[offset as usize % buffer.len()] ^= u8::from(self.0.fails(Fault::Damage));
        Ok(())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.0.files.fetch_sub(1, SeqCst);
    }
}

fn scenario() -> Scenario {
    Scenario::new(Shape {
        join_type: JoinType::Full,
        budget: Some(SMALLEST_BUDGET),
        ..Shape::plain(3, 900)
    })
}

fn spilling_algorithms() -> impl Iterator<Item = Algorithm> {
    Algorithm::ALL.iter().copied().filter(|algorithm| algorithm.name() != "symmetric-hash")
}

#[test]
fn a_failed_call_gives_an_error_or_the_right_rows() {
    let scenario = scenario();
    for algorithm in spilling_algorithms() {
        for fault in [Fault::Create, Fault::Write, Fault::Read, Fault::Damage, Fault::Memory] {
            // The first calls one by one, then ever further apart, until one is never reached.
            for at in std::iter::successors(Some(0), |at| Some(at + 1 + at / 3)) {
                let rig = Arc::new(Rig { fault: Some((fault, at)), ..Rig::default() });
                let outcome = scenario.push(rig.attach(scenario.builder(algorithm)), false);
                rig.assert_released();
                let reached = rig.calls.load(SeqCst) > at;
                assert!(reached || at > 0, "{algorithm} never met {fault:?}");
                match outcome {
                    Ok(outcome) if fault == Fault::Memory || !reached => {
                        scenario.assert_complete(&outcome)
                    }
                    Err(Error::Memory(_)) if fault == Fault::Memory && at == 0 => {}
                    Err(error @ Error::Spill { .. }) => {
                        assert!(error.to_string().contains("the rig"))
                    }
                    other => panic!(
                        "{algorithm}, {fault:?} at {at}: {:?}",
                        other.map(|outcome| outcome.rows.len())
                    ),
                }
                if !reached {
                    break;
                }
            }
        }
    }
}

fn source(batches: &[RecordBatch]) -> stream::Iter<std::vec::IntoIter<io::Result<RecordBatch>>> {
    stream::iter(batches.iter().cloned().map(Ok).collect::<Vec<_>>())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_input_fails_every_output() {
    let scenario = scenario();
    let [left, right] = &scenario.batches;
    for algorithm in spilling_algorithms() {
        for at in 0..=right.len() {
            let rig = Arc::<Rig>::default();
            let failing = source(&right[..at])
                .chain(stream::iter([Err(io::Error::other("the line is down"))]));
            let join = rig.attach(scenario.builder(algorithm)).build().unwrap();
            for output in join.stream_partitions([source(left)], [failing], 3).unwrap() {
                assert_eq!(
                    output.try_collect::<Vec<_>>().await.unwrap_err().to_string(),
                    "the line is down"
                );
            }
            rig.assert_released();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_the_stream_releases_everything_at_once() {
    let scenario = scenario();
    for algorithm in spilling_algorithms() {
        for batches in [0, 1, 2, 5, 10, 20, 40] {
            let (rig, input) = (Arc::<Rig>::default(), Arc::new(()));
            let held = input.clone();
            let left = source(&scenario.batches[0]).inspect(move |_| drop(held.clone()));
            let join = rig.attach(scenario.builder(algorithm)).build().unwrap();
            join.stream(left, source(&scenario.batches[1])).unwrap().take(batches).count().await;
            rig.assert_released();
            assert_eq!(Arc::strong_count(&input), 1);
        }
    }
}

#[tokio::test]
async fn a_panicking_input_is_an_error() {
    let scenario = scenario();
    let left = source(&scenario.batches[0]).inspect(|_| panic!("no more disks"));
    let rows = scenario
        .builder(Algorithm::default())
        .build()
        .unwrap()
        .stream(left, source(&scenario.batches[1]));
    assert!(
        rows.unwrap()
            .try_collect::<Vec<_>>()
            .await
            .unwrap_err()
            .to_string()
            .contains("no more disks")
    );
}

#[test]
fn a_runtime_that_shuts_down_is_an_error() {
    let (scenario, runtime) = (scenario(), tokio::runtime::Runtime::new().unwrap());
    let join = scenario.builder(Algorithm::default()).build().unwrap();
    let never = stream::pending::<io::Result<RecordBatch>>;
    let rows = runtime.block_on(async { join.stream(never(), never()) }).unwrap();
    drop(runtime);
    assert!(matches!(
        futures::executor::block_on(rows.try_collect::<Vec<_>>()),
        Err(Error::Interrupted(_))
    ));
}

#[test]
fn errors_name_their_cause() {
    let scenario = scenario();
    let builder = || scenario.builder(Algorithm::default());
    let message = |builder: JoinBuilder| scenario.push(builder, false).err().unwrap().to_string();
    assert!(
        message(builder().on(0, 2))
            .contains("key types differ: 'c0' is Int64 and 'c2' is Utf8View")
    );
    assert!(message(builder().on(0, 9)).contains("the right input has 3 columns"));
    assert!(message(builder().projection([6])).contains("column 6 of 6"));
    assert!(
        message(builder().memory_limit(1000))
            .contains("at least 64 KiB, but its limit is 1000 bytes")
    );
    assert!(
        message(builder().spill_dir("/no/such/folder"))
            .contains("cannot create a spill file in /no/such/folder")
    );

    let mut join = builder().build().unwrap().start().unwrap();
    let swapped = scenario.batches[0][0].project(&[1, 0, 2]).unwrap();
    assert!(
        join.push(Side::Left, swapped)
            .unwrap_err()
            .to_string()
            .contains("column 'c0' of the left input is Int32")
    );
    assert!(join.step().is_err(), "a join that has lost a batch must not go on");
}
