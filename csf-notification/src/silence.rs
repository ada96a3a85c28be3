//! Silences: which events disturb nobody for a while.

use crate::NotificationError;
use crate::inspect::read_catalogue;
use csf_core::internal::text::{same_name, whole_number};
use csf_core::internal::{TimestampExt, tables};
use csf_core::{Settings, Timestamp};
use csf_data_access::internal::{TextRow, TextRows};
use csf_data_access::{Connection, Datasources, Table, Transaction};
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Event, Notice};
use serde::Serialize;
use std::time::Duration;
use wildmatch::WildMatch;

const LONGEST_TEXT: usize = 1000;
const KEPT_AFTER_END: Duration = Duration::from_secs(30 * 24 * 3600);

/// One silence. Each condition that is set narrows it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Silence {
    /// Its number, which [`Silences::add`] gives it.
    pub id: u32,
    /// Only this message code.
    pub code: Option<u32>,
    /// Only this severity, by number or name.
    pub severity: Option<String>,
    /// Only this class, by number or name.
    pub class: Option<String>,
    /// Only sources that match this, where `*` is any text and `?` any one character.
    pub source: Option<String>,
    /// When it starts.
    pub start: Timestamp,
    /// When it ends.
    pub end: Timestamp,
    /// Why.
    pub reason: String,
}

impl Silence {
    /// A silence of every event, to be narrowed by its fields.
    pub fn new(start: Timestamp, end: Timestamp, reason: impl Into<String>) -> Self {
        Self {
            id: 0,
            code: None,
            severity: None,
            class: None,
            source: None,
            start,
            end,
            reason: reason.into(),
        }
    }

    pub(crate) fn read(row: TextRow<'_>) -> Result<Self, String> {
        let text = |column| {
            Some(row.trimmed(column))
                .filter(|text| !text.is_empty())
                .map(String::from)
        };
        let number = |column| {
            whole_number(row.trimmed(column)).ok_or("the id and the code are whole numbers")
        };
        let time = |column| {
            Timestamp::from_sql(row.trimmed(column)).ok_or("a time reads like 2026-01-02T03:04:05Z")
        };
        Ok(Self {
            id: number(0)?,
            code: text(1).map(|_| number(1)).transpose()?,
            severity: text(2),
            class: text(3),
            source: text(4),
            ..Self::new(time(5)?, time(6)?, row.trimmed(7))
        })
    }

    /// Whether it is in force at this time.
    pub fn covers(&self, time: Timestamp) -> bool {
        (self.start..self.end).contains(&time)
    }

    /// It takes what happened while it was in force, and what is about to go out while it is: so it
    /// also stops a storm that is queued already. A replay is the operator's own wish, and passes.
    pub(crate) fn takes(&self, notice: &Notice<'_>, now: Timestamp) -> bool {
        let is = |wanted: &Option<String>, code: u32, name: &str| {
            // A digest has the levels of one member, and the others' may differ.
            wanted.as_deref().is_none_or(|wanted| {
                notice.digest().is_none()
                    && (whole_number(wanted) == Some(code) || same_name(wanted, name))
            })
        };
        (self.covers(now) || self.covers(notice.time()))
            && notice.replays() == 0
            && self.code.is_none_or(|code| code == notice.code())
            && is(&self.severity, notice.severity_code(), notice.severity())
            && is(&self.class, notice.class_code(), notice.class())
            && self
                .source
                .as_deref()
                .is_none_or(|pattern| WildMatch::new(pattern).matches(notice.source()))
    }
}

/// What the other CSF crates need of [`Silence`] beyond its public API.
pub trait SilenceExt {
    /// Its conditions in words, such as `code 0004, source orders/*`.
    fn conditions(&self) -> String;
}

impl SilenceExt for Silence {
    fn conditions(&self) -> String {
        let all = [
            ("code", &self.code.map(|code| format!("{code:04}"))),
            ("severity", &self.severity),
            ("class", &self.class),
            ("source", &self.source),
        ];
        all.iter()
            .filter_map(|(name, value)| Some(format!("{name} {}", value.as_ref()?)))
            .collect::<Vec<_>>()
            .join(", ")
    }
}

/// Its number, its end and its reason.
impl std::fmt::Display for Silence {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "silence {} until {}: {}", self.id, self.end, self.reason)
    }
}

/// The silences of an installation. A change reaches every notifier within
/// `message_handling.refresh`.
#[derive(Debug, Clone)]
pub struct Silences {
    settings: Settings,
    datasources: Datasources,
}

async fn read_all(connection: &mut Connection) -> Result<(Table, Vec<Silence>), NotificationError> {
    let table = connection.table(tables::SILENCES.name()).await?;
    let rows = connection
        .read_text(&table, tables::SILENCES.columns())
        .await?;
    // `csf check` names the rows that cannot be read.
    let mut silences: Vec<_> = rows
        .rows()
        .filter_map(|row| Silence::read(row).ok())
        .collect();
    silences.sort_by_key(|silence| silence.id);
    Ok((table, silences))
}

impl Silences {
    /// It connects when it is first used.
    pub fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            datasources: Datasources::new(settings),
        }
    }

    async fn begin(&self) -> Result<Transaction, NotificationError> {
        let mut transaction = self
            .datasources
            .get(&self.settings.notification.datasource)?
            .begin_read_committed()
            .await?;
        transaction.lock("csf silences").await?;
        Ok(transaction)
    }

    /// All of them by number, with those that have ended in the last 30 days.
    pub async fn list(&self) -> Result<Vec<Silence>, NotificationError> {
        let mut connection = self
            .datasources
            .get(&self.settings.notification.datasource)?
            .connect()
            .await?;
        Ok(read_all(&mut connection).await?.1)
    }

    /// Stores a silence, and gives it back with its number.
    pub async fn add(&self, silence: Silence) -> Result<Silence, NotificationError> {
        let mut silence = self.validated(silence).await?;
        let mut transaction = self.begin().await?;
        let (table, known) = read_all(&mut transaction).await?;
        let sql = format!(
            "SELECT max({}) FROM {}",
            table.sql_column("id")?,
            table.sql_name()
        );
        let highest = transaction
            .query(&sql, &[])
            .await?
            .first()
            .and_then(|row| whole_number(&row.text(0)?));
        silence.id = highest.unwrap_or(0).saturating_add(1);
        for old in known
            .iter()
            .filter(|old| old.end + KEPT_AFTER_END < Timestamp::now())
        {
            transaction.delete(&table, &[("id", old.id.into())]).await?;
        }
        let Silence {
            id,
            code,
            severity,
            class,
            source,
            start,
            end,
            reason,
        } = silence.clone();
        let values = [
            id.into(),
            code.into(),
            severity.into(),
            class.into(),
            source.into(),
            start.into(),
            end.into(),
            reason.into(),
        ];
        let row: Vec<_> = tables::SILENCES
            .columns()
            .iter()
            .copied()
            .zip(values)
            .collect();
        transaction.insert(&table, &row).await?;
        Ok(transaction.commit().await.map(|()| silence)?)
    }

    /// A misspelt name would silence nothing, and nobody would notice until the pager rang.
    async fn validated(&self, mut silence: Silence) -> Result<Silence, NotificationError> {
        let invalid = |problem: &str| {
            Err(NotificationError::InvalidSilence {
                problem: problem.into(),
            })
        };
        if silence.end <= Timestamp::now() {
            return invalid("it must end in the future");
        }
        if silence.end <= silence.start {
            return invalid("it must end after its start");
        }
        if silence.reason.trim().is_empty() {
            return invalid("it needs a reason");
        }
        if silence
            .source
            .as_deref()
            .is_some_and(|source| source.trim().is_empty())
        {
            return invalid("its source is empty; write * for every source");
        }
        if silence
            .source
            .iter()
            .chain([&silence.reason])
            .any(|text| text.len() > LONGEST_TEXT)
        {
            return invalid("its reason and its source may have 1,000 bytes each");
        }
        if silence.severity.is_some() || silence.class.is_some() {
            let catalogue = read_catalogue(&self.settings, &self.datasources).await?;
            let [severity, class] =
                [&silence.severity, &silence.class].map(|level| level.as_deref().unwrap_or("0"));
            let named = catalogue.preview(&Event::new(0, severity, class))?;
            silence.severity = silence.severity.and(Some(named.severity));
            silence.class = silence.class.and(Some(named.class));
        }
        Ok(silence)
    }

    /// Ends a silence now, unless it has ended, and gives it back.
    pub async fn end(&self, id: u32) -> Result<Silence, NotificationError> {
        let mut transaction = self.begin().await?;
        let (table, known) = read_all(&mut transaction).await?;
        let missing = || NotificationError::NotFound {
            problem: format!("there is no silence {id}; see `csf silence list`"),
        };
        let mut silence = known
            .into_iter()
            .find(|silence| silence.id == id)
            .ok_or_else(missing)?;
        silence.end = silence.end.min(Timestamp::now());
        silence.start = silence.start.min(silence.end);
        let times = [
            ("starts_at", silence.start.into()),
            ("ends_at", silence.end.into()),
        ];
        transaction
            .update(&table, &times, &[("id", id.into())])
            .await?;
        Ok(transaction.commit().await.map(|()| silence)?)
    }
}
