//! The progress bars of a first pass and of a query, on standard error if that is a terminal.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use datafusion::common::runtime::SpawnedTask;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use earlyjoin_sources::Table;
use indicatif::{BinaryBytes, HumanCount, ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::report::spilled_bytes;

type Plan = Arc<dyn ExecutionPlan>;

const REFRESH: Duration = Duration::from_millis(100);

/// One bar for the first passes over all text tables. It appears when one begins, and goes when
/// this is dropped.
pub struct FirstPassBar {
    bar: ProgressBar,
    /// The bytes read and the total of each table.
    tables: Arc<Mutex<Vec<(u64, u64)>>>,
}

impl FirstPassBar {
    pub fn new() -> Self {
        let template =
            "{bar:20} {percent}% of the first pass, to find the types of the columns, {eta} left";
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        Self { bar: ProgressBar::new(0).with_style(style), tables: Arc::default() }
    }

    pub fn watch(&self, table: Table) -> Table {
        let bar = self.bar.clone();
        let tables = Arc::clone(&self.tables);
        let index = tables.lock().len();
        tables.lock().push((0, 0));
        table.on_first_pass(move |read, total| {
            let mut tables = tables.lock();
            // Without a size, a table counts as half read.
            tables[index] = (read, total.unwrap_or(2 * read));
            bar.update(|state| {
                state.set_len(tables.iter().map(|(_, total)| total).sum());
                state.set_pos(tables.iter().map(|(read, _)| read).sum());
            });
        })
    }
}

impl Drop for FirstPassBar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// The bar goes when this is dropped.
pub struct Progress {
    shown: Option<(ProgressBar, SpawnedTask<()>)>,
    rows: Arc<AtomicU64>,
}

fn scans(plan: &Plan) -> Vec<Plan> {
    match plan.children()[..] {
        [] => vec![Arc::clone(plan)],
        ref children => children.iter().copied().flat_map(scans).collect(),
    }
}

impl Progress {
    pub fn show(plan: &Plan) -> Self {
        let rows = Arc::new(AtomicU64::new(0));
        if !std::io::stderr().is_terminal() {
            return Self { shown: None, rows };
        }
        let size = |scan: &Plan| {
            StatisticsContext::new()
                .compute(scan.as_ref(), &StatisticsArgs::new())
                .ok()?
                .num_rows
                .get_value()
                .copied()
        };
        let scans = scans(plan);
        let plan = Arc::clone(plan);
        let written = Arc::clone(&rows);
        let total: Option<usize> = scans.iter().map(size).sum();
        let template = if total.is_some() {
            "{bar:20} {percent}% read, {msg}, {eta} left"
        } else {
            "{spinner} {pos} rows read, {msg}"
        };
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let bar = ProgressBar::new(total.unwrap_or(usize::MAX) as u64).with_style(style);
        let shared = bar.clone();
        let refresh = move || {
            let read: usize = scans.iter().filter_map(|scan| scan.metrics()?.output_rows()).sum();
            shared.set_position(read as u64);
            shared.set_message(format!(
                "{} rows out, {} spilled",
                HumanCount(written.load(Relaxed)),
                BinaryBytes(spilled_bytes(&plan) as u64)
            ));
        };
        refresh();
        let task = SpawnedTask::spawn(async move {
            loop {
                tokio::time::sleep(REFRESH).await;
                refresh();
            }
        });
        Self { shown: Some((bar, task)), rows }
    }

    /// Counts `rows`, and hides the bar while `write` runs if it `prints` to the same screen.
    pub fn count_and_write<T>(&self, rows: usize, prints: bool, write: impl FnOnce() -> T) -> T {
        self.rows.fetch_add(rows as u64, Relaxed);
        match &self.shown {
            Some((bar, _)) if prints => bar.suspend(write),
            _ => write(),
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((bar, _)) = &self.shown {
            bar.finish_and_clear();
        }
    }
}
