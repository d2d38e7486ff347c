//! The memory pool of a session that was given no limit.
//!
//! Below its soft limit it is DataFusion's unbounded pool, and it reports no limit. So operators
//! plan and run as if memory were free, and none is held to an even share while the rest lies
//! unused. Above the limit it refuses only those that can answer by spilling.

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::{human_readable_size, resources_err};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use earlyjoin_datafusion::internals::TABLE_CONSUMER;

use super::host::resident_memory;

#[derive(Debug)]
pub(super) struct SoftLimitPool {
    limit: usize,
    reserved: AtomicUsize,
    /// How many consumers can spill.
    spillers: AtomicUsize,
}

impl SoftLimitPool {
    pub fn new(limit: usize) -> Self {
        Self { limit, reserved: 0.into(), spillers: 0.into() }
    }

    fn must_spill(&self, reservation: &MemoryReservation, additional: usize) -> bool {
        let is_over = |bytes: usize| bytes.saturating_add(additional) > self.limit;
        if reservation.consumer().name() == TABLE_CONSUMER {
            // A table is never given back, so it must leave room for the operators that follow.
            let is_large = reservation.size() + additional > self.limit / 64;
            return is_large && is_over(self.reserved().saturating_add(self.limit / 2));
        }
        reservation.consumer().can_spill()
            && is_over(self.reserved())
            // One that holds little would free little, and fails if it is refused after a spill.
            && reservation.size() > self.limit / 4 / self.spillers.load(Relaxed).max(1)
            // Operators count a buffer once for each batch that shares it.
            && resident_memory().is_none_or(is_over)
    }
}

impl fmt::Display for SoftLimitPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [used, limit] = [self.reserved(), self.limit].map(human_readable_size);
        write!(f, "{}(used: {used}, limit: {limit})", self.name())
    }
}

impl MemoryPool for SoftLimitPool {
    fn name(&self) -> &str {
        "soft limit"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.spillers.fetch_add(consumer.can_spill().into(), Relaxed);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.spillers.fetch_sub(consumer.can_spill().into(), Relaxed);
    }

    fn grow(&self, _: &MemoryReservation, additional: usize) {
        self.reserved.fetch_add(additional, Relaxed);
    }

    fn shrink(&self, _: &MemoryReservation, shrink: usize) {
        self.reserved.fetch_sub(shrink, Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        if self.must_spill(reservation, additional) {
            return resources_err!(
                "{} needs more than the {} that a query takes of this machine's memory",
                reservation.consumer().name(),
                human_readable_size(self.limit)
            );
        }
        self.grow(reservation, additional);
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.reserved.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Infinite
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::AsArray;
    use datafusion::arrow::datatypes::Int64Type;
    use datafusion::execution::runtime_env::RuntimeEnvBuilder;
    use datafusion::physical_plan::{ExecutionPlan, collect};
    use earlyjoin_datafusion::Choice;
    use earlyjoin_datafusion::earlyjoin::Algorithm;

    use super::*;
    use crate::Session;

    #[test]
    fn only_a_spiller_that_holds_much_is_refused() {
        let pool: Arc<dyn MemoryPool> = Arc::new(SoftLimitPool::new(1000));
        let consumer = |spills| MemoryConsumer::new("").with_can_spill(spills).register(&pool);
        let (large, small, fixed) = (consumer(true), consumer(true), consumer(false));
        assert!(large.try_grow(500).is_ok() && large.try_grow(500).is_ok());
        assert!(large.try_grow(1).is_err());
        assert!(small.try_grow(200).is_ok() && small.try_grow(1).is_err());
        assert!(fixed.try_grow(5000).is_ok() && fixed.try_grow(5000).is_ok());
        drop((small, fixed));
        large.shrink(100);
        assert!(large.try_grow(100).is_ok());
    }

    fn spilled(plan: &Arc<dyn ExecutionPlan>) -> usize {
        let own = plan.metrics().and_then(|metrics| metrics.spilled_bytes()).unwrap_or(0);
        own + plan.children().into_iter().map(spilled).sum::<usize>()
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn joins_sorts_and_aggregates_spill_past_the_limit() {
        use Algorithm::*;
        let wide = "(SELECT value AS k, repeat('x', 600) || value AS text FROM range(100000))";
        let join = format!(
            "SELECT count(*) FROM {wide} a JOIN {wide} b ON a.k = b.k WHERE a.text >= b.text"
        );
        let sort = format!(
            "SELECT max(n) FROM (SELECT row_number() OVER (ORDER BY text) + 0 AS n FROM {wide})"
        );
        let group = format!("SELECT count(*) FROM (SELECT DISTINCT text FROM {wide})");
        let joins = [ProgressiveHash, HybridHash, SortMerge].map(|one| (Choice::Named(one), &join));
        for (algorithm, sql) in
            joins.into_iter().chain([&join, &sort, &group].map(|sql| (Choice::Auto, sql)))
        {
            let pool = Arc::new(SoftLimitPool::new(40 << 20));
            let runtime = RuntimeEnvBuilder::new().with_memory_pool(pool).build_arc().unwrap();
            let builder = Session::builder().algorithm(algorithm).partitions(2);
            let session = builder.build_with(|state| state.with_runtime_env(runtime)).unwrap();
            let plan = session.physical_plan(session.sql(sql).await.unwrap()).await.unwrap();
            let batches = collect(Arc::clone(&plan), session.context().task_ctx()).await.unwrap();
            let count = datafusion::arrow::compute::cast(
                batches[0].column(0),
                &datafusion::arrow::datatypes::DataType::Int64,
            );
            assert_eq!(count.unwrap().as_primitive::<Int64Type>().value(0), 100_000);
            assert!(spilled(&plan) > 0, "{algorithm}: {sql}");
        }
    }
}
