//! Exports profiles to files and imports them, without storing a password in clear text.

use super::{ParameterStore, TableContents};
use crate::keys::{Keys, is_sealed};
use crate::profile::validate;
use crate::row::{KEY, PASSWORD};
use crate::{ParameterKind, ParameterRow, ParameterizationError};
use csf_core::Secret;
use csf_core::internal::TableNamesExt;
use csf_data_access::internal::{DatasourceExt, TableFile, TextRow, TextTable};

/// What the other CSF crates need of [`ParameterStore`] beyond its public API.
pub trait ParameterStoreExt {
    /// Returns a table of profiles for writing to a file. Sealed passwords stay sealed, and those
    /// in clear text are masked.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read.
    fn export(
        &self,
        kind: ParameterKind,
    ) -> impl Future<Output = Result<TextTable, ParameterizationError>> + Send;

    /// Checks a file of profiles, and returns it with its passwords sealed, ready to be imported.
    /// A row whose password is a mask keeps its stored password.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read. Returns [`ParameterizationError::InFile`] for the first
    /// row that is invalid, or whose password cannot be kept, opened or sealed.
    fn prepare_import(
        &self,
        kind: ParameterKind,
        file: TableFile,
    ) -> impl Future<Output = Result<TableFile, ParameterizationError>> + Send;
}

impl ParameterStoreExt for ParameterStore {
    async fn export(&self, kind: ParameterKind) -> Result<TextTable, ParameterizationError> {
        let mut rows = TextTable::new(self.datasource.table_names().columns(kind.spec()));
        for row in self.contents(kind).await?.rows() {
            let row = if row.password().is_some_and(is_sealed) {
                row
            } else {
                row.masked()
            };
            rows.push(row.cells().map(|(_, cell)| cell))?;
        }
        Ok(rows)
    }

    async fn prepare_import(
        &self,
        kind: ParameterKind,
        file: TableFile,
    ) -> Result<TableFile, ParameterizationError> {
        let contents = self.contents(kind).await?;
        let keys = Keys::read(&self.key_file);
        let header = file.rows().columns();
        let columns: Vec<_> = header
            .iter()
            .map(|name| contents.default_column_name(name))
            .collect();
        // The import itself reports a header that has no key column.
        let Some(key_position) = columns.iter().position(|column| *column == Some(KEY)) else {
            return Ok(file);
        };
        let import = Import {
            kind,
            contents,
            keys,
            columns,
            key_position,
        };

        let mut prepared = TextTable::new(header);
        for (index, cells) in file.rows().rows().enumerate() {
            let in_file = |error| ParameterizationError::InFile {
                file: file.name().into(),
                line: file.line(index),
                source: Box::new(error),
            };
            let password = import.check_row(cells).map_err(in_file)?;
            let named_cells = import.columns.iter().zip(cells.cells());
            prepared.push(named_cells.map(|(column, cell)| match *column {
                Some(PASSWORD) => password.as_deref(),
                _ => cell,
            }))?;
        }
        Ok(file.with_rows(prepared))
    }
}

/// What is needed to check the rows of one file.
struct Import {
    kind: ParameterKind,
    contents: TableContents,
    keys: Keys,
    /// The default name of each column of the file, or `None` for a column that is not CSF's.
    columns: Vec<Option<&'static str>>,
    key_position: usize,
}

impl Import {
    /// Checks the row that results from applying `cells` to the stored row, if there is one.
    /// Returns what must go into the password column.
    fn check_row(&self, cells: TextRow<'_>) -> Result<Option<String>, ParameterizationError> {
        let key = cells.trimmed(self.key_position);
        let stored = match self.contents.find(key) {
            Ok(row) if row.key() == key => row,
            _ => ParameterRow::new(self.kind, key),
        };
        let mut row = stored.clone();
        for (column, cell) in self.columns.iter().zip(cells.cells()) {
            if let Some(column) = column {
                row.set(column, cell.unwrap_or_default())?;
            }
        }
        let has_password_column = self.columns.contains(&Some(PASSWORD));
        let password = match row.get(PASSWORD) {
            Some(given) if has_password_column => {
                Some(self.password_to_store(given, &row, &stored)?)
            }
            _ => None,
        };
        validate(&row)?;
        Ok(password)
    }

    /// Returns what to store for the password `given`, which the file has for `row`. `stored` is
    /// the same row before the import.
    fn password_to_store(
        &self,
        given: &str,
        row: &ParameterRow,
        stored: &ParameterRow,
    ) -> Result<String, ParameterizationError> {
        if given == Secret::MASK {
            let Some(stored_password) = stored.password() else {
                let problem = "it is masked, and there is no stored one to keep; fill it in";
                return Err(row.column_error(PASSWORD, problem));
            };
            return Ok(stored_password.into());
        }
        if is_sealed(given) {
            self.keys.open(row)?;
            return Ok(given.into());
        }
        // Sealing gives another text each time, so an unchanged password would look like a change.
        if let Some(stored_password) = stored.password()
            && is_sealed(stored_password)
            && let Ok(Some(opened)) = self.keys.open(stored)
            && opened.expose() == given
        {
            return Ok(stored_password.into());
        }
        self.contents.seal(&self.keys, row, given)
    }
}
