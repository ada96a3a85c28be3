//! Reads the tables and the level file that a catalogue is built from.

use super::Catalogue;
use crate::gate::Gate;
use crate::level_file::LevelFile;
use csf_core::internal::tables::{
    CLASSES, DISTRIBUTIONS, LEVELS, MATRIX, NAMED_ROUTES, ROUTES, SEVERITIES, TEMPLATES,
    TRANSPORTS, TableSpec,
};
use csf_core::{Finding, Settings};
use csf_data_access::internal::{Source, TableReader};
use csf_data_access::{DataAccessError, Datasources};

/// The matrix says which channels a team has. It comes last, since it belongs to the datasource of
/// the notification.
const TABLES: &[&TableSpec] = &[
    &SEVERITIES,
    &CLASSES,
    &LEVELS,
    &TEMPLATES,
    &ROUTES,
    &NAMED_ROUTES,
    &DISTRIBUTIONS,
    &TRANSPORTS,
    &MATRIX,
];

/// Reads the tables of a [`Catalogue`].
#[derive(Debug)]
pub struct CatalogueSource {
    tables: TableReader,
    /// Reads the matrix, if that is in another datasource than the other tables.
    separate_matrix: Option<TableReader>,
    level_file: LevelFile,
    settings: Settings,
}

impl CatalogueSource {
    /// Creates a source that has read nothing yet. `configure` can make a reader wait for slow
    /// reads, or give it a file for its last good copies. It also gets a name for that file.
    ///
    /// # Errors
    ///
    /// Fails if `message_handling.datasource` or `notification.datasource` names no datasource.
    pub fn new(
        settings: &Settings,
        datasources: &Datasources,
        configure: impl Fn(TableReader, &str) -> TableReader,
    ) -> Result<Self, DataAccessError> {
        let section = &settings.message_handling;
        let datasource = datasources.get(&section.datasource)?;
        let matrix_datasource = datasources.get(&settings.notification.datasource)?;
        let mut tables = TABLES;
        let mut separate_matrix = None;
        if datasource.name() != matrix_datasource.name() {
            let (others, matrix) = TABLES.split_at(TABLES.len() - 1);
            tables = others;
            separate_matrix = Some(configure(
                TableReader::new(matrix_datasource, matrix),
                "matrix.json",
            ));
        }
        Ok(Self {
            tables: configure(TableReader::new(datasource, tables), "catalogue.json"),
            separate_matrix,
            level_file: LevelFile::new(&section.level_file, &settings.tables),
            settings: settings.clone(),
        })
    }
}

impl Source for CatalogueSource {
    type Snapshot = Catalogue;

    async fn read(&mut self) -> bool {
        let mut has_changed = self.tables.read().await;
        // A team is stored before its routes, so a matrix that is read later has their teams.
        if let Some(matrix) = &mut self.separate_matrix {
            has_changed |= matrix.read().await;
        }
        self.level_file.read().await || has_changed
    }

    fn snapshot(&mut self, findings: &mut Vec<Finding>) -> Catalogue {
        let copies = self.tables.copies();
        let gate = Gate::build(copies, &self.level_file, &self.settings.tables, findings);
        let matrix = self
            .separate_matrix
            .as_ref()
            .map_or(copies, TableReader::copies);
        Catalogue::build(copies, matrix, gate, &self.settings, findings)
    }
}
