//! A CTE that is read several times is one table.
//!
//! DataFusion copies the plan of a CTE to each place that names it. A [`Cte`] node stands there
//! instead, until [`ResolveCtes`] either inlines the definition or makes a shared table of it.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, HashMap, HashSet, not_impl_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, SubqueryAlias, UserDefinedLogicalNodeCore,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use super::disjoint_uses::with_disjoint_uses;
use super::shared_table::{Sharing, SharingPolicy, can_stand_alone, needs_sharing, scan_of};
use crate::compat::subquery_order::keeping_order;
use crate::options::is_stock;
use crate::plan::logical::{Node, any_expr, any_node};

/// A definition with more scans than this is not inlined, so that a chain of CTEs cannot double
/// the plan with each link.
const MOST_INLINED_SCANS: usize = 8;

/// What the text of a query says about computing a CTE once.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Materialize {
    /// `AS MATERIALIZED`.
    Always,
    /// Unless it only filters and projects tables.
    IfCostly,
    /// Unless it only filters, projects and joins tables. This is for a CTE that only `IN` and
    /// `EXISTS` read, where its joins need not make their pairs.
    IfGrouped,
    /// `AS NOT MATERIALIZED`: only if two runs could differ.
    IfNeeded,
}

/// One use of a CTE.
#[derive(Clone)]
pub(crate) struct Cte {
    /// The same for all uses.
    id: u64,
    name: String,
    materialize: Materialize,
    definition: Node,
    /// Whether the definition is an input of this node. It is at the first use alone, so a walk of
    /// the plan sees it once.
    is_exposed: bool,
}

impl Cte {
    /// The rows of `definition`, as a plan whose copies all read one table.
    pub fn plan(name: &str, materialize: Materialize, definition: Node) -> Result<Node> {
        static IDS: AtomicU64 = AtomicU64::new(0);
        if !can_stand_alone(&definition) {
            return match is_volatile(&definition) {
                true => not_impl_err!(
                    "the CTE {name} is read several times, calls a volatile function and reads a \
                     query around it"
                ),
                false => Ok(definition),
            };
        }
        // A shared table has no order, so each use sorts it again.
        keeping_order(definition, |definition| {
            let id = IDS.fetch_add(1, Relaxed);
            let name = name.to_owned();
            Arc::new(Self { id, name, materialize, definition, is_exposed: false }.into_plan())
        })
    }

    fn of(node: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(Extension { node }) = node else { return None };
        node.as_any().downcast_ref()
    }

    fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }

    fn identity(&self) -> (u64, Option<&Node>) {
        (self.id, self.is_exposed.then_some(&self.definition))
    }
}

fn is_volatile(plan: &LogicalPlan) -> bool {
    any_node(plan, |node| any_expr(node, Expr::is_volatile_node))
}

/// Makes each definition in `plan` an input of the first node that reads it.
pub(crate) fn expose_definitions(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut seen = HashSet::new();
    plan.transform_down_with_subqueries(|node| {
        Ok(match Cte::of(&node).filter(|cte| seen.insert(cte.id)) {
            Some(cte) => Transformed::yes(Cte { is_exposed: true, ..cte.clone() }.into_plan()),
            None => Transformed::no(node),
        })
    })
    .data()
}

impl fmt::Debug for Cte {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the CTE {}, which needs a session that was made with_earlyjoin()", self.name)
    }
}

impl PartialEq for Cte {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Cte {}

impl PartialOrd for Cte {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.identity().partial_cmp(&other.identity())
    }
}

impl Hash for Cte {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl UserDefinedLogicalNodeCore for Cte {
    fn name(&self) -> &str {
        "Cte"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.is_exposed.then_some(self.definition.as_ref()).into_iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        self.definition.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Cte: {}", self.name)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        let definition = inputs.pop().map_or_else(|| Arc::clone(&self.definition), Arc::new);
        Ok(Self { definition, ..self.clone() })
    }
}

/// Finds the CTEs in a plan that DataFusion's own SQL planner has made, whose copies of a CTE point
/// to one input. It has to run before any rule that rebuilds the plan.
///
/// Only those whose copies could differ are marked. The plan has its full size by now, and
/// a physical rule saves the work of the others.
#[derive(Debug)]
pub(crate) struct FindCtes;

impl AnalyzerRule for FindCtes {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let mut seen = HashSet::new();
        let mut repeated = HashMap::new();
        plan.apply_with_subqueries(|node| match node {
            LogicalPlan::SubqueryAlias(alias) if !seen.insert(Arc::as_ptr(&alias.input)) => {
                if can_stand_alone(&alias.input) && needs_sharing(&alias.input) {
                    repeated.insert(Arc::as_ptr(&alias.input), None);
                }
                Ok(TreeNodeRecursion::Jump)
            }
            _ => Ok(TreeNodeRecursion::Continue),
        })?;
        if repeated.is_empty() || is_stock(config) {
            return Ok(plan);
        }
        // The original stays, so that no new node takes one of its addresses.
        expose_definitions(mark(plan.clone(), &mut repeated)?)
    }

    fn name(&self) -> &str {
        "earlyjoin_find_ctes"
    }
}

/// Puts a [`Cte`] in the place of each of the `repeated` definitions, which are known by address.
fn mark(
    plan: LogicalPlan,
    repeated: &mut HashMap<*const LogicalPlan, Option<Node>>,
) -> Result<LogicalPlan> {
    plan.transform_down_with_subqueries(|node| {
        let LogicalPlan::SubqueryAlias(SubqueryAlias { input, alias, .. }) = &node else {
            return Ok(Transformed::no(node));
        };
        let marked = match repeated.get(&Arc::as_ptr(input)) {
            None => return Ok(Transformed::no(node)),
            Some(Some(marked)) => Arc::clone(marked),
            Some(None) => {
                let definition = Arc::new(mark(input.as_ref().clone(), repeated)?);
                let marked = Cte::plan(alias.table(), Materialize::IfNeeded, definition)?;
                repeated.insert(Arc::as_ptr(input), Some(Arc::clone(&marked)));
                marked
            }
        };
        let node = LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(marked, alias.clone())?);
        Ok(Transformed::new(node, true, TreeNodeRecursion::Jump))
    })
    .data()
}

/// Replaces each [`Cte`] by its definition, or by a scan of a shared table.
#[derive(Debug)]
pub(crate) struct ResolveCtes(pub Sharing);

impl AnalyzerRule for ResolveCtes {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if !any_node(&plan, |node| Cte::of(node).is_some()) {
            return Ok(plan);
        }
        let disjoint = with_disjoint_uses(&plan, |node| Some(Cte::of(node)?.id));
        let policy = self.0.policy(config);
        Resolver { policy, config, disjoint, resolved: HashMap::new() }.resolve(plan)
    }

    fn name(&self) -> &str {
        "earlyjoin_resolve_ctes"
    }
}

struct Resolver<'a> {
    policy: SharingPolicy,
    config: &'a ConfigOptions,
    /// The CTEs whose uses each read other rows.
    disjoint: HashSet<u64>,
    resolved: HashMap<u64, Node>,
}

impl Resolver<'_> {
    fn resolve(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        plan.transform_down_with_subqueries(|node| {
            let Some(cte) = Cte::of(&node) else { return Ok(Transformed::no(node)) };
            if !self.resolved.contains_key(&cte.id) {
                let replacement = self.replacement(cte)?;
                self.resolved.insert(cte.id, replacement);
            }
            let replacement = self.resolved[&cte.id].as_ref().clone();
            Ok(Transformed::new(replacement, true, TreeNodeRecursion::Jump))
        })
        .data()
    }

    fn replacement(&mut self, cte: &Cte) -> Result<Node> {
        let definition = Arc::new(self.resolve(cte.definition.as_ref().clone())?);
        let is_shared = match self.policy {
            SharingPolicy::Never if is_volatile(&definition) && !is_stock(self.config) => {
                return not_impl_err!(
                    "the CTE {} is read several times and calls a volatile function, in a session \
                     with a query planner of its own",
                    cte.name
                );
            }
            SharingPolicy::Never => false,
            _ if cte.materialize == Materialize::Always => true,
            SharingPolicy::WhereNeeded => false,
            // Each use then computes only its own rows, so nothing is done twice.
            SharingPolicy::WhereCheaper
                if self.disjoint.contains(&cte.id) && passes_filters(&definition) =>
            {
                is_cheaper_to_share(&definition, Materialize::IfNeeded)
            }
            SharingPolicy::WhereCheaper => is_cheaper_to_share(&definition, cte.materialize),
        };
        // The types tell whether a sum is one of floats.
        let coerced = TypeCoercion::new().analyze(definition.as_ref().clone(), self.config)?;
        match is_shared || (self.policy != SharingPolicy::Never && needs_sharing(&coerced)) {
            true => scan_of(&cte.name, definition, coerced.schema()),
            false => Ok(definition),
        }
    }
}

/// Whether a filter on the rows of `definition` is likely to reach its tables.
fn passes_filters(definition: &LogicalPlan) -> bool {
    use LogicalPlan::{Limit, RecursiveQuery, Window};
    !any_node(definition, |node| matches!(node, Limit(_) | RecursiveQuery(_) | Window(_)))
}

/// Where a definition is inlined, each use reads only its own columns and the rows that its own
/// filters and joins let through. That beats storing the rows if making them costs little.
fn is_cheaper_to_share(definition: &LogicalPlan, materialize: Materialize) -> bool {
    use LogicalPlan::*;
    let mut scans = 0;
    any_node(definition, |node| {
        scans += usize::from(node.inputs().is_empty());
        let is_costly = match node {
            TableScan(_) | Values(_) | EmptyRelation(_) | Filter(_) | Projection(_) => false,
            SubqueryAlias(_) | Union(_) => false,
            Join(_) | Subquery(_) => materialize == Materialize::IfCostly,
            _ => materialize != Materialize::IfNeeded,
        };
        is_costly || scans > MOST_INLINED_SCANS
    })
}
