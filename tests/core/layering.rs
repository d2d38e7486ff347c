//! Holds the layering that `docs/architecture.md` describes, by reading the paths in the source.

use std::path::Path;

use crate::imports::{Module, imports, module, sources};

/// The modules of the crate from the top down. Each may import only those after it.
const LAYERS: &[&str] = &[
    "api",
    "runtime",
    "join",
    "online",
    "aggregate",
    "cost",
    "operator",
    "output",
    "spill",
    "memory",
    "row",
    "spec",
    "condition",
    "kernel",
    "side",
    "metrics",
    "error",
];

/// Modules that hold algorithms side by side, each with the machinery that those algorithms share.
/// Every other child of such a module is an algorithm or a family, which no sibling may import.
const FAMILIES: &[(&str, &[&str])] = &[
    ("join", &["shared"]),
    ("join::progressive", &["lock", "round_policy"]),
    ("join::classic", &["stamps"]),
    ("join::classic::hash", &["buckets", "bucket_half", "cells", "history"]),
    ("join::classic::sort", &["load"]),
];

/// Algorithms that no module beside them may import.
const POLICIES: &[&str] = &["join::classic::multiway::miner", "join::classic::multiway::mjoin"];

/// The rule that an import breaks, if any.
fn broken_rule(from: &Module, to: &Module) -> Option<&'static str> {
    let layer = |path: &Module| LAYERS.iter().position(|layer| *layer == path[0]);
    match (layer(from), layer(to)) {
        (None, _) => return Some("the importing module is in no layer"),
        (Some(0), None) => {}
        (_, None) => return Some("only `api` may go through the re-exports of the root"),
        (Some(from), Some(to)) if to < from => return Some("imports point down"),
        _ => {}
    }
    let crosses = |(family, machinery): &(&str, &[&str])| {
        let family = module(family);
        let child = |path: &Module| path.strip_prefix(family.as_slice())?.first().cloned();
        let is_module = |name: &String| name.starts_with(char::is_lowercase);
        child(from)
            .zip(child(to).filter(is_module))
            .is_some_and(|(from, to)| from != to && !machinery.contains(&to.as_str()))
    };
    let imports_policy = |policy: &&str| {
        let policy = module(policy);
        to.starts_with(&policy) && !from.starts_with(&policy) && !policy.starts_with(from)
    };
    (FAMILIES.iter().any(crosses) || POLICIES.iter().any(imports_policy))
        .then_some("no algorithm imports another; move what they share down")
}

#[test]
fn imports_point_down_and_no_algorithm_imports_another() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut checked, mut faults) = (0, Vec::new());
    for (own, code) in sources(&root, &Vec::new()).iter().filter(|(own, _)| !own.is_empty()) {
        for import in imports(own, code) {
            checked += 1;
            let fault = |rule| format!("{} imports {}: {rule}", own.join("::"), import.join("::"));
            faults.extend(broken_rule(own, &import).map(fault));
        }
    }
    assert!(checked > 500, "only {checked} imports were found");
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn wrong_imports_are_caught() {
    for (own, code) in [
        ("kernel::table", "use crate::row::Rows;"),
        ("row::rows", "use crate::{error::Result, spill::{Block, Disk}};"),
        ("row::rows", "let join: crate::Join;"),
        ("join::classic::hash::rpj", "use super::xjoin::XJoin;"),
        ("join::progressive::hash::store", "use super::super::sweep::start;"),
        ("join::shared::probe", "use crate::join::classic::stamps::Clock;"),
        ("join::classic::multiway::miner", "super::mjoin::partition(key)"),
    ] {
        let own = module(own);
        assert!(imports(&own, code).iter().any(|to| broken_rule(&own, to).is_some()), "{code}");
    }
}
