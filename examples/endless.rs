//! A pipeline without an end: it reports each order that is not paid within two seconds.
//!
//! `cargo run --release --example endless` runs until it is interrupted, and
//! `cargo run --release --example endless 20` until it has reported twenty orders.

use std::sync::Arc;
use std::time::{Duration, Instant};

use earlyjoin::arrow::array::{
    ArrayRef, AsArray, Int64Array, RecordBatch, TimestampMillisecondArray,
};
use earlyjoin::arrow::datatypes::Int64Type;
use earlyjoin::{EventTime, Join, JoinType, Result, Side, Window};
use futures::{Stream, TryStreamExt, stream};

const ORDER: usize = 0;
const AT: usize = 1;
/// A source sends a batch this often, with the events of 1,000 orders.
const TICK_MILLIS: i64 = 10;

fn batch(events: Vec<(i64, i64)>) -> Result<RecordBatch> {
    let (orders, times): (Vec<_>, Vec<_>) = events.into_iter().unzip();
    let orders: ArrayRef = Arc::new(Int64Array::from(orders));
    let times = Arc::new(TimestampMillisecondArray::from(times));
    Ok(RecordBatch::try_from_iter([("order", orders), ("at", times)])?)
}

/// For each order, an event that comes so many milliseconds after it, if `delay` gives any.
fn source(delay: fn(i64) -> Option<i64>) -> impl Stream<Item = Result<RecordBatch>> {
    let began = Instant::now();
    stream::unfold(0, move |tick: i64| async move {
        let now = tick * TICK_MILLIS;
        tokio::time::sleep_until((began + Duration::from_millis(now as u64)).into()).await;
        let orders = 1000 * tick..1000 * (tick + 1);
        let events = orders.filter_map(|order| Some((order, now + delay(order)?)));
        Some((batch(events.collect()), tick + 1))
    })
}

#[tokio::main]
async fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let most = std::env::args().nth(1).map_or(Ok(usize::MAX), |text| text.parse())?;
    let orders = source(|_| Some(0));
    let payments = source(|order| (order % 30_000 > 0).then_some(order % 500));

    let schema = batch(Vec::new())?.schema();
    let join = Join::builder(Arc::clone(&schema), schema)
        .on(ORDER, ORDER)
        .window(Window::new(AT, AT).after(Duration::from_secs(2)))
        .event_time(Side::Left, EventTime::new(AT))
        .event_time(Side::Right, EventTime::new(AT).lateness(Duration::from_millis(500)))
        .join_type(JoinType::LeftAnti)
        .memory_limit(128 << 20)
        .build()?;
    let metrics = join.metrics();

    let (mut unpaid, mut reported) = (join.stream(orders, payments)?, 0);
    while reported < most
        && let Some(batch) = unpaid.try_next().await?
    {
        for order in batch.column(ORDER).as_primitive::<Int64Type>().values() {
            let mebibytes = metrics.peak_memory_bytes() >> 20;
            println!("order {order} was not paid; the join has held at most {mebibytes} MiB");
            reported += 1;
        }
    }
    Ok(())
}
