//! Uses every public item of release 0.1.0 as a program written for it would, so that removing or
//! changing one fails here. Add to this file, but never adapt it to a change.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use earlyjoin::arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch};
use earlyjoin::arrow::compute::kernels::cmp;
use earlyjoin::arrow::datatypes::{Int64Type, SchemaRef};
use earlyjoin::arrow::error::ArrowError;
use earlyjoin::condition::{
    Band, Comparison, Condition, Distance, Extent, Inequality, Interval, Overlap,
};
use earlyjoin::{
    Aggregate, Algorithm, Cost, CostModel, Error, Estimate, Estimates, Estimator, EstimatorBuilder,
    Grouping, GroupingBuilder, InputId, Join, JoinBuilder, JoinStream, JoinType, MemoryPool,
    Metrics, MultiJoin, MultiJoinBuilder, Phase, PmsjOptions, PushJoin, Residual, Result,
    SetOperation, SetOperationBuilder, SetOperator, Side, SpillFile, SpillMethod, SpillStore, Step,
};
use futures::{Stream, TryStreamExt, stream};

fn batch(keys: impl IntoIterator<Item = i64>) -> RecordBatch {
    RecordBatch::try_from_iter([("k", Arc::new(Int64Array::from_iter_values(keys)) as ArrayRef)])
        .unwrap()
}

fn schema() -> SchemaRef {
    batch([]).schema()
}

fn source(batch: RecordBatch) -> impl Stream<Item = io::Result<RecordBatch>> {
    stream::iter([Ok(batch)])
}

async fn streamed_rows(output: JoinStream) -> usize {
    let schema: SchemaRef = output.schema();
    let batches: Vec<RecordBatch> = output.try_collect().await.unwrap();
    assert!(batches.iter().all(|batch| batch.schema() == schema));
    batches.iter().map(RecordBatch::num_rows).sum()
}

fn pushed_rows<I: InputId>(mut join: PushJoin<I>, inputs: Vec<(I, RecordBatch)>) -> Result<usize> {
    for (input, batch) in inputs {
        join.push(input, batch)?;
        join.stall();
        join.end(input);
    }
    let mut rows = 0;
    loop {
        match join.step()? {
            Step::Output(batch) => rows += batch.num_rows(),
            Step::Input(input) => panic!("{input:?} has ended"),
            Step::Working => assert!(!join.wants_input()),
            Step::Done => return Ok(rows),
            _ => {}
        }
    }
}

/// The rows of a join of 1, 2, 3 with 2, 3, 3, 4.
fn joined_rows(set: impl FnOnce(JoinBuilder) -> JoinBuilder) -> usize {
    let join: PushJoin = set(Join::builder(schema(), schema())).build().unwrap().start().unwrap();
    pushed_rows(join, vec![(Side::Left, batch(1..4)), (Side::Right, batch([2, 3, 3, 4]))]).unwrap()
}

/// A pool and a store that have only the methods of the release.
#[derive(Default)]
struct Host {
    used: AtomicUsize,
    file: Mutex<Vec<u8>>,
}

impl MemoryPool for Host {
    fn limit(&self) -> Option<usize> {
        Some(1 << 16)
    }

    fn try_grow(&self, bytes: usize) -> bool {
        self.grow(bytes);
        true
    }

    fn grow(&self, bytes: usize) {
        self.used.fetch_add(bytes, Relaxed);
    }

    fn shrink(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
    }
}

impl SpillStore for Host {
    fn create(&self) -> io::Result<Box<dyn SpillFile>> {
        Ok(Box::new(Self::default()))
    }

    fn place(&self) -> String {
        "memory".into()
    }
}

impl SpillFile for Host {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        self.file.lock().unwrap().extend_from_slice(bytes);
        Ok(())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.copy_from_slice(&self.file.lock().unwrap()[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

/// Calls the six methods that every builder has.
macro_rules! with_resources {
    ($builder:expr) => {
        $builder
            .memory_limit(1 << 20)
            .memory_pool(Arc::new(Host::default()))
            .spill_dir("unused")
            .spill_store(Arc::new(Host::default()))
            .batch_rows(100)
            .batch_bytes(1000)
    };
}

macro_rules! implement {
    ($($type:ty),+: $($bounds:tt)+) => {{
        fn check<T: $($bounds)+>() {}
        $(check::<$type>();)+
    }};
}

/// This only has to compile.
const _: fn() = || {
    implement!(Algorithm, JoinType, Side, Phase, SetOperator, SpillMethod, Comparison: Copy + Debug + Eq + Hash + Send + Sync);
    implement!(Algorithm, JoinType, SpillMethod, Metrics, PmsjOptions: Default);
    implement!(Algorithm, Side: Display);
    implement!(Cost: Copy + Debug + Eq);
    implement!(Estimate: Copy + Debug + PartialEq);
    implement!(CostModel, Interval: Copy + Debug);
    implement!(Aggregate, Estimates, Metrics, PmsjOptions, Residual, Residual<usize>, Extent: Clone + Debug + Send + Sync);
    implement!(Band, Distance, Inequality, Overlap: Clone + Condition);
    implement!(Join, JoinBuilder, MultiJoin, MultiJoinBuilder, Grouping, GroupingBuilder: Debug + Send + Sync);
    implement!(SetOperation, SetOperationBuilder, Step, Step<usize, Estimates>: Debug + Send + Sync);
    implement!(PushJoin, PushJoin<usize>, Estimator, EstimatorBuilder: Debug + Send);
    implement!(JoinStream: Debug + Send + Unpin + Stream<Item = Result<RecordBatch, Error>>);
    implement!(Error: Clone + std::error::Error + Send + Sync + From<ArrowError>);
    implement!(Side, usize: InputId);
    // These two enums are exhaustive.
    let (Side::Left | Side::Right) = Side::Left;
    let (Comparison::Less
    | Comparison::LessOrEqual
    | Comparison::Greater
    | Comparison::GreaterOrEqual) = Comparison::Less;
};

#[test]
fn algorithms_keep_their_names() {
    use Algorithm::*;
    let sorting = [ProgressiveSweep, SortMerge, Pmj, Pmsj, Diner];
    let elsewhere = [Mjoin, Miner, IndexNestedLoop, ZigZag];
    for (algorithm, name) in [
        (ProgressiveHash, "progressive-hash"),
        (ProgressiveSweep, "progressive-sweep"),
        (SymmetricHash, "symmetric-hash"),
        (Dphj, "dphj"),
        (XJoin, "xjoin"),
        (HashMerge, "hash-merge"),
        (Rpj, "rpj"),
        (Grace, "grace"),
        (HybridHash, "hybrid-hash"),
        (SortMerge, "sort-merge"),
        (Pmj, "pmj"),
        (Pmsj, "pmsj"),
        (Diner, "diner"),
        (BlockNestedLoop, "block-nested-loop"),
        (Mjoin, "mjoin"),
        (Miner, "miner"),
        (IndexNestedLoop, "index-nested-loop"),
        (ZigZag, "zig-zag"),
    ] {
        assert!(Algorithm::ALL.contains(&algorithm));
        assert_eq!((algorithm.name(), algorithm.to_string().as_str()), (name, name));
        let loose = format!(" {} ", name.to_uppercase().replace('-', "_"));
        assert_eq!(loose.parse::<Algorithm>().unwrap(), algorithm);
        assert_eq!(algorithm.sorts(), sorting.contains(&algorithm));
        assert_eq!(algorithm.runs_in_join(), !elsewhere.contains(&algorithm));
    }
    assert_eq!(Algorithm::default(), ProgressiveHash);
    assert_eq!(Side::BOTH.map(|side| side.other().to_string()), ["right", "left"]);
}

#[test]
fn joins_keep_their_types_and_options() {
    use JoinType::*;
    let types =
        [Inner, Left, Right, Full, LeftSemi, RightSemi, LeftAnti, RightAnti, LeftMark, RightMark];
    let rows = types.map(|join_type| joined_rows(|join| join.on(0, 0).join_type(join_type)));
    assert_eq!(rows, [3, 4, 4, 5, 2, 3, 1, 1, 3, 4]);

    let above_two = Residual::new([(Side::Left, 0)], |columns: &[ArrayRef], _: usize| {
        Ok(cmp::gt(&columns[0], &Int64Array::new_scalar(2))?)
    });
    let options = PmsjOptions::new().fan_in(4).skip_top_nodes(true).replacement_selection(true);
    let rows = joined_rows(|join| {
        let join = join.on(0, 0).null_equals_null(true).residual(above_two).projection([1]);
        let join = join.algorithm(Algorithm::Pmsj).pmsj_options(options.sorted_result(drop));
        let sorted = Join::builder(schema(), schema()).on(0, 0).algorithm(Algorithm::SortMerge);
        assert!(sorted.build().unwrap().is_sorted());
        with_resources!(join).expected_rows(Side::Left, 3).threads(2)
    });
    assert_eq!(rows, 2);
}

#[derive(Debug)]
struct Equal;

impl Condition for Equal {
    fn extents(&self, _: Side, batch: &RecordBatch) -> Result<Vec<Extent>> {
        let values = batch.column(0);
        Ok(vec![
            Extent::point(values)?,
            Extent::between(values, values)?,
            Extent::at_least(values)?,
            Extent::around(values, 1.0, |_: usize| false)?,
            Extent::everywhere(batch.num_rows()),
        ])
    }

    fn columns(&self) -> Vec<(Side, usize)> {
        vec![(Side::Left, 0), (Side::Right, 0)]
    }

    fn matches(&self, columns: &[ArrayRef], _: usize) -> Result<BooleanArray> {
        Ok(cmp::eq(&columns[0], &columns[1])?)
    }
}

#[test]
fn conditions_keep_their_meaning() {
    let (one, point) = (Int64Array::new_scalar(1), Interval::point(0));
    let open = Interval::new(0, 0).open_start().open_end();
    let rows = [
        joined_rows(|join| join.condition(Equal)),
        joined_rows(|join| join.condition(Band::new(0, 0, &one, &one))),
        joined_rows(|join| join.condition(Distance::within(1.0, [0], [0]))),
        joined_rows(|join| join.condition(Inequality::new(0, Comparison::Greater, 0))),
        joined_rows(|join| join.condition(Overlap::new(point, point))),
        joined_rows(|join| join.condition(Overlap::new(point, point).and(point, open))),
    ];
    assert_eq!(rows, [3, 8, 8, 1, 3, 0]);
}

#[tokio::test]
async fn joins_keep_their_streams_and_metrics() -> Result<()> {
    let join = || with_resources!(Join::builder(schema(), schema()).on(0, 0)).build();
    let (large, keys) = (join()?, || source(batch(0..20_000)));
    let metrics: Metrics = large.metrics();
    assert_eq!(large.schema().fields().len(), 2);
    assert_eq!(streamed_rows(large.stream(keys(), keys())?).await, 20_000);
    let phases = [Phase::Arriving, Phase::Stalled, Phase::Finishing];
    assert_eq!(phases.map(|phase| metrics.rows(phase)).iter().sum::<u64>(), 20_000);
    assert!(
        metrics.time_to_first_row() > Some(Duration::ZERO) && metrics.busy_time() > Duration::ZERO
    );
    let bytes: [u64; 3] =
        [metrics.peak_memory_bytes(), metrics.spill_bytes_written(), metrics.spill_bytes_read()];
    assert!(!bytes.contains(&0));

    let parts = || [source(batch([1])), source(batch([2]))];
    let mut outputs: Vec<JoinStream> = join()?.stream_partitions(parts(), parts(), 2)?;
    assert_eq!(streamed_rows(outputs.remove(1)).await, 2);
    Ok(())
}

#[tokio::test]
async fn multiway_joins_keep_their_methods() -> Result<()> {
    let join = || {
        let join = MultiJoin::builder(vec![schema(); 3]).on((0, 0), (1, 0)).on((1, 0), (2, 0));
        let all: Residual<usize> = Residual::new([(2, 0)], |_, rows| Ok(vec![true; rows].into()));
        with_resources!(join.residual(all).projection([(2, 0)]).algorithm(Algorithm::Mjoin)).build()
    };
    assert_eq!((join()?.schema(), join()?.metrics().time_to_first_row()), (schema(), None));
    let inputs = [batch(0..5), batch(1..6), batch(2..7)];
    assert_eq!(pushed_rows(join()?.start()?, inputs.iter().cloned().enumerate().collect())?, 3);
    assert_eq!(streamed_rows(join()?.stream(inputs.map(source))?).await, 3);
    Ok(())
}

#[tokio::test]
async fn sets_and_groups_keep_their_methods() -> Result<()> {
    use SetOperator::*;
    let inputs = || [batch([1, 1, 2, 2, 2]), batch([2, 2, 3])];
    for (operator, rows) in
        [(Union, 3), (UnionAll, 8), (Intersect, 1), (IntersectAll, 2), (Except, 1), (ExceptAll, 3)]
    {
        let builder = || SetOperation::builder(operator, schema(), schema());
        let operation = || with_resources!(builder().spill_method(SpillMethod::Sorting)).build();
        assert_eq!(
            (operation()?.schema(), operation()?.metrics().spill_bytes_read()),
            (schema(), 0)
        );
        assert_eq!(
            pushed_rows(operation()?.start()?, Side::BOTH.into_iter().zip(inputs()).collect())?,
            rows
        );
        let [left, right] = inputs().map(source);
        assert_eq!(streamed_rows(operation()?.stream(left, right)?).await, rows);
    }

    let grouping = || {
        let functions =
            [Aggregate::count, Aggregate::sum, Aggregate::min, Aggregate::max, Aggregate::avg];
        let builder =
            Grouping::builder(schema()).group_by([0]).aggregate(Aggregate::count_rows().named("n"));
        let builder = functions.iter().fold(builder, |builder, make| builder.aggregate(make(0)));
        with_resources!(builder.spill_method(SpillMethod::Hashing)).build()
    };
    let names: Vec<_> =
        grouping()?.schema().fields().iter().map(|field| field.name().clone()).collect();
    assert_eq!(names, ["k", "n", "count(k)", "sum(k)", "min(k)", "max(k)", "avg(k)"]);
    assert_eq!(grouping()?.metrics().spill_bytes_written(), 0);
    assert_eq!(pushed_rows(grouping()?.start()?, vec![(0, batch([1, 1, 2]))])?, 2);
    assert_eq!(streamed_rows(grouping()?.stream(source(batch([1, 1, 2])))?).await, 2);
    Ok(())
}

#[test]
fn estimates_and_costs_keep_their_fields() -> Result<()> {
    let join = Join::builder(schema(), schema()).on(0, 0).projection([0]).build()?;
    let builder =
        Estimator::builder(join).map(schema(), Ok).group_by([]).aggregate(Aggregate::sum(0));
    let mut estimator =
        builder.confidence(0.9).shuffled(Side::Left).total_rows(Side::Left, 3).build()?;
    for side in Side::BOTH {
        estimator.push_block(side, [batch(1..4)], 3)?;
        estimator.stall();
        estimator.end(side);
    }
    let estimates: Estimates = loop {
        if let Step::Output(estimates) = estimator.step()? {
            break estimates;
        }
    };
    assert!(estimates.is_within(0.0) && estimator.metrics().time_to_first_row().is_some());
    let Estimates { fraction_read, exact, so_far, groups, .. } = estimates;
    let Estimate { value, interval, .. } = groups[0][0];
    assert_eq!(
        (fraction_read, exact, value, interval),
        (Some(1.0), true, Some(6.0), Some((6.0, 6.0)))
    );
    assert_eq!(
        (so_far.schema(), so_far.column(0).as_primitive::<Int64Type>().value(0)),
        (estimator.schema(), 6)
    );

    let model = CostModel::new(1000, 500, 102).lookups(10);
    let Cost { io, spill_io, least_memory, .. } = model.cost(Algorithm::Grace).unwrap();
    assert_eq!([io, spill_io, least_memory, model.sort_then_join().io], [4500_u64, 3000, 25, 7500]);
    Ok(())
}

#[test]
fn errors_keep_their_variants() {
    let builder = || Join::builder(schema(), schema());
    let run = |join: JoinBuilder| {
        let inputs = Side::BOTH.map(|side| (side, batch(0..20_000))).into();
        pushed_rows(join.build()?.start()?, inputs)
    };
    let text = |error: Error| -> String {
        match error {
            Error::Invalid(text) => format!("invalid {text}"),
            Error::Memory(text) => format!("memory {text}"),
            Error::Interrupted(text) => format!("interrupted {text}"),
            Error::Spill { action, place, cause, .. } => {
                format!("{action} {place} {:?}", cause.kind())
            }
            Error::External(cause) => format!("external {cause}"),
            Error::Arrow(cause) => format!("arrow {cause}"),
            other => panic!("{other:?} is new"),
        }
    };
    let no_folder = builder().on(0, 0).memory_limit(1 << 16).spill_dir("no/such/folder");
    for (error, expected) in [
        (run(builder().on(0, 1)).unwrap_err(), "invalid the right input has 1 columns"),
        (
            run(builder().on(0, 0).memory_limit(1)).unwrap_err(),
            "memory a join needs at least 64 KiB",
        ),
        (run(no_folder).unwrap_err(), "create no/such/folder NotFound"),
        (Error::external("cause"), "external cause"),
        (ArrowError::DivideByZero.into(), "arrow Divide by zero"),
        (Error::Interrupted(String::from("text")), "interrupted text"),
    ] {
        let text = text(error);
        assert!(text.starts_with(expected), "{text}");
    }
}
