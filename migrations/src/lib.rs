//! The SQL files of CSF, embedded so that the binaries carry them. `csf-data-access` applies them.
//!
//! Each file is a transaction of its own, records itself in `csf_migrations`, and is safe to apply
//! twice. The files are the interface; the items of this crate may change in any version.
//!
//! ```
//! assert_eq!(csf_migrations::internal::SQLITE.len(), csf_migrations::internal::POSTGRES.len());
//! ```

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    /// The migrations for SQLite; the first is version 1.
    pub const SQLITE: &[&str] = &[
        include_str!("../sqlite/0001_tables.sql"),
        include_str!("../sqlite/0002_on_call.sql"),
        include_str!("../sqlite/0003_outbox.sql"),
        include_str!("../sqlite/0004_helpdesk.sql"),
        include_str!("../sqlite/0005_site.sql"),
        include_str!("../sqlite/0006_jobs.sql"),
    ];

    /// The migrations for Postgres; the first is version 1.
    pub const POSTGRES: &[&str] = &[
        include_str!("../postgres/0001_tables.sql"),
        include_str!("../postgres/0002_on_call.sql"),
        include_str!("../postgres/0003_outbox.sql"),
        include_str!("../postgres/0004_helpdesk.sql"),
        include_str!("../postgres/0005_site.sql"),
        include_str!("../postgres/0006_jobs.sql"),
    ];

    /// The rows that a new installation starts with.
    pub const STARTING_ROWS: &str = include_str!("../starting_rows.sql");
}
