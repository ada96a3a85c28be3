//! Reads the tables and the level file that a catalogue is built from.

use super::Catalogue;
use crate::gate::Gate;
use crate::level_file::LevelFile;
use csf_core::settings::TableNames;
use csf_core::{Finding, Settings};
use csf_data_access::internal::{Source, TableReader};
use csf_data_access::{DataAccessError, Datasources};

/// Reads the tables of a [`Catalogue`].
#[derive(Debug)]
pub struct CatalogueSource {
    tables: TableReader,
    level_file: LevelFile,
    table_names: TableNames,
    /// The text that stands for a parameter in a template.
    token: String,
}

impl CatalogueSource {
    /// Creates a source that has read nothing yet. `configure` can make the reader wait for slow
    /// reads, or give it a file for its last good copies.
    ///
    /// # Errors
    ///
    /// Fails if `message_handling.datasource` names no datasource.
    pub fn new(
        settings: &Settings,
        datasources: &Datasources,
        configure: impl FnOnce(TableReader) -> TableReader,
    ) -> Result<Self, DataAccessError> {
        let section = &settings.message_handling;
        let datasource = datasources.get(&section.datasource)?;
        Ok(Self {
            tables: configure(TableReader::new(datasource, Catalogue::TABLES)),
            level_file: LevelFile::new(&section.level_file, &settings.tables),
            table_names: settings.tables.clone(),
            token: section.token.clone(),
        })
    }
}

impl Source for CatalogueSource {
    type Snapshot = Catalogue;

    async fn read(&mut self) -> bool {
        let tables_changed = self.tables.read().await;
        let file_changed = self.level_file.read().await;
        tables_changed || file_changed
    }

    fn snapshot(&mut self, findings: &mut Vec<Finding>) -> Catalogue {
        let copies = self.tables.copies();
        let gate = Gate::build(copies, &self.level_file, &self.table_names, findings);
        Catalogue::build(copies, gate, &self.table_names, &self.token, findings)
    }
}
