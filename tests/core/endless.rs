//! Windowed joins against nested loops, late rows, and state that stays flat.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use earlyjoin::arrow::array::{AsArray, BooleanArray, RecordBatch};
use earlyjoin::arrow::datatypes::Int64Type;
use earlyjoin::{
    Asof, Direction, Error, Event, EventTime, Join, JoinBuilder, JoinType, Problem, Residual, Side,
    SpillFile, SpillStore, Window,
};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::asof::inputs::{ID, Inputs, KEY, Row, TIME, WIDTH, batch, drain, seeds};
use crate::scenario::{JOIN_TYPES, lines};

struct Case {
    inputs: Inputs,
    join_type: JoinType,
    /// The least and the greatest right time less the left one.
    window: (i64, i64),
    /// The sum of the two ids must be a multiple of this.
    divisor: i64,
}

impl Case {
    fn new(seed: u64) -> Self {
        let (rng, inputs) = (&mut StdRng::seed_from_u64(!seed), Inputs::new(seed));
        let windows = [(0, 0), (-2, 1), (5, 40), (-60, -1), (-700, 3000)];
        let mut case = Self {
            join_type: *JOIN_TYPES.choose(rng).unwrap(),
            window: *windows.choose(rng).unwrap(),
            divisor: if rng.random() { 1 } else { 3 },
            inputs,
        };
        let [left, right] = &case.inputs.rows;
        let pairs: usize =
            left.iter().map(|l| right.iter().filter(|r| case.matches(l, r)).count()).sum();
        case.divisor *= 1 + pairs as i64 / 5000;
        case
    }

    fn matches(&self, left: &Row, right: &Row) -> bool {
        let distance = right.time.zip(left.time).map(|(right, left)| right - left);
        distance.is_some_and(|distance| (self.window.0..=self.window.1).contains(&distance))
            && self.inputs.keys_match(left, right)
            && (left.id + right.id) % self.divisor == 0
    }

    fn builder(&self) -> JoinBuilder {
        use JoinType::*;
        let window = Window::new(TIME, TIME).before(-self.window.0).after(self.window.1);
        let join = self.inputs.builder().window(window).join_type(self.join_type);
        let join = join.projection(match self.join_type {
            Inner | Left | Right | Full => vec![ID, WIDTH + ID],
            LeftMark | RightMark => vec![ID, WIDTH],
            _ => vec![ID],
        });
        let divisor = self.divisor;
        let residual = Residual::new([(Side::Left, ID), (Side::Right, ID)], move |ids, _| {
            let [left, right] = [0, 1].map(|side| ids[side].as_primitive::<Int64Type>());
            Ok(BooleanArray::from_binary(left, right, |a, b| (a + b) % divisor == 0))
        });
        if divisor > 1 { join.residual(residual) } else { join }
    }

    /// All pairs so far, and the unmatched rows whose windows the watermarks have passed.
    fn certain(&self, rows: &[Vec<Row>; 2], watermarks: [i128; 2]) -> Vec<String> {
        use JoinType::*;
        let (mut output, mut matched) =
            (Vec::new(), rows.each_ref().map(|rows| vec![false; rows.len()]));
        for (l, left) in rows[0].iter().enumerate() {
            for (r, right) in
                rows[1].iter().enumerate().filter(|(_, right)| self.matches(left, right))
            {
                (matched[0][l], matched[1][r]) = (true, true);
                if matches!(self.join_type, Inner | Left | Right | Full) {
                    output.push(format!("{}|{}", left.id, right.id));
                }
            }
        }
        for (side, reach) in [self.window.1, -self.window.0].into_iter().enumerate() {
            for (row, &has_match) in rows[side].iter().zip(&matched[side]) {
                let is_passed = |time| i128::from(time) + i128::from(reach) < watermarks[1 - side];
                let is_alone = !has_match
                    && (row.time.is_none_or(is_passed) || !self.inputs.keys_match(row, row));
                output.push(match (self.join_type, side) {
                    (Left | Full, 0) if is_alone => format!("{}|∅", row.id),
                    (Right | Full, 1) if is_alone => format!("∅|{}", row.id),
                    (LeftSemi, 0) | (RightSemi, 1) if has_match => row.id.to_string(),
                    (LeftAnti, 0) | (RightAnti, 1) if is_alone => row.id.to_string(),
                    (LeftMark, 0) | (RightMark, 1) if has_match || is_alone => {
                        format!("{}|{has_match}", row.id)
                    }
                    _ => continue,
                });
            }
        }
        output
    }
}

#[test]
fn every_join_type_gives_its_rows_as_soon_as_they_are_certain() {
    let mut spilled = 0;
    for case in seeds(200).map(Case::new) {
        let metrics =
            case.inputs.check_pushed(case.builder(), |rows, marks| case.certain(rows, marks));
        spilled += usize::from(metrics.spill_bytes_read() > 0);
    }
    assert!(spilled > 15, "only {spilled} joins spilled");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn workers_give_the_same_rows() {
    for case in seeds(100).map(Case::new) {
        case.inputs.check_streamed(case.builder(), |rows, marks| case.certain(rows, marks)).await;
    }
}

/// Rows whose ids are their times, with a key for each of `keys` remainders.
fn events(times: impl IntoIterator<Item = i64>, keys: i64) -> RecordBatch {
    let row = |id| Row { key: Some(id % keys), time: Some(id), id };
    batch(&times.into_iter().map(row).collect::<Vec<_>>())
}

fn keyed(time: EventTime) -> JoinBuilder {
    let join = Join::builder(batch(&[]).schema(), batch(&[]).schema()).on(KEY, KEY);
    join.event_time(Side::Left, time.clone())
        .event_time(Side::Right, time)
        .projection([ID, WIDTH + ID])
}

/// Spill files in memory, and the bytes that they hold together.
struct Disk(Arc<AtomicUsize>);
struct File(Arc<AtomicUsize>, Mutex<Vec<u8>>);

impl SpillStore for Disk {
    fn create(&self) -> io::Result<Box<dyn SpillFile>> {
        Ok(Box::new(File(Arc::clone(&self.0), Mutex::default())))
    }

    fn place(&self) -> String {
        "memory".into()
    }
}

impl SpillFile for File {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        self.0.fetch_add(bytes.len(), SeqCst);
        self.1.lock().extend(bytes);
        Ok(())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.copy_from_slice(&self.1.lock()[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1.lock().len(), SeqCst);
    }
}

#[test]
fn state_that_is_larger_than_memory_stays_flat_on_disk() {
    // More rows than this budget has bits for, if those of expired rows were kept.
    const ROWS: i64 = 200_000;
    let join = || keyed(EventTime::new(TIME)).memory_limit(64 << 10);
    let window = join().window(Window::new(TIME, TIME).after(1500)).join_type(JoinType::Full);
    for join in [window, join().asof(Asof::new(TIME, Direction::Backward, TIME))] {
        let on_disk = Arc::new(AtomicUsize::new(0));
        let join = join.spill_store(Arc::new(Disk(Arc::clone(&on_disk)))).build().unwrap();
        let (metrics, mut join) = (join.metrics(), join.start().unwrap());
        let (mut rows, mut peaks) = (0, [0; 4]);
        for start in (0..ROWS).step_by(500) {
            for side in Side::BOTH {
                join.push(side, events(start..start + 500, 2000)).unwrap();
            }
            rows += drain(&mut join).len();
            let peak = &mut peaks[(4 * start / ROWS) as usize];
            *peak = on_disk.load(SeqCst).max(*peak);
        }
        Side::BOTH.into_iter().for_each(|side| join.end(side));
        assert_eq!(rows + drain(&mut join).len(), ROWS as usize);
        assert!(peaks[0] > 0 && peaks[3] < peaks[0] * 3 / 2, "{peaks:?}");
        assert!(metrics.peak_memory_bytes() <= 64 << 10);
        assert_eq!(on_disk.load(SeqCst), 0);
    }
}

#[test]
fn a_late_row_is_an_error_unless_it_may_be_dropped() {
    let time = EventTime::new(TIME).lateness(5);
    let window = Window::new(TIME, TIME);
    let mut join = keyed(time.clone())
        .window(window.clone())
        .detailed_errors(true)
        .build()
        .unwrap()
        .start()
        .unwrap();
    join.push(Side::Right, events([20, 15], 1)).unwrap();
    let error = join.push(Side::Right, events([13], 1)).unwrap_err();
    assert!(
        error.to_string().contains("right input is late: its 'time' of 13 is 2 before"),
        "{error}"
    );
    assert!(matches!(error, Error::Detailed { problem: Problem::LateRow { input: 1, .. }, .. }));

    let join = keyed(time.drop_late_rows(true)).window(window).build().unwrap();
    let (metrics, mut join) = (join.metrics(), join.start().unwrap());
    join.push(Side::Left, events([13, 14, 15, 20], 1)).unwrap();
    join.push(Side::Right, events([20, 14, 15, 13], 1)).unwrap();
    assert_eq!(drain(&mut join), ["15|15", "20|20"]);
    assert_eq!(metrics.late_rows(), 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_announced_watermark_settles_rows_while_an_input_is_idle() {
    let join = keyed(EventTime::new(TIME).announced_only()).join_type(JoinType::Left);
    let join = join.window(Window::new(TIME, TIME).after(10)).build().unwrap();
    let (sender, right) = futures::channel::mpsc::unbounded::<Result<Event, Error>>();
    let left = stream::iter([Ok::<_, Error>(events([50, 1], 1).into())]).chain(stream::pending());
    let mut rows = join.stream_events(left, right).unwrap();
    for (event, expected) in [
        (events([1000, 55], 1).into(), "50|55"),
        (Event::Watermark(12), "1|∅"),
        (events([12, 60], 1).into(), "50|60"),
    ] {
        sender.unbounded_send(Ok(event)).unwrap();
        assert_eq!(lines(&rows.next().await.unwrap().unwrap()).collect::<Vec<_>>(), [expected]);
    }
    sender.unbounded_send(Ok(events([11], 1).into())).unwrap();
    assert!(rows.next().await.unwrap().unwrap_err().to_string().contains("late"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_fast_input_waits_for_a_slow_one_but_not_for_a_silent_one() {
    let join = || keyed(EventTime::new(TIME)).window(Window::new(TIME, TIME)).memory_limit(1 << 20);
    let source = |read: Arc<AtomicI64>| {
        stream::iter((0..).step_by(100)).map(move |start| {
            read.store(start, SeqCst);
            Ok::<_, Error>(events(start..start + 100, 7))
        })
    };
    let read = Arc::new(AtomicI64::new(0));
    let slow = source(Arc::default()).take(30).then(|batch| async {
        tokio::time::sleep(Duration::from_millis(5)).await;
        batch
    });
    let rows = join().build().unwrap().stream(source(Arc::clone(&read)), slow).unwrap();
    let rows = rows.try_fold(0, |rows, batch| async move { Ok(rows + batch.num_rows()) });
    assert_eq!(rows.await.unwrap(), 3000);
    assert!(read.load(SeqCst) < 10_000, "it read {read:?} rows");

    // One writer, who turns to the right input only when it has written all of the left.
    let (done, wait) = futures::channel::oneshot::channel::<()>();
    let left = source(Arc::default()).take(200).inspect(move |_| _ = &done);
    let right = stream::once(wait).flat_map(move |_| source(Arc::default()).take(200));
    let rows = join().build().unwrap().stream(left, right).unwrap();
    let rows = rows.try_fold(0, |rows, batch| async move { Ok(rows + batch.num_rows()) });
    assert_eq!(tokio::time::timeout(Duration::from_secs(60), rows).await.unwrap().unwrap(), 20_000);
}

#[test]
fn a_wrong_description_says_what_is_wrong() {
    let (time, window) = (|| keyed(EventTime::new(TIME)), || Window::new(TIME, TIME));
    for (join, part) in [
        (time(), "needs a window or ASOF"),
        (time().window(window()).window(window()), "one window"),
        (time().window(window().before(-2).after(1)), "is empty"),
        (time().window(Window::new(TIME, 9)), "no column 9"),
        (time().window(Window::new(ID, ID)), "goes by column 2, 'id'"),
        (keyed(EventTime::new(TIME).lateness(-1)).window(window()), "must not be negative"),
    ] {
        let message = join.build().unwrap_err().to_string();
        assert!(message.contains(part), "{message}");
    }
    let plain = Join::builder(batch(&[]).schema(), batch(&[]).schema()).on(KEY, KEY);
    let error = plain.build().unwrap().start().unwrap().advance_watermark(Side::Left, 1);
    assert!(error.unwrap_err().to_string().contains("no event time"));
}
