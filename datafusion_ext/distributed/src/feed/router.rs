//! Turns the events of both inputs into one message for each worker.

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use datafusion::error::Result;
use earlyjoin_datafusion::earlyjoin::Event;
use earlyjoin_datafusion::internals::Relayed;
use futures::{FutureExt, TryStreamExt};

use super::wire::{Feed, Update, encode};
use crate::Expr;
use crate::route::{evaluate, key_hashes};

/// Events that are ready together share a message, up to so many, so many rows or so many bytes.
const MOST_EVENTS: usize = 1024;
const MOST_ROWS: usize = 1 << 15;
const MOST_BYTES: usize = 4 << 20;

/// What has happened to one input since the last message.
#[derive(Default)]
struct News {
    batches: Vec<RecordBatch>,
    watermark: Option<i64>,
    has_ended: bool,
}

#[derive(Clone)]
pub(super) struct Router {
    /// Of each input.
    pub keys: [Vec<Expr>; 2],
    pub nulls_match: bool,
    pub workers: usize,
}

impl Router {
    /// Waits for the next event, and takes those that follow at once. Returns `None` at the end.
    pub async fn next(&self, events: &mut Relayed) -> Result<Option<Vec<Feed>>> {
        let Some(first) = events.try_next().await? else { return Ok(None) };
        let mut news = <[News; 2]>::default();
        let mut next = Some(first);
        let mut count = 0;
        let mut rows = 0;
        let mut bytes = 0;
        while let Some((side, event)) = next.take() {
            let own = &mut news[side as usize];
            match event {
                Some(Event::Batch(batch)) => {
                    rows += batch.num_rows();
                    bytes += batch.get_array_memory_size();
                    own.batches.push(batch);
                }
                Some(Event::Watermark(time)) => own.watermark = Some(time),
                Some(_) => {}
                None => own.has_ended = true,
            }
            count += 1;
            if count < MOST_EVENTS && rows < MOST_ROWS && bytes < MOST_BYTES {
                next = events.try_next().now_or_never().transpose()?.flatten();
            }
        }
        let [left, right] = news;
        let (left, right) = (self.route(left, &self.keys[0])?, self.route(right, &self.keys[1])?);
        let feed = |(left, right)| Feed { start: None, left, right };
        Ok(Some(left.into_iter().zip(right).map(feed).collect()))
    }

    /// For each worker its own rows, and the watermark and the end whether or not it has any.
    fn route(&self, news: News, keys: &[Expr]) -> Result<Vec<Update>> {
        let News { mut batches, watermark, has_ended } = news;
        // Dictionaries with narrow keys may not fit into one batch.
        if batches.len() > 1
            && let Ok(whole) = concat_batches(&batches[0].schema(), &batches)
        {
            batches = vec![whole];
        }
        let mut updates = vec![Update { batches: Vec::new(), watermark, has_ended }; self.workers];
        for batch in batches {
            let mut shares = vec![Vec::new(); self.workers];
            let hashes = key_hashes(&evaluate(keys, &batch)?, self.nulls_match)?;
            for (hash, row) in hashes.into_iter().zip(0_u32..) {
                shares[hash.unwrap_or(row.into()) as usize % self.workers].push(row);
            }
            for (update, rows) in updates.iter_mut().zip(shares).filter(|(_, r)| !r.is_empty()) {
                update.batches.push(encode(&take_record_batch(&batch, &UInt32Array::from(rows))?)?);
            }
        }
        Ok(updates)
    }
}
