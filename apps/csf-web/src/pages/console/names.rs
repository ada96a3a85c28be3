//! The names behind the numbers of severities, classes, distributions and transports.

use super::connect_for;
use crate::pages::view::Field;
use crate::server::Shared;
use csf_core::internal::tables::{self as specs, TableSpec};
use csf_core::internal::text::whole_number;
use csf_data_access::internal::{ColumnExt, TableExt, TextRows};
use csf_data_access::{Column, DataAccessError, Table};
use std::collections::BTreeMap;

pub(super) type Names = BTreeMap<u32, String>;

pub(super) async fn read(shared: &Shared, spec: &TableSpec) -> Result<Names, DataAccessError> {
    let mut connection = connect_for(shared, spec.name()).await?;
    let table = connection.table(spec.name()).await?;
    let rows = connection.read_text(&table, spec.columns()).await?;
    Ok(rows
        .rows()
        .filter_map(|row| Some((whole_number(row.trimmed(0))?, row.trimmed(1).into())))
        .collect())
}

/// For each column; empty where its numbers have no names.
pub(super) async fn of_columns(shared: &Shared, table: &Table) -> Vec<Names> {
    let mut all = Vec::new();
    for column in table.columns() {
        let spec = match column
            .default_name()
            .filter(|_| table.spec() != Some(&specs::CLASSES))
        {
            Some("msg_severity") => Some(&specs::SEVERITIES),
            Some("cls_type") => Some(&specs::CLASSES),
            Some("dist_code") => Some(&specs::DISTRIBUTIONS),
            Some("trans_code") => Some(&specs::TRANSPORTS),
            _ => None,
        };
        all.push(match spec {
            Some(spec) => read(shared, spec).await.unwrap_or_default(),
            None => Names::new(),
        });
    }
    all
}

pub(super) fn empty_matches_any(table: &Table, column: &Column) -> bool {
    table.spec() == Some(&specs::ROUTES)
        && column
            .default_name()
            .is_some_and(|name| name.starts_with("msg_"))
}

/// The fields `severity` and `class` of a form.
pub(super) async fn level_fields(shared: &Shared, nothing: Option<&str>) -> [Field; 2] {
    let field = async |name, label, spec| {
        Field::select(
            name,
            label,
            nothing,
            read(shared, spec).await.unwrap_or_default().into_values(),
        )
    };
    [
        field("severity", "Severity", &specs::SEVERITIES).await,
        field("class", "Class", &specs::CLASSES).await,
    ]
}
