//! A DataFusion session with early joins, a memory pool, a spill folder and our tables.

pub(crate) mod connection;
mod hard_limit;
mod host;
pub(crate) mod naming;
mod pool;
pub(crate) mod size;
pub(crate) mod table;
pub(crate) mod table_options;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{MemoryPool, UnboundedMemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use earlyjoin_datafusion::internals::read_ahead_everywhere;
use earlyjoin_datafusion::{Choice, EarlyJoinOptions, SessionStateBuilderExt};
use parking_lot::Mutex;
use tempfile::TempDir;

use self::hard_limit::ProportionalPool;
use self::host::safe_memory_share;
use self::naming::name_sources;
use self::pool::SoftLimitPool;
use self::table::Table;
use crate::error::{Error, ErrorKind, Result};
use crate::formats::mentions::Mentions;
use crate::formats::open_table::OpenTable;
use crate::sql::fields::FieldsInAnyCase;
use crate::sql::minutes::TimesToTheMinute;
use crate::sql::script::spelled_out;
use crate::sql::usage;
use crate::stores::Stores;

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
    stores: Option<Arc<Stores>>,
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

    /// Lets a table that is opened in one session from this builder be read in the others.
    pub(crate) fn with_shared_stores(self) -> Self {
        Self { stores: Some(Arc::default()), ..self }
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
        let soft_limit = || safe_memory_share().filter(|_| spill_folder.is_some());
        let pool: Arc<dyn MemoryPool> = match self.memory_limit {
            Some(bytes) => Arc::new(ProportionalPool::new(bytes)),
            None if let Some(bytes) = soft_limit() => Arc::new(SoftLimitPool::new(bytes)),
            None => Arc::new(UnboundedMemoryPool::default()),
        };
        let stores = self.stores.clone().unwrap_or_default();
        let runtime = RuntimeEnvBuilder::new()
            // It knows a file by its path alone, which two stores may share. Our tables keep their own.
            .with_metadata_cache_limit(0)
            .with_object_list_cache_limit(0)
            .with_disk_manager_builder(disk)
            .with_memory_pool(pool)
            .with_object_store_registry(Arc::clone(&stores) as _)
            .build_arc()?;

        let mut config = self.config()?.with_extension(stores);
        if let Some(folder) = &spill_folder {
            // A running query holds the configuration, and so keeps the folder after the session.
            config.set_extension(Arc::clone(folder));
        }
        let mut state = SessionStateBuilder::new()
            .with_default_features()
            .with_config(config)
            .with_analyzer_rule(Arc::new(TimesToTheMinute))
            .with_runtime_env(runtime);
        state.expr_planners().get_or_insert_default().insert(0, Arc::new(FieldsInAnyCase));
        let state = if self.algorithm == Choice::Stock { state } else { state.with_earlyjoin() };
        let context = SessionContext::new_with_state(customize(state).build());
        Ok(Session { context, spill_folder, tables: Arc::default() })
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
        // The check fails a query whose logical and physical plans disagree on the metadata of a field.
        execution.skip_physical_aggregate_schema_check = true;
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
    tables: Arc<Mutex<Vec<OpenTable>>>,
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
        check_declared_columns(&tables, &opened)?;
        tables.iter().zip(&opened).try_for_each(|(table, open)| self.adopt(&table.name, open))?;
        Ok(opened)
    }

    pub(crate) fn local_files(&self) -> Vec<PathBuf> {
        self.tables.lock().iter().flat_map(|table| table.local_files.clone()).collect()
    }

    /// Registers a table that is open.
    pub(crate) fn adopt(&self, name: &str, table: &OpenTable) -> Result<()> {
        let context = &self.context;
        let provider = &table.provider;
        // SQL lowers a name without quotes, and keeps one with quotes as it is.
        let lower = name.to_lowercase();
        if lower != name && !context.table_exist(TableReference::bare(lower.as_str()))? {
            context.register_table(TableReference::bare(lower), Arc::clone(provider))?;
        }
        context.register_table(TableReference::bare(name), Arc::clone(provider))?;
        self.tables.lock().push(table.clone());
        Ok(())
    }

    /// As [`register`](Self::register), for a session that will run only `sql`. A first pass over
    /// CSV then leaves out the columns that the query does not use, and these are text.
    pub async fn register_for(
        &self,
        sql: &str,
        tables: impl IntoIterator<Item = Table>,
    ) -> Result<Vec<OpenTable>> {
        let mentions = Mentions::of(&self.context.state(), sql);
        let mut tables: Vec<_> = tables.into_iter().collect();
        tables.iter_mut().for_each(|table| table.options.mentions.clone_from(&mentions));
        self.register(tables).await
    }

    /// Plans a query, which may only read. A column can be written in any case without quotes,
    /// unless two columns would fit.
    pub async fn sql(&self, sql: &str) -> Result<DataFrame> {
        let tables = self.tables.lock().clone();
        usage::plan(&self.context, &tables, &spelled_out(sql)).await
    }

    /// The `error` with which `sql` has failed after it was planned. If a stray cell has kept one of
    /// its columns as text, the error now points to that cell.
    pub fn diagnose(&self, sql: &str, error: impl Into<Error>) -> Error {
        usage::diagnose(error.into(), &self.tables.lock(), sql)
    }

    /// The physical plan of `frame`, in which an error of a scan names its file. The plan is for
    /// this process only: it cannot be sent to workers.
    pub async fn physical_plan(&self, frame: DataFrame) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = frame.create_physical_plan().await?;
        Ok(name_sources(read_ahead_everywhere(plan, self.context.copied_config().options())?)?)
    }
}

/// Fails if a type is given for a column that none of the tables with that option has.
fn check_declared_columns(tables: &[Table], opened: &[OpenTable]) -> Result<()> {
    let is_found = |column: &String| {
        tables.iter().zip(opened).any(|(table, open)| {
            let mut columns = open.text_columns.iter();
            table.options.type_of(column).is_some()
                && columns.any(|name| name.to_lowercase() == column.to_lowercase())
        })
    };
    let mut declared =
        tables.iter().flat_map(|table| &table.options.types).map(|(column, _)| column);
    declared.find(|column| !is_found(column)).map_or(Ok(()), |column| {
        let message = format!(
            "a type is given for '{column}', but no text file or key=value folder has that column"
        );
        Err(Error::new(ErrorKind::Usage, message).in_column(column))
    })
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Session")
            .field("spill_folder", &self.spill_folder())
            .finish_non_exhaustive()
    }
}
