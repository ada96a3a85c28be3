//! Reading the tables from their databases, and writing a difference back.

use crate::error::SiteError;
use crate::tables::{Row, RowKey, Tables, text_table};
use csf_core::Settings;
use csf_core::internal::tables::{LOCATIONS, POLICIES, SITE_OBJECTS, TableSpec};
use csf_core::internal::{SettingsExt, TableNamesExt};
use csf_data_access::internal::{TextRows, TextTable, read_consistently};
use csf_data_access::{Connection, DataAccessError, Datasource, Datasources, Transaction, Value};
use std::collections::BTreeSet;

/// One database, with the tables that are in it.
#[derive(Debug)]
pub(crate) struct Database {
    pub(crate) datasource: Datasource,
    specs: Vec<&'static TableSpec>,
}

/// Sorts tables by their databases. The one of the notification comes first, so that it is
/// committed first: a team must be there before a route leads to it.
pub(crate) fn databases(
    settings: &Settings,
    datasources: &Datasources,
    specs: &[&'static TableSpec],
) -> Result<Vec<Database>, DataAccessError> {
    let datasource = datasources.get(&settings.notification.datasource)?;
    let mut databases = vec![Database {
        datasource,
        specs: Vec::new(),
    }];
    for spec in specs.iter().copied().chain([&SITE_OBJECTS]) {
        let datasource = datasources.get(settings.datasource_of(spec.name()))?;
        match databases
            .iter_mut()
            .find(|known| known.datasource.name() == datasource.name())
        {
            Some(known) => known.specs.push(spec),
            None => databases.push(Database {
                datasource,
                specs: vec![spec],
            }),
        }
    }
    Ok(databases)
}

/// Adds a table that has been read. One that only a migration makes counts as empty without it.
fn load(
    tables: &mut Tables,
    spec: &'static TableSpec,
    rows: Result<TextTable, DataAccessError>,
) -> Result<(), DataAccessError> {
    let needs_migration =
        spec.may_be_missing() || [&SITE_OBJECTS, &LOCATIONS, &POLICIES].contains(&spec);
    match rows {
        Err(DataAccessError::NoTable { .. }) if needs_migration => {}
        rows => tables.load(spec, &rows?),
    }
    Ok(())
}

impl Database {
    /// Reads the tables as of one moment, and holds up no writer.
    pub(crate) async fn read_snapshot(&self, tables: &mut Tables) -> Result<(), DataAccessError> {
        let results = read_consistently(&self.datasource, &self.specs).await?;
        self.specs
            .iter()
            .zip(results)
            .try_for_each(|(spec, rows)| load(tables, spec, rows))
    }

    pub(crate) async fn read(
        &self,
        connection: &mut Connection,
        tables: &mut Tables,
    ) -> Result<(), DataAccessError> {
        for spec in &self.specs {
            let rows = match connection.table(spec.name()).await {
                Ok(table) => connection.read_text(&table, spec.columns()).await,
                Err(error) => Err(error),
            };
            load(tables, spec, rows)?;
        }
        Ok(())
    }

    /// Makes the rows with these keys as they are in `after`.
    pub(crate) async fn write(
        &self,
        transaction: &mut Transaction,
        settings: &Settings,
        difference: &Difference<'_>,
    ) -> Result<(), SiteError> {
        let in_table = |spec: &TableSpec| {
            let table = settings.tables.table(spec).to_owned();
            move |source| match source {
                DataAccessError::NoTable { .. } => {
                    SiteError::Conflict(format!("{source}; run `csf migrate`"))
                }
                source => SiteError::Write { table, source },
            }
        };
        // A site may have added foreign keys, so rows come and go in the order that those need.
        for spec in self.specs.iter().rev() {
            difference
                .delete(transaction, spec)
                .await
                .map_err(in_table(spec))?;
        }
        for spec in &self.specs {
            difference
                .update_and_insert(transaction, spec)
                .await
                .map_err(in_table(spec))?;
        }
        Ok(())
    }
}

/// Two states of the tables, and the keys whose rows differ between them.
pub(crate) struct Difference<'a> {
    pub(crate) before: &'a Tables,
    pub(crate) after: &'a Tables,
    pub(crate) keys: &'a BTreeSet<RowKey>,
}

fn cells(row: &Row) -> Vec<(&'static str, Value)> {
    row.named()
        .map(|(column, cell)| (column, cell.into()))
        .collect()
}

impl Difference<'_> {
    /// Returns the old rows and the new rows of each key that differs in a table.
    fn in_table(&self, spec: &TableSpec) -> Vec<(&[Row], &[Row])> {
        let keys = self.keys.iter().filter(|key| key.table == spec.name());
        keys.map(|key| (self.before.get(key), self.after.get(key)))
            .collect()
    }

    async fn delete(
        &self,
        connection: &mut Connection,
        spec: &TableSpec,
    ) -> Result<(), DataAccessError> {
        let mut rows = Vec::new();
        for (old, new) in self.in_table(spec) {
            if old.len() != 1 || new.len() != 1 {
                rows.extend(old);
            }
        }
        if rows.is_empty() {
            return Ok(());
        }
        let table = connection.table(spec.name()).await?;
        for row in rows {
            connection.delete(&table, &cells(row)).await?;
        }
        Ok(())
    }

    /// An update keeps the cells of any column that the site has added.
    async fn update_and_insert(
        &self,
        connection: &mut Connection,
        spec: &TableSpec,
    ) -> Result<(), DataAccessError> {
        let pairs = self.in_table(spec);
        if pairs.is_empty() {
            return Ok(());
        }
        let table = connection.table(spec.name()).await?;
        let mut added = Vec::new();
        for pair in pairs {
            if let ([old], [new]) = pair {
                let mut values = cells(new);
                values.retain(|(column, _)| !spec.key().contains(column));
                connection.update(&table, &values, &cells(old)).await?;
            } else {
                let (_, new) = pair;
                added.extend(new);
            }
        }
        let rows = text_table(spec, added.into_iter())?;
        connection.insert_text(&table, &rows).await
    }
}
