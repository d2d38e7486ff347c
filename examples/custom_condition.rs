//! Adds a condition of one's own: a left text is a prefix of a right text.

use std::sync::Arc;

use earlyjoin::arrow::array::{
    ArrayRef, AsArray, BinaryArray, BooleanArray, RecordBatch, record_batch,
};
use earlyjoin::arrow::compute::kernels::comparison::starts_with;
use earlyjoin::arrow::datatypes as arrow_schema;
use earlyjoin::condition::{Condition, Extent};
use earlyjoin::{Join, Result, Side, Step};

#[derive(Debug)]
struct IsPrefix;

impl Condition for IsPrefix {
    /// The texts with a prefix sort from that prefix up to it with 0xFF added, a byte that no text has.
    fn extents(&self, side: Side, batch: &RecordBatch) -> Result<Vec<Extent>> {
        let texts = batch.column(0).as_string::<i32>();
        let with_suffix = |suffix: &[u8]| {
            let values =
                texts.iter().map(|text| text.map(|text| [text.as_bytes(), suffix].concat()));
            Arc::new(values.collect::<BinaryArray>()) as ArrayRef
        };
        Ok(vec![match side {
            Side::Left => Extent::between(&with_suffix(&[]), &with_suffix(&[0xFF]))?,
            Side::Right => Extent::point(&with_suffix(&[]))?,
        }])
    }

    fn columns(&self) -> Vec<(Side, usize)> {
        vec![(Side::Left, 0), (Side::Right, 0)]
    }

    fn matches(&self, columns: &[ArrayRef], _: usize) -> Result<BooleanArray> {
        Ok(starts_with(&columns[1], &columns[0])?)
    }
}

fn main() -> Result<()> {
    let routes = record_batch!(("prefix", Utf8, ["/docs", "/docs/api/join", "/blog"]))?;
    let requests =
        record_batch!(("path", Utf8, ["/docs/api/join/stream", "/docs/api/spill", "/about"]))?;
    let mut join =
        Join::builder(routes.schema(), requests.schema()).condition(IsPrefix).build()?.start()?;
    for (side, batch) in [(Side::Left, routes), (Side::Right, requests)] {
        join.push(side, batch)?;
        join.end(side);
    }
    loop {
        match join.step()? {
            Step::Output(batch) => {
                let [prefixes, paths] =
                    [0, 1].map(|column| batch.column(column).as_string::<i32>());
                for row in 0..batch.num_rows() {
                    println!("{} serves {}", prefixes.value(row), paths.value(row));
                }
            }
            Step::Done => return Ok(()),
            _ => {}
        }
    }
}
