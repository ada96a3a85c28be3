//! Statements built from a table's real names, so that no caller writes SQL for the common cases.

use super::{Connection, Dialect, postgres, quote, sqlite};
use crate::sql::datasource::DatasourceExt;
use crate::text_table::position;
use crate::{DataAccessError, Row, Value};
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::TableSpec;

/// A table or view as the database has it.
#[derive(Debug, Clone)]
pub struct Table {
    name: String,
    pub(super) sql_name: String,
    columns: Vec<Column>,
    pub(super) takes_copy: bool,
    /// Whether `LOCK TABLE` works on it, which depends on its kind and on our privileges.
    pub(crate) can_lock: bool,
    /// The number of its unique and exclusion constraints.
    pub(super) unique_indexes: i64,
    /// Our role on Postgres, as it stands in SQL.
    pub(super) role: String,
    /// Whether it has row-level security with no policy, so that it reads as empty.
    pub(super) hides_all_rows: bool,
    dialect: Dialect,
    spec: Option<&'static TableSpec>,
}

/// One column of a [`Table`].
#[derive(Debug, Clone, Default)]
pub struct Column {
    name: String,
    /// The framework's default name, where the site has renamed the column.
    default_name: Option<&'static str>,
    type_name: String,
    nullable: bool,
    pub(super) unique: bool,
    key_position: Option<i64>,
    longest: Option<usize>,
    pub(super) can_select: bool,
    pub(super) can_insert: bool,
}

impl Column {
    /// Its name in the database.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether it may be NULL.
    pub fn is_nullable(&self) -> bool {
        self.nullable
    }

    /// Whether its type is one for text.
    pub(crate) fn is_text(&self) -> bool {
        self.type_name.is_empty()
            || ["char", "text", "clob"]
                .iter()
                .any(|word| self.type_name.contains(word))
    }

    fn is_untyped(&self) -> bool {
        ["", "any", "blob"].contains(&self.type_name.as_str())
    }

    /// Whether its type is one for integers.
    pub(crate) fn is_integer(&self) -> bool {
        self.type_name.ends_with("int") && self.type_name != "point" || self.type_name == "integer"
    }
}

/// What the other CSF crates need of [`Column`] beyond its public API.
pub trait ColumnExt {
    /// The framework's name for it, if it is a column of a framework table.
    fn default_name(&self) -> Option<&'static str>;

    /// The most characters that it holds, if the database enforces a limit.
    fn max_chars(&self) -> Option<usize>;
}

impl ColumnExt for Column {
    fn default_name(&self) -> Option<&'static str> {
        self.default_name
    }

    fn max_chars(&self) -> Option<usize> {
        self.longest
    }
}

impl Table {
    /// Its name, as it was asked for.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its name as it stands in SQL, safely quoted.
    pub fn sql_name(&self) -> &str {
        &self.sql_name
    }

    /// A table of text columns that has just been created under a name that needs no quotes.
    pub(crate) fn of_text(name: &str, columns: &[String], dialect: Dialect) -> Self {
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
            takes_copy: dialect == Dialect::Postgres,
            can_lock: true,
            unique_indexes: 0,
            role: String::new(),
            hides_all_rows: false,
            dialect,
            spec: None,
        }
    }

    /// Its columns, in order.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// A column named in any letter case. A framework table also answers to the default names.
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

    /// A column's name as it stands in SQL, safely quoted.
    pub fn sql_column(&self, name: &str) -> Result<String, DataAccessError> {
        Ok(quote(&self.column(name)?.name))
    }

    /// The columns of its primary key; none if it has none.
    pub fn primary_key(&self) -> Vec<&Column> {
        let mut key: Vec<_> = self
            .columns
            .iter()
            .filter(|column| column.key_position.is_some())
            .collect();
        key.sort_by_key(|column| column.key_position);
        key
    }

    /// SQLite converts text to the column's type by itself; Postgres must be asked.
    pub(crate) fn converted(&self, column: &Column, text: &str) -> String {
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
            Dialect::Postgres => self.converted(column, &format!("${number}")),
        }
    }

    /// Binds `value`, and gives its placeholder.
    fn bind(&self, column: &Column, value: &Value, bound: &mut Vec<Value>) -> String {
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

    fn condition(
        &self,
        filter: &[(&str, Value)],
        bound: &mut Vec<Value>,
    ) -> Result<String, DataAccessError> {
        let mut condition = "1 = 1".to_owned();
        for (name, value) in filter {
            let column = self.column(name)?;
            condition += &match value {
                Value::Null => format!(" AND {} IS NULL", quote(&column.name)),
                // SQLite converts nothing for such a column, and `'1'` would miss 1. The list lets
                // an index serve.
                Value::Text(_) if self.dialect == Dialect::Sqlite && column.is_untyped() => {
                    bound.extend([value.clone(), value.clone(), value.clone()]);
                    format!(
                        " AND {0} IN (?, CAST(? AS NUMERIC)) AND CAST({0} AS TEXT) = ?",
                        quote(&column.name)
                    )
                }
                _ => format!(
                    " AND {} = {}",
                    quote(&column.name),
                    self.bind(column, value, bound)
                ),
            };
        }
        Ok(condition)
    }
}

/// What the other CSF crates need of [`Table`] beyond its public API.
pub trait TableExt {
    /// Which of the framework's tables it is, if any.
    fn spec(&self) -> Option<&'static TableSpec>;

    /// A statement with the site's names in it: `{}` is the table, and `{column}` one of its
    /// columns.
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
            sql += &if name.is_empty() {
                self.sql_name.clone()
            } else {
                self.sql_column(name)?
            };
            sql += pieces.next().unwrap_or_default();
        }
        Ok(sql)
    }
}

/// A filter is a list of columns with the values that they must equal; NULL matches NULL, and an
/// empty filter matches every row.
impl Connection {
    /// Looks up a table or view, named in any letter case. A framework table is found by the site's
    /// name and by its default one.
    pub async fn table(&mut self, name: &str) -> Result<Table, DataAccessError> {
        if let Some(spec) = self.datasource.table_names().find(name) {
            return self.framework_table(spec).await;
        }
        // Naming its schema must not get a table with passwords past those who guard it.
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
        let (name, dialect) = (name.trim(), self.dialect());
        let sql = if dialect == Dialect::Sqlite {
            sqlite::DESCRIBE
        } else {
            postgres::DESCRIBE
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
            longest: number(row, "max_chars").and_then(|longest| longest.try_into().ok()),
            can_select: flag(row, "can_select"),
            can_insert: flag(row, "can_insert"),
        };
        Ok(Table {
            name: name.into(),
            sql_name: text(first, "sql_name"),
            columns: rows.iter().map(column).collect(),
            takes_copy: flag(first, "takes_copy"),
            can_lock: flag(first, "can_lock"),
            unique_indexes: number(first, "unique_indexes").unwrap_or(0),
            role: text(first, "role"),
            hides_all_rows: flag(first, "hides_all_rows"),
            dialect,
            spec: None,
        })
    }

    /// The names of all tables and views.
    pub async fn table_names(&mut self) -> Result<Vec<String>, DataAccessError> {
        let sql = if self.dialect() == Dialect::Sqlite {
            sqlite::LIST
        } else {
            postgres::LIST
        };
        Ok(self
            .query(sql, &[])
            .await?
            .iter()
            .filter_map(|row| row.text(0))
            .map(String::from)
            .collect())
    }

    /// The number of rows.
    pub async fn count(&mut self, table: &Table) -> Result<u64, DataAccessError> {
        let rows = self
            .query(&format!("SELECT count(*) FROM {}", table.sql_name), &[])
            .await?;
        Ok(rows
            .first()
            .and_then(|row| row.int(0))
            .unwrap_or(0)
            .unsigned_abs())
    }

    /// The rows that match `filter`. Types with no [`Value`] of their own come as text.
    pub async fn select(
        &mut self,
        table: &Table,
        filter: &[(&str, Value)],
    ) -> Result<Vec<Row>, DataAccessError> {
        let selected = |column: &Column| match quote(&column.name) {
            name if table.dialect == Dialect::Sqlite
                || postgres::READABLE.contains(&column.type_name.as_str()) =>
            {
                name
            }
            name => format!("{name}::text AS {name}"),
        };
        let columns = table
            .columns
            .iter()
            .map(selected)
            .collect::<Vec<_>>()
            .join(", ");
        self.select_as(table, &columns, filter).await
    }

    /// Adds one row.
    pub async fn insert(
        &mut self,
        table: &Table,
        values: &[(&str, Value)],
    ) -> Result<(), DataAccessError> {
        let (mut names, mut placeholders, mut bound) = (Vec::new(), Vec::new(), Vec::new());
        for (name, value) in values {
            let column = table.column(name)?;
            names.push(quote(&column.name));
            placeholders.push(table.bind(column, value, &mut bound));
        }
        let sql = format!(
            "INSERT INTO {} ({}) VALUES ({})",
            table.sql_name,
            names.join(", "),
            placeholders.join(", ")
        );
        self.execute(&sql, &bound).await.map(drop)
    }

    /// Sets `values` in the rows that match `filter`, and gives their number.
    pub async fn update(
        &mut self,
        table: &Table,
        values: &[(&str, Value)],
        filter: &[(&str, Value)],
    ) -> Result<u64, DataAccessError> {
        let (mut assignments, mut bound) = (Vec::new(), Vec::new());
        for (name, value) in values {
            let column = table.column(name)?;
            assignments.push(format!(
                "{} = {}",
                quote(&column.name),
                table.bind(column, value, &mut bound)
            ));
        }
        let condition = table.condition(filter, &mut bound)?;
        self.execute(
            &format!(
                "UPDATE {} SET {} WHERE {condition}",
                table.sql_name,
                assignments.join(", ")
            ),
            &bound,
        )
        .await
    }

    /// Deletes the rows that match `filter`, and gives their number.
    pub async fn delete(
        &mut self,
        table: &Table,
        filter: &[(&str, Value)],
    ) -> Result<u64, DataAccessError> {
        let mut bound = Vec::new();
        let condition = table.condition(filter, &mut bound)?;
        self.execute(
            &format!("DELETE FROM {} WHERE {condition}", table.sql_name),
            &bound,
        )
        .await
    }
}

/// What the other CSF crates need of [`Connection`] beyond its public API.
pub trait ConnectionExt {
    /// Runs a statement on one of the framework's tables, written as [`Table::sql`] takes it.
    fn query_on(
        &mut self,
        spec: &TableSpec,
        template: &str,
        values: &[Value],
    ) -> impl Future<Output = Result<Vec<Row>, DataAccessError>> + Send;

    /// With `columns` in SQL.
    fn select_as(
        &mut self,
        table: &Table,
        columns: &str,
        filter: &[(&str, Value)],
    ) -> impl Future<Output = Result<Vec<Row>, DataAccessError>> + Send;
}

impl ConnectionExt for Connection {
    async fn query_on(
        &mut self,
        spec: &TableSpec,
        template: &str,
        values: &[Value],
    ) -> Result<Vec<Row>, DataAccessError> {
        let sql = self.table(spec.name()).await?.sql(template)?;
        self.query(&sql, values).await
    }

    async fn select_as(
        &mut self,
        table: &Table,
        columns: &str,
        filter: &[(&str, Value)],
    ) -> Result<Vec<Row>, DataAccessError> {
        let mut bound = Vec::new();
        let condition = table.condition(filter, &mut bound)?;
        self.query(
            &format!("SELECT {columns} FROM {} WHERE {condition}", table.sql_name),
            &bound,
        )
        .await
    }
}
