//! Tables, views and settings that last from one statement to the next, as in the shell and in Python.
//!
//! Each statement runs in a [`Session`] of its own. So a setting can change the memory pool and the
//! rules, the files that one query names are not kept, and its spill folder goes when it does.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::datasource::ViewTable;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::{ResetStatement, Statement};
use datafusion::sql::sqlparser::ast::{self, CreateView, ObjectName, ObjectType, Set};
use parking_lot::Mutex;

use super::size::parse_size;
use super::table::Table;
use super::{Session, SessionBuilder};
use crate::error::{Error, ErrorKind, Result};
use crate::formats::event_time::EventTimeOptions;
use crate::formats::open_table::OpenTable;
use crate::sql;
use crate::sql::script::{name_files, query_of_view, spelled_out};
use crate::sql::{catalog, column_names};

/// The settings that are ours alone, with their values while they are not set.
const OWN_SETTINGS: [(&str, &str); 4] = [
    ("algorithm", "auto"),
    ("memory_limit", "a safe share of the machine's memory"),
    ("spill_dir", "the temporary folder"),
    ("threads", "one for each core"),
];

/// A query that is planned, with the session that runs it.
#[derive(Debug, Clone)]
pub struct Prepared {
    /// It has the tables and settings of the moment at which the query was planned.
    pub session: Session,
    /// The query, for [`Session::diagnose`].
    pub sql: String,
    /// Its logical plan.
    pub frame: DataFrame,
}

impl Prepared {
    /// The files of the session's tables on this machine, which no output should replace.
    pub fn local_files(&self) -> Vec<std::path::PathBuf> {
        self.session.local_files()
    }
}

#[derive(Debug, Clone, Default)]
struct State {
    /// Each with its name as it was given, under that name in lower case.
    tables: BTreeMap<String, (String, OpenTable)>,
    settings: BTreeMap<String, String>,
}

/// Keeps tables, views and settings, and runs the statements that change them.
#[derive(Debug)]
pub struct Connection {
    builder: SessionBuilder,
    state: Mutex<State>,
}

fn usage(message: String) -> Error {
    Error::new(ErrorKind::Usage, message)
}

fn unknown(table: &str) -> Error {
    usage(format!("no table or view is called '{table}'"))
}

fn plain(name: &ObjectName) -> String {
    let parts = name.0.iter().filter_map(|part| Some(part.as_ident()?.value.as_str()));
    parts.collect::<Vec<_>>().join(".")
}

fn setting_name(name: &str) -> String {
    let name = name.to_lowercase();
    if name == "earlyjoin.algorithm" { "algorithm".into() } else { name }
}

impl Default for Connection {
    fn default() -> Self {
        Self { builder: Session::builder().with_shared_stores(), state: Mutex::default() }
    }
}

impl Connection {
    /// A copy, whose changes are its own.
    pub fn fork(&self) -> Self {
        Self { builder: self.builder.clone(), state: Mutex::new(self.state.lock().clone()) }
    }

    /// Changes one of our settings or of DataFusion's. Without a value, it goes back to its default.
    pub async fn set(&self, name: &str, value: Option<&str>) -> Result<()> {
        let name = setting_name(name);
        self.setting(&self.session().await?, &name)?;
        let change = |connection: &Self| match value {
            Some(value) => connection.state.lock().settings.insert(name.clone(), value.into()),
            None => connection.state.lock().settings.remove(&name),
        };
        let trial = self.fork();
        change(&trial);
        trial.session().await?;
        change(self);
        Ok(())
    }

    /// Opens `tables`, which replace those of the same names. `only_sql` is as for
    /// [`Session::register_for`].
    pub async fn open(&self, tables: Vec<Table>, only_sql: Option<&str>) -> Result<()> {
        let session = self.builder.clone().build()?;
        let names: Vec<_> = tables.iter().map(|table| table.name.clone()).collect();
        let opened = match only_sql {
            Some(sql) => session.register_for(sql, tables).await?,
            None => session.register(tables).await?,
        };
        names.iter().zip(opened).for_each(|(name, table)| self.keep(name, table));
        Ok(())
    }

    /// Adds a table that the caller has made, in the place of any of that name.
    pub fn add(&self, name: &str, provider: Arc<dyn TableProvider>) -> Result<()> {
        let table = OpenTable::new(Vec::new(), Vec::new(), move |_| Ok(Arc::clone(&provider)))?;
        self.keep(name, table);
        Ok(())
    }

    /// As [`add`](Self::add), for a table with the options of [`Table::event_time`].
    pub fn add_in_order(
        &self,
        name: &str,
        provider: Arc<dyn TableProvider>,
        (column, lateness, drops_late_rows): (String, String, bool),
    ) -> Result<()> {
        let lateness = lateness.parse().map_err(|_| {
            usage(format!(
                "lateness cannot be '{lateness}': expected a number, or a duration such as 5s"
            ))
        })?;
        let order =
            EventTimeOptions { column: Some(column), lateness: Some(lateness), drops_late_rows };
        self.add(name, order.apply(provider)?)
    }

    /// Adds the `table` of another connection under `name`.
    pub fn add_from(&self, name: &str, other: &Self, table: &str) -> Result<()> {
        let found = other.state.lock().tables.get(&table.to_lowercase()).cloned();
        found.map(|(_, open)| self.keep(name, open)).ok_or_else(|| unknown(table))
    }

    fn keep(&self, name: &str, table: OpenTable) {
        // The table that is replaced is dropped after the lock, since that may run the caller's code.
        let _replaced = self.state.lock().tables.insert(name.to_lowercase(), (name.into(), table));
    }

    /// Forgets a table or a view. Its files stay.
    pub fn remove(&self, name: &str) -> Result<()> {
        let removed = self.state.lock().tables.remove(&name.to_lowercase());
        removed.map(drop).ok_or_else(|| unknown(name))
    }

    /// The tables and views, each with the names of its columns.
    pub fn tables(&self) -> Vec<(String, Vec<String>)> {
        let columns = |(name, table): &(String, OpenTable)| {
            let schema = table.provider.schema();
            (name.clone(), schema.fields().iter().map(|field| field.name().clone()).collect())
        };
        self.state.lock().tables.values().map(columns).collect()
    }

    /// Plans a query. Any other statement is carried out, and gives nothing.
    pub async fn execute(&self, sql: &str) -> Result<Option<Prepared>> {
        let session = self.session().await?;
        let sql = spelled_out(sql).into_owned();
        // The planner reports what does not parse.
        let statement = match sql::parse(&session.context().state(), &sql) {
            Ok(Statement::Statement(statement)) => *statement,
            Ok(Statement::Reset(ResetStatement::Variable(name))) => {
                return self.set(&plain(&name), None).await.map(|()| None);
            }
            _ => return self.prepare(session, &sql).await.map(Some),
        };
        match statement {
            ast::Statement::Set(Set::SingleAssignment { variable, values, .. }) => {
                let value = match &values[..] {
                    [ast::Expr::Value(value)] => value.value.clone().into_string(),
                    [ast::Expr::Identifier(word)] => Some(word.value.clone()),
                    _ => None,
                };
                let written = || values.iter().map(|one| one.to_string()).collect::<Vec<_>>();
                let value = value.unwrap_or_else(|| written().join(", "));
                self.set(&plain(&variable), Some(&value)).await?;
            }
            ast::Statement::ShowVariable { variable } => {
                let name = setting_name(&plain(&variable.into()));
                let rows = match name.as_str() {
                    "all" => self.settings(&session),
                    name => vec![self.setting(&session, name)?],
                };
                let frame = catalog::listing(session.context(), ["name", "value"], &rows)?;
                return Ok(Some(Prepared { session, sql, frame }));
            }
            ast::Statement::CreateView(view) if !view.materialized => {
                self.create_view(session, &view, query_of_view(&sql)).await?;
            }
            ast::Statement::Drop {
                object_type: ObjectType::View | ObjectType::Table,
                if_exists,
                names,
                ..
            } => {
                for name in names {
                    self.remove(&plain(&name)).or_else(|error| match if_exists {
                        true => Ok(()),
                        false => Err(error),
                    })?;
                }
            }
            _ => return self.prepare(session, &sql).await.map(Some),
        }
        Ok(None)
    }

    async fn prepare(&self, session: Session, sql: &str) -> Result<Prepared> {
        let known: Vec<_> = self.tables().into_iter().map(|(name, _)| name).collect();
        let (sql, files) = name_files(sql, &known);
        let files: Vec<_> = files.into_iter().map(|(name, file)| Table::new(name, file)).collect();
        session.register_for(&sql, files).await?;
        let frame = session.sql(&sql).await?;
        Ok(Prepared { session, sql, frame })
    }

    async fn create_view(&self, session: Session, view: &CreateView, query: &str) -> Result<()> {
        let name = plain(&view.name);
        let kind = |(_, table): &(String, OpenTable)| table.provider.table_type();
        let existing = self.state.lock().tables.get(&name.to_lowercase()).map(kind);
        match existing {
            Some(_) if view.if_not_exists => return Ok(()),
            Some(TableType::View) if view.or_replace => {}
            Some(TableType::View) => {
                return Err(usage(format!("there is a view '{name}'; use CREATE OR REPLACE VIEW")));
            }
            Some(_) => return Err(usage(format!("there is a table '{name}' already"))),
            None => {}
        }
        let plan = self.prepare(session, query).await?.frame.into_unoptimized_plan();
        let names: Vec<_> = view.columns.iter().map(|column| column.name.value.clone()).collect();
        self.add(&name, Arc::new(ViewTable::new(with_names(plan, names)?, None)))
    }

    /// A new session with the settings and the tables.
    async fn session(&self) -> Result<Session> {
        let State { tables, settings } = self.state.lock().clone();
        let mut builder = self.builder.clone();
        let mut others = Vec::new();
        for (name, value) in &settings {
            let wrong = |expected: &str| usage(format!("{name} cannot be '{value}': {expected}"));
            builder = match name.as_str() {
                "algorithm" => builder
                    .algorithm(value.parse().map_err(|e| usage(Error::from(&e).to_string()))?),
                "memory_limit" => builder.memory_limit(parse_size(value).map_err(|e| wrong(&e))?),
                "spill_dir" => builder.spill_dir(value),
                "threads" => {
                    let threads = value.parse().ok().filter(|count| (1..=4096).contains(count));
                    builder.partitions(threads.ok_or_else(|| wrong("expected 1 to 4096"))?)
                }
                _ => {
                    others.push((name, value));
                    builder
                }
            };
        }
        let session = builder.build()?;
        for (name, value) in others {
            set_in(session.context(), name, value).await?;
        }
        tables.values().try_for_each(|(name, table)| session.adopt(name, table))?;
        Ok(session)
    }

    fn settings(&self, session: &Session) -> Vec<[String; 2]> {
        let set = self.state.lock().settings.clone();
        let own = OWN_SETTINGS.map(|(name, default)| {
            [name.to_owned(), set.get(name).map_or(default, String::as_str).to_owned()]
        });
        let entries = session.context().copied_config().options().entries();
        let others = entries.into_iter().map(|entry| [entry.key, entry.value.unwrap_or_default()]);
        own.into_iter().chain(others).collect()
    }

    fn setting(&self, session: &Session, name: &str) -> Result<[String; 2]> {
        self.settings(session).into_iter().find(|[known, _]| known == name).ok_or_else(|| {
            let own = OWN_SETTINGS.map(|(name, _)| name).join(", ");
            usage(format!("no setting is called '{name}'; use {own}, or one that SHOW ALL lists"))
        })
    }
}

/// As `SET` does, which also tells the functions that depend on the setting.
async fn set_in(context: &SessionContext, name: &str, value: &str) -> Result<()> {
    use datafusion::logical_expr::{SetVariable, Statement};
    let set = SetVariable { variable: name.into(), value: value.into() };
    context.execute_logical_plan(LogicalPlan::Statement(Statement::SetVariable(set))).await?;
    Ok(())
}

/// `plan` with its columns called `names`, or if there are none, called so that no two are alike.
fn with_names(plan: LogicalPlan, names: Vec<String>) -> Result<LogicalPlan> {
    let columns = plan.schema().columns();
    let names = if names.is_empty() { column_names(plan.schema()) } else { names };
    if names.len() != columns.len() {
        let names = names.len();
        let columns = columns.len();
        return Err(usage(format!("the view names {names} columns, and its query has {columns}")));
    }
    let renamed = columns.into_iter().zip(names).map(|(old, new)| Expr::Column(old).alias(new));
    Ok(LogicalPlanBuilder::from(plan).project(renamed)?.build()?)
}
