//! Turns a location into a table: finds its files, and hands them to the reader of their format.

use std::io::{self, Read};

use datafusion::prelude::SessionContext;

use super::detect::Format;
use super::listing::Found;
use super::open_table::OpenTable;
use super::options::ReadOptions;
use super::partitions::Partitions;
use super::sequential::thread;
use super::text::bytes;
use super::text::input::Input;
use super::{ipc, listing, parquet, text};
use crate::error::{Error, Result};

pub(crate) async fn open(
    context: &SessionContext,
    location: &str,
    options: &ReadOptions,
) -> Result<OpenTable> {
    let parallelism = context.state_ref().read().config().target_partitions();
    if location == "-" {
        return open_pipe("standard input", || Ok(Box::new(io::stdin())), options, parallelism)
            .await;
    }
    let listing = match listing::find(context, &with_home(location)).await? {
        Found::Files(listing) => listing,
        Found::Pipe(path) => {
            let open = move || Ok(Box::new(std::fs::File::open(path)?) as _);
            return open_pipe(location, open, options, parallelism).await;
        }
    };
    let partitions = Partitions::new(&listing.folders, options)?;
    let mut table = match listing.format {
        Format::Parquet => parquet::open(&listing, partitions).await?,
        Format::Arrow => ipc::open(&listing, partitions, options).await?,
        Format::Text => {
            let inputs = listing.files.iter().cloned().map(Input::File).collect();
            text::open(inputs, partitions, options, parallelism).await?
        }
    };
    table.local_files =
        listing.files.iter().filter_map(|file| Some(file.local_path()?.into())).collect();
    Ok(table)
}

async fn open_pipe(
    name: &str,
    open: impl FnOnce() -> io::Result<Box<dyn Read + Send>> + Send + 'static,
    options: &ReadOptions,
    parallelism: usize,
) -> Result<OpenTable> {
    let (magic, source) = thread::run(move || Ok(bytes::peek(open()?, 4)?)).await?;
    match &magic[..] {
        [] => Err(Error::malformed("it is empty")),
        [0xFF, 0xFF, 0xFF, 0xFF, ..] => ipc::open_pipe(name, source, options).await,
        _ if Format::by_magic(&magic).is_some() => Err(Error::unsupported(
            "a Parquet or Arrow file is read from its end, which a pipe does not allow; \
             name the file, or send an Arrow stream",
        )),
        _ => {
            let input = Input::pipe(name, source, options)?;
            text::open(vec![input], Partitions::default(), options, parallelism).await
        }
    }
}

/// `location` with the user's folder in the place of a leading `~/`, unless a folder is called `~`.
fn with_home(location: &str) -> String {
    match (location.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) if !std::path::Path::new("~").exists() => {
            format!("{}/{rest}", home.display())
        }
        _ => location.into(),
    }
}
