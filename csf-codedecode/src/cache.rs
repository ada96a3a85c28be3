//! One cached table with its indexes. Loading and refreshing take a lock that no lookup takes.

use crate::index::Indexed;
use crate::{CodeLookupError, Index};
use arc_swap::{ArcSwap, ArcSwapOption};
use csf_core::describe;
use csf_core::internal::tables::TableSpec;
use csf_data_access::Datasource;
use csf_data_access::internal::{ReadOptions, TableExt, TableFile, TextRows, TextTable};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

#[derive(Debug)]
pub(crate) enum Source {
    Database(Datasource),
    File(PathBuf),
}

#[derive(Debug)]
pub(crate) struct Cached {
    name: String,
    source: Source,
    rows: ArcSwapOption<TextTable>,
    indexes: ArcSwap<Vec<Arc<ArcSwap<Indexed>>>>,
    changing: tokio::sync::Mutex<()>,
}

impl Cached {
    pub(crate) fn new(name: &str, source: Source) -> Self {
        let (rows, indexes, changing) = Default::default();
        Self {
            name: name.into(),
            source,
            rows,
            indexes,
            changing,
        }
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.rows.load().is_some()
    }

    pub(crate) async fn load(self: &Arc<Self>, refresh: Duration) -> Result<(), CodeLookupError> {
        if !self.is_loaded() {
            let _changing = self.changing.lock().await;
            if !self.is_loaded() {
                self.rows.store(Some(Arc::new(self.read().await?)));
                tokio::spawn(keep_fresh(Arc::downgrade(self), refresh));
            }
        }
        Ok(())
    }

    /// Nothing is swapped until every index has been built.
    pub(crate) async fn reload(&self) -> Result<(), CodeLookupError> {
        let _changing = self.changing.lock().await;
        let rows = Arc::new(self.read().await?);
        if self.rows.load().as_ref() == Some(&rows) {
            return Ok(());
        }
        let (indexes, mut rebuilt) = (self.indexes.load_full(), Vec::new());
        for index in indexes.iter() {
            let key_names = index.load().key_names();
            rebuilt.push(self.build(rows.clone(), key_names).await?);
        }
        indexes
            .iter()
            .zip(rebuilt)
            .for_each(|(index, indexed)| index.store(Arc::new(indexed)));
        self.rows.store(Some(rows));
        Ok(())
    }

    pub(crate) async fn index(
        self: &Arc<Self>,
        key_columns: &[&str],
    ) -> Result<Index, CodeLookupError> {
        let known = || {
            let current = self
                .indexes
                .load()
                .iter()
                .find(|index| index.load().is_by(key_columns))?
                .clone();
            Some(Index::new(current, self.clone()))
        };
        if let Some(index) = known() {
            return Ok(index);
        }
        let _changing = self.changing.lock().await;
        if let Some(index) = known() {
            return Ok(index);
        }
        let names = key_columns.iter().map(ToString::to_string).collect();
        let current = Arc::new(ArcSwap::from_pointee(
            self.build(self.rows.load_full().unwrap_or_default(), names)
                .await?,
        ));
        self.indexes.store(Arc::new(
            self.indexes
                .load()
                .iter()
                .cloned()
                .chain([current.clone()])
                .collect(),
        ));
        Ok(Index::new(current, self.clone()))
    }

    async fn build(
        &self,
        rows: Arc<TextTable>,
        key_names: Vec<String>,
    ) -> Result<Indexed, CodeLookupError> {
        let name = self.name.clone();
        self.off_thread(move || Indexed::build(name, rows, &key_names))
            .await
    }

    async fn read(&self) -> Result<TextTable, CodeLookupError> {
        match &self.source {
            Source::File(path) => {
                let path = path.clone();
                self.off_thread(move || {
                    Ok(TableFile::read(&path, &ReadOptions::default())?.into_rows())
                })
                .await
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

    async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, CodeLookupError> + Send + 'static,
    ) -> Result<T, CodeLookupError> {
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|_| CodeLookupError::Interrupted {
                table: self.name.clone(),
            })?
    }
}

async fn keep_fresh(cached: Weak<Cached>, refresh: Duration) {
    let mut reported = None;
    loop {
        tokio::time::sleep(refresh).await;
        let Some(cached) = cached.upgrade() else {
            return;
        };
        let problem = cached.reload().await.err().map(|error| describe(&error));
        if let Some(problem) = problem.as_ref().filter(|_| problem != reported) {
            tracing::warn!(
                "code table {} keeps its old copy: {}",
                cached.name,
                csf_core::internal::text::one_line(problem)
            );
        }
        reported = problem;
    }
}
