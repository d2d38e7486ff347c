//! Sets up the session and its tables from the command line.

use std::path::PathBuf;
use std::time::Duration;

use earlyjoin_datafusion::Choice;
use earlyjoin_sources::Session;
use earlyjoin_sources::internals::Connection;
use url::Url;

use crate::args::{Access, Resources, Tables};
use crate::failure::Outcome;
use crate::progress::FirstPassBar;
use crate::{cleanup, cluster};

/// What opening the tables has shown.
pub struct Inputs {
    /// The local files, which no output may replace.
    pub files: Vec<PathBuf>,
    /// The longest first pass over a text table. The passes run at the same time.
    pub first_pass: Duration,
}

/// A session that runs its queries on `workers`, or here if there are none.
pub fn start(resources: &Resources, algorithm: Choice, workers: &[Url]) -> Outcome<Session> {
    start_on(resources, algorithm, workers, &Access::default())
}

/// The same, with what it takes to reach the workers.
pub fn start_on(
    resources: &Resources,
    algorithm: Choice,
    workers: &[Url],
    access: &Access,
) -> Outcome<Session> {
    let mut builder = Session::builder().algorithm(algorithm).partitions(resources.partitions());
    if let Some(bytes) = resources.memory_limit {
        builder = builder.memory_limit(bytes);
    }
    if let Some(folder) = &resources.spill_dir {
        builder = builder.spill_dir(folder);
    }
    let session = cluster::build_session(builder, workers, access)?;
    remove_spill_at_exit(&session);
    Ok(session)
}

/// As [`start`], for statements one after another.
pub async fn connect(resources: &Resources, algorithm: Choice) -> Outcome<Connection> {
    let connection = Connection::default();
    for (name, value) in [
        ("algorithm", Some(algorithm.to_string())),
        ("spill_dir", resources.spill_dir.as_ref().map(|folder| folder.display().to_string())),
        ("memory_limit", resources.memory_limit.map(|bytes| bytes.to_string())),
        ("threads", resources.threads.map(|threads| threads.to_string())),
    ] {
        connection.set(name, value.as_deref()).await?;
    }
    Ok(connection)
}

pub fn remove_spill_at_exit(session: &Session) {
    if let Some(folder) = session.spill_folder() {
        cleanup::remove_at_exit(folder.into());
    }
}

/// `only_sql` is the query, if the session runs just one.
pub async fn register(
    session: &Session,
    tables: &Tables,
    only_sql: Option<&str>,
) -> Outcome<Inputs> {
    let progress = FirstPassBar::new();
    let tables = tables.with_options()?.into_iter().map(|table| progress.watch(table));
    let opened = match only_sql {
        Some(sql) => session.register_for(sql, tables).await?,
        None => session.register(tables).await?,
    };
    Ok(Inputs {
        first_pass: opened.iter().map(|table| table.first_pass).max().unwrap_or_default(),
        files: opened.into_iter().flat_map(|table| table.local_files).collect(),
    })
}
