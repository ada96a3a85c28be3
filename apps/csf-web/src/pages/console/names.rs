//! The names behind the numbers of severities, classes, distributions and transports.

use crate::pages::state::PagesState;
use crate::pages::view::Field;
use csf_core::internal::tables::{self as specs, TableSpec};
use csf_core::internal::text::whole_number;
use csf_data_access::internal::{ColumnExt, TableExt, TextRows};
use csf_data_access::{Column, DataAccessError, Table};
use std::collections::BTreeMap;

pub(super) type Names = BTreeMap<u32, String>;

/// Reads a table that has two columns: a number and its name.
pub(super) async fn read(state: &PagesState, spec: &TableSpec) -> Result<Names, DataAccessError> {
    let mut connection = state.connect_for(spec.name()).await?;
    let table = connection.table(spec.name()).await?;
    let stored = connection.read_text(&table, spec.columns()).await?;
    let mut names = Names::new();
    for row in stored.rows() {
        // Each of these tables calls its columns differently.
        let [number, name] = std::array::from_fn(|position| row.trimmed(position));
        if let Some(number) = whole_number(number) {
            names.insert(number, name.into());
        }
    }
    Ok(names)
}

/// Returns the table that names the numbers in a column, if there is one.
fn referenced_table(table: &Table, column: &Column) -> Option<&'static TableSpec> {
    // In the table of classes, `cls_type` is the name itself.
    if table.spec() == Some(&specs::CLASSES) {
        return None;
    }
    match column.default_name()? {
        "msg_severity" => Some(&specs::SEVERITIES),
        "cls_type" => Some(&specs::CLASSES),
        "dist_code" => Some(&specs::DISTRIBUTIONS),
        "trans_code" => Some(&specs::TRANSPORTS),
        _ => None,
    }
}

/// Returns the names for each column of a table. They are empty if the column has none, or if they
/// cannot be read.
pub(super) async fn for_columns(state: &PagesState, table: &Table) -> Vec<Names> {
    let mut all = Vec::new();
    for column in table.columns() {
        let names = match referenced_table(table, column) {
            Some(spec) => read(state, spec).await.unwrap_or_default(),
            None => Names::new(),
        };
        all.push(names);
    }
    all
}

/// Returns true for the conditions of a route, in which an empty cell matches any event.
pub(super) fn empty_matches_any(table: &Table, column: &Column) -> bool {
    let name = column.default_name().unwrap_or_default();
    table.spec() == Some(&specs::ROUTES) && name.starts_with("msg_")
}

/// Returns the drop-down lists `severity` and `class`, whose empty option reads `placeholder`.
pub(super) async fn severity_and_class_fields(state: &PagesState, placeholder: &str) -> [Field; 2] {
    let field = async |name, label, spec| {
        let names = read(state, spec).await.unwrap_or_default();
        Field::select(name, label, Some(placeholder), names.into_values())
    };
    [
        field("severity", "Severity", &specs::SEVERITIES).await,
        field("class", "Class", &specs::CLASSES).await,
    ]
}
