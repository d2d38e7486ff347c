//! The tables and settings of a session.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use earlyjoin_sources::Table;
use earlyjoin_sources::internals::{self, Prepared, with_option};
use pyo3::prelude::*;

use crate::batch::{Batch, Batches};
use crate::error::{Failure, Outcome};
use crate::estimate::{Estimates, Settings};
use crate::query::Query;
use crate::runtime::complete;
use crate::source;

/// The name of a table, its location, and the command's flags for it.
type Location = (String, String, Vec<(String, String)>);
/// The column of a table's event time, the lateness, and whether later rows are dropped.
type Order = Option<(String, String, bool)>;

#[pyclass(frozen, module = "earlyjoin._native")]
pub struct Connection(Arc<internals::Connection>);

impl Connection {
    fn add(&self, name: &str, table: Arc<dyn TableProvider>, order: Order) -> Outcome {
        Ok(match order {
            Some(order) => self.0.add_in_order(name, table, order),
            None => self.0.add(name, table),
        }?)
    }

    fn prepare(&self, py: Python<'_>, sql: String) -> Outcome<Option<Prepared>> {
        let connection = Arc::clone(&self.0);
        complete(py, async move { Ok(connection.execute(&sql).await?) })
    }
}

#[pymethods]
impl Connection {
    #[new]
    fn new() -> Self {
        Self(Arc::default())
    }

    fn fork(&self) -> Self {
        Self(Arc::new(self.0.fork()))
    }

    #[pyo3(signature = (name, value))]
    fn set(&self, py: Python<'_>, name: String, value: Option<String>) -> Outcome {
        let connection = Arc::clone(&self.0);
        complete(py, async move { Ok(connection.set(&name, value.as_deref()).await?) })
    }

    #[pyo3(signature = (tables, only_sql))]
    fn open(&self, py: Python<'_>, tables: Vec<Location>, only_sql: Option<String>) -> Outcome {
        let table = |(name, location, options): &Location| {
            let set = |table, (option, value): &(String, String)| with_option(table, option, value);
            options.iter().try_fold(Table::new(name, location), set)
        };
        let tables = tables.iter().map(table).collect::<Result<_, _>>()?;
        let connection = Arc::clone(&self.0);
        complete(py, async move { Ok(connection.open(tables, only_sql.as_deref()).await?) })
    }

    #[pyo3(signature = (name, batches, order))]
    fn add_frame(
        &self,
        py: Python<'_>,
        name: &str,
        batches: PyRef<'_, Batches>,
        order: Order,
    ) -> Outcome {
        self.add(name, source::frame(py, &batches)?, order)
    }

    #[pyo3(signature = (name, schema, open, order))]
    fn add_stream(
        &self,
        name: &str,
        schema: PyRef<'_, Batch>,
        open: Py<PyAny>,
        order: Order,
    ) -> Outcome {
        self.add(name, source::stream(name, schema.0.schema_ref(), open)?, order)
    }

    #[pyo3(name = "borrow")]
    fn borrow_table(&self, name: &str, lender: PyRef<'_, Self>, table: &str) -> Outcome {
        Ok(self.0.add_from(name, &lender.0, table)?)
    }

    fn remove(&self, name: &str) -> Outcome {
        Ok(self.0.remove(name)?)
    }

    fn tables(&self) -> Vec<(String, Vec<String>)> {
        self.0.tables()
    }

    fn execute(&self, py: Python<'_>, sql: String) -> Outcome<Option<Query>> {
        self.prepare(py, sql)?.map(|prepared| complete(py, Query::new(prepared))).transpose()
    }

    fn estimate(&self, py: Python<'_>, sql: String, settings: Settings) -> Outcome<Estimates> {
        let prepared = self.prepare(py, sql)?;
        let prepared = prepared.ok_or_else(|| Failure::usage("only a query can be estimated"))?;
        complete(py, Estimates::start(prepared, settings))
    }
}
