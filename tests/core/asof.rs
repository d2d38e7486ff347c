//! ASOF joins against nested loops.

pub mod inputs;

use std::sync::Arc;
use std::time::Duration;

use earlyjoin::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use earlyjoin::arrow::compute::cast;
use earlyjoin::arrow::datatypes::{DataType, TimeUnit};
use earlyjoin::{Asof, Direction, EventTime, Join, JoinBuilder, JoinType, Side, Span};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use self::inputs::{ID, Inputs, KEY, Row, TIME, WIDTH, batch, drain, seeds};

struct Case {
    inputs: Inputs,
    direction: Direction,
    strict: bool,
    tolerance: Option<i64>,
    keeps_unmatched: bool,
}

impl Case {
    fn new(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(!seed);
        Self {
            inputs: Inputs::new(seed),
            direction: *[Direction::Backward, Direction::Forward, Direction::Nearest]
                .choose(rng)
                .unwrap(),
            strict: rng.random(),
            tolerance: *[None, None, Some(0), Some(3), Some(500)].choose(rng).unwrap(),
            keeps_unmatched: rng.random(),
        }
    }

    fn builder(&self) -> JoinBuilder {
        let asof = Asof::new(TIME, self.direction, TIME).strict(self.strict);
        let join_type = if self.keeps_unmatched { JoinType::Left } else { JoinType::Inner };
        let join = self.inputs.builder().join_type(join_type).projection([ID, WIDTH + ID]);
        join.asof(self.tolerance.into_iter().fold(asof, Asof::tolerance))
    }

    /// How good a right row at `time` is for a left row at `own`, if it will do. Less is better.
    fn rank(&self, own: i64, time: i128) -> Option<(i128, i128)> {
        let ahead = time - i128::from(own);
        let is_allowed = match self.direction {
            Direction::Backward => ahead <= 0,
            Direction::Forward => ahead >= 0,
            _ => true,
        };
        let is_near = self.tolerance.is_none_or(|most| ahead.abs() <= most.into());
        (is_allowed && is_near && !(self.strict && ahead == 0)).then_some((ahead.abs(), time))
    }

    /// The output for the left rows whose match no right row at or after the watermark could change.
    fn certain(&self, [left, right]: &[Vec<Row>; 2], [_, watermark]: [i128; 2]) -> Vec<String> {
        let output = |row: &Row| {
            let unmatched = self.keeps_unmatched.then(|| format!("{}|∅", row.id));
            let Some(own) = row.time.filter(|_| self.inputs.keys_match(row, row)) else {
                return unmatched;
            };
            let candidates = right.iter().filter(|other| self.inputs.keys_match(row, other));
            let ranked = candidates
                .filter_map(|other| Some((self.rank(own, other.time?.into())?, -other.id)));
            let best = ranked.min();
            if watermark < i128::MAX {
                let near = [-1, 0, 1].map(|step| watermark.max(i128::from(own) + step));
                let is_rival = |rank| best.is_none_or(|(best, _)| rank <= best);
                // The join also waits for the row's own time where a match could lie on both sides.
                let is_early = watermark <= own.into()
                    && !(self.direction == Direction::Backward
                        && self.strict
                        && watermark == own.into());
                if is_early
                    || near.into_iter().filter_map(|time| self.rank(own, time)).any(is_rival)
                {
                    return None;
                }
            }
            best.map(|(_, id)| format!("{}|{}", row.id, -id)).or(unmatched)
        };
        left.iter().filter_map(output).collect()
    }
}

#[test]
fn each_row_gets_its_nearest_as_soon_as_that_is_certain() {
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

#[test]
fn ordered_inputs_take_memory_for_their_keys_alone() {
    for direction in [Direction::Backward, Direction::Forward, Direction::Nearest] {
        let join = Join::builder(batch(&[]).schema(), batch(&[]).schema())
            .on(KEY, KEY)
            .asof(Asof::new(TIME, direction, TIME))
            .event_time(Side::Left, EventTime::new(TIME))
            .event_time(Side::Right, EventTime::new(TIME))
            .projection([ID, WIDTH + ID])
            .memory_limit(256 << 10)
            .build()
            .unwrap();
        let (metrics, mut join, mut out) = (join.metrics(), join.start().unwrap(), 0);
        for start in (0..100_000).step_by(200) {
            let row = |id| Row { key: Some(id % 50), time: Some(id), id };
            for side in Side::BOTH {
                join.push(side, batch(&Vec::from_iter((start..start + 200).map(row)))).unwrap();
            }
            out += drain(&mut join).len() as i64;
            assert_eq!(out, start + 199, "{direction:?}");
        }
        assert_eq!(metrics.spill_bytes_written(), 0);
    }
}

fn times(values: ArrayRef, data_type: &DataType) -> RecordBatch {
    let ids = Arc::new(Int64Array::from_iter_values(0..values.len() as i64));
    RecordBatch::try_from_iter([("t", cast(&values, data_type).unwrap()), ("id", ids)]).unwrap()
}

fn nearest(
    left: RecordBatch,
    right: RecordBatch,
    tolerance: Span,
) -> earlyjoin::Result<Vec<String>> {
    let asof = Asof::new(0, Direction::Nearest, 0).tolerance(tolerance);
    let join = Join::builder(left.schema(), right.schema()).asof(asof).projection([1, 3]);
    let mut join = join.build()?.start()?;
    for (side, batch) in Side::BOTH.into_iter().zip([left, right]) {
        join.push(side, batch)?;
        join.end(side);
    }
    Ok(drain(&mut join))
}

#[test]
fn the_tolerance_is_read_in_the_type_of_the_times() {
    let seconds = |seconds| Span::from(Duration::from_secs_f64(seconds));
    for (data_type, tolerance) in [
        (DataType::Int8, Span::from(3)),
        (DataType::UInt64, Span::from(3.9)),
        (DataType::Float32, Span::from(3)),
        (DataType::Decimal128(20, 2), Span::from(3.0)),
        (DataType::Dictionary(DataType::Int8.into(), DataType::Int32.into()), Span::from(3)),
        (DataType::Timestamp(TimeUnit::Millisecond, None), seconds(0.0035)),
        (DataType::Duration(TimeUnit::Second), seconds(3.0)),
        (DataType::Date32, "3d".parse().unwrap()),
        (DataType::Date32, Span::from(3)),
    ] {
        let of = |values: &[i64]| times(Arc::new(Int64Array::from(values.to_vec())), &data_type);
        let rows = nearest(of(&[7, 12, 13, 17, 18]), of(&[14, 10]), tolerance).unwrap();
        assert_eq!(rows, ["0|1", "1|1", "2|0", "3|0"], "{data_type}");
    }
    let floats =
        |values: &[f64]| times(Arc::new(Float64Array::from(values.to_vec())), &DataType::Float64);
    let left = floats(&[-0.0, -1.25, 0.75, f64::INFINITY]);
    let rows = nearest(left, floats(&[-1.0, 0.0, 2.0, f64::INFINITY]), 0.5.into());
    assert_eq!(rows.unwrap(), ["0|1", "1|0", "3|3"]);
}

#[test]
fn a_wrong_description_says_what_is_wrong() {
    let of = |data_type| times(Arc::new(Int64Array::from(vec![1])), &data_type);
    let stamp = || of(DataType::Timestamp(TimeUnit::Second, None));
    let second = Span::from(Duration::from_secs(1));
    for (left, right, tolerance, part) in [
        (of(DataType::Utf8), of(DataType::Utf8), Span::ZERO, "'t' is Utf8; cast it"),
        (of(DataType::Int32), of(DataType::Int64), Span::ZERO, "time types differ"),
        (of(DataType::Int32), of(DataType::Int32), second, "without a unit, not 1s"),
        (stamp(), stamp(), Span::from(5), "must be a duration, not 5"),
        (stamp(), stamp(), -second, "must not be negative"),
    ] {
        let message = nearest(left, right, tolerance).unwrap_err().to_string();
        assert!(message.contains(part), "{message}");
    }
    let join = Case::new(0).builder().join_type(JoinType::Full).build();
    assert!(join.unwrap_err().to_string().contains("inner or left"));
}
