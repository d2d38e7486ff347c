//! A seeded join problem, its answer by nested loops, and two ways to run it.

use std::sync::Arc;
use std::time::Duration;

use earlyjoin::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int32Array, RecordBatch};
use earlyjoin::arrow::datatypes::{DataType, Field, Int32Type, Schema, SchemaRef};
use earlyjoin::arrow::util::display::{ArrayFormatter, FormatOptions};
use earlyjoin::{
    Algorithm, Error, InputId, Join, JoinBuilder, JoinType, Metrics, PushJoin, Residual, Side, Step,
};
use futures::{StreamExt, TryStreamExt};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::columns::{all_types, capacity, column, is_narrow};

use crate::ranges::{KINDS, Kind, Ranges};

pub const JOIN_TYPES: [JoinType; 10] = {
    use JoinType::*;
    [Inner, Left, Right, Full, LeftSemi, RightSemi, LeftAnti, RightAnti, LeftMark, RightMark]
};
pub const SMALLEST_BUDGET: usize = 64 << 10;

/// The algorithms of a `Join`.
pub fn algorithms() -> impl Iterator<Item = Algorithm> {
    Algorithm::ALL.iter().copied().filter(|algorithm| algorithm.runs_in_join())
}

pub fn spilling_algorithms() -> impl Iterator<Item = Algorithm> {
    algorithms().filter(|&algorithm| algorithm != Algorithm::SymmetricHash)
}

/// Pushes `batches` in a seeded order with stalls, some of which input interrupts. After each full
/// stall, `in_stall` gets the rows so far, the rows that have arrived, and the inputs that have ended.
pub fn drive<I: InputId>(
    mut join: PushJoin<I>,
    names: &[I],
    batches: &[Vec<RecordBatch>],
    seed: u64,
    mut in_stall: impl FnMut(&[String], &[usize], &[bool]),
) -> Result<Vec<String>, Error> {
    const NO_HANG: usize = 50_000_000;
    let rng = &mut StdRng::seed_from_u64(seed ^ 0x5EED);
    let events: usize = batches.iter().map(|batches| batches.len() + 1).sum();
    let stalls = (*[0.0, 3.0, 12.0].choose(rng).unwrap() / events as f64).min(0.9);
    let haste: Vec<_> = names.iter().map(|_| *[1e-9, 1.0, 1.0, 4.0].choose(rng).unwrap()).collect();
    let (mut next, mut arrived, mut ended, mut rows) =
        (vec![0; names.len()], vec![0; names.len()], vec![false; names.len()], Vec::new());
    loop {
        let open: Vec<_> = (0..names.len()).filter(|&input| !ended[input]).collect();
        if let Ok(&input) = open.choose_weighted(rng, |&input| haste[input]) {
            match batches[input].get(next[input]) {
                Some(batch) => join.push(names[input], batch.clone())?,
                None => join.end(names[input]),
            }
            arrived[input] += batches[input].get(next[input]).map_or(0, RecordBatch::num_rows);
            (ended[input], next[input]) = (next[input] == batches[input].len(), next[input] + 1);
        }
        let stall = rng.random_bool(stalls);
        if stall {
            join.stall();
        }
        let steps = if open.is_empty() || rng.random() { NO_HANG } else { rng.random_range(0..20) };
        for _ in 0..steps {
            match join.step()? {
                Step::Output(batch) => rows.extend(lines(&batch)),
                Step::Input(_) => break,
                Step::Done => return Ok(rows),
                _ => {}
            }
        }
        assert!(!open.is_empty(), "it did not end, with seed {seed}");
        if stall && steps == NO_HANG {
            in_stall(&rows, &arrived, &ended);
        }
    }
}

/// What to join. The columns of an input are its keys, its row number, a payload, and
/// what its condition reads.
#[derive(Debug, Clone)]
pub struct Shape {
    pub seed: u64,
    pub join_type: JoinType,
    pub keys: Vec<DataType>,
    pub condition: Option<Kind>,
    pub payloads: [DataType; 2],
    pub rows: [usize; 2],
    /// How many different keys there are, and the share of each input that has the first of them.
    pub domain: u32,
    pub hot: [f64; 2],
    /// How far the keys of each input have moved by its last row.
    pub drift: [u32; 2],
    pub nulls: f64,
    pub null_equals_null: bool,
    /// Accepts about one pair in this many.
    pub residual: Option<i32>,
    pub project: bool,
    pub input_rows: usize,
    pub output_rows: usize,
    pub budget: Option<usize>,
}

impl Shape {
    pub fn random(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let rows = [(); 2].map(|()| *[0, 1, 40, 400, 1500, 1500, 2500].choose(rng).unwrap());
        let key = |rng: &mut StdRng| match rng.random_bool(0.4) {
            true => [DataType::Int32, DataType::Int64].choose(rng).unwrap().clone(),
            false => all_types().choose(rng).unwrap().clone(),
        };
        Self {
            seed,
            join_type: *JOIN_TYPES.choose(rng).unwrap(),
            keys: (0..*[1, 1, 2, 3].choose(rng).unwrap()).map(|_| key(rng)).collect(),
            payloads: [(); 2].map(|()| all_types().choose(rng).unwrap().clone()),
            condition: None,
            rows,
            domain: *[3, 300, 2000, 2000, 20_000].choose(rng).unwrap(),
            hot: [(); 2].map(|()| *[0.0, 0.0, 0.05, 0.9].choose(rng).unwrap()),
            drift: [0; 2],
            nulls: *[0.0, 0.0, 0.03, 0.5].choose(rng).unwrap(),
            null_equals_null: rng.random_bool(0.25),
            residual: rng.random_bool(0.4).then_some(3),
            project: rng.random_bool(0.5),
            input_rows: *[1, 30, 100, 700, 5000].choose(rng).unwrap(),
            output_rows: *[7, 100, 8192].choose(rng).unwrap(),
            budget: *[
                None,
                Some(SMALLEST_BUDGET),
                Some(SMALLEST_BUDGET),
                Some(140 << 10),
                Some(400 << 10),
            ]
            .choose(rng)
            .unwrap(),
        }
    }

    /// With a condition, and with few keys or none.
    pub fn random_range(seed: u64) -> Self {
        let mut shape = Self::random(seed);
        shape.keys.truncate((seed >> 8) as usize % 2);
        let kind = KINDS[(seed >> 16 ^ seed) as usize % KINDS.len()];
        let most = if matches!(kind, Kind::Inequality(_)) { 600 } else { 1500 };
        Self {
            condition: Some(kind),
            domain: 3,
            rows: shape.rows.map(|rows| rows.min(most)),
            ..shape
        }
    }

    /// An inner join on one `Int64` with nothing special about it.
    pub fn plain(seed: u64, rows: usize) -> Self {
        Self {
            seed,
            join_type: JoinType::Inner,
            keys: vec![DataType::Int64],
            condition: None,
            payloads: [DataType::Utf8, DataType::Utf8View],
            rows: [rows; 2],
            domain: rows as u32,
            hot: [0.0; 2],
            drift: [0; 2],
            nulls: 0.0,
            null_equals_null: false,
            residual: None,
            project: false,
            input_rows: 100,
            output_rows: 8192,
            budget: None,
        }
    }
}

fn accepts(left: i32, right: i32, one_in: i32) -> Option<bool> {
    ((left + right) % 11 != 0).then_some((left * 7 + right * 13) % one_in == 0)
}

/// Each row as the text of its cells.
pub fn cells(batch: &RecordBatch) -> Vec<Vec<String>> {
    let options = FormatOptions::new().with_null("∅");
    let mut rows = vec![Vec::new(); batch.num_rows()];
    for column in batch.columns() {
        let (formatter, nulls) =
            (ArrayFormatter::try_new(column, &options).unwrap(), column.logical_nulls());
        for (index, row) in rows.iter_mut().enumerate() {
            let null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(index));
            row.push(if null { "∅".into() } else { formatter.value(index).to_string() });
        }
    }
    rows
}

/// About the bytes that the values of `column` need: their text, and a slot for each.
fn value_bytes(array: &ArrayRef) -> usize {
    let formatter = ArrayFormatter::try_new(array, &FormatOptions::new()).unwrap();
    let text = |row| formatter.value(row).to_string();
    // Each comma may stand for one more slot within a list, a map or a struct.
    let bytes = |text: String| text.len() + 40 * (1 + text.matches([',', '[', '{']).count());
    (0..array.len()).map(text).map(bytes).sum()
}

/// Fails if a column holds much more memory than its values need.
fn assert_compact(batch: &RecordBatch) {
    for (column, field) in batch.columns().iter().zip(batch.schema_ref().fields()) {
        let beyond_constant = column.get_buffer_memory_size().saturating_sub(4096);
        let is_small =
            beyond_constant <= 16 * column.len() || field.dict_is_ordered() == Some(true);
        assert!(is_small || beyond_constant <= 2 * value_bytes(column), "{field}");
    }
}

/// The rows of a batch of output, which must be valid Arrow and not much larger than they are.
pub fn lines(batch: &RecordBatch) -> impl Iterator<Item = String> + use<> {
    batch.columns().iter().for_each(|column| column.to_data().validate_full().unwrap());
    assert_compact(batch);
    cells(batch).into_iter().map(|row| row.join("|"))
}

pub struct Scenario {
    pub shape: Shape,
    pub schemas: [SchemaRef; 2],
    pub batches: [Vec<RecordBatch>; 2],
    cells: [Vec<Vec<String>>; 2],
    /// The matching pairs, by nested loops.
    matches: Vec<[usize; 2]>,
    projection: Option<Vec<usize>>,
    ranges: Option<Ranges>,
}

/// What a run returned.
pub struct Outcome {
    pub rows: Vec<String>,
    pub metrics: Metrics,
}

impl Scenario {
    pub fn new(mut shape: Shape) -> Self {
        let rng = &mut StdRng::seed_from_u64(!shape.seed);
        let keys = [0, 1].map(|side| {
            let key = |row: usize| {
                let moved = (shape.drift[side] as usize * row / shape.rows[side]) as u32;
                let n = if rng.random_bool(shape.hot[side]) {
                    0
                } else {
                    moved + rng.random_range(0..shape.domain)
                };
                // Later columns of a composite key mostly follow the first, so that rows do match.
                let mut part = |data_type| {
                    let n = n + u32::from(shape.keys.len() > 1 && rng.random_bool(0.1));
                    n.checked_rem(capacity(data_type)).filter(|_| !rng.random_bool(shape.nulls))
                };
                shape.keys.iter().map(&mut part).collect::<Vec<_>>()
            };
            (0..shape.rows[side]).map(key).collect::<Vec<_>>()
        });
        let ranges = shape.condition.map(|kind| Ranges::new(kind, shape.rows, rng));
        let matches = Self::nested_loops(&mut shape, &keys, ranges.as_ref());

        let schemas = [0, 1].map(|side| {
            let more: Vec<_> =
                ranges.iter().flat_map(|ranges| ranges.columns(side, 0..0)).collect();
            let types = shape
                .keys
                .iter()
                .chain([&DataType::Int32, &shape.payloads[side]])
                .chain(more.iter().map(|column| column.data_type()));
            let fields = types
                .enumerate()
                .map(|(i, data_type)| Field::new(format!("c{i}"), data_type.clone(), true));
            Arc::new(Schema::new(fields.collect::<Vec<_>>()))
        });
        let batches = [0, 1].map(|side| {
            Self::batches(
                &shape,
                &schemas[side],
                &keys[side],
                ranges.as_ref().map(|ranges| (ranges, side)),
                rng,
            )
        });
        let cells = batches.each_ref().map(|batches| batches.iter().flat_map(cells).collect());
        let width = match shape.join_type {
            JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full => {
                2 * schemas[0].fields().len()
            }
            JoinType::LeftMark | JoinType::RightMark => schemas[0].fields().len() + 1,
            _ => schemas[0].fields().len(),
        };
        let projection = shape
            .project
            .then(|| (0..rng.random_range(0..5)).map(|_| rng.random_range(0..width)).collect());
        Self { shape, schemas, batches, cells, matches, projection, ranges }
    }

    /// Tightens the residual filter until the result is small enough to compare quickly.
    fn nested_loops(
        shape: &mut Shape,
        keys: &[Vec<Vec<Option<u32>>>; 2],
        ranges: Option<&Ranges>,
    ) -> Vec<[usize; 2]> {
        let pack = |key: &Vec<Option<u32>>| {
            key.iter().fold(0_u64, |code, part| code << 17 | part.map_or(1 << 16, u64::from))
        };
        let right: Vec<_> = keys[1].iter().map(pack).collect();
        let mut equal = Vec::new();
        for (l, key) in keys[0]
            .iter()
            .enumerate()
            .filter(|(_, key)| shape.null_equals_null || !key.contains(&None))
        {
            let key = pack(key);
            equal.extend(
                (0..right.len())
                    .filter(|&r| right[r] == key && ranges.is_none_or(|ranges| ranges.holds(l, r)))
                    .map(|r| [l, r]),
            );
        }
        let returns_pairs = JOIN_TYPES[..4].contains(&shape.join_type);
        if returns_pairs && equal.len() > 12_000 {
            shape.residual = Some(equal.len() as i32 / 4000);
        }
        equal.retain(|&[l, r]| {
            shape.residual.is_none_or(|one_in| accepts(l as i32, r as i32, one_in) == Some(true))
        });
        equal
    }

    fn batches(
        shape: &Shape,
        schema: &SchemaRef,
        keys: &[Vec<Option<u32>>],
        ranges: Option<(&Ranges, usize)>,
        rng: &mut StdRng,
    ) -> Vec<RecordBatch> {
        let narrow = schema.fields().iter().any(|field| is_narrow(field.data_type()));
        let most = if narrow { shape.input_rows.min(120) } else { shape.input_rows };
        let (mut batches, mut start) = (Vec::new(), 0);
        while start < keys.len() {
            let end = keys.len().min(start + rng.random_range(0..=most));
            // Some batches are slices, with an offset into their buffers.
            let from = start.saturating_sub(rng.random_range(0..3));
            let key = |k: usize| keys[from..end].iter().map(|key| key[k]).collect::<Vec<_>>();
            let mut columns: Vec<_> = shape
                .keys
                .iter()
                .enumerate()
                .map(|(k, data_type)| column(data_type, &key(k), rng))
                .collect();
            columns.push(Arc::new(Int32Array::from_iter_values(from as i32..end as i32)));
            let payload = schema.field(shape.keys.len() + 1).data_type();
            let values: Vec<_> = (from as u32..end as u32)
                .map(|n| n.checked_rem(capacity(payload)).filter(|_| n % 9 != 4))
                .collect();
            columns.push(column(payload, &values, rng));
            columns
                .extend(ranges.iter().flat_map(|(ranges, side)| ranges.columns(*side, from..end)));
            batches.push(
                RecordBatch::try_new(schema.clone(), columns)
                    .unwrap()
                    .slice(start - from, end - start),
            );
            start = end;
        }
        batches
    }

    pub fn builder(&self, algorithm: Algorithm) -> JoinBuilder {
        let shape = &self.shape;
        let mut builder = Join::builder(self.schemas[0].clone(), self.schemas[1].clone())
            .algorithm(algorithm)
            .join_type(shape.join_type)
            .null_equals_null(shape.null_equals_null)
            .batch_rows(shape.output_rows);
        for key in 0..shape.keys.len() {
            builder = builder.on(key, key);
        }
        if let Some(ranges) = &self.ranges {
            builder = ranges.attach(builder, shape.keys.len() + 2);
        }
        if let Some(one_in) = shape.residual {
            let numbers = Side::BOTH.map(|side| (side, shape.keys.len()));
            builder = builder.residual(Residual::new(numbers, move |columns: &[ArrayRef], _| {
                let [left, right] = [0, 1].map(|i| columns[i].as_primitive::<Int32Type>().values());
                Ok(left
                    .iter()
                    .zip(right)
                    .map(|(&l, &r)| accepts(l, r, one_in))
                    .collect::<BooleanArray>())
            }));
        }
        if let Some(projection) = &self.projection {
            builder = builder.projection(projection.clone());
        }
        // Estimates are missing, right, or wrong in either direction.
        for (side, rows) in Side::BOTH.into_iter().zip(shape.rows) {
            builder = match (shape.seed >> (2 * side as u64)) % 4 {
                0 => builder,
                1 => builder.expected_rows(side, shape.seed % 100_000),
                _ => builder.expected_rows(side, rows as u64),
            };
        }
        match shape.budget {
            Some(bytes) => builder.memory_limit(bytes),
            None => builder,
        }
    }

    /// The sorted rows that are certain once `arrived` rows are in and the `ended` inputs are over.
    pub fn certain(&self, arrived: [usize; 2], ended: [bool; 2]) -> Vec<String> {
        use JoinType::*;
        let (join_type, cells) = (self.shape.join_type, &self.cells);
        let matches: Vec<_> =
            self.matches.iter().filter(|[l, r]| *l < arrived[0] && *r < arrived[1]).collect();
        let mut rows: Vec<Vec<String>> = Vec::new();
        if matches!(join_type, Inner | Left | Right | Full) {
            rows.extend(
                matches.iter().map(|&&[l, r]| [cells[0][l].clone(), cells[1][r].clone()].concat()),
            );
        }
        let padding = vec!["∅".to_string(); self.schemas[0].fields().len()];
        for side in 0..2 {
            let mut matched = vec![false; arrived[side]];
            matches.iter().for_each(|pair| matched[pair[side]] = true);
            for (index, (row, matched)) in cells[side].iter().zip(matched).enumerate() {
                let void = self.ranges.as_ref().is_some_and(|ranges| ranges.is_void(side, index));
                let null_key = !self.shape.null_equals_null
                    && row[..self.shape.keys.len()].iter().any(|cell| cell == "∅");
                let unmatched = !matched && (ended[1 - side] || null_key || void);
                rows.extend(match (join_type, side) {
                    (Left | Full, 0) if unmatched => Some([row.clone(), padding.clone()].concat()),
                    (Right | Full, 1) if unmatched => Some([padding.clone(), row.clone()].concat()),
                    (LeftSemi, 0) | (RightSemi, 1) if matched => Some(row.clone()),
                    (LeftAnti, 0) | (RightAnti, 1) if unmatched => Some(row.clone()),
                    (LeftMark, 0) | (RightMark, 1) if matched || unmatched => {
                        Some([row.clone(), vec![matched.to_string()]].concat())
                    }
                    _ => None,
                });
            }
        }
        let project = |row: Vec<String>| match &self.projection {
            Some(projection) => {
                projection.iter().map(|&index| row[index].as_str()).collect::<Vec<_>>().join("|")
            }
            None => row.join("|"),
        };
        let mut rows: Vec<_> = rows.into_iter().map(project).collect();
        rows.sort();
        rows
    }

    #[track_caller]
    pub fn assert_rows(&self, rows: &[String], expected: &[String], when: &str) {
        let mut rows = rows.to_vec();
        rows.sort();
        let difference = rows.iter().zip(expected).find(|(a, b)| a != b);
        assert!(
            rows == expected,
            "{when}: {} rows, not {}; first difference {difference:?}\n{:?}",
            rows.len(),
            expected.len(),
            self.shape
        );
    }

    #[track_caller]
    pub fn assert_complete(&self, outcome: &Outcome) {
        self.assert_rows(&outcome.rows, &self.certain(self.shape.rows, [true; 2]), "at the end");
        let (peak, budget) =
            (outcome.metrics.peak_memory_bytes(), self.shape.budget.unwrap_or(usize::MAX));
        assert!(peak <= budget as u64, "{peak} bytes reserved\n{:?}", self.shape);
    }

    fn collect(&self, batch: &RecordBatch, rows: &mut Vec<String>) {
        assert!((1..=self.shape.output_rows).contains(&batch.num_rows()));
        rows.extend(lines(batch));
    }

    /// With `promise`, every row that is certain must be out at the end of a full stall.
    pub fn push(&self, builder: JoinBuilder, promise: bool) -> Result<Outcome, Error> {
        let join = builder.build()?;
        let metrics = join.metrics();
        let rows = drive(
            join.start()?,
            &Side::BOTH,
            &self.batches,
            self.shape.seed,
            |rows, arrived, ended| {
                if promise {
                    self.assert_rows(
                        rows,
                        &self.certain([arrived[0], arrived[1]], [ended[0], ended[1]]),
                        "in a stall",
                    );
                }
            },
        )?;
        Ok(Outcome { rows, metrics })
    }

    /// Streams the batches through several partitions, workers and outputs, with pauses.
    pub fn stream(&self, builder: JoinBuilder) -> Result<Outcome, Error> {
        let rng = &mut StdRng::seed_from_u64(self.shape.seed ^ 0x57EA);
        let mut runtime = match rng.random() {
            true => tokio::runtime::Builder::new_current_thread(),
            false => tokio::runtime::Builder::new_multi_thread(),
        };
        let [left, right] = self.batches.each_ref().map(|batches| {
            let mut partitions = vec![Vec::new(); rng.random_range(1..4)];
            for batch in batches {
                let pause = rng
                    .random_bool((2.0 / batches.len() as f64).min(0.5))
                    .then(|| rng.random_range(0..8));
                let partition = rng.random_range(0..partitions.len());
                partitions[partition].push((batch.clone(), pause));
            }
            partitions.into_iter().map(|batches| {
                futures::stream::iter(batches).then(|(batch, pause)| async move {
                    if let Some(millis) = pause {
                        tokio::time::sleep(Duration::from_millis(millis)).await;
                    }
                    Ok::<_, Error>(batch)
                })
            })
        });
        let join = builder.threads(rng.random_range(1..5)).build()?;
        let (metrics, mut rows) = (join.metrics(), Vec::new());
        let run = async {
            let outputs = join.stream_partitions(left, right, rng.random_range(1..4))?;
            let batches = futures::stream::select_all(outputs).try_collect::<Vec<_>>();
            tokio::time::timeout(Duration::from_secs(120), batches)
                .await
                .unwrap_or_else(|_| panic!("hang\n{:?}", self.shape))
        };
        for batch in runtime.enable_time().build().unwrap().block_on(run)? {
            self.collect(&batch, &mut rows);
        }
        Ok(Outcome { rows, metrics })
    }
}
