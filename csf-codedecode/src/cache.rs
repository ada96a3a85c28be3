//! One cached table with its indexes.

use crate::CodeLookupError;
use crate::indexed_table::IndexedTable;
use arc_swap::{ArcSwap, ArcSwapOption};
use csf_core::describe;
use csf_core::internal::tables::TableSpec;
use csf_data_access::Datasource;
use csf_data_access::internal::{ReadOptions, TableExt, TableFile, TextRows, TextTable};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// Points to the latest copy of a table that is indexed by one key. A reload swaps the copy.
pub(crate) type CurrentIndex = Arc<ArcSwap<IndexedTable>>;

/// Where the rows of a table come from.
#[derive(Debug)]
pub(crate) enum Source {
    Database(Datasource),
    File(PathBuf),
}

#[derive(Debug)]
pub(crate) struct CachedTable {
    name: String,
    source: Source,
    /// This is `None` until the table is loaded.
    rows: ArcSwapOption<TextTable>,
    indexes: ArcSwap<Vec<CurrentIndex>>,
    /// Is held while the rows or the indexes change. Lookups never take it.
    write_lock: tokio::sync::Mutex<()>,
}

impl CachedTable {
    pub(crate) fn new(name: &str, source: Source) -> Self {
        Self {
            name: name.into(),
            source,
            rows: ArcSwapOption::empty(),
            indexes: ArcSwap::default(),
            write_lock: tokio::sync::Mutex::default(),
        }
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.rows.load().is_some()
    }

    /// Loads the table unless it is loaded, and starts the task that refreshes it.
    pub(crate) async fn load(self: &Arc<Self>, refresh: Duration) -> Result<(), CodeLookupError> {
        if self.is_loaded() {
            return Ok(());
        }
        let _guard = self.write_lock.lock().await;
        // Another caller may have loaded the table while this one waited for the lock.
        if !self.is_loaded() {
            let rows = self.read_rows().await?;
            self.rows.store(Some(Arc::new(rows)));
            tokio::spawn(refresh_periodically(Arc::downgrade(self), refresh));
        }
        Ok(())
    }

    /// Reads the table again. Nothing is swapped until every index has been built, so that a
    /// failure leaves the old copy whole.
    pub(crate) async fn reload(&self) -> Result<(), CodeLookupError> {
        let _guard = self.write_lock.lock().await;
        let rows = Arc::new(self.read_rows().await?);
        if self.rows.load().as_ref() == Some(&rows) {
            return Ok(());
        }
        let indexes = self.indexes.load_full();
        let mut rebuilt = Vec::new();
        for index in indexes.iter() {
            let key_names = index.load().key_names();
            rebuilt.push(self.build_index(rows.clone(), key_names).await?);
        }
        for (index, table) in indexes.iter().zip(rebuilt) {
            index.store(Arc::new(table));
        }
        self.rows.store(Some(rows));
        Ok(())
    }

    /// Returns the index on these columns, and builds it if it does not exist yet.
    pub(crate) async fn index(
        &self,
        key_columns: &[&str],
    ) -> Result<CurrentIndex, CodeLookupError> {
        if let Some(index) = self.find_index(key_columns) {
            return Ok(index);
        }
        let _guard = self.write_lock.lock().await;
        // Another caller may have built the index while this one waited for the lock.
        if let Some(index) = self.find_index(key_columns) {
            return Ok(index);
        }
        let key_names = key_columns.iter().map(ToString::to_string).collect();
        let rows = self.rows.load_full().unwrap_or_default();
        let table = self.build_index(rows, key_names).await?;
        let index = Arc::new(ArcSwap::from_pointee(table));
        let mut indexes = self.indexes.load().to_vec();
        indexes.push(index.clone());
        self.indexes.store(Arc::new(indexes));
        Ok(index)
    }

    fn find_index(&self, key_columns: &[&str]) -> Option<CurrentIndex> {
        let indexes = self.indexes.load();
        let found = indexes
            .iter()
            .find(|index| index.load().is_keyed_by(key_columns));
        found.cloned()
    }

    async fn build_index(
        &self,
        rows: Arc<TextTable>,
        key_names: Vec<String>,
    ) -> Result<IndexedTable, CodeLookupError> {
        let name = self.name.clone();
        let build = move || IndexedTable::build(name, rows, &key_names);
        self.run_blocking(build).await
    }

    async fn read_rows(&self) -> Result<TextTable, CodeLookupError> {
        match &self.source {
            Source::File(path) => {
                let path = path.clone();
                let read = move || Ok(TableFile::read(&path, &ReadOptions::default())?.into_rows());
                self.run_blocking(read).await
            }
            Source::Database(datasource) => {
                let mut connection = datasource.connect().await?;
                let table = connection.table(&self.name).await?;
                if table.spec().is_some_and(TableSpec::holds_secrets) {
                    return Err(CodeLookupError::HoldsSecrets {
                        table: self.name.clone(),
                    });
                }
                Ok(connection.read_all_text(&table).await?)
            }
        }
    }

    async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, CodeLookupError> + Send + 'static,
    ) -> Result<T, CodeLookupError> {
        match tokio::task::spawn_blocking(work).await {
            Ok(result) => result,
            Err(_) => Err(CodeLookupError::Interrupted {
                table: self.name.clone(),
            }),
        }
    }
}

/// Reloads the table until it is dropped. A problem that repeats is logged only once.
async fn refresh_periodically(table: Weak<CachedTable>, interval: Duration) {
    let mut last_problem = None;
    loop {
        tokio::time::sleep(interval).await;
        let Some(table) = table.upgrade() else {
            return;
        };
        let problem = table.reload().await.err().map(|error| describe(&error));
        if problem != last_problem
            && let Some(problem) = &problem
        {
            tracing::warn!(
                table = table.name.as_str(),
                error = problem.as_str(),
                "cannot refresh a code table, so it keeps its old copy"
            );
        }
        last_problem = problem;
    }
}
