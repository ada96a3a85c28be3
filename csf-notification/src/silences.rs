//! Listing, adding and ending silences.

use crate::catalogue::read_catalogue;
use crate::error::NotificationError;
use crate::silence::{Silence, SilenceMatcher};
use csf_core::internal::tables;
use csf_core::internal::text::whole_number;
use csf_core::{Settings, Timestamp};
use csf_data_access::internal::{TableExt, TextRows, TextTable};
use csf_data_access::{Connection, DataAccessError, Datasource, Datasources, Table, Transaction};
use csf_message_handling::Event;
use std::time::Duration;

const MAX_TEXT_BYTES: usize = 1000;
/// How long a silence stays in the table after its end.
const RETENTION: Duration = Duration::from_secs(30 * 24 * 3600);

/// The silences of an installation. A change reaches every notifier within
/// `message_handling.refresh`.
#[derive(Debug, Clone)]
pub struct Silences {
    settings: Settings,
    datasources: Datasources,
}

/// Skips the rows that cannot be read, which `csf check` names.
async fn read_all(
    connection: &mut Connection,
    table: &Table,
) -> Result<Vec<Silence>, NotificationError> {
    let rows = connection
        .read_text(table, tables::SILENCES.columns())
        .await?;
    let label_rows = match label_table(connection).await? {
        Some(table) => {
            connection
                .read_text(&table, tables::SILENCE_LABELS.columns())
                .await?
        }
        None => TextTable::default(),
    };
    let read = |row| Silence::read(row, label_rows.rows());
    let mut silences: Vec<_> = rows.rows().flat_map(read).collect();
    silences.sort_by_key(|silence| silence.id);
    Ok(silences)
}

/// Returns `None` if the database has not been migrated to have the table.
async fn label_table(connection: &mut Connection) -> Result<Option<Table>, DataAccessError> {
    match connection.table(tables::SILENCE_LABELS.name()).await {
        Err(DataAccessError::NoTable { .. }) => Ok(None),
        found => found.map(Some),
    }
}

/// Stores a new silence's labels, and deletes those of the silences that are gone.
async fn store_labels(
    connection: &mut Connection,
    silences: &Table,
    silence: &Silence,
) -> Result<(), NotificationError> {
    let Some(table) = label_table(connection).await? else {
        if silence.labels.is_empty() {
            return Ok(());
        }
        let problem = "labels need a newer schema; run `csf migrate`".into();
        return Err(NotificationError::InvalidSilence { problem });
    };
    let delete = table.sql("DELETE FROM {} WHERE {silence_id} NOT IN ")?;
    let known_ids = silences.sql("(SELECT {id} FROM {})")?;
    connection.execute(&(delete + &known_ids), &[]).await?;
    for (name, pattern) in &silence.labels {
        let row = [
            ("silence_id", silence.id.into()),
            ("label", name.as_str().into()),
            ("pattern", pattern.as_str().into()),
        ];
        connection.insert(&table, &row).await?;
    }
    Ok(())
}

async fn next_id(connection: &mut Connection, table: &Table) -> Result<u32, NotificationError> {
    let sql = format!(
        "SELECT max({}) FROM {}",
        table.sql_column("id")?,
        table.sql_name()
    );
    let rows = connection.query(&sql, &[]).await?;
    let highest = rows.first().and_then(|row| whole_number(&row.text(0)?));
    Ok(highest.unwrap_or(0).saturating_add(1))
}

fn find_problem(silence: &Silence) -> Option<&'static str> {
    let source = silence.source.as_deref();
    if silence.end <= Timestamp::now() {
        Some("it must end in the future")
    } else if silence.end <= silence.start {
        Some("it must end after its start")
    } else if silence.reason.trim().is_empty() {
        Some("it needs a reason")
    } else if source.is_some_and(|source| source.trim().is_empty()) {
        Some("its source is empty; write * for every source")
    } else if source.map_or(0, str::len).max(silence.reason.len()) > MAX_TEXT_BYTES {
        Some("its reason and its source may have 1,000 bytes each")
    } else if silence.labels.len() > Event::MAX_LABELS {
        Some("it may have 64 labels")
    } else {
        None
    }
}

impl Silences {
    /// Makes a handle, which connects when it is first used.
    pub fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            datasources: Datasources::new(settings),
        }
    }

    /// Returns all silences by number, including those that have ended in the last 30 days.
    ///
    /// # Errors
    ///
    /// Fails if the table of silences cannot be read.
    pub async fn list(&self) -> Result<Vec<Silence>, NotificationError> {
        let mut connection = self.datasource()?.connect().await?;
        let table = connection.table(tables::SILENCES.name()).await?;
        read_all(&mut connection, &table).await
    }

    /// Stores a silence, and returns it with its number.
    ///
    /// # Errors
    ///
    /// Fails if the silence has ended, has no reason, has a text of over 1,000 bytes, or names an
    /// unknown severity or class. It also fails if the database cannot be reached.
    pub async fn add(&self, silence: Silence) -> Result<Silence, NotificationError> {
        if let Some(problem) = find_problem(&silence) {
            return Err(NotificationError::InvalidSilence {
                problem: problem.into(),
            });
        }
        let silence = self.with_level_names(silence).await?;
        let checked = SilenceMatcher::new(silence);
        let mut silence = checked
            .map_err(|problem| NotificationError::InvalidSilence { problem })?
            .silence;
        let mut transaction = self.begin().await?;
        let table = transaction.table(tables::SILENCES.name()).await?;
        silence.id = next_id(&mut transaction, &table).await?;
        for old in read_all(&mut transaction, &table).await? {
            if old.end + RETENTION < Timestamp::now() {
                transaction.delete(&table, &[("id", old.id.into())]).await?;
            }
        }
        store_labels(&mut transaction, &table, &silence).await?;
        let row = [
            ("id", silence.id.into()),
            ("code", silence.code.into()),
            ("severity", silence.severity.clone().into()),
            ("class", silence.class.clone().into()),
            ("source", silence.source.clone().into()),
            ("starts_at", silence.start.into()),
            ("ends_at", silence.end.into()),
            ("reason", silence.reason.clone().into()),
        ];
        transaction.insert(&table, &row).await?;
        transaction.commit().await?;
        Ok(silence)
    }

    /// Ends a silence now, unless it has ended already, and returns it.
    ///
    /// # Errors
    ///
    /// Fails if there is no silence with this number, or if the database cannot be reached.
    pub async fn end(&self, id: u32) -> Result<Silence, NotificationError> {
        let mut transaction = self.begin().await?;
        let table = transaction.table(tables::SILENCES.name()).await?;
        let silences = read_all(&mut transaction, &table).await?;
        let Some(mut silence) = silences.into_iter().find(|silence| silence.id == id) else {
            let problem = format!("there is no silence {id}; see `csf silence list`");
            return Err(NotificationError::NotFound { problem });
        };
        silence.end = silence.end.min(Timestamp::now());
        silence.start = silence.start.min(silence.end);
        let times = [
            ("starts_at", silence.start.into()),
            ("ends_at", silence.end.into()),
        ];
        transaction
            .update(&table, &times, &[("id", id.into())])
            .await?;
        transaction.commit().await?;
        Ok(silence)
    }

    fn datasource(&self) -> Result<Datasource, NotificationError> {
        Ok(self
            .datasources
            .get(&self.settings.notification.datasource)?)
    }

    async fn begin(&self) -> Result<Transaction, NotificationError> {
        let mut transaction = self.datasource()?.begin_read_committed().await?;
        transaction.lock("csf silences").await?;
        Ok(transaction)
    }

    /// Looks the severity and the class up. A misspelt name would silence nothing, and nobody would
    /// notice until the pager rang.
    async fn with_level_names(&self, mut silence: Silence) -> Result<Silence, NotificationError> {
        if silence.severity.is_none() && silence.class.is_none() {
            return Ok(silence);
        }
        let catalogue = read_catalogue(&self.settings, &self.datasources).await?;
        let severity = silence.severity.as_deref().unwrap_or("0");
        let class = silence.class.as_deref().unwrap_or("0");
        let preview = catalogue.preview(&Event::new(0, severity, class))?;
        let notice = preview.sample.notice();
        silence.severity = silence.severity.and(Some(notice.severity().into()));
        silence.class = silence.class.and(Some(notice.class().into()));
        Ok(silence)
    }
}
