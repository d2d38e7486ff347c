//! A checked multiway join: which inputs meet on which keys, and where each column is kept.
//!
//! ```text
//! | first key | second key | ... | payload | on disk: arrival and departure |
//! ```
//!
//! A key is its normalised key, followed by its canonical columns unless that is exact. The first
//! key is the one by which the input enters a [cascade](super::cascade).

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Schema, SchemaRef};

use crate::error::{Error, Result};
use crate::kernel::key::{self, Form};
use crate::kernel::measure::range_bytes;
use crate::kernel::stored::{convert, stored_type};
use crate::kernel::strings::views_of;
use crate::output::Projection;
use crate::row::{OrderedColumns, Rows, check_keys};
use crate::spec::{MultiJoinSpec, Residual, Source};

/// A set of inputs is a word with one bit for each.
pub(crate) type InputSet = u64;

/// Some columns of an input that are compared together.
#[derive(Debug)]
pub(crate) struct JoinKey {
    columns: Vec<usize>,
    forms: Vec<Form>,
    /// The stored columns: the normalised key, and those that confirm it.
    pub stored: Range<usize>,
}

#[derive(Debug)]
pub(crate) struct Node {
    pub schema: SchemaRef,
    pub keys: Vec<JoinKey>,
    /// The first stored column after the keys.
    payload_start: usize,
    payload: Vec<(usize, DataType)>,
    ordered: OrderedColumns,
}

/// One key of one input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct End {
    pub input: usize,
    pub key: usize,
}

/// An equality of two keys, in the direction in which it is probed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Hop {
    pub from: End,
    pub to: End,
}

/// The columns that a filter or the output reads.
#[derive(Debug)]
pub(crate) struct Reading {
    pub projection: Projection,
    /// For each input, the stored columns that the projection needs.
    pub columns: Vec<Vec<usize>>,
}

#[derive(Debug)]
pub(crate) struct Graph {
    pub nodes: Vec<Node>,
    /// Every equality, in both directions.
    pub hops: Vec<Hop>,
    /// The hops that reach all other inputs from input 0.
    pub tree: Vec<Hop>,
    /// Each filter with the inputs that it reads.
    pub residuals: Vec<(InputSet, Residual<usize>, Reading)>,
    pub output: Reading,
    pub schema: SchemaRef,
}

/// Two inputs, and the columns of each that must be equal.
type Edge = ([usize; 2], [Vec<usize>; 2]);

/// The edges, with those of a spanning tree first and pointing away from input 0.
fn edges(spec: &MultiJoinSpec) -> Result<Vec<Edge>> {
    let mut edges: Vec<Edge> = Vec::new();
    for &[a, b] in &spec.equalities {
        check_keys(spec.field(a)?, spec.field(b)?)?;
        if a.0 == b.0 {
            return Err(Error::Invalid(format!("both columns of a key are in input {}", a.0)));
        }
        let (a, b) = (a.min(b), a.max(b));
        let known = edges.iter().position(|(inputs, _)| *inputs == [a.0, b.0]);
        let index = known.unwrap_or_else(|| {
            edges.push(([a.0, b.0], Default::default()));
            edges.len() - 1
        });
        edges[index].1[0].push(a.1);
        edges[index].1[1].push(b.1);
    }
    let mut reached: InputSet = 1;
    for place in 0..spec.schemas.len() - 1 {
        let leaves = |([a, b], _): &Edge| (reached >> a ^ reached >> b) & 1 == 1;
        let apart = || {
            Error::Invalid(format!(
                "no keys connect input {} with input 0",
                reached.trailing_ones()
            ))
        };
        let index = edges.iter().position(leaves).ok_or_else(apart)?;
        edges.swap(place, index);
        let (inputs, columns) = &mut edges[place];
        if reached >> inputs[0] & 1 == 0 {
            inputs.reverse();
            columns.reverse();
        }
        reached |= 1 << inputs[1];
    }
    Ok(edges)
}

impl Node {
    fn key(&mut self, columns: Vec<usize>) -> usize {
        self.keys.iter().position(|key| key.columns == columns).unwrap_or_else(|| {
            let forms: Vec<_> = columns
                .iter()
                .map(|&index| Form::of(self.schema.field(index).data_type()))
                .collect();
            let stored = self.payload_start
                ..self.payload_start + 1 + if key::packs(&forms) { 0 } else { forms.len() };
            self.payload_start = stored.end;
            self.keys.push(JoinKey { columns, forms, stored });
            self.keys.len() - 1
        })
    }

    fn keep(&mut self, index: usize) -> usize {
        let known = self.payload.iter().position(|(kept, _)| *kept == index);
        let place = known.unwrap_or_else(|| {
            self.payload.push((index, stored_type(self.schema.field(index).data_type())));
            self.payload.len() - 1
        });
        self.payload_start + place
    }

    /// The number of stored columns, without the stamps.
    pub fn width(&self) -> usize {
        self.payload_start + self.payload.len()
    }

    pub fn admitted_bytes(&self, batch: &RecordBatch, rows: usize) -> usize {
        let confirming =
            self.keys.iter().filter(|key| key.stored.len() > 1).flat_map(|key| &key.columns);
        let kept = confirming.chain(self.payload.iter().map(|(index, _)| index));
        let columns: Vec<_> = kept.map(|&index| batch.column(index).slice(0, rows)).collect();
        8 * (self.keys.len() + 1) * rows + range_bytes(&columns, 0..rows)
    }

    /// The rows of `batch` that have no null key. They may share its buffers.
    pub fn admit(&self, batch: &RecordBatch) -> Result<Rows> {
        let rows = batch.num_rows();
        let mut valid = None;
        let mut columns = Vec::<ArrayRef>::new();
        self.ordered.observe(batch)?;
        for key in &self.keys {
            let parts = key
                .columns
                .iter()
                .zip(&key.forms)
                .map(|(&index, form)| form.canonical(batch.column(index)));
            let parts: Vec<_> = parts.collect::<Result<_, _>>()?;
            valid = parts
                .iter()
                .fold(valid, |valid, part| NullBuffer::union(valid.as_ref(), part.nulls()));
            let exact = key.stored.len() == 1;
            let norm_keys =
                if exact { key::pack(&parts, &key.forms, rows) } else { key::hash(&parts, rows) };
            columns.push(Arc::new(UInt64Array::new(norm_keys, None)));
            columns.extend(parts.into_iter().filter(|_| !exact));
        }
        for (index, stored) in &self.payload {
            let column = batch.column(*index);
            // Views are copied only when their rows are stored.
            columns.push(match views_of(column) {
                Some(_) => Arc::clone(column),
                None => convert(column, stored)?,
            });
        }
        let rows = Rows::new(columns);
        match valid.filter(|valid| valid.null_count() > 0) {
            Some(valid) => rows.gather(valid.inner().set_indices_u32().collect()),
            None => Ok(rows),
        }
    }
}

impl Graph {
    pub fn new(spec: &MultiJoinSpec) -> Result<Self> {
        if !(2..=InputSet::BITS as usize).contains(&spec.schemas.len()) {
            return Err(Error::Invalid(format!(
                "a multiway join takes 2 to {} inputs, not {}",
                InputSet::BITS,
                spec.schemas.len()
            )));
        }
        let node = |schema| Node {
            schema,
            keys: Vec::new(),
            payload_start: 0,
            payload: Vec::new(),
            ordered: OrderedColumns::default(),
        };
        let mut nodes: Vec<_> = spec.schemas.iter().cloned().map(node).collect();
        let hop = |([from, to], [a, b]): Edge| Hop {
            from: End { input: from, key: nodes[from].key(a) },
            to: End { input: to, key: nodes[to].key(b) },
        };
        let forward: Vec<_> = edges(spec)?.into_iter().map(hop).collect();
        let hops =
            forward.iter().flat_map(|&hop| [hop, Hop { from: hop.to, to: hop.from }]).collect();

        let mut reading = |wanted: &[(usize, usize)]| {
            let mut columns = vec![Vec::new(); nodes.len()];
            let source = |&(input, index): &(usize, usize)| {
                let data_type = spec.field((input, index))?.data_type().clone();
                let stored = nodes[input].keep(index);
                if !columns[input].contains(&stored) {
                    columns[input].push(stored);
                }
                Ok((Source::Input(input, stored), data_type))
            };
            let sources = wanted.iter().map(source).collect::<Result<_>>()?;
            let order = |&(input, index): &(usize, usize)| {
                nodes[input].ordered.track(index, spec.schemas[input].field(index))
            };
            let projection = Projection::new(sources, wanted.iter().map(order).collect());
            Ok::<_, Error>(Reading { projection, columns })
        };
        let mut residuals = Vec::new();
        for residual in &spec.residuals {
            let reading = reading(&residual.columns)?;
            // A filter without columns is applied where input 0 joins in.
            let inputs = residual.columns.iter().fold(0, |set, (input, _)| set | 1 << input).max(1);
            residuals.push((inputs, residual.clone(), reading));
        }
        let columns = spec.output_columns();
        let fields = columns.iter().map(|&column| spec.field(column).cloned());
        let schema = Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?));
        let output = reading(&columns)?;
        let tree = forward[..spec.schemas.len() - 1].to_vec();
        Ok(Self { nodes, hops, tree, residuals, output, schema })
    }

    pub fn key(&self, end: End) -> &JoinKey {
        &self.nodes[end.input].keys[end.key]
    }

    /// The hops from the inputs in `bound` to another, each with its number.
    pub fn exits(&self, bound: InputSet) -> impl Iterator<Item = (usize, Hop)> {
        let leaves = move |(_, hop): &(usize, Hop)| {
            bound >> hop.from.input & 1 == 1 && bound >> hop.to.input & 1 == 0
        };
        self.hops.iter().copied().enumerate().filter(leaves)
    }
}
