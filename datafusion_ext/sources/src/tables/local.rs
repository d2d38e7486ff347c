//! Tables on this machine: a file, a folder, a glob, a named pipe or standard input.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use url::Url;

use super::text::{self, Hints};
use super::threaded::{self, Arrow, Origin};
use super::{is_arrow_name, parquet};
use crate::table::OpenTable;

pub(super) async fn open(context: &SessionContext, text: &str, hints: Hints) -> Result<OpenTable> {
    if text == "-" {
        let stdin = threaded::pipe("standard input".into(), || Ok(Box::new(io::stdin())));
        return Ok(OpenTable::new(stdin.await?));
    }
    let path = PathBuf::from(text);
    let mut files = Vec::new();
    match path.metadata() {
        Ok(metadata) if metadata.is_dir() => {
            walk(&path, &mut files)?;
            // Beside Parquet or Arrow files, text is a description of them.
            let is_text = |file: &PathBuf| text::is_named(&file.to_string_lossy());
            if !files.iter().all(is_text) {
                files.retain(|file| !is_text(file));
            }
        }
        Ok(metadata) if metadata.is_file() => files.push(path.clone()),
        Ok(_) => {
            let pipe = threaded::pipe(text.into(), move || Ok(Box::new(File::open(path)?)));
            return Ok(OpenTable::new(pipe.await?));
        }
        Err(_) if text.contains(['*', '?', '[']) => expand(text, &mut files)?,
        Err(cause) => return exec_err!("{cause}"),
    }
    if files.is_empty() {
        return exec_err!("no Parquet, Arrow, CSV or JSON file is there");
    }
    files.sort();
    let kinds = files.iter().map(|file| kind(file)).collect::<Result<Vec<_>>>()?;
    if kinds.iter().any(|kind| *kind != kinds[0]) {
        return exec_err!("it has files of more than one format; name one with a glob");
    }

    let real: Vec<_> = files.iter().map(|file| file.canonicalize()).collect::<io::Result<_>>()?;
    let no_url = |()| exec_datafusion_err!("its path cannot be written as a URL");
    let in_partition = |file: &PathBuf| {
        let folder = file.parent().and_then(|folder| folder.strip_prefix(&path).ok());
        folder.is_some_and(|folder| folder.to_string_lossy().contains('='))
    };
    let provider = if kinds[0] == Kind::Arrow {
        threaded::files(files.into_iter().map(Origin::Local).collect(), Arc::new(Arrow)).await?
    } else if kinds[0] == Kind::Text {
        let table = text::open(files.into_iter().map(Origin::Local).collect(), hints).await?;
        return Ok(OpenTable { local_files: real, ..table });
    } else if files.iter().all(in_partition) {
        if let Some(odd) = files.iter().find(|file| file.extension() != files[0].extension()) {
            return exec_err!(
                "{} and {} have different extensions",
                files[0].display(),
                odd.display()
            );
        }
        let extension =
            files[0].extension().map(|extension| format!(".{}", extension.to_string_lossy()));
        let url = Url::from_directory_path(path.canonicalize()?).map_err(no_url)?;
        parquet::folder(context, url, &extension.unwrap_or_default()).await?
    } else {
        let urls = real.iter().map(|file| Url::from_file_path(file).map_err(no_url));
        parquet::files(context, urls.collect::<Result<_>>()?).await?
    };
    Ok(OpenTable { local_files: real, ..OpenTable::new(provider) })
}

/// Names that start with `_` or `.` are bookkeeping, such as `_SUCCESS`.
fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(['_', '.']))
}

/// Adds the files below `folder` that are tables by name, or Parquet or Arrow by content.
fn walk(folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in
        folder.read_dir().map_err(|cause| exec_datafusion_err!("{}: {cause}", folder.display()))?
    {
        let path = entry?.path();
        let name = path.to_string_lossy().to_ascii_lowercase();
        if is_hidden(&path) {
            continue;
        } else if path.is_dir() {
            walk(&path, files)?;
        } else if name.ends_with(".parquet")
            || is_arrow_name(&name)
            || text::is_named(&name)
            || (path.is_file() && is_binary_table(&path))
        {
            files.push(path);
        }
    }
    Ok(())
}

fn expand(pattern: &str, files: &mut Vec<PathBuf>) -> Result<()> {
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..Default::default() };
    for path in
        glob::glob_with(pattern, options).map_err(|cause| exec_datafusion_err!("{cause}"))?
    {
        match path.map_err(|cause| exec_datafusion_err!("{cause}"))? {
            path if is_hidden(&path) && !is_binary_table(&path) => {}
            path if path.is_dir() => walk(&path, files)?,
            path => files.push(path),
        }
    }
    // `**` matches a folder and also the files in it.
    files.sort();
    files.dedup();
    Ok(())
}

#[derive(PartialEq)]
enum Kind {
    Parquet,
    Arrow,
    Text,
}

fn is_binary_table(path: &Path) -> bool {
    matches!(kind(path), Ok(Kind::Parquet | Kind::Arrow))
}

/// By the first bytes. DataFusion would pass over an empty Parquet file without a word.
fn kind(path: &Path) -> Result<Kind> {
    let mut start = Vec::new();
    let read = File::open(path).and_then(|file| file.take(4).read_to_end(&mut start));
    read.map_err(|cause| exec_datafusion_err!("{}: {cause}", path.display()))?;
    let name = path.to_string_lossy().to_ascii_lowercase();
    match start.as_slice() {
        [_, ..] if text::is_named(&name) => Ok(Kind::Text),
        b"PAR1" => Ok(Kind::Parquet),
        b"ARRO" | [0xFF, 0xFF, 0xFF, 0xFF] => Ok(Kind::Arrow),
        [] => exec_err!("{} is empty", path.display()),
        _ if name.ends_with(".parquet") || is_arrow_name(&name) => {
            exec_err!("{} is neither a Parquet nor an Arrow IPC file", path.display())
        }
        _ => Ok(Kind::Text),
    }
}
