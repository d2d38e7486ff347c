//! Tables with an event time, and how a join learns of it.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Statistics, plan_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::sort_properties::SortProperties;
use datafusion::logical_expr::{self, TableProviderFilterPushDown, TableType};
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use earlyjoin::{EventTime, Span};

use super::window::keeps_value;
use crate::host::stream::from_core;
use crate::operators::join::spec::has_join;
use crate::operators::pass_through::{PassThrough, PassThroughExec};
use crate::{Expr, Plan};

/// How far out of order the rows of an input may be.
#[derive(Debug, Clone, PartialEq)]
pub struct Lateness {
    pub(crate) span: Span,
    drops_rows: bool,
    /// The order that the input declares, if that is what is known.
    pub(crate) order: Option<SortOptions>,
}

const PUNCTUAL: Lateness = Lateness { span: Span::ZERO, drops_rows: false, order: None };

impl Lateness {
    pub(crate) fn event_time(&self, column: usize) -> EventTime {
        EventTime::new(column).lateness(self.span).drop_late_rows(self.drops_rows)
    }

    /// Fails unless it suits an event time like `field`.
    fn check(&self, field: &Field) -> Result<()> {
        self.event_time(0).check_field(field).map_err(|error| match error {
            earlyjoin::Error::Invalid(message) => plan_datafusion_err!("{message}"),
            other => from_core(other),
        })
    }

    /// How far `time` may be out of order in a partition of `plan`, if that is known.
    pub(crate) fn of(plan: &Plan, time: &Expr) -> Option<Self> {
        let facts = plan.equivalence_properties().get_expr_properties(Arc::clone(time));
        let declared = match facts.sort_properties {
            SortProperties::Ordered(order) if !order.descending && !has_join(plan) => Some(order),
            _ => None,
        };
        let lateness =
            marked(plan, time).or(declared.map(|_| Self { order: declared, ..PUNCTUAL }))?;
        let field = Field::new("", time.data_type(&plan.schema()).ok()?, true);
        lateness.check(&field).is_ok().then_some(lateness)
    }
}

/// Follows `time` down to an event time, through nodes that keep the order within each partition.
fn marked(plan: &Plan, time: &Expr) -> Option<Lateness> {
    if let Some(cast) = time.downcast_ref::<CastExpr>() {
        let from = cast.expr().data_type(&plan.schema()).ok()?;
        return marked(plan, cast.expr()).filter(|_| keeps_value(&from, cast.cast_type()));
    }
    let column = time.downcast_ref::<Column>()?;
    let children = plan.children();
    if let Some(mark) = plan.downcast_ref::<PassThroughExec<EventTimeMark>>() {
        let EventTimeMark { column: own, lateness } = mark.purpose();
        (*own == column.index()).then(|| lateness.clone())
    } else if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        marked(children[0], &projection.expr()[column.index()].expr)
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        let index =
            filter.projection().as_ref().map_or(column.index(), |kept| kept[column.index()]);
        marked(children[0], &(Arc::new(Column::new(column.name(), index)) as Expr))
    } else if plan.is::<CooperativeExec>() || plan.is::<UnionExec>() {
        let first = marked(children[0], time)?;
        children[1..]
            .iter()
            .all(|child| marked(child, time).as_ref() == Some(&first))
            .then_some(first)
    } else {
        None
    }
}

/// Says that the scan below has an event time. The rule for joins reads it, and then removes it.
#[derive(Debug)]
pub struct EventTimeMark {
    column: usize,
    lateness: Lateness,
}

impl PassThrough for EventTimeMark {
    fn name(&self) -> &'static str {
        "EventTimeExec"
    }

    fn details(&self) -> Option<String> {
        Some(format!("column={}, lateness={}", self.column, self.lateness.span))
    }
}

/// A table each of whose partitions comes in the order of a time column, or nearly so.
///
/// An ASOF join on that column, or a join that bounds its distance from another table's event time,
/// then forgets the rows that can match nothing more. So it can run for ever.
///
/// ```
/// use std::sync::Arc;
/// use earlyjoin_datafusion::datafusion::execution::SessionStateBuilder;
/// use earlyjoin_datafusion::datafusion::prelude::SessionContext;
/// use earlyjoin_datafusion::{EventTimeTable, SessionStateBuilderExt};
///
/// # #[tokio::main] async fn main() -> earlyjoin_datafusion::datafusion::error::Result<()> {
/// let state = SessionStateBuilder::new().with_default_features().with_earlyjoin().build();
/// let context = SessionContext::new_with_state(state);
/// let ticks = context.sql("SELECT value AS t FROM range(100)").await?.into_view();
/// context.register_table("ticks", Arc::new(EventTimeTable::new(ticks, "t")?.lateness(5)?))?;
///
/// let sql = "SELECT * FROM ticks a JOIN ticks b ON b.t BETWEEN a.t + 1 AND a.t + 2";
/// assert_eq!(context.sql(sql).await?.count().await?, 99 + 98);
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
pub struct EventTimeTable {
    table: Arc<dyn TableProvider>,
    column: usize,
    lateness: Lateness,
}

impl EventTimeTable {
    /// `table` is in the order of `column`: a timestamp, date, time, duration, integer or decimal.
    /// The name may be in another case, if only one column fits.
    pub fn new(table: Arc<dyn TableProvider>, column: &str) -> Result<Self> {
        let schema = table.schema();
        let names: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        let mut alike =
            (0..names.len()).filter(|&at| names[at].to_lowercase() == column.to_lowercase());
        let only = alike.next().filter(|_| alike.next().is_none());
        let column = schema.index_of(column).ok().or(only).ok_or_else(|| {
            plan_datafusion_err!(
                "the event time '{column}' is none of the columns {}",
                names.join(", ")
            )
        })?;
        Self { table, column, lateness: PUNCTUAL }.lateness(Span::ZERO)
    }

    /// How far before an earlier row of its partition a row may be. The default is zero.
    pub fn lateness(mut self, lateness: impl Into<Span>) -> Result<Self> {
        self.lateness.span = lateness.into();
        self.lateness.check(self.table.schema().field(self.column))?;
        Ok(self)
    }

    /// Whether a join leaves out later rows and counts them as `late_rows`, instead of failing.
    pub fn drop_late_rows(mut self, drop: bool) -> Self {
        self.lateness.drops_rows = drop;
        self
    }
}

#[async_trait]
impl TableProvider for EventTimeTable {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        self.table.table_type()
    }

    fn statistics(&self) -> Option<Statistics> {
        self.table.statistics()
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&logical_expr::Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        self.table.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[logical_expr::Expr],
        limit: Option<usize>,
    ) -> Result<Plan> {
        let scan = self.table.scan(state, projection, filters, limit).await?;
        let place = |columns: &Vec<usize>| columns.iter().position(|&at| at == self.column);
        match projection.map_or(Some(self.column), place) {
            Some(column) => PassThroughExec::above(
                scan,
                EventTimeMark { column, lateness: self.lateness.clone() },
            ),
            None => Ok(scan),
        }
    }
}
