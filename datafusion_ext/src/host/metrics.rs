//! The core's counters as DataFusion metrics.

use std::sync::Arc;

use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricsSet,
};
use earlyjoin::{Metrics, Phase, Side};
use parking_lot::Mutex;

/// The counters of every execution of one plan node; a recursive query has many.
#[derive(Clone, Default)]
pub(crate) struct RunMetrics {
    runs: Arc<Mutex<Vec<Metrics>>>,
    /// How the latest execution began, if it chose that itself.
    table: Arc<Mutex<Option<String>>>,
    /// What index lookups have read of their tables, indexes included.
    pub table_bytes: Count,
}

impl RunMetrics {
    /// Takes the input that became a table and its rows, if one did.
    pub fn note_table(&self, table: Option<(Side, usize)>) {
        *self.table.lock() = Some(match table {
            Some((side, rows)) => format!("built={side}, built_rows={rows}"),
            None => "built=neither".into(),
        });
    }

    pub fn note_merge(&self, slices: usize) {
        *self.table.lock() = Some(format!("merged_slices={slices}"));
    }

    /// For `EXPLAIN ANALYZE`: the side that was built, or the slices that were merged.
    pub fn explain_table(&self) -> Option<String> {
        self.table.lock().clone()
    }

    pub fn add(&self, run: Metrics) {
        self.runs.lock().push(run);
    }

    pub fn snapshot(&self) -> MetricsSet {
        let runs = self.runs.lock();
        let set = ExecutionPlanMetricsSet::new();
        let metric = || MetricBuilder::new(&set).with_type(MetricType::Summary);
        let total = |value: &dyn Fn(&Metrics) -> u64| runs.iter().map(value).sum::<u64>() as usize;

        let output_rows = metric().output_rows(0);
        let phases = [
            ("rows_arriving", Phase::Arriving),
            ("rows_stalled", Phase::Stalled),
            ("rows_finishing", Phase::Finishing),
        ];
        for (name, phase) in phases {
            let rows = total(&|run| run.rows(phase));
            metric().counter(name, 0).add(rows);
            output_rows.add(rows);
        }
        metric().elapsed_compute(0).add_duration(runs.iter().map(Metrics::busy_time).sum());
        if let Some(time) = runs.iter().find_map(Metrics::time_to_first_row) {
            metric().subset_time("time_to_first_row", 0).add_duration(time);
        }
        let peak = runs.iter().map(Metrics::peak_memory_bytes).max().unwrap_or(0);
        metric().gauge("peak_memory_bytes", 0).set(peak as usize);
        metric().spilled_bytes(0).add(total(&Metrics::spill_bytes_written));
        metric().counter("spill_bytes_read", 0).add(total(&Metrics::spill_bytes_read));
        if let late @ 1.. = total(&Metrics::late_rows) {
            metric().counter("late_rows", 0).add(late);
        }
        if self.table_bytes.value() > 0 {
            metric().counter("table_bytes_read", 0).add(self.table_bytes.value());
        }
        set.clone_inner()
    }
}
