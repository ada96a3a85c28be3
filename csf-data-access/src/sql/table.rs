//! The description of a table, and the pieces of SQL that are built from its real names.

use super::{Column, Dialect, quote};
use crate::text_table::position;
use crate::{DataAccessError, Value};
use csf_core::internal::tables::TableSpec;

/// A table or view as the database has it.
#[derive(Debug, Clone)]
pub struct Table {
    pub(super) name: String,
    pub(super) sql_name: String,
    pub(super) columns: Vec<Column>,
    pub(super) supports_copy: bool,
    /// Whether `LOCK TABLE` works on it, which depends on its kind and on our privileges.
    pub(crate) can_lock: bool,
    /// The number of its unique and exclusion constraints.
    pub(super) unique_indexes: i64,
    /// Our role on Postgres, quoted for SQL.
    pub(super) role: String,
    /// Whether it has row-level security with no policy, so that it reads as empty.
    pub(super) hides_all_rows: bool,
    pub(super) dialect: Dialect,
    pub(super) spec: Option<&'static TableSpec>,
}

impl Table {
    /// Returns the name by which the table was looked up.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the table's name, safely quoted for SQL.
    pub fn sql_name(&self) -> &str {
        &self.sql_name
    }

    /// Describes a table of text columns that has just been created. Its name must need no quotes.
    pub(crate) fn with_text_columns(name: &str, columns: &[String], dialect: Dialect) -> Self {
        let column = |name: &String| Column {
            name: name.clone(),
            type_name: "text".into(),
            can_select: true,
            can_insert: true,
            ..Column::default()
        };
        Self {
            name: name.into(),
            sql_name: name.into(),
            columns: columns.iter().map(column).collect(),
            supports_copy: dialect == Dialect::Postgres,
            can_lock: true,
            unique_indexes: 0,
            role: String::new(),
            hides_all_rows: false,
            dialect,
            spec: None,
        }
    }

    /// Returns the columns, in order.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// Returns a column, named in any letter case. The columns of a framework table are also found
    /// by their default names.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NoColumn`] if the table has no such column.
    pub fn column(&self, name: &str) -> Result<&Column, DataAccessError> {
        let names = self.columns.iter().map(|column| column.name.as_str());
        let renamed = |column: &Column| {
            column
                .default_name
                .is_some_and(|default| default.eq_ignore_ascii_case(name))
        };
        let found = self
            .columns
            .iter()
            .position(renamed)
            .or_else(|| position(names.clone(), name));
        found
            .map(|index| &self.columns[index])
            .ok_or_else(|| DataAccessError::NoColumn {
                table: self.name.clone(),
                column: name.into(),
                known: names.collect::<Vec<_>>().join(", "),
            })
    }

    /// Returns a column's name, safely quoted for SQL.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NoColumn`] if the table has no such column.
    pub fn sql_column(&self, name: &str) -> Result<String, DataAccessError> {
        Ok(quote(&self.column(name)?.name))
    }

    /// Returns the columns of the primary key. The list is empty if the table has no primary key.
    pub fn primary_key(&self) -> Vec<&Column> {
        let mut key: Vec<_> = self
            .columns
            .iter()
            .filter(|column| column.key_position.is_some())
            .collect();
        key.sort_by_key(|column| column.key_position);
        key
    }

    /// Returns SQL that converts the expression `text` to the column's type. SQLite does that by
    /// itself, but Postgres needs a cast.
    pub(crate) fn cast_from_text(&self, column: &Column, text: &str) -> String {
        if self.dialect == Dialect::Sqlite {
            text.into()
        } else {
            format!("CAST({text} AS {})", column.type_name)
        }
    }

    pub(super) fn placeholder(&self, column: &Column, number: usize) -> String {
        match self.dialect {
            // Numbered placeholders make SQLite's parser quadratic. Ours are always bound in order.
            Dialect::Sqlite => "?".into(),
            Dialect::Postgres => self.cast_from_text(column, &format!("${number}")),
        }
    }

    /// Adds `value` to `bound`, and returns its placeholder.
    pub(super) fn bind(&self, column: &Column, value: &Value, bound: &mut Vec<Value>) -> String {
        // Every Postgres type can be cast from text, but not from every other type.
        let as_text =
            self.dialect == Dialect::Postgres && !matches!(value, Value::Bytes(_) | Value::Time(_));
        bound.push(if as_text {
            value.to_text().as_deref().into()
        } else {
            value.clone()
        });
        self.placeholder(column, bound.len())
    }

    /// Returns the `WHERE` condition for `filter`, and adds its values to `bound`.
    pub(super) fn condition(
        &self,
        filter: &[(&str, Value)],
        bound: &mut Vec<Value>,
    ) -> Result<String, DataAccessError> {
        let mut condition = "1 = 1".to_owned();
        for (name, value) in filter {
            let column = self.column(name)?;
            let name = quote(&column.name);
            condition += &match value {
                Value::Null => format!(" AND {name} IS NULL"),
                // SQLite converts nothing for an untyped column, so `'1'` would not match 1. The
                // `IN` list lets it use an index.
                Value::Text(_) if self.dialect == Dialect::Sqlite && column.is_untyped() => {
                    bound.extend([value.clone(), value.clone(), value.clone()]);
                    format!(" AND {name} IN (?, CAST(? AS NUMERIC)) AND CAST({name} AS TEXT) = ?")
                }
                _ => format!(" AND {name} = {}", self.bind(column, value, bound)),
            };
        }
        Ok(condition)
    }
}

/// What the other CSF crates need of [`Table`] beyond its public API.
pub trait TableExt {
    /// Returns which of the framework's tables this is, if any.
    fn spec(&self) -> Option<&'static TableSpec>;

    /// Fills the site's names into a statement: `{}` is the table, and `{column}` one of its
    /// columns.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NoColumn`] if the template names a column that the table lacks.
    fn sql(&self, template: &str) -> Result<String, DataAccessError>;
}

impl TableExt for Table {
    fn spec(&self) -> Option<&'static TableSpec> {
        self.spec
    }

    fn sql(&self, template: &str) -> Result<String, DataAccessError> {
        let mut pieces = template.split(['{', '}']);
        let mut sql = pieces.next().unwrap_or_default().to_owned();
        while let Some(name) = pieces.next() {
            if name.is_empty() {
                sql += &self.sql_name;
            } else {
                sql += &self.sql_column(name)?;
            }
            sql += pieces.next().unwrap_or_default();
        }
        Ok(sql)
    }
}
