//! disjunction

pub mod internals {}

pub(crate) fn install(_builder: &mut datafusion::execution::SessionStateBuilder) {}

pub(crate) fn start(
    _: &crate::exec::JoinSpec,
    _: usize,
    _: &crate::exec::metrics::RunMetrics,
    _: &std::sync::Arc<datafusion::execution::TaskContext>,
) -> Option<datafusion::error::Result<crate::exec::launch::Start>> {
    None
}
