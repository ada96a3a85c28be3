use super::SettingsError;
use super::paths::has_no_paths;
use crate::tables::{self, TableSpec};
use crate::text::same_name;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// `[tables]`: what this site calls the framework's tables and columns.
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(transparent)]
pub struct TableNames(BTreeMap<String, Renaming>);

has_no_paths!(TableNames);

#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct Renaming {
    name: Option<String>,
    columns: BTreeMap<String, String>,
}

impl TableNames {
    pub(super) fn validate(&self) -> Result<(), SettingsError> {
        for (name, renaming) in &self.0 {
            let Some(table) = tables::ALL.iter().find(|table| table.name() == name) else {
                return Err(SettingsError::unknown(
                    "tables",
                    name,
                    tables::ALL.iter().map(|table| table.name()),
                ));
            };
            let is_known =
                |column: &String| table.columns().iter().any(|known| same_name(known, column));
            if let Some(column) = renaming.columns.keys().find(|column| !is_known(column)) {
                let section = format!("tables.{name}.columns");
                return Err(SettingsError::unknown(
                    &section,
                    column,
                    table.columns().iter().copied(),
                ));
            }
        }
        Ok(())
    }
}

/// What the other CSF crates need of [`TableNames`] beyond its public API.
pub trait TableNamesExt {
    /// Returns the site's name for a table.
    fn table(&self, table: &TableSpec) -> &str;

    /// Returns the site's name for a column.
    fn column<'a>(&'a self, table: &TableSpec, column: &'a str) -> &'a str;

    /// Returns the site's names for all columns of a table, in their default order.
    fn columns(&self, table: &TableSpec) -> Vec<&str>;

    /// Returns the framework table that is called `name`, either at this site or by default.
    fn find(&self, name: &str) -> Option<&'static TableSpec>;
}

impl TableNamesExt for TableNames {
    fn table(&self, table: &TableSpec) -> &str {
        self.0
            .get(table.name())
            .and_then(|renaming| renaming.name.as_deref())
            .unwrap_or(table.name())
    }

    fn column<'a>(&'a self, table: &TableSpec, column: &'a str) -> &'a str {
        let Some(renaming) = self.0.get(table.name()) else {
            return column;
        };
        for (default_name, site_name) in &renaming.columns {
            if same_name(default_name, column) {
                return site_name;
            }
        }
        column
    }

    fn columns(&self, table: &TableSpec) -> Vec<&str> {
        table
            .columns()
            .iter()
            .map(|column| self.column(table, column))
            .collect()
    }

    fn find(&self, name: &str) -> Option<&'static TableSpec> {
        let all = || tables::ALL.iter().copied();
        all()
            .find(|table| same_name(self.table(table), name))
            .or_else(|| all().find(|table| same_name(table.name(), name)))
    }
}

/// What the other CSF crates need of [`Settings`](super::Settings) beyond its public API.
pub trait SettingsExt {
    /// Returns the datasource in which to look for a table. Any table that is not a framework table
    /// is taken to be a code table.
    fn datasource_of(&self, table: &str) -> &str;
}

impl SettingsExt for super::Settings {
    fn datasource_of(&self, table: &str) -> &str {
        match self.tables.find(table).map(|spec| spec.name()) {
            None => &self.codedecode.datasource,
            Some(name) if name.starts_with("param_") => &self.parameterization.datasource,
            Some(name) if name.starts_with("help_") => &self.helpdesk.datasource,
            Some(name) if name.starts_with("mh_") || name.ends_with("_code") => {
                &self.message_handling.datasource
            }
            Some(_) => &self.notification.datasource,
        }
    }
}
