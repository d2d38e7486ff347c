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

mod error;
mod formats;
mod redact;
mod session;
mod sql;
mod stores;

pub use earlyjoin_datafusion::earlyjoin::Span;
pub use earlyjoin_datafusion::{self, datafusion};
pub use error::{Error, ErrorKind, Result, Setting, Suggestion};
pub use formats::open_table::OpenTable;
pub use formats::options::{DecimalMark, QuoteEscape};
pub use redact::redact;
pub use session::table::Table;
pub use session::{Session, SessionBuilder};

/// What the command and the package for Python share. It is no part of the API, and any release may
/// change it.
#[doc(hidden)]
pub mod internals {
    pub use crate::formats::nested::{children, map_children};
    pub use crate::session::connection::{Connection, Prepared};
    pub use crate::session::naming::source_name;
    pub use crate::session::size::parse_size;
    pub use crate::session::table_options::{
        data_type, decimal, delimiter, encoding, line, quote_escape, span, with_option,
    };
    pub use crate::sql::column_names;
    pub use crate::sql::script::{name_files, statements, table_name};
}
