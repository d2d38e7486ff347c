//! Joins of random shapes whose spill blocks are mutated on their way back from disk.
//!
//! `EARLYJOIN_FUZZ_SECONDS` makes the run longer, and `EARLYJOIN_FUZZ_SEED` starts it elsewhere.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use earlyjoin::{Error, SpillFile, SpillStore};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use crate::scenario::{SMALLEST_BUDGET, Scenario, Shape, spilling_algorithms};

/// Mutates what read number `at` returns.
struct Mutator {
    seed: u64,
    at: usize,
    reads: AtomicUsize,
    changed: AtomicBool,
}

struct Store(Arc<Mutator>);
struct File(Arc<Mutator>, Mutex<Vec<u8>>);

impl SpillStore for Store {
    fn create(&self) -> io::Result<Box<dyn SpillFile>> {
        Ok(Box::new(File(self.0.clone(), Mutex::default())))
    }

    fn place(&self) -> String {
        "memory".into()
    }
}

impl SpillFile for File {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        self.1.lock().extend(bytes);
        Ok(())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let file = self.1.lock();
        let written = &file[offset as usize..][..buffer.len()];
        buffer.copy_from_slice(written);
        if self.0.reads.fetch_add(1, SeqCst) == self.0.at {
            mutate(&mut StdRng::seed_from_u64(self.0.seed), buffer, &file);
            self.0.changed.store(buffer != written, SeqCst);
        }
        Ok(())
    }
}

fn mutate(rng: &mut StdRng, block: &mut [u8], file: &[u8]) {
    // The lengths and offsets are at the start.
    let reach = if rng.random_bool(0.5) { block.len().min(256) } else { block.len() };
    let start = rng.random_range(0..reach);
    let end = rng.random_range(start..block.len()).min(start + (1 << rng.random_range(0..12))) + 1;
    match rng.random_range(0..6) {
        0 => block[start] ^= 1 << rng.random_range(0..8),
        1 => block[start..end].fill(0xff),
        2 => rng.fill(&mut block[start..end]),
        3 => block[start..].fill(0),
        4 => block[start..].rotate_left(end - start),
        _ => {
            let elsewhere = rng.random_range(0..=file.len() - block.len());
            block.copy_from_slice(&file[elsewhere..][..block.len()]);
        }
    }
}

#[test]
fn a_mutated_spill_block_is_an_error_and_an_intact_one_gives_its_rows() {
    let setting = |name| std::env::var(name).map_or(0, |value| value.parse::<u64>().unwrap());
    let (seconds, first) = (setting("EARLYJOIN_FUZZ_SECONDS"), setting("EARLYJOIN_FUZZ_SEED"));
    let (start, mut cases, mut caught) = (Instant::now(), 0, 0);
    for seed in first.. {
        if caught >= 20 && start.elapsed().as_secs() >= seconds {
            break;
        }
        assert!(seed < first + 100 + 10 * caught, "too few joins spill");
        let rng = &mut StdRng::seed_from_u64(seed);
        let shape = Shape { rows: [900; 2], input_rows: 100, domain: 2000, ..Shape::random(seed) };
        let scenario =
            Scenario::new(Shape { budget: Some(SMALLEST_BUDGET), hot: [0.0; 2], ..shape });
        let algorithm = spilling_algorithms().choose(rng).unwrap();
        let mut run = |seed, at| {
            let mutator = Arc::new(Mutator { seed, at, reads: 0.into(), changed: false.into() });
            let builder = scenario.builder(algorithm).spill_store(Arc::new(Store(mutator.clone())));
            match (scenario.push(builder, false), mutator.changed.load(SeqCst)) {
                (Ok(outcome), false) => scenario.assert_complete(&outcome),
                (Err(Error::Spill { .. }), true) => caught += 1,
                (other, _) => panic!("{algorithm}, {:?}: {:?}", scenario.shape, other.err()),
            }
            cases += 1;
            mutator.reads.load(SeqCst)
        };
        let reads = run(0, usize::MAX);
        for _ in 0..reads.min(10) {
            run(rng.random(), rng.random_range(0..reads));
        }
    }
    println!("{cases} joins, {caught} with a mutated block");
}
