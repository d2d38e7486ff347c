//! The cost model against the bytes that joins really spill.

use earlyjoin::{Algorithm, CostModel, Side};

use crate::behaviour::{batches, builder, run, shuffled};
use crate::scenario::spilling_algorithms;

#[test]
fn predictions_are_near_the_measured_spill() {
    const BLOCK: u64 = 16 << 10;
    let mut outliers = Vec::new();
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
        // Indexes take memory, and stamps make rows wider than the model knows; diner has two.
        let expected = match algorithm {
            Algorithm::ProgressiveHash
            | Algorithm::ProgressiveSweep
            | Algorithm::Grace
            | Algorithm::SortMerge => 1.0..1.7,
            Algorithm::Diner => 1.0..4.5,
            _ => 1.0..3.0,
        };
        outliers.extend((!expected.contains(&ratio)).then_some((algorithm, ratio)));
    }
    assert_eq!(outliers, []);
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
