use crate::cache::{CachedTable, Source};
use crate::{CodeLookupError, Index, Record};
use csf_core::internal::KnownSettings;
use csf_core::internal::lock;
use csf_core::settings::CodeDecodeSettings;
use csf_core::{Finding, Settings, describe};
use csf_data_access::{Datasource, Datasources};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

/// The code tables of an installation. Clones share one cache.
///
/// A table is loaded whole when it is first used, and only once even if many callers ask at the
/// same time. It is then read again every `codedecode.refresh`.
///
/// Tables and columns may be named in any letter case. Keys must match exactly, apart from white
/// space at their ends.
#[derive(Debug, Clone)]
pub struct CodeDecode(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    settings: CodeDecodeSettings,
    datasource: Datasource,
    /// The keys are made by `cache_key`.
    tables: Mutex<HashMap<String, Arc<CachedTable>>>,
}

impl CodeDecode {
    /// Creates an empty cache. No table is loaded yet.
    ///
    /// # Errors
    ///
    /// Fails if `codedecode.datasource` names no datasource.
    pub fn new(settings: &Settings) -> Result<Self, CodeLookupError> {
        settings
            .require_known(&["codedecode"])
            .map_err(csf_data_access::DataAccessError::from)?;
        let datasource = Datasources::new(settings).get(&settings.codedecode.datasource)?;
        Ok(Self(Arc::new(Shared {
            settings: settings.codedecode.clone(),
            datasource,
            tables: Mutex::default(),
        })))
    }

    /// Returns the row whose `key_column` holds `key`, if there is one.
    ///
    /// # Errors
    ///
    /// Fails if several rows have the key, if there is no such column, or if the table cannot be
    /// [loaded](Self::preload).
    pub async fn record(
        &self,
        table: &str,
        key_column: &str,
        key: &str,
    ) -> Result<Option<Record>, CodeLookupError> {
        let index = self.index(table, &[key_column]).await?;
        Ok(index.record(key)?.map(Record::into_long_lived))
    }

    /// Returns all rows whose `key_column` holds `key`, in the table's order.
    ///
    /// # Errors
    ///
    /// Fails if there is no such column, or if the table cannot be [loaded](Self::preload).
    pub async fn records(
        &self,
        table: &str,
        key_column: &str,
        key: &str,
    ) -> Result<Vec<Record>, CodeLookupError> {
        let index = self.index(table, &[key_column]).await?;
        Ok(index.records(key)?.collect())
    }

    /// Returns a handle for synchronous lookups by one column, or by several together.
    ///
    /// # Errors
    ///
    /// Fails if `key_columns` is empty or names a column that does not exist, or if the table
    /// cannot be [loaded](Self::preload).
    pub async fn index(&self, table: &str, key_columns: &[&str]) -> Result<Index, CodeLookupError> {
        let table = self.get_or_load(table).await?;
        let current = table.index(key_columns).await?;
        Ok(Index::new(current, table))
    }

    /// Loads a table now, unless it is loaded already.
    ///
    /// # Errors
    ///
    /// Fails if the table does not exist, if its database or file cannot be read, or if it is one
    /// of CSF's tables that hold passwords.
    pub async fn preload(&self, table: &str) -> Result<(), CodeLookupError> {
        self.get_or_load(table).await?;
        Ok(())
    }

    /// Returns true if the table is loaded.
    pub fn is_loaded(&self, table: &str) -> bool {
        let tables = lock(&self.0.tables);
        let cached = tables.get(&cache_key(table));
        cached.is_some_and(|cached| cached.is_loaded())
    }

    /// Reads a table again now.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be [loaded](Self::preload), or if it has lost a column that an
    /// index uses. Lookups then keep using the old copy.
    pub async fn reload(&self, table: &str) -> Result<(), CodeLookupError> {
        if self.is_loaded(table) {
            self.get_or_load(table).await?.reload().await
        } else {
            self.preload(table).await
        }
    }

    /// Reads each file under `codedecode.files`, and returns a finding for each that fails.
    pub async fn check(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for name in self.0.settings.files.keys() {
            if let Err(error) = self.reload(name).await {
                let message = format!("codedecode.files.{name}: {}", describe(&error));
                findings.push(Finding::error(message));
            }
        }
        findings
    }

    async fn get_or_load(&self, table: &str) -> Result<Arc<CachedTable>, CodeLookupError> {
        let key = cache_key(table);
        let cached = lock(&self.0.tables)
            .entry(key.clone())
            .or_insert_with(|| Arc::new(CachedTable::new(table.trim(), self.source_of(&key))))
            .clone();
        if let Err(error) = cached.load(self.0.settings.refresh).await {
            // The entry is removed, so that names of tables that do not exist cannot pile up. But
            // if anyone besides the map and this call holds it, they are still trying to load it.
            let mut tables = lock(&self.0.tables);
            if Arc::strong_count(&cached) == 2 && !cached.is_loaded() {
                tables.remove(&key);
            }
            return Err(error);
        }
        Ok(cached)
    }

    fn source_of(&self, key: &str) -> Source {
        match self.0.settings.files.get(key) {
            Some(path) => Source::File(path.clone()),
            None => Source::Database(self.0.datasource.clone()),
        }
    }
}

fn cache_key(table: &str) -> String {
    table.trim().to_lowercase()
}
