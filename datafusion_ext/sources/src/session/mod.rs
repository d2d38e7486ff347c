//! A DataFusion session with early joins, a memory pool, a spill folder and our tables.

mod hard_limit;
mod host;
mod pool;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{MemoryPool, UnboundedMemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use earlyjoin_datafusion::{Choice, EarlyJoinOptions, SessionStateBuilderExt};
use tempfile::TempDir;

use self::pool::SoftLimitPool;
use crate::error::{Error, ErrorKind, Result};
use crate::table::{OpenTable, Table};
use crate::{sql, tables};

/// How deep SQL may nest.
const NESTING: usize = 256;

/// Sets up a [`Session`].
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct SessionBuilder {
    memory_limit: Option<usize>,
    spill_dir: Option<PathBuf>,
    partitions: Option<usize>,
    algorithm: Choice,
}

impl SessionBuilder {
    /// The size of the memory pool. An operator that needs more spills, or fails if it cannot.
    ///
    /// Without it, operators spill once they hold a safe share of the memory of the machine or of
    /// its container, and those that cannot spill are refused nothing.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.memory_limit = Some(bytes);
        self
    }

    /// Where the session makes its spill folder. The default is the system's temporary folder.
    pub fn spill_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.spill_dir = Some(folder.into());
        self
    }

    /// How many partitions a query runs at once. The default is one for each core.
    pub fn partitions(mut self, partitions: usize) -> Self {
        self.partitions = Some(partitions);
        self
    }

    /// The join algorithm. With [`Choice::Stock`] the session is plain DataFusion.
    pub fn algorithm(mut self, algorithm: Choice) -> Self {
        self.algorithm = algorithm;
        self
    }

    /// Makes the session and its spill folder.
    pub fn build(self) -> Result<Session> {
        self.build_with(|state| state)
    }

    /// As [`build`](Self::build), but `customize` may add to DataFusion's state first.
    pub fn build_with(
        self,
        customize: impl FnOnce(SessionStateBuilder) -> SessionStateBuilder,
    ) -> Result<Session> {
        let spill_folder = self.make_spill_folder()?.map(|folder| Arc::new(SpillFolder(folder)));
        let disk = DiskManagerBuilder::default().with_max_temp_directory_size(u64::MAX).with_mode(
            spill_folder.as_ref().map_or(DiskManagerMode::Disabled, |folder| {
                DiskManagerMode::Directories(vec![folder.0.path().into()])
            }),
        );
        let soft_limit = || host::safe_memory_share().filter(|_| spill_folder.is_some());
        let pool: Arc<dyn MemoryPool> = match self.memory_limit {
            Some(bytes) => Arc::new(hard_limit::ProportionalPool::new(bytes)),
            None if let Some(bytes) = soft_limit() => Arc::new(SoftLimitPool::new(bytes)),
            None => Arc::new(UnboundedMemoryPool::default()),
        };
        let runtime = RuntimeEnvBuilder::new()
            .with_disk_manager_builder(disk)
            .with_memory_pool(pool)
            .with_object_store_registry(Arc::new(tables::Stores::default()))
            .build_arc()?;

        let mut config = self.config()?;
        if let Some(folder) = &spill_folder {
            // A running query holds the configuration, and so keeps the folder after the session.
            config.set_extension(Arc::clone(folder));
        }
        let state = SessionStateBuilder::new()
            .with_default_features()
            .with_config(config)
            .with_runtime_env(runtime);
        let state = if self.algorithm == Choice::Stock { state } else { state.with_earlyjoin() };
        let context = SessionContext::new_with_state(customize(state).build());
        Ok(Session { context, spill_folder })
    }

    fn config(&self) -> Result<SessionConfig> {
        let mut options = EarlyJoinOptions::default();
        options.algorithm = self.algorithm;
        let mut config = SessionConfig::new().with_option_extension(options);
        if let Some(partitions) = self.partitions {
            config = config.with_target_partitions(partitions);
        }
        config.options_mut().set("datafusion.sql_parser.recursion_limit", &NESTING.to_string())?;
        let execution = &mut config.options_mut().execution;
        execution.listing_table_ignore_subdirectory = false;
        if let Some(bytes) = self.memory_limit {
            // Each partition of a sort sets this much aside at once; the default would fill a small pool.
            execution.sort_spill_reservation_bytes = execution
                .sort_spill_reservation_bytes
                .min(bytes / 16 / execution.target_partitions);
        }
        Ok(config)
    }

    /// A folder that only this user can read. A session that was not asked to spill does without
    /// one where the temporary folder cannot be written.
    fn make_spill_folder(&self) -> Result<Option<TempDir>> {
        let parent = self.spill_dir.clone().unwrap_or_else(std::env::temp_dir);
        let mut folder = tempfile::Builder::new();
        #[cfg(unix)]
        folder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        match folder.prefix("earlyjoin-").tempdir_in(&parent) {
            Ok(folder) => Ok(Some(folder)),
            Err(_) if self.memory_limit.is_none() && self.spill_dir.is_none() => Ok(None),
            Err(cause) => Err(Error::new(
                ErrorKind::Io,
                format!("cannot write to the spill folder {}: {}", parent.display(), cause.kind()),
            )),
        }
    }
}

#[derive(Debug)]
struct SpillFolder(TempDir);

/// Tables, and the SQL queries that read them.
#[derive(Clone)]
pub struct Session {
    context: SessionContext,
    spill_folder: Option<Arc<SpillFolder>>,
}

impl Session {
    /// A builder with every option at its default.
    pub fn builder() -> SessionBuilder {
        SessionBuilder::default()
    }

    /// DataFusion's own view of the session.
    pub fn context(&self) -> &SessionContext {
        &self.context
    }

    /// The private folder of the session's spill files. It is removed when the session and its
    /// queries are dropped, so a program needs this only to clean up on a signal.
    pub fn spill_folder(&self) -> Option<&Path> {
        self.spill_folder.as_ref().map(|folder| folder.0.path())
    }

    /// Opens `tables` and registers them. They are opened all at once, since a program that feeds
    /// two pipes may open them in either order.
    pub async fn register(
        &self,
        tables: impl IntoIterator<Item = Table>,
    ) -> Result<Vec<OpenTable>> {
        let tables: Vec<_> = tables.into_iter().collect();
        for (index, table) in tables.iter().enumerate() {
            let earlier = || tables[..index].iter();
            if earlier().any(|other| other.name.eq_ignore_ascii_case(&table.name)) {
                let message = format!("two tables are called '{}'", table.name);
                return Err(Error::new(ErrorKind::Usage, message));
            }
            if table.location == "-" && earlier().any(|other| other.location == "-") {
                return Err(Error::new(ErrorKind::Usage, "only one table can read standard input"));
            }
        }
        let context = &self.context;
        let opened =
            futures::future::try_join_all(tables.iter().map(|table| table.open(context))).await?;
        for (Table { name, .. }, OpenTable { provider, .. }) in tables.iter().zip(&opened) {
            // SQL lowers a name without quotes, and keeps one with quotes as it is.
            let lower = name.to_lowercase();
            if lower != *name && !context.table_exist(TableReference::bare(lower.as_str()))? {
                context.register_table(TableReference::bare(lower), Arc::clone(provider))?;
            }
            context.register_table(TableReference::bare(name.as_str()), Arc::clone(provider))?;
        }
        Ok(opened)
    }

    /// Plans a query, which may only read. A column can be written in any case without quotes,
    /// unless two columns would fit.
    pub async fn sql(&self, sql: &str) -> Result<DataFrame> {
        sql::plan(&self.context, sql).await
    }

    /// The physical plan of `frame`, in which an error of a scan names its file. The plan is for
    /// this process only: it cannot be sent to workers.
    pub async fn physical_plan(&self, frame: DataFrame) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(tables::name_sources(frame.create_physical_plan().await?)?)
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Session")
            .field("spill_folder", &self.spill_folder())
            .finish_non_exhaustive()
    }
}
