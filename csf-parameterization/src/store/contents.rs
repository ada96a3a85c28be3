use crate::keys::Keys;
use crate::row::PASSWORD;
use crate::{ParameterKind, ParameterRow, ParameterizationError};
use csf_data_access::internal::{ColumnExt, TextRows, TextTable};
use csf_data_access::{Connection, Table};

/// One of the three tables, read whole.
pub(super) struct TableContents {
    kind: ParameterKind,
    pub(super) table: Table,
    rows: TextTable,
}

impl TableContents {
    pub(super) async fn read(
        connection: &mut Connection,
        kind: ParameterKind,
    ) -> Result<Self, ParameterizationError> {
        let table = connection.table(kind.spec().name()).await?;
        let rows = connection.read_text(&table, kind.spec().columns()).await?;
        Ok(Self { kind, table, rows })
    }

    pub(super) fn find(&self, key: &str) -> Result<ParameterRow, ParameterizationError> {
        ParameterRow::find(self.kind, self.rows.rows(), key)
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = ParameterRow> {
        let rows = self.rows.rows();
        rows.map(|row| ParameterRow::read(self.kind, row))
    }

    /// Returns the default name of a column that the site may have renamed. Returns `None` if the
    /// column is not one of CSF's.
    pub(super) fn default_column_name(&self, column: &str) -> Option<&'static str> {
        self.table.column(column).ok()?.default_name()
    }

    /// Seals a password for `row`. Fails if the table's column is too narrow for the result.
    pub(super) fn seal(
        &self,
        keys: &Keys,
        row: &ParameterRow,
        password: &str,
    ) -> Result<String, ParameterizationError> {
        let sealed = keys.seal(row, password)?;
        if let Some(max_chars) = self.table.column(PASSWORD)?.max_chars()
            && max_chars < sealed.len()
        {
            let table = self.table.sql_name();
            let column = self.table.sql_column(PASSWORD)?;
            return Err(ParameterizationError::ColumnTooNarrow {
                needed: sealed.len(),
                longest: max_chars,
                statement: format!("ALTER TABLE {table} ALTER COLUMN {column} TYPE text;"),
            });
        }
        Ok(sealed)
    }
}
