//! The order in which one stream applies its filters, from the share of rows that each has passed.
//!
//! The filter that removes a row most cheaply goes first, which is how MJoin and MINER order their
//! probes. One that removes little rests for a while, and for longer each time, since clustered
//! data may still make it useful later.

/// A filter that passes more than this share of a batch costs more than it saves.
const USEFUL: f64 = 0.85;
/// Fewer rows than this say too little to let a filter rest.
const ENOUGH_ROWS: usize = 128;
/// The most batches that a filter rests for.
const LONGEST_REST: u32 = 64;
/// How much the earlier batches still count after each new one.
const MEMORY: f64 = 0.75;

pub(crate) struct Schedule(Vec<Record>);

#[derive(Clone, Default)]
struct Record {
    tested: f64,
    passed: f64,
    /// The batches that it will still sit out, and the length of its latest rest.
    resting: u32,
    rest: u32,
}

impl Schedule {
    pub fn new(filters: usize) -> Self {
        Self(vec![Record::default(); filters])
    }

    /// The filters for the next batch, in order. `cost` is what a filter spends on a row, in any
    /// unit, or `None` if it cannot run yet.
    pub fn due(&mut self, cost: impl Fn(usize) -> Option<f64>) -> Vec<usize> {
        let mut due = Vec::new();
        for (number, record) in self.0.iter_mut().enumerate() {
            if record.resting > 0 {
                record.resting -= 1;
            } else if let Some(cost) = cost(number) {
                let removes = (record.tested - record.passed + 1.0) / (record.tested + 2.0);
                due.push((cost / removes, number));
            }
        }
        due.sort_by(|a, b| a.0.total_cmp(&b.0));
        due.into_iter().map(|(_, number)| number).collect()
    }

    pub fn note(&mut self, filter: usize, tested: usize, passed: usize) {
        let record = &mut self.0[filter];
        record.tested = record.tested * MEMORY + tested as f64;
        record.passed = record.passed * MEMORY + passed as f64;
        if passed as f64 <= USEFUL * tested as f64 {
            record.rest = 0;
        } else if tested >= ENOUGH_ROWS {
            record.rest = (2 * record.rest + 1).min(LONGEST_REST);
            record.resting = record.rest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_selective_filter_goes_first_and_a_useless_one_mostly_rests() {
        let (mut schedule, passes, mut runs) = (Schedule::new(3), [990, 500, 10], [0; 3]);
        for _ in 0..1000 {
            for filter in schedule.due(|_| Some(1.0)) {
                runs[filter] += 1;
                schedule.note(filter, 1000, passes[filter]);
            }
        }
        assert_eq!(schedule.due(|_| Some(1.0))[..2], [2, 1]);
        assert!((2..30).contains(&runs[0]) && runs[1..] == [1000; 2], "{runs:?}");
        assert_eq!(schedule.due(|filter| Some([1.0, 1.0, 9.0][filter]))[..2], [1, 2]);
    }
}
