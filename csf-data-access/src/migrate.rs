use crate::sql::{BEGIN_READ_COMMITTED, TextRows};
use crate::text_table::TextTable;
use crate::{Connection, DataAccessError, Datasource, Dialect};

impl Datasource {
    /// Applies the migrations that are missing, and gives their versions. It is safe to repeat and
    /// to race.
    pub async fn migrate(&self) -> Result<Vec<u32>, DataAccessError> {
        self.create_file().await?;
        let mut connection = self.connect().await?;
        let missing = missing_versions(&mut connection).await?;
        for (version, script) in (1..).zip(scripts(self.dialect())) {
            if missing.contains(&version) {
                // The script's own BEGIN takes the server's default level, at which two that race
                // could conflict.
                let script = match self.dialect() {
                    Dialect::Postgres => format!("{BEGIN_READ_COMMITTED}; {script}"),
                    Dialect::Sqlite => script.to_string(),
                };
                connection.run_script(&script).await?;
            }
        }
        Ok(missing)
    }

    /// The versions of the migrations that [`migrate`](Self::migrate) would apply.
    pub async fn missing_migrations(&self) -> Result<Vec<u32>, DataAccessError> {
        missing_versions(&mut self.connect().await?).await
    }
}

/// Filling a new installation.
pub trait StartingRows {
    /// Puts the starting rows into those framework tables that are empty, and gives their names.
    fn add_starting_rows(
        &self,
    ) -> impl Future<Output = Result<Vec<String>, DataAccessError>> + Send;
}

impl StartingRows for Datasource {
    async fn add_starting_rows(&self) -> Result<Vec<String>, DataAccessError> {
        let mut transaction = self.begin_read_committed().await?;
        transaction.lock("csf starting rows").await?;
        let mut filled = Vec::new();
        for (name, columns, values) in csf_migrations::internal::STARTING_ROWS
            .split("\nINSERT INTO ")
            .filter_map(statement_parts)
        {
            let table = match transaction.table(name).await {
                // A renamed table is the site's to create.
                Err(DataAccessError::NoTable { .. }) => continue,
                table => table?,
            };
            if transaction.count(&table).await? == 0 {
                let mut rows = TextTable::new(columns.split(", "));
                for row in transaction.query(values, &[]).await? {
                    rows.push(row.values().iter().map(crate::Value::to_text))?;
                }
                transaction.insert_text(&table, &rows).await?;
                filled.push(table.name().to_owned());
            }
        }
        transaction.commit().await?;
        Ok(filled)
    }
}

/// The table, the columns and the `VALUES` of one statement of the starting rows.
fn statement_parts(statement: &str) -> Option<(&str, &str, &str)> {
    let (table, rest) = statement.split_once(" (")?;
    let (columns, rest) = rest.split_once(")\nSELECT * FROM (")?;
    Some((table, columns, rest.split_once(") AS starting")?.0))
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
        Ok(table) => connection
            .select(&table, &[])
            .await?
            .iter()
            .filter_map(|row| row.int(0))
            .collect(),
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
