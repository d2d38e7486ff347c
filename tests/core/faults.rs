//! Whatever fails, a join ends in the right rows or a clear error, and gives everything back.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use earlyjoin::arrow::array::RecordBatch;
use earlyjoin::{
    Algorithm, Error, JoinBuilder, JoinType, MemoryPool, MultiJoin, SetOperation, SetOperator,
    Side, SpillFile, SpillMethod, SpillStore,
};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::behaviour::{batches, shuffled};
use crate::scenario::{SMALLEST_BUDGET, Scenario, Shape, drive, spilling_algorithms};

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
        // Little more than the workspace, so that a few rows spill and every call can have its turn.
        let granted = !self.fails(Fault::Memory) && self.reserved.load(SeqCst) + bytes <= 20 << 10;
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
        ..Shape::plain(3, 160)
    })
}

/// Runs `run` with each kind of fault at call after call, until one is never reached.
fn inject(name: &str, expected: &[String], run: impl Fn(&Arc<Rig>) -> Result<Vec<String>, Error>) {
    for fault in [Fault::Create, Fault::Write, Fault::Read, Fault::Damage, Fault::Memory] {
        for at in 0.. {
            let rig = Arc::new(Rig { fault: Some((fault, at)), ..Rig::default() });
            let outcome = run(&rig);
            rig.assert_released();
            let reached = rig.calls.load(SeqCst) > at;
            assert!(reached || at > 0, "{name} never met {fault:?}");
            match outcome {
                Ok(mut rows) if fault == Fault::Memory || !reached => {
                    rows.sort();
                    assert!(rows == expected, "{name}, {fault:?} at {at}: wrong rows");
                }
                Err(error @ Error::Spill { .. }) => assert!(error.to_string().contains("the rig")),
                other => panic!("{name}, {fault:?} at {at}: {:?}", other.map(|rows| rows.len())),
            }
            if !reached {
                break;
            }
        }
    }
}

#[test]
fn a_failed_call_gives_an_error_or_the_right_rows() {
    let scenario = scenario();
    let expected = scenario.certain(scenario.shape.rows, [true; 2]);
    for algorithm in spilling_algorithms() {
        inject(algorithm.name(), &expected, |rig| {
            Ok(scenario.push(rig.attach(scenario.builder(algorithm)), false)?.rows)
        });
    }
}

#[test]
fn so_it_does_in_multiway_joins_and_set_operations() {
    let inputs = [1, 2, 3].map(|seed| batches(&shuffled(200, 1, seed), 50));
    let (schema, store) = (inputs[0][0].schema(), |rig: &Arc<Rig>| Arc::new(Store(rig.clone())));
    let mut expected: Vec<_> = (-100..100).map(|key| format!("{key}|{key}")).collect();
    expected.sort();
    for algorithm in [Algorithm::Mjoin, Algorithm::Miner] {
        inject(algorithm.name(), &expected, |rig| {
            let join = MultiJoin::builder(vec![schema.clone(); 3])
                .on((0, 0), (1, 0))
                .on((1, 1), (2, 0))
                .projection([(0, 1), (2, 1)]);
            let join = join.algorithm(algorithm).memory_pool(rig.clone()).spill_store(store(rig));
            drive(join.build()?.start()?, &[0, 1, 2], &inputs, 5, |_, _, _| {})
        });
    }
    for method in [SpillMethod::Hashing, SpillMethod::Sorting] {
        inject("intersection", &expected, |rig| {
            let both =
                SetOperation::builder(SetOperator::Intersect, schema.clone(), schema.clone());
            let both = both.spill_method(method).memory_pool(rig.clone()).spill_store(store(rig));
            drive(both.build()?.start()?, &Side::BOTH, &inputs[..2], 5, |_, _, _| {})
        });
    }
}

#[test]
fn a_join_that_is_dropped_at_any_step_releases_everything() {
    let scenario = scenario();
    for algorithm in spilling_algorithms() {
        for steps in 0.. {
            let rig = Arc::<Rig>::default();
            let mut join = rig
                .attach(scenario.builder(algorithm).projection([]))
                .build()
                .unwrap()
                .start()
                .unwrap();
            for (side, batches) in Side::BOTH.into_iter().zip(&scenario.batches) {
                batches.iter().for_each(|batch| join.push(side, batch.clone()).unwrap());
                join.end(side);
            }
            let done = (0..steps).any(|_| matches!(join.step().unwrap(), earlyjoin::Step::Done));
            drop(join);
            rig.assert_released();
            if done {
                break;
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
    let scenario = Scenario::new(Shape { rows: [3000; 2], ..scenario().shape });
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

#[test]
fn joins_in_time_give_an_error_or_the_right_rows() {
    use earlyjoin::{Asof, Direction, Join, Window};
    let inputs = [1, 2].map(|seed| batches(&shuffled(200, 1, seed), 50));
    let join = || Join::builder(inputs[0][0].schema(), inputs[1][0].schema()).projection([0, 2]);
    let mut expected: Vec<_> = (-100..99).map(|time| format!("{time}|{}", time + 1)).collect();
    expected.sort();
    for name in ["asof", "windowed"] {
        inject(name, &expected, |rig| {
            let join = match name {
                "asof" => join().asof(Asof::new(1, Direction::Forward, 1).strict(true)),
                _ => join().window(Window::new(1, 1).before(-1).after(1)),
            };
            drive(rig.attach(join).build()?.start()?, &Side::BOTH, &inputs, 5, |_, _, _| {})
        });
    }
}
