//! Reads the cells of a table copy by the default names of its columns.
//!
//! `TextRow::get` does not work for this, because a copy carries the names that the site has given
//! to the columns. Its columns are always in the order of the [`TableSpec`], though.

use csf_core::internal::tables::TableSpec;
use csf_data_access::internal::TextRow;

/// Returns the cell as it is stored, or an empty string if it is NULL.
pub(crate) fn cell<'a>(row: TextRow<'a>, spec: &TableSpec, column: &str) -> &'a str {
    let position = spec.columns().iter().position(|name| *name == column);
    debug_assert!(position.is_some(), "{} has no {column}", spec.name());
    position
        .and_then(|position| row.cell(position))
        .unwrap_or_default()
}

/// Returns the cell without its padding, or an empty string if it is NULL.
pub(crate) fn trimmed<'a>(row: TextRow<'a>, spec: &TableSpec, column: &str) -> &'a str {
    cell(row, spec, column).trim()
}
