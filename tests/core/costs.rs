//! The cost model against the bytes that joins really spill.

use earlyjoin::{Algorithm, CostModel, Side};

use crate::behaviour::{batches, builder, run, shuffled};
use crate::scenario::spilling_algorithms;

#[test]
fn predictions_are_near_the_measured_spill() {
    const BLOCK: u64 = 16 << 10;
    for algorithm in spilling_algorithms() {
        // Nested loops get fewer rows, and so less memory.
        let rows: i64 = if algorithm == Algorithm::BlockNestedLoop { 50_000 } else { 400_000 };
        let inputs = [
            batches(&shuffled(2 * rows, 1 << 20, 1), 4096),
            batches(&shuffled(rows, 1 << 20, 2), 4096),
        ];
        let blocks = rows as u64 * 16 / BLOCK;
        let join = builder(&inputs)
            .algorithm(algorithm)
            .expected_rows(Side::Left, 2 * rows as u64)
            .expected_rows(Side::Right, rows as u64);
        let metrics = run(join.memory_limit((blocks / 3 * BLOCK) as usize), &inputs, |_, _| {});
        let measured =
            (metrics.spill_bytes_written() + metrics.spill_bytes_read()) as f64 / BLOCK as f64;
        let ratio = measured
            / CostModel::new(2 * blocks, blocks, blocks / 3).cost(algorithm).unwrap().spill_io
                as f64;
        println!("{algorithm}: {ratio:.2}");
        // Stamps make the rows of some algorithms wider than the model knows.
        let expected = match algorithm {
            Algorithm::Diner | Algorithm::XJoin | Algorithm::Rpj | Algorithm::BlockNestedLoop => {
                0.8..3.0
            }
            _ => 0.7..1.7,
        };
        assert!(expected.contains(&ratio), "{algorithm} spills {ratio:.2} times the prediction");
    }
}

#[test]
fn less_than_the_least_memory_costs_another_pass() {
    let cost = |memory, algorithm| CostModel::new(1000, 500, memory).cost(algorithm).unwrap();
    for algorithm in [Algorithm::Grace, Algorithm::SortMerge] {
        let least = cost(102, algorithm).least_memory;
        assert_eq!(
            (cost(least, algorithm).io, cost(least - 2, algorithm).io),
            (4500, 7500),
            "{algorithm}"
        );
    }
    assert_eq!(cost(502, Algorithm::HybridHash).io, 1500);
    assert_eq!(
        CostModel::new(1, 20_000, 9).lookups(1000).cost(Algorithm::IndexNestedLoop).unwrap().io,
        976
    );
}
