//! Reading and searching the table of logged events.

use super::paging::{PAGE_SIZE, like_operator, search_time_limit};
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::view::PageError;
use csf_core::Timestamp;
use csf_core::internal::TimestampExt;
use csf_core::internal::tables::EVENT_LOG;
use csf_data_access::internal::{ConnectionExt, TableExt, like_pattern};
use csf_data_access::{DataAccessError, Dialect, Row, Value};
use csf_message_handling::EventId;
use std::time::{Duration, Instant};

/// Only the time has an index. A search therefore filters this many rows in each query, so that it
/// can stop when its time is up.
const CHUNK_ROWS: usize = 5000;

/// A site may rename these columns, so [`LoggedEvent::from_row`] takes them in this order.
const COLUMNS: &str =
    "{time}, {event_id}, {severity}, {code}, {class}, {source}, {message}, {event_type}";

/// A row of the event log. A NULL is an empty text.
pub(super) struct LoggedEvent {
    /// `None` if the row has no id, or its time cannot be read.
    pub(super) cursor: Option<Cursor>,
    pub(super) id: String,
    pub(super) severity: String,
    pub(super) code: String,
    pub(super) class: String,
    pub(super) source: String,
    pub(super) message: String,
    pub(super) event_type: String,
}

impl LoggedEvent {
    fn from_row(row: &Row) -> Self {
        let [
            _time,
            id,
            severity,
            code,
            class,
            source,
            message,
            event_type,
        ] = std::array::from_fn(|position| row.text(position).unwrap_or_default().into_owned());
        Self {
            cursor: Cursor::from_row(row),
            id,
            severity,
            code,
            class,
            source,
            message,
            event_type,
        }
    }
}

pub(super) async fn find(
    state: &PagesState,
    id: EventId,
) -> Result<Option<LoggedEvent>, DataAccessError> {
    let mut connection = state.connect_for(EVENT_LOG.name()).await?;
    let sql = format!("SELECT {COLUMNS} FROM {{}} WHERE {{event_id}} = $1");
    let values = [id.to_string().into()];
    let rows = connection.query_on(&EVENT_LOG, &sql, &values).await?;
    Ok(rows.first().map(LoggedEvent::from_row))
}

/// A position in the log, which is ordered by time and then by event id.
pub(super) struct Cursor {
    pub(super) time: Timestamp,
    event_id: String,
}

impl Cursor {
    /// The number of SQL parameters that a cursor takes. They come before those of any condition.
    const PARAMETERS: usize = 2;

    /// Reads a row that starts with the time and the event id.
    fn from_row(row: &Row) -> Option<Self> {
        let [time, event_id, ..] = row.values() else {
            return None;
        };
        let time = match time {
            Value::Time(time) => *time,
            other => Timestamp::from_sql(&other.to_text()?)?,
        };
        let event_id = event_id.to_text()?.into();
        Some(Self { time, event_id })
    }

    fn from_query_value(text: &str) -> Option<Self> {
        let (micros, event_id) = text.split_once('_')?;
        Some(Self {
            time: Timestamp::from_micros(micros.parse().ok()?),
            event_id: event_id.into(),
        })
    }

    pub(super) fn to_query_value(&self) -> String {
        format!("{}_{}", self.time.as_micros(), self.event_id)
    }
}

/// SQL conditions that each start with `AND`, and the values of their parameters.
#[derive(Clone, Default)]
struct Conditions {
    sql: String,
    values: Vec<Value>,
}

impl Conditions {
    /// Adds a condition, if there is a value for its `?`.
    fn and(&mut self, condition: &str, value: Option<impl Into<Value>>) {
        let Some(value) = value else {
            return;
        };
        self.values.push(value.into());
        let placeholder = format!("${}", Cursor::PARAMETERS + self.values.len());
        self.sql += " AND ";
        self.sql += &condition.replace('?', &placeholder);
    }

    /// Returns all parameters of a query that has a cursor and these conditions.
    fn parameters(&self, cursor: &Cursor) -> Vec<Value> {
        let mut values = vec![cursor.time.into(), cursor.event_id.as_str().into()];
        values.extend_from_slice(&self.values);
        values
    }
}

/// A search through the log, from the latest event backwards.
pub(super) struct Search {
    before: Cursor,
    /// The lower bound of the time, which the index can answer.
    time_range: Conditions,
    /// The time range and all other conditions.
    filter: Conditions,
    time_limit: Duration,
}

pub(super) struct SearchResult {
    /// At most one page of events.
    pub(super) events: Vec<LoggedEvent>,
    /// Where to continue, or `None` if the search has reached the start of its time range.
    pub(super) next: Option<Cursor>,
}

impl Search {
    pub(super) fn from_query(query: &Input, dialect: Dialect) -> Result<Self, PageError> {
        let mut time_range = Conditions::default();
        time_range.and("{time} >= ?", query.time("from")?);

        let like = like_operator(dialect);
        let contains = |column: &str| format!("{column} {like} ? ESCAPE '\\'");
        let mut filter = time_range.clone();
        filter.and("{severity} = ?", query.get("severity"));
        filter.and("{class} = ?", query.get("class"));
        filter.and("{code} = ?", query.code()?);
        filter.and(&contains("{source}"), query.get("source").map(like_pattern));
        filter.and(&contains("{message}"), query.get("q").map(like_pattern));

        let end_of_range = Cursor {
            time: query
                .time("to")?
                .unwrap_or(Timestamp::from_micros(i64::MAX)),
            event_id: String::new(),
        };
        let resume_at = query.get("before").and_then(Cursor::from_query_value);
        Ok(Self {
            before: resume_at.unwrap_or(end_of_range),
            time_range,
            filter,
            time_limit: search_time_limit(query),
        })
    }

    /// Searches until a page is full, the time is up, or the log has no more rows.
    pub(super) async fn run(self, state: &PagesState) -> Result<SearchResult, DataAccessError> {
        let mut connection = state.connect_for(EVENT_LOG.name()).await?;
        let started = Instant::now();
        let table = connection.table(EVENT_LOG.name()).await?;
        let latest_first = "ORDER BY {time} DESC, {event_id} DESC";
        let remaining_rows = format!(
            "FROM {{}} WHERE ({{time}}, {{event_id}}) < ($1, $2){} {latest_first}",
            self.time_range.sql
        );
        let matches_in_chunk = table.sql(&format!(
            "SELECT * FROM (SELECT {COLUMNS} {remaining_rows} LIMIT {CHUNK_ROWS}) AS chunk \
             WHERE 1 = 1{} {latest_first} LIMIT {}",
            self.filter.sql,
            PAGE_SIZE + 1
        ))?;
        let end_of_chunk = table.sql(&format!(
            "SELECT {{time}}, {{event_id}} {remaining_rows} LIMIT 1 OFFSET {}",
            CHUNK_ROWS - 1
        ))?;

        let mut cursor = self.before;
        let mut rows = Vec::new();
        let next = loop {
            let values = self.filter.parameters(&cursor);
            rows.extend(connection.query(&matches_in_chunk, &values).await?);
            if rows.len() > PAGE_SIZE {
                rows.truncate(PAGE_SIZE);
                break rows.last().and_then(Cursor::from_row);
            }
            let values = self.time_range.parameters(&cursor);
            let last_row = connection.query(&end_of_chunk, &values).await?;
            match last_row.first().and_then(Cursor::from_row) {
                Some(next) if started.elapsed() < self.time_limit => cursor = next,
                next => break next,
            }
        };
        let events = rows.iter().map(LoggedEvent::from_row).collect();
        Ok(SearchResult { events, next })
    }
}
