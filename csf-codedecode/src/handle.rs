use crate::cache::{Cached, Source};
use crate::{CodeLookupError, Index, Record};
use csf_core::internal::lock;
use csf_core::settings::CodeDecodeSettings;
use csf_core::{Finding, Settings, describe};
use csf_data_access::{Datasource, Datasources};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

/// The code tables of an installation. Clones share one cache.
///
/// A table is loaded whole when it is first used, once however many callers race, and is then read
/// again every `codedecode.refresh`. Tables and columns are named in any letter case; keys match
/// exactly, padding aside.
#[derive(Debug, Clone)]
pub struct CodeDecode(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    settings: CodeDecodeSettings,
    datasource: Datasource,
    /// By name in lower case.
    tables: Mutex<HashMap<String, Arc<Cached>>>,
}

impl CodeDecode {
    /// It loads nothing yet.
    pub fn new(settings: &Settings) -> Result<Self, CodeLookupError> {
        let datasource = Datasources::new(settings).get(&settings.codedecode.datasource)?;
        Ok(Self(Arc::new(Shared {
            settings: settings.codedecode.clone(),
            datasource,
            tables: Mutex::default(),
        })))
    }

    /// The row whose `key_column` holds `key`, or none. Several such rows are an error.
    pub async fn record(
        &self,
        table: &str,
        key_column: &str,
        key: &str,
    ) -> Result<Option<Record>, CodeLookupError> {
        Ok(self
            .index(table, &[key_column])
            .await?
            .record(key)?
            .map(Record::detached))
    }

    /// All rows whose `key_column` holds `key`, in the table's order.
    pub async fn records(
        &self,
        table: &str,
        key_column: &str,
        key: &str,
    ) -> Result<Vec<Record>, CodeLookupError> {
        Ok(self
            .index(table, &[key_column])
            .await?
            .records(key)?
            .collect())
    }

    /// A handle for synchronous lookups by one column, or by several together.
    pub async fn index(&self, table: &str, key_columns: &[&str]) -> Result<Index, CodeLookupError> {
        self.loaded(table).await?.index(key_columns).await
    }

    /// Loads a table now, unless it is loaded.
    pub async fn preload(&self, table: &str) -> Result<(), CodeLookupError> {
        self.loaded(table).await.map(drop)
    }

    /// Whether a table is loaded.
    pub fn is_loaded(&self, table: &str) -> bool {
        lock(&self.0.tables)
            .get(&table.trim().to_lowercase())
            .is_some_and(|cached| cached.is_loaded())
    }

    /// Reads a table again now. After an error the old copy stays in force.
    pub async fn reload(&self, table: &str) -> Result<(), CodeLookupError> {
        if self.is_loaded(table) {
            self.loaded(table).await?.reload().await
        } else {
            self.preload(table).await
        }
    }

    /// What is wrong with the files under `codedecode.files`.
    pub async fn check(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for name in self.0.settings.files.keys() {
            let problem =
                |error| Finding::error(format!("codedecode.files.{name}: {}", describe(&error)));
            findings.extend(self.reload(name).await.err().map(problem));
        }
        findings
    }

    async fn loaded(&self, table: &str) -> Result<Arc<Cached>, CodeLookupError> {
        let (
            Shared {
                settings,
                datasource,
                tables,
            },
            key,
        ) = (&*self.0, table.trim().to_lowercase());
        let source = || {
            settings
                .files
                .get(&key)
                .cloned()
                .map_or_else(|| Source::Database(datasource.clone()), Source::File)
        };
        let cached = lock(tables)
            .entry(key.clone())
            .or_insert_with(|| Arc::new(Cached::new(table.trim(), source())))
            .clone();
        let outcome = cached.load(settings.refresh).await;
        // Names of tables that do not exist must not pile up. Others who hold this entry are still
        // trying.
        let mut tables = lock(tables);
        if outcome.is_err() && Arc::strong_count(&cached) == 2 && !cached.is_loaded() {
            tables.remove(&key);
        }
        outcome.map(|()| cached)
    }
}
