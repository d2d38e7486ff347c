//! Recognises the folders of Delta Lake, Iceberg and Hudi tables. They keep files that were removed
//! or not yet committed, and only their logs say which. So reading all files would give wrong rows.

use std::collections::BTreeSet;
use std::path::Path;

use crate::error::{Error, Result};
use crate::stores::Store;

/// The folders in which these tables keep their logs.
const LOG_FOLDERS: [&str; 3] = ["_delta_log", "metadata", ".hoodie"];

/// The kind of table whose log holds `file`, which lies directly or deeper in `folder`.
fn kind(folder: &str, file: &str) -> Option<&'static str> {
    match folder {
        "_delta_log" => Some("a Delta Lake"),
        ".hoodie" => Some("a Hudi"),
        "metadata" if file.contains(".metadata.json") || file == "version-hint.text" => {
            Some("an Iceberg")
        }
        _ => None,
    }
}

fn refusal(root: impl std::fmt::Display, kind: &str) -> Error {
    Error::unsupported(format!(
        "{root} is {kind} table, whose folder also holds files that were removed from it; \
         export it to Parquet with a tool that reads its log"
    ))
}

/// Whether a folder of this name may be a part of a table whose root is above it.
fn is_inner(name: &str) -> bool {
    name == "data" || name.contains('=')
}

/// Fails if one of the local `folders`, which hold files at or below `base`, is in such a table.
pub(super) fn check_local<'a>(base: &Path, folders: impl Iterator<Item = &'a Path>) -> Result<()> {
    let mut roots = BTreeSet::new();
    for folder in folders {
        roots.extend(folder.ancestors().take_while(|above| above.starts_with(base)));
    }
    let real = base.join(".").canonicalize()?;
    let inner =
        |folder: &&Path| folder.file_name().is_some_and(|name| is_inner(&name.to_string_lossy()));
    let above = real.ancestors().take_while(inner).filter_map(Path::parent);
    for root in roots.iter().map(|root| root as &Path).chain(above) {
        for log in LOG_FOLDERS {
            let Ok(entries) = root.join(log).read_dir() else { continue };
            let mut names = entries.flatten().map(|entry| entry.file_name());
            if let Some(kind) = names.find_map(|name| kind(log, &name.to_string_lossy())) {
                return Err(refusal(root.join(".").components().as_path().display(), kind));
            }
        }
    }
    Ok(())
}

/// Fails if one of the `taken` objects is in such a table. `listed` is all that lies below `base`.
pub(super) async fn check_objects(
    store: &Store,
    base: &object_store::path::Path,
    listed: &[object_store::ObjectMeta],
    taken: &[&str],
) -> Result<()> {
    let mut roots = BTreeSet::new();
    for object in listed {
        let parts: Vec<_> = object.location.as_ref().split('/').collect();
        let (file, folders) = parts.split_last().unwrap_or((&"", &[]));
        for (depth, folder) in folders.iter().enumerate() {
            if let Some(kind) = kind(folder, file) {
                roots.insert((
                    parts[..depth].iter().map(|part| format!("{part}/")).collect::<String>(),
                    kind,
                ));
            }
        }
    }
    let mut above: Vec<_> = base.as_ref().split('/').collect();
    while above.pop().is_some_and(is_inner) {
        let root: String = above.iter().map(|part| format!("{part}/")).collect();
        for log in LOG_FOLDERS {
            // The user may have no right to list what is above the table.
            if let Ok(log_path) = object_store::path::Path::parse(format!("{root}{log}"))
                && let Ok(Some(first)) = store.first_below(&log_path).await
                && let Some(name) = first.location.filename()
                && let Some(kind) =
                    kind(log, name).or(name.ends_with(".avro").then_some("an Iceberg"))
            {
                roots.insert((root.clone(), kind));
            }
        }
    }
    match roots.iter().find(|(root, _)| taken.iter().any(|path| path.starts_with(root))) {
        Some((root, kind)) => Err(refusal(format_args!("{}{root}", store.url), kind)),
        None => Ok(()),
    }
}
