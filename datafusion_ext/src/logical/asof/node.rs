//! The logical plan node of an ASOF join, and the filters that may pass it.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchemaRef, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Expr, Extension, Filter, LogicalPlan, UserDefinedLogicalNodeCore, build_join_schema, lit,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use earlyjoin::Direction;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct AsofKind {
    pub join_type: JoinType,
    pub null_equality: NullEquality,
    pub direction: Direction,
    pub strict: bool,
}

#[derive(PartialEq, Eq, Hash)]
pub(crate) struct AsofNode {
    pub kind: AsofKind,
    /// The tolerance or `false`, and then a left and a right expression for the time and each key.
    exprs: Vec<Expr>,
    inputs: Vec<LogicalPlan>,
    schema: DFSchemaRef,
}

impl AsofNode {
    pub fn new(kind: AsofKind, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let schema = build_join_schema(inputs[0].schema(), inputs[1].schema(), &kind.join_type)?;
        let exprs = exprs.into_iter().map(Expr::unalias).collect();
        Ok(Self { kind, exprs, inputs, schema: Arc::new(schema) })
    }

    pub fn tolerance(&self) -> Option<&Expr> {
        Some(&self.exprs[0]).filter(|tolerance| **tolerance != lit(false))
    }

    /// The times, and then the keys.
    pub fn pairs(&self) -> &[[Expr; 2]] {
        self.exprs[1..].as_chunks().0
    }
}

/// A query planner that does not know this node shows this text in its error.
impl fmt::Debug for AsofNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            "earlyjoin's ASOF join, which a session with a query planner of its own cannot run",
        )
    }
}

impl PartialOrd for AsofNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        let order = (&self.exprs, &self.inputs).partial_cmp(&(&other.exprs, &other.inputs));
        order.filter(|order| order.is_ne() || self == other)
    }
}

impl UserDefinedLogicalNodeCore for AsofNode {
    fn name(&self) -> &str {
        "AsofJoin"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        self.exprs.clone()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let AsofKind { join_type, direction, strict, .. } = self.kind;
        let pairs: Vec<_> = self.pairs().iter().map(|[a, b]| format!("({a}, {b})")).collect();
        let times = &pairs[0];
        let keys = pairs[1..].join(", ");
        write!(f, "{join_type} AsofJoin: {direction:?} {times}, strict={strict}, on=[{keys}]")?;
        self.tolerance().map_or(Ok(()), |tolerance| write!(f, ", tolerance={tolerance}"))
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        Self::new(self.kind, exprs, inputs)
    }

    fn necessary_children_exprs(&self, outputs: &[usize]) -> Option<Vec<Vec<usize>>> {
        let width = self.inputs[0].schema().fields().len();
        let (left, right): (Vec<usize>, Vec<usize>) = outputs.iter().partition(|&&at| at < width);
        Some(vec![left, right.into_iter().map(|at| at - width).collect()])
    }
}

/// Runs DataFusion's rule for filters, which would push a term into both inputs or neither. A term
/// on the left columns may go below an ASOF join. One on the right would bring other rows forward.
#[derive(Debug)]
pub(crate) struct FiltersIntoAsof(pub Arc<dyn OptimizerRule + Send + Sync>);

impl OptimizerRule for FiltersIntoAsof {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let mut below = &plan;
        let mut filters = Vec::new();
        while let LogicalPlan::Filter(filter) = below {
            filters.push(&filter.predicate);
            below = &filter.input;
        }
        let asof = match below {
            LogicalPlan::Extension(Extension { node }) => node.as_any().downcast_ref::<AsofNode>(),
            _ => None,
        };
        let Some(asof) = asof else { return self.0.rewrite(plan, config) };

        let (left, right) = (&asof.inputs[0], &asof.inputs[1]);
        let terms = filters.into_iter().rev().flat_map(split_conjunction).cloned();
        let (pushed, kept): (Vec<_>, Vec<_>) = terms.partition(|term: &Expr| {
            !term.is_volatile() && term.column_refs().iter().all(|c| left.schema().has_column(c))
        });
        if pushed.is_empty() {
            return Ok(Transformed::no(plan));
        }
        let filtered = |terms: Vec<Expr>, input: LogicalPlan| match conjunction(terms) {
            Some(test) => Filter::try_new(test, Arc::new(input)).map(LogicalPlan::Filter),
            None => Ok(input),
        };
        let inputs = vec![filtered(pushed, left.clone())?, right.clone()];
        let node = Arc::new(AsofNode::new(asof.kind, asof.exprs.clone(), inputs)?);
        filtered(kept, LogicalPlan::Extension(Extension { node })).map(Transformed::yes)
    }
}
