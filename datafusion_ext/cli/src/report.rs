//! When the rows of a query came, and the JSON object that `--report` writes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::physical_plan::ExecutionPlan;
use earlyjoin_datafusion::EarlyJoinExec;
use serde_json::{Value, json};

/// The timeline has a point for every batch up to this many, and is thinned out after that.
const TIMELINE_POINTS: usize = 1 << 16;

pub struct Report {
    began: Instant,
    pub seconds: f64,
    pub rows: u64,
    pub timeline: Vec<(f64, u64)>,
}

impl Report {
    pub fn start() -> Self {
        Self { began: Instant::now(), seconds: 0.0, rows: 0, timeline: Vec::new() }
    }

    pub fn note_rows(&mut self, rows: usize) {
        if rows == 0 {
            return;
        }
        if self.timeline.len() == TIMELINE_POINTS {
            self.timeline = self.timeline.iter().copied().step_by(2).collect();
        }
        self.rows += rows as u64;
        self.timeline.push((self.began.elapsed().as_secs_f64(), self.rows));
    }

    pub fn stop(&mut self) {
        self.seconds = self.began.elapsed().as_secs_f64();
    }

    /// When this share of the rows was out, and at least one.
    pub fn seconds_to(&self, share: f64) -> Option<f64> {
        self.timeline
            .iter()
            .find(|(_, rows)| *rows as f64 >= share * self.rows as f64)
            .map(|(seconds, _)| *seconds)
    }

    pub fn to_json(&self, plan: &Arc<dyn ExecutionPlan>, first_pass: Duration) -> String {
        let mut joins = Vec::new();
        collect_joins(plan, &mut joins);
        let report = json!({
            "rows": self.rows,
            "seconds": self.seconds,
            "first_pass_seconds": first_pass.as_secs_f64(),
            "timeline": self.timeline,
            "joins": joins,
        });
        format!("{report}\n")
    }
}

fn collect_joins(plan: &Arc<dyn ExecutionPlan>, joins: &mut Vec<Value>) {
    if let Some(join) = plan.downcast_ref::<EarlyJoinExec>() {
        let metrics = plan.metrics().unwrap_or_default();
        let named = |name| metrics.sum_by_name(name).map_or(0, |value| value.as_usize());
        joins.push(json!({
            "algorithm": join.algorithm().name(),
            "peak_memory_bytes": named("peak_memory_bytes"),
            "spill_bytes_written": metrics.spilled_bytes().unwrap_or(0),
            "spill_bytes_read": named("spill_bytes_read"),
        }));
    }
    plan.children().into_iter().for_each(|child| collect_joins(child, joins));
}

/// The bytes that all operators have spilled so far.
pub fn spilled_bytes(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let own = plan.metrics().and_then(|metrics| metrics.spilled_bytes());
    own.unwrap_or(0) + plan.children().into_iter().map(spilled_bytes).sum::<usize>()
}
