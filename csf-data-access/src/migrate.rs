use crate::sql::{BEGIN_READ_COMMITTED, TextRows};
use crate::text_table::TextTable;
use crate::{Connection, DataAccessError, Datasource, Dialect};

impl Datasource {
    /// Applies the missing migrations, and returns their versions. It is safe to run repeatedly,
    /// and from several processes at once.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NewerVersion`] if the schema is newer than this program, and
    /// [`DataAccessError::File`] if a SQLite file cannot be created. It also fails if it cannot
    /// connect or a statement fails.
    pub async fn migrate(&self) -> Result<Vec<u32>, DataAccessError> {
        self.create_file().await?;
        let mut connection = self.connect().await?;
        let missing = missing_versions(&mut connection).await?;
        for (version, script) in (1..).zip(scripts(self.dialect())) {
            if missing.contains(&version) {
                // The `BEGIN` in the script uses the server's default isolation level, at which two
                // concurrent migrations could conflict.
                let script = match self.dialect() {
                    Dialect::Postgres => format!("{BEGIN_READ_COMMITTED}; {script}"),
                    Dialect::Sqlite => script.to_string(),
                };
                connection.run_script(&script).await?;
            }
        }
        Ok(missing)
    }

    /// Returns the versions of the migrations that [`migrate`](Self::migrate) would apply.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NewerVersion`] if the schema is newer than this program. It also
    /// fails if it cannot connect or a statement fails.
    pub async fn missing_migrations(&self) -> Result<Vec<u32>, DataAccessError> {
        missing_versions(&mut self.connect().await?).await
    }
}

/// Filling a new installation.
pub trait StartingRows {
    /// Puts the starting rows into those framework tables that are empty, and returns their names.
    ///
    /// # Errors
    ///
    /// Fails if it cannot connect, a table lacks a column, or a statement fails. No row is added
    /// then.
    fn add_starting_rows(
        &self,
    ) -> impl Future<Output = Result<Vec<String>, DataAccessError>> + Send;
}

/// Returns the rows that a new installation starts with, by the default name of their table. The
/// connection only evaluates the SQL in which they are written.
///
/// # Errors
///
/// Fails if a statement fails.
pub async fn starting_rows(
    connection: &mut Connection,
) -> Result<Vec<(&'static str, TextTable)>, DataAccessError> {
    let mut tables = Vec::new();
    let statements = csf_migrations::internal::STARTING_ROWS.split("\nINSERT INTO ");
    for insert in statements.filter_map(StartingInsert::parse) {
        let mut rows = TextTable::new(insert.columns.split(", "));
        for row in connection.query(insert.values, &[]).await? {
            rows.push(row.values().iter().map(crate::Value::to_text))?;
        }
        tables.push((insert.table, rows));
    }
    Ok(tables)
}

impl StartingRows for Datasource {
    async fn add_starting_rows(&self) -> Result<Vec<String>, DataAccessError> {
        let mut transaction = self.begin_read_committed().await?;
        transaction.lock("csf starting rows").await?;
        let mut filled = Vec::new();
        for (name, rows) in starting_rows(&mut transaction).await? {
            let table = match transaction.table(name).await {
                // A site that renames a table must create it itself.
                Err(DataAccessError::NoTable { .. }) => continue,
                table => table?,
            };
            if transaction.count(&table).await? == 0 {
                transaction.insert_text(&table, &rows).await?;
                filled.push(table.name().to_owned());
            }
        }
        transaction.commit().await?;
        Ok(filled)
    }
}

/// The parts of one `INSERT` statement of the starting rows.
struct StartingInsert<'a> {
    table: &'a str,
    columns: &'a str,
    /// The `VALUES` clause, which is also a query.
    values: &'a str,
}

impl<'a> StartingInsert<'a> {
    fn parse(statement: &'a str) -> Option<Self> {
        let (table, rest) = statement.split_once(" (")?;
        let (columns, rest) = rest.split_once(")\nSELECT * FROM (")?;
        let (values, _) = rest.split_once(") AS starting")?;
        Some(Self {
            table,
            columns,
            values,
        })
    }
}

fn scripts(dialect: Dialect) -> &'static [&'static str] {
    if dialect == Dialect::Sqlite {
        csf_migrations::internal::SQLITE
    } else {
        csf_migrations::internal::POSTGRES
    }
}

async fn missing_versions(connection: &mut Connection) -> Result<Vec<u32>, DataAccessError> {
    let applied: Vec<i64> = match connection.table("csf_migrations").await {
        Ok(table) => {
            let rows = connection.select(&table, &[]).await?;
            rows.iter()
                .filter_map(|row| row.get("version")?.as_int())
                .collect()
        }
        Err(DataAccessError::NoTable { .. }) => Vec::new(),
        Err(error) => return Err(error),
    };
    let known = scripts(connection.dialect()).len() as u32;
    if let Some(found) = applied.iter().max().filter(|found| **found > known.into()) {
        let what = format!("datasource {}", connection.datasource().name());
        return Err(DataAccessError::NewerVersion {
            what,
            found: found.unsigned_abs(),
            known: known.into(),
        });
    }
    Ok((1..=known)
        .filter(|version| !applied.contains(&(*version).into()))
        .collect())
}
