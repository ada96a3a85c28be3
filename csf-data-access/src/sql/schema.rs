//! Looking up tables and their columns in the database's catalogue.

use super::{Column, Connection, DatasourceExt, Dialect, Table, postgres, sqlite};
use crate::text_table::position;
use crate::{DataAccessError, Row, Value};
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::TableSpec;

impl Connection {
    /// Looks up a table or view, named in any letter case. A framework table is found by the site's
    /// name and by its default one.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NoTable`] if there is no such table, and
    /// [`DataAccessError::Statement`] if the lookup fails.
    pub async fn table(&mut self, name: &str) -> Result<Table, DataAccessError> {
        if let Some(spec) = self.datasource.table_names().find(name) {
            return self.framework_table(spec).await;
        }
        // A table with passwords must be recognized even when it is named with its schema, or
        // callers that guard such tables would let it through.
        let unqualified = name
            .rsplit_once('.')
            .and_then(|(_, name)| self.datasource.table_names().find(name));
        Ok(Table {
            spec: unqualified.filter(|spec| spec.holds_secrets()),
            ..self.describe(name).await?
        })
    }

    pub(crate) async fn framework_table(
        &mut self,
        spec: &'static TableSpec,
    ) -> Result<Table, DataAccessError> {
        let datasource = self.datasource.clone();
        let names = datasource.table_names();
        let mut table = Table {
            spec: Some(spec),
            ..self.describe(names.table(spec)).await?
        };
        for default in spec.columns() {
            let actual = table.columns.iter().map(|column| column.name.as_str());
            if let Some(index) = position(actual, names.column(spec, default)) {
                table.columns[index].default_name = Some(default);
            }
        }
        Ok(table)
    }

    async fn describe(&mut self, name: &str) -> Result<Table, DataAccessError> {
        let name = name.trim();
        let dialect = self.dialect();
        let sql = if dialect == Dialect::Sqlite {
            sqlite::DESCRIBE_TABLE
        } else {
            postgres::DESCRIBE_TABLE
        };
        let rows = self.query(sql, &[name.into()]).await?;
        let Some(first) = rows.first() else {
            return Err(DataAccessError::NoTable {
                datasource: self.datasource.name().into(),
                table: name.into(),
            });
        };
        let text = |row: &Row, name| {
            row.get(name)
                .and_then(Value::to_text)
                .unwrap_or_default()
                .into_owned()
        };
        let number = |row: &Row, name| text(row, name).parse::<i64>().ok();
        let flag = |row: &Row, name| number(row, name) == Some(1);
        let column = |row: &Row| Column {
            name: text(row, "name"),
            default_name: None,
            type_name: text(row, "type_name"),
            nullable: flag(row, "is_nullable"),
            unique: flag(row, "is_unique"),
            key_position: number(row, "key_position").filter(|position| *position > 0),
            max_chars: number(row, "max_chars").and_then(|max_chars| max_chars.try_into().ok()),
            can_select: flag(row, "can_select"),
            can_insert: flag(row, "can_insert"),
        };
        Ok(Table {
            name: name.into(),
            sql_name: text(first, "sql_name"),
            columns: rows.iter().map(column).collect(),
            supports_copy: flag(first, "supports_copy"),
            can_lock: flag(first, "can_lock"),
            unique_indexes: number(first, "unique_indexes").unwrap_or(0),
            role: text(first, "role"),
            hides_all_rows: flag(first, "hides_all_rows"),
            dialect,
            spec: None,
        })
    }

    /// Returns the names of all tables and views.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Statement`] if the query fails.
    pub async fn table_names(&mut self) -> Result<Vec<String>, DataAccessError> {
        let sql = if self.dialect() == Dialect::Sqlite {
            sqlite::LIST_TABLES
        } else {
            postgres::LIST_TABLES
        };
        let rows = self.query(sql, &[]).await?;
        let names = rows.iter().filter_map(|row| row.get("name")?.to_text());
        Ok(names.map(String::from).collect())
    }
}
