//! The site file of CSF, which says in one place who is told of what.
//!
//! The tables stay the source of truth. `csf apply` writes a file into them, `csf export` prints
//! them as a file, and the console's pages for teams and routes call the same code.
//!
//! ```text
//! text ──parse──▶ Document ──plan──▶ Tables ──check, write──▶ database
//! text ◀─print─── Document ◀─export─ Tables ◀──────read────── database
//! ```
//!
//! This crate has no public API of its own. The file is its interface.

mod audit;
mod changes;
mod document;
mod draft;
mod error;
mod export;
mod file;
mod guard;
mod layout;
mod locate;
mod plan;
mod section;
mod sections;
mod site;
mod store;
mod tables;

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::audit::AuditEntry;
    pub use crate::changes::Change;
    pub use crate::document::{Document, Object, Setting};
    pub use crate::error::{Problem, SiteError};
    pub use crate::file::{MAX_FILE_BYTES, STARTER};
    pub use crate::guard::{begin_change, new_findings};
    pub use crate::plan::{Edit, Maker};
    pub use crate::site::{Applied, ApplyOptions, Expected, Site};

    /// What a part of CSF needs to add a section of its own.
    pub mod section {
        pub use crate::draft::{Draft, Levels};
        pub use crate::layout::{Count, Key, Layout, Nesting, ValueType};
        pub use crate::section::{Section, Stored, read_setting_rows, write_setting_rows};
        pub use crate::tables::{Row, RowKey, Tables};
    }
}
