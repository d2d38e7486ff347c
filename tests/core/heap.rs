//! Holds the budget against the allocator, not against the join's own accounts.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use earlyjoin::{Algorithm, Asof, Direction, EventTime, Join, JoinType, Side, Window};

use crate::behaviour::{batches, builder, run, shuffled};

thread_local! {
    /// The bytes that this thread has allocated and not freed, and their peak.
    static HEAP: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(change: isize) {
    let (now, peak) = HEAP.get();
    HEAP.set((now + change, peak.max(now + change)));
}

// SAFETY: every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller keeps the contract of `alloc`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the caller keeps the contract of `dealloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn the_heap_stays_inside_the_budget() {
    const BUDGET: usize = 4 << 20;
    let spread = [1, 2].map(|seed| batches(&shuffled(500_000, 1 << 20, seed), 8192));
    let one_key = [(); 2].map(|()| batches(&vec![7; 500_000], 8192));
    // Nested loops would take too long over so many rows.
    for algorithm in crate::scenario::spilling_algorithms()
        .filter(|&algorithm| algorithm != Algorithm::BlockNestedLoop)
    {
        for (inputs, join_type) in [(&spread, JoinType::Full), (&one_key, JoinType::LeftSemi)] {
            HEAP.set((0, 0));
            let mut rows = 0;
            let join =
                builder(inputs).algorithm(algorithm).join_type(join_type).memory_limit(BUDGET);
            let metrics = run(join, inputs, |batch, _| rows += batch.num_rows());
            let peak = HEAP.get().1 as usize;
            assert!(
                rows == 500_000 && metrics.spill_bytes_written() > 0,
                "{algorithm}, {join_type:?}"
            );
            assert!(peak <= BUDGET, "{algorithm}, {join_type:?}: {peak} bytes on the heap");
        }
    }
}

#[test]
fn so_it_does_in_joins_in_time() {
    const BUDGET: usize = 2 << 20;
    const ROWS: i64 = 150_000;
    let spread = [1, 2].map(|seed| batches(&shuffled(ROWS, 1 << 20, seed), 8192));
    let ordered = [(); 2].map(|()| batches(&Vec::from_iter(0..ROWS), 8192));
    let keyless = || Join::builder(spread[0][0].schema(), spread[1][0].schema());
    let asof = || Asof::new(1, Direction::Nearest, 1);
    let window =
        builder(&ordered).window(Window::new(1, 1).after(50_000)).join_type(JoinType::Full);
    let window =
        Side::BOTH.iter().fold(window, |join, &side| join.event_time(side, EventTime::new(1)));
    for (name, join, inputs) in [
        ("many keys", builder(&spread).asof(asof()), &spread),
        ("no key", keyless().asof(asof()), &spread),
        ("a window", window, &ordered),
    ] {
        HEAP.set((0, 0));
        let mut rows = 0;
        let metrics = run(join.memory_limit(BUDGET), inputs, |batch, _| rows += batch.num_rows());
        let peak = HEAP.get().1 as usize;
        assert!(rows == ROWS as usize && metrics.spill_bytes_written() > 0, "{name}");
        assert!(peak <= BUDGET, "{name}: {peak} bytes on the heap");
    }
}
