//! Each item of the libraries that commit c1f2942 added, as a program written for it would use it.
//! Nothing here runs: it compiles only while they are unchanged. Add to it, but never adapt it.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::catalog::TableProvider;
use datafusion::error::DataFusionError;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{DataFrame, SessionContext};
use earlyjoin_datafusion::earlyjoin::condition::Band;
use earlyjoin_datafusion::earlyjoin::{
    self, Alternative, Asof, Direction, Event, EventTime, Join, JoinBuilder, JoinStream, Metrics,
    OrJoin, OrderedIndex, Problem, PushJoin, Residual, Side, Span, Window,
};
use earlyjoin_datafusion::{Choice, EarlyJoinOptions, EventTimeTable, FooterError, standard_sql};
use earlyjoin_sources::{
    DecimalMark, Error, ErrorKind, OpenTable, QuoteEscape, Session, SessionBuilder, Setting,
    Suggestion, Table, redact,
};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};

type Batches = BoxStream<'static, earlyjoin::Result<RecordBatch>>;

const _: fn() = || {
    fn value<T: Debug + Clone + Send + Sync + 'static>() {}
    fn choice<T: Debug + Copy + Eq>() {}
    fn key<T: Copy + Eq + Hash>() {}
    fn span<T: Copy + PartialEq + FromStr + Display + From<Duration> + From<i64> + From<f64>>() {}
    fn error<T: std::error::Error + Send + Sync + 'static>() {}
    fn default<T: Default>() {}
    _ = (value::<Asof>, value::<EventTime>, value::<Window>, value::<Alternative>, value::<Event>);
    _ = (value::<Problem>, value::<Table>, value::<OpenTable>, value::<Session>, value::<Error>);
    _ = (value::<SessionBuilder>, value::<Suggestion>, key::<Direction>, span::<Span>);
    _ = (choice::<DecimalMark>, choice::<QuoteEscape>, choice::<ErrorKind>, choice::<Setting>);
    _ = (error::<Error>, error::<FooterError>, default::<Alternative>, default::<SessionBuilder>);
};

const _: fn(JoinBuilder, &Field, &Metrics) -> earlyjoin::Result<JoinStream> =
    |join, time, metrics| {
        let _: (Duration, u64) = (metrics.locked_time(), metrics.late_rows());
        _ = [Direction::Backward, Direction::Forward];
        let asof = Asof::new(0, Direction::Nearest, 1).strict(true).tolerance(-Span::ticks(1));
        let event_time = EventTime::new(0).lateness(1).announced_only().drop_late_rows(true);
        event_time.check_field(time)?;
        let join = join.asof(asof).window(Window::new(0, 1).before(1).after(0.5));
        let events = || stream::iter([Ok::<_, earlyjoin::Error>(Event::Watermark(1))]);
        let _: fn(RecordBatch) -> Event = Event::Batch;
        join.event_time(Side::Left, event_time).build()?.stream_events(events(), events())
    };

const _: fn([JoinBuilder; 3], Band, Residual, [Batches; 4]) -> earlyjoin::Result<PushJoin> =
    |joins, band, residual, [a, b, c, d]| {
        let one = Alternative::new().on(0, 1).on_null_safe(1, 0).flagged(Side::Left, 2);
        let one = one.condition(band).residual(residual);
        let [streamed, partitioned, pushed] = joins.map(|join| join.build_any_of([one.clone()]));
        let _: JoinStream = streamed?.stream(a, b)?;
        let _: Vec<JoinStream> = partitioned?.stream_partitions([c], [d], 2)?;
        OrJoin::start(pushed?)
    };

const _: fn([Join; 2], Batches) -> [earlyjoin::Result<Batches>; 2] = |[one, other], outer| {
    struct Index;
    impl OrderedIndex for Index {
        fn key_column(&self) -> usize {
            0
        }
        fn lookup(&self, _: ArrayRef) -> Batches {
            Box::pin(stream::empty())
        }
        fn keys_from(
            &self,
            _: Bound<ArrayRef>,
            _: usize,
        ) -> BoxFuture<'static, earlyjoin::Result<ArrayRef>> {
            Box::pin(std::future::pending())
        }
    }
    let looked_up = one.index_nested_loop(Side::Left, Arc::new(Index), outer);
    [looked_up, other.zig_zag(Arc::new(Index), Arc::new(Index))]
};

const _: fn(Error, FooterError, EarlyJoinOptions) -> DataFusionError = |error, footer, options| {
    use ErrorKind::*;
    use Setting::*;
    _ = [Usage, Io, Changed, Malformed, Ambiguous, Unsupported, TooLarge, OutOfMemory, Query];
    _ = [MemoryLimit, Encoding, Delimiter, Decimal, HeaderLine, Setting::QuoteEscape, Null];
    _ = [DateFormat, ColumnType, AllowMissingEndMarker].map(Setting::name);
    let _: (ErrorKind, [Option<u64>; 2]) = (error.kind(), [error.line(), error.limit()]);
    let _: [Option<&str>; 4] = [error.table(), error.file(), error.column(), error.value()];
    let Suggestion { setting, value, .. } = &error.suggestions()[0];
    let _: (&Setting, &Option<String>, bool) = (setting, value, options.filter_scans);
    let _: String = redact(&error.render(Suggestion::to_string));
    _ = (footer.path.as_ref(), footer.cause.to_string());
    error.into()
};

#[expect(dead_code, reason = "it only has to compile")]
async fn tables_and_sessions(context: &SessionContext) -> Result<Arc<dyn ExecutionPlan>, Error> {
    _ = (DecimalMark::Point, QuoteEscape::Doubled);
    let table = Table::new("t", "t.csv").encoding("utf-8").delimiter(b';').header_line(1);
    let table = table.decimal(DecimalMark::Comma).quote_escape(QuoteEscape::Backslash).null("");
    let table = table.date_format("%F").column_type("k", DataType::Int8);
    let table = table.allow_missing_end_marker(true).event_time("at").lateness(1);
    let table = table.drop_late_rows(true).on_first_pass(|_: u64, _: Option<u64>| ());
    let OpenTable { provider, local_files, first_pass, .. } = table.open(context).await?;
    let _: (Vec<PathBuf>, Duration) = (local_files, first_pass);
    let timed = EventTimeTable::new(provider, "at")?.lateness(1)?.drop_late_rows(true);
    let _: Arc<dyn TableProvider> = Arc::new(timed);
    let _: DataFrame = standard_sql(context, "").await?;

    let builder = Session::builder().memory_limit(1).spill_dir(".").partitions(1);
    let _: Session = builder.clone().algorithm(Choice::Auto).build()?;
    let session = builder.build_with(|state| state)?;
    let _: (&SessionContext, Option<&Path>) = (session.context(), session.spill_folder());
    let _: Vec<OpenTable> = session.register([table.clone()]).await?;
    let _: Vec<OpenTable> = session.register_for("", [table]).await?;
    let frame = session.sql("").await.map_err(|error| session.diagnose("", error))?;
    session.physical_plan(frame).await
}
