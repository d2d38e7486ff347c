//! Files, folders, object stores and pipes as DataFusion tables, and a session that queries them
//! with early joins.
//!
//! ```no_run
//! use earlyjoin_sources::{Session, Table};
//!
//! # async fn example() -> earlyjoin_sources::Result<()> {
//! let session = Session::builder().memory_limit(128 << 20).build()?;
//! session
//!     .register([
//!         Table::new("orders", "s3://shop/orders/"),
//!         Table::new("customers", "customers.csv").delimiter(b';'),
//!     ])
//!     .await?;
//! let frame = session.sql("SELECT * FROM orders JOIN customers USING (customer_id)").await?;
//! frame.show().await?;
//! # Ok(()) }
//! ```
//!
//! A program with a `SessionContext` of its own calls [`Table::open`] instead, and registers the
//! provider that it gets.

#![warn(missing_docs)]

mod connection;
mod error;
mod event_time;
mod format;
mod ipc;
mod listing;
mod merge;
mod naming;
mod nested;
mod open;
mod parquet;
mod redact;
mod sequential;
mod session;
mod size;
mod sql;
mod store;
mod table;
mod text;
mod usage;
mod wording;

pub use earlyjoin_datafusion::earlyjoin::Span;
pub use earlyjoin_datafusion::{self, datafusion};
pub use error::{Error, ErrorKind, Result, Setting, Suggestion};
pub use redact::redact;
pub use session::{Session, SessionBuilder};
pub use table::{DecimalMark, OpenTable, QuoteEscape, Table};

/// What the command and the package for Python share. It is no part of the API, and any release may
/// change it.
#[doc(hidden)]
pub mod internals {
    pub use crate::connection::{Connection, Prepared};
    pub use crate::nested::{children, map_children};
    pub use crate::size::parse_size;
    pub use crate::sql::column_names;
    pub use crate::sql::script::{name_files, statements, table_name};

    /// `table` under another name.
    pub fn renamed(table: crate::Table, name: String) -> crate::Table {
        crate::Table { name, ..table }
    }
}
