//! Puts rules among DataFusion's, by the names of those.

use std::sync::Arc;

use datafusion::optimizer::{AnalyzerRule, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;

/// One line of a table of rules.
pub(super) enum Step<R: ?Sized> {
    Insert(Place, Arc<R>),
    /// Puts what the function makes of the rule with this name in its place.
    Wrap(&'static str, fn(Arc<R>) -> Arc<R>),
    Remove(&'static str),
}

/// Rules with the same place run in the order of the table.
pub(super) enum Place {
    First,
    Before(&'static str),
    After(&'static str),
    /// At the end, in a list that has this rule.
    LastWith(&'static str),
    /// At the end, in a list that lacks it.
    LastWithout(&'static str),
    Last,
}

/// DataFusion's three kinds of rules have no trait in common.
pub(super) trait Named {
    fn rule_name(&self) -> &str;
}

impl Named for dyn AnalyzerRule + Send + Sync {
    fn rule_name(&self) -> &str {
        self.name()
    }
}

impl Named for dyn OptimizerRule + Send + Sync {
    fn rule_name(&self) -> &str {
        self.name()
    }
}

impl Named for dyn PhysicalOptimizerRule + Send + Sync {
    fn rule_name(&self) -> &str {
        self.name()
    }
}

/// Carries out `steps` on `list`, and returns the names that they expect and that it lacks.
pub(super) fn apply<R: Named + ?Sized>(
    list: &mut Vec<Arc<R>>,
    steps: Vec<Step<R>>,
) -> Vec<&'static str> {
    let original = std::mem::take(list);
    let position = |name: &str| original.iter().position(|rule| rule.rule_name() == name);
    // Each of the original rules has a slot before it, one for itself and one after it.
    let mut slots = vec![Vec::new()];
    slots.extend(original.iter().flat_map(|rule| [vec![], vec![Arc::clone(rule)], vec![]]));
    slots.push(Vec::new());
    let last = slots.len() - 1;
    let mut missing = Vec::new();
    let mut slot_of = |name: &'static str| {
        missing.extend(position(name).is_none().then_some(name));
        position(name).map(|index| 3 * index + 2)
    };
    for step in steps {
        match step {
            Step::Insert(place, rule) => {
                let slot = match place {
                    Place::First => Some(0),
                    Place::Before(name) => slot_of(name).map(|own| own - 1),
                    Place::After(name) => slot_of(name).map(|own| own + 1),
                    Place::LastWith(name) => slot_of(name).map(|_| last),
                    Place::LastWithout(name) => position(name).is_none().then_some(last),
                    Place::Last => Some(last),
                };
                slot.into_iter().for_each(|slot| slots[slot].push(Arc::clone(&rule)));
            }
            Step::Wrap(name, wrap) => {
                slot_of(name);
                let named = slots.iter_mut().flatten().filter(|rule| rule.rule_name() == name);
                named.for_each(|rule| *rule = wrap(Arc::clone(rule)));
            }
            Step::Remove(name) => {
                slot_of(name);
                slots.iter_mut().for_each(|slot| slot.retain(|rule| rule.rule_name() != name));
            }
        }
    }
    *list = slots.concat();
    missing.sort_unstable();
    missing.dedup();
    missing
}

/// Whether `list` has the first rule that `steps` insert.
pub(super) fn is_installed<R: Named + ?Sized>(list: &[Arc<R>], steps: &[Step<R>]) -> bool {
    let first = steps.iter().find_map(|step| match step {
        Step::Insert(_, rule) => Some(rule.rule_name()),
        _ => None,
    });
    list.iter().any(|rule| Some(rule.rule_name()) == first)
}

/// Replaces the rules of `list` that `steps` have inserted before.
pub(super) fn renew<R: Named + ?Sized>(list: &mut [Arc<R>], steps: Vec<Step<R>>) {
    for step in steps {
        if let Step::Insert(_, new) = step
            && let Some(old) = list.iter_mut().find(|old| old.rule_name() == new.rule_name())
        {
            *old = new;
        }
    }
}
