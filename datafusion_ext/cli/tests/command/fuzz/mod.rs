//! Seeded mutation fuzzers for the parsers of the sources crate, which run in this process.
//!
//! `EARLYJOIN_FUZZ_SECONDS` makes each run longer, and `EARLYJOIN_FUZZ_SEED` starts it elsewhere.

mod sql;
mod text;

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::time::{Duration, Instant};

use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use earlyjoin_sources::Session;
use futures::FutureExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

/// How a case ended, or what was wrong with it.
type Verdict = Result<&'static str, String>;

/// Runs at least `least` cases, and returns the share that ended in each way.
async fn fuzz(
    least: u64,
    case: impl AsyncFn(&mut StdRng) -> Verdict,
) -> BTreeMap<&'static str, f64> {
    let setting = |name| std::env::var(name).map_or(0, |value| value.parse::<u64>().unwrap());
    let (seconds, first) = (setting("EARLYJOIN_FUZZ_SECONDS"), setting("EARLYJOIN_FUZZ_SEED"));
    let (start, mut seed) = (Instant::now(), first);
    let (mut counts, mut faults) = (BTreeMap::new(), Vec::new());
    while (seed < first + least || start.elapsed().as_secs() < seconds) && faults.len() < 30 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let run = AssertUnwindSafe(case(rng)).catch_unwind();
        match tokio::time::timeout(Duration::from_secs(120), run).await {
            Ok(Ok(Ok(end))) => *counts.entry(end).or_insert(0) += 1,
            Ok(Ok(Err(fault))) => faults.push(format!("seed {seed}: {fault:.900}")),
            Ok(Err(_)) => faults.push(format!("seed {seed} panics")),
            Err(_) => faults.push(format!("seed {seed} hangs")),
        }
        seed += 1;
    }
    println!("{} cases: {counts:?}", seed - first);
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    counts.into_iter().map(|(end, count)| (end, f64::from(count) / (seed - first) as f64)).collect()
}

/// Drops, repeats, moves or replaces a few items, or puts in some of `extras`.
fn mutate<T: Clone>(rng: &mut StdRng, items: &mut Vec<T>, extras: &[Vec<T>]) {
    for _ in 0..*[1, 1, 1, 2, 4].choose(rng).unwrap() {
        let start = rng.random_range(0..=items.len());
        let end = (start + [1, 1, 1, 2, 6].choose(rng).unwrap()).min(items.len());
        let (part, extra) = (items[start..end].to_vec(), extras.choose(rng).unwrap().clone());
        let elsewhere = rng.random_range(0..=items.len());
        match rng.random_range(0..11) {
            0 => items.truncate(start),
            1 | 2 => drop(items.drain(start..end)),
            3 | 4 => drop(items.splice(elsewhere..elsewhere, part)),
            5..8 => drop(items.splice(start..start, extra)),
            _ => drop(items.splice(start..end, extra)),
        }
    }
}

async fn rows(session: &Session, sql: &str) -> earlyjoin_sources::Result<Vec<Vec<String>>> {
    let (options, mut rows) = (FormatOptions::new(), Vec::new());
    for batch in session.sql(sql).await?.collect().await? {
        let columns =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
        let columns: Vec<_> = columns.map(Result::unwrap).collect();
        let cells = |row| columns.iter().map(|column| column.value(row).to_string()).collect();
        rows.extend((0..batch.num_rows()).map(cells));
    }
    Ok(rows)
}
