//! Holds the floor plan of `docs/architecture.md` in this crate and the two below it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::imports::{Module, imports, module, sources};

/// The source of each crate, and its modules from the top down. Each may import only those after it.
const CRATES: [(&str, &str); 3] = [
    (
        "../src",
        "install portable estimate sql planner logical optimizer compat operators scan host plan expr \
         options",
    ),
    ("../sources/src", "session sql formats stores error redact"),
    (
        "src",
        "internals shell replay compare estimate query plot session progress report cluster pages \
         write args cleanup failure",
    ),
];

/// What is wrong with the imports of `files`. A module may import those that it lies in. Apart from
/// that, no modules with one parent may import each other in a circle.
fn faults(files: &[(Module, String)], layers: &str) -> Vec<String> {
    let layer = |path: &Module| layers.split_whitespace().position(|name| name == path[0]);
    let is_module = |path: &[String]| files.iter().any(|(own, _)| own == path);
    let mut faults = Vec::new();
    let mut siblings = BTreeMap::<Module, BTreeSet<Module>>::new();
    for (own, code) in files.iter().filter(|(own, _)| !own.is_empty() && own[0] != "main") {
        if layer(own).is_none() {
            faults.push(format!("{} is in no layer", own.join("::")));
        }
        for import in imports(own, code) {
            let shared = own.iter().zip(&import).take_while(|(a, b)| a == b).count();
            if shared == own.len() || shared == import.len() || !is_module(&import[..=shared]) {
                continue;
            }
            if layer(&import) < layer(own) {
                faults.push(format!("{} imports {}, above it", own.join("::"), import.join("::")));
            }
            siblings.entry(own[..=shared].to_vec()).or_default().insert(import[..=shared].to_vec());
        }
    }
    // What remains once every module without imports is taken away lies on a circle, or leads to one.
    while let Some(leaf) = siblings.iter().find_map(|(own, imported)| {
        imported.iter().all(|other| !siblings.contains_key(other)).then(|| own.clone())
    }) {
        siblings.remove(&leaf);
    }
    faults.extend(siblings.keys().map(|own| format!("{} leads into a circle", own.join("::"))));
    faults
}

#[test]
fn imports_point_down_and_form_no_circle() {
    for (folder, layers) in CRATES {
        let files = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder), &Vec::new());
        let count: usize = files.iter().map(|(own, code)| imports(own, code).len()).sum();
        assert!(count > 50, "only {count} imports were found in {folder}");
        assert_eq!(faults(&files, layers), [""; 0], "in {folder}");
    }
}

#[test]
fn wrong_imports_are_caught() {
    let check = |files: &[(&str, &str)]| {
        let files = files.iter().map(|(own, code)| (module(own), code.to_string()));
        faults(&files.collect::<Vec<_>>(), "high low").len()
    };
    assert_eq!(check(&[("high", "use crate::low::Thing;"), ("low", "")]), 0);
    assert_eq!(check(&[("high", ""), ("low", "use crate::high::Thing;")]), 1);
    assert_eq!(check(&[("low::a", "use super::b::B;"), ("low::b", "use super::a::A;")]), 2);
    assert_eq!(check(&[("elsewhere", "")]), 1);
}
