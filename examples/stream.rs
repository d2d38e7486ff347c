//! Joins a fast stream with one that pauses, inside 4 MiB, and prints rows against time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use earlyjoin::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use earlyjoin::arrow::error::ArrowError;
use earlyjoin::{Join, Result};
use futures::{StreamExt, stream};

fn batch(number: i64) -> Result<RecordBatch, ArrowError> {
    let keys = Int64Array::from_iter_values(number * 10_000..(number + 1) * 10_000);
    RecordBatch::try_from_iter([("k", Arc::new(keys) as ArrayRef)])
}

#[tokio::main]
async fn main() -> Result<()> {
    let fast = stream::iter(0..100).map(batch);
    let pausing = stream::iter((0..100).rev()).then(|number| async move {
        if number % 25 == 0 {
            tokio::time::sleep(Duration::from_millis(300)).await;
        }
        batch(number)
    });

    let schema = batch(0)?.schema();
    let join = Join::builder(schema.clone(), schema).on(0, 0).memory_limit(4 << 20).build()?;
    let (metrics, began, mut rows) = (join.metrics(), Instant::now(), 0);
    let mut output = join.stream(fast, pausing)?;
    while let Some(batch) = output.next().await {
        let before = rows;
        rows += batch?.num_rows();
        if rows / 100_000 > before / 100_000 {
            println!("{rows:>8} rows after {:.0?}", began.elapsed());
        }
    }
    println!("{} bytes were spilled", metrics.spill_bytes_written());
    Ok(())
}
