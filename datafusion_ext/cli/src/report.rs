//! When the rows of a query came, and the JSON object that `--report` writes.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::physical_plan::ExecutionPlan;
use earlyjoin_datafusion::EarlyJoinExec;
use earlyjoin_datafusion::internals::{TimeJoinExec, file_scan};
use earlyjoin_sources::internals::source_name;
use parking_lot::Mutex;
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
        let mut remote_scans = Vec::new();
        collect_remote_scans(plan, &mut remote_scans);
        let report = json!({
            "rows": self.rows,
            "seconds": self.seconds,
            "first_pass_seconds": first_pass.as_secs_f64(),
            "late_rows": late_rows(plan),
            "timeline": self.timeline,
            "joins": joins,
            "remote_scans": remote_scans,
        });
        format!("{report}\n")
    }
}

fn collect_joins(plan: &Arc<dyn ExecutionPlan>, joins: &mut Vec<Value>) {
    let ordinary = plan.downcast_ref::<EarlyJoinExec>().map(|join| join.algorithm().name());
    if let Some(algorithm) = ordinary.or(plan.downcast_ref().map(TimeJoinExec::algorithm)) {
        let metrics = plan.metrics().unwrap_or_default();
        let named = |name| metrics.sum_by_name(name).map_or(0, |value| value.as_usize());
        joins.push(json!({
            "algorithm": algorithm,
            "peak_memory_bytes": named("peak_memory_bytes"),
            "spill_bytes_written": metrics.spilled_bytes().unwrap_or(0),
            "spill_bytes_read": named("spill_bytes_read"),
        }));
    }
    plan.children().into_iter().for_each(|child| collect_joins(child, joins));
}

fn collect_remote_scans(plan: &Arc<dyn ExecutionPlan>, scans: &mut Vec<Value>) {
    let metrics = plan.metrics().unwrap_or_default();
    if let Some(scan) = file_scan(plan).filter(|_| metrics.sum_by_name("requests").is_some()) {
        let named = |name| metrics.sum_by_name(name).map_or(0, |value| value.as_usize());
        scans.push(json!({
            "source": source_name(scan),
            "requests": named("requests"),
            "repeated_requests": named("repeated_requests"),
            "bytes": named("bytes_scanned"),
            "wait_seconds": Duration::from_nanos(named("wait_time") as u64).as_secs_f64(),
        }));
    }
    plan.children().into_iter().for_each(|child| collect_remote_scans(child, scans));
}

/// The rows that all joins have dropped so far because they were late.
fn late_rows(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let own = plan.metrics().and_then(|metrics| metrics.sum_by_name("late_rows"));
    own.map_or(0, |rows| rows.as_usize())
        + plan.children().into_iter().map(late_rows).sum::<usize>()
}

/// Warns of dropped rows whenever their number has doubled, since an endless query never gets to
/// write its report, and once more when it is dropped.
pub struct LateRowWarnings {
    plan: Arc<dyn ExecutionPlan>,
    told: Arc<Mutex<usize>>,
    watcher: tokio::task::JoinHandle<()>,
}

impl LateRowWarnings {
    pub fn start(plan: &Arc<dyn ExecutionPlan>) -> Self {
        let plan = Arc::clone(plan);
        let told = Arc::default();
        let watched = (Arc::clone(&plan), Arc::clone(&told));
        let watcher = tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                Self::warn(&watched.0, &watched.1, 2);
            }
        });
        Self { plan, told, watcher }
    }

    /// Warns if the number has grown by `factor` since it was `told`.
    fn warn(plan: &Arc<dyn ExecutionPlan>, told: &Mutex<usize>, factor: usize) {
        let mut told = told.lock();
        let rows = late_rows(plan);
        if rows > *told && rows >= factor * *told {
            *told = rows;
            let _ = writeln!(std::io::stderr(), "warning: late rows dropped so far: {rows}");
        }
    }
}

impl Drop for LateRowWarnings {
    fn drop(&mut self) {
        self.watcher.abort();
        Self::warn(&self.plan, &self.told, 1);
    }
}

/// The bytes that all operators have spilled so far.
pub fn spilled_bytes(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let own = plan.metrics().and_then(|metrics| metrics.spilled_bytes());
    own.unwrap_or(0) + plan.children().into_iter().map(spilled_bytes).sum::<usize>()
}
