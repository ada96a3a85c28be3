//! Searching the event log.

use super::EventLog;
use super::logged_event::{Cursor, LoggedEvent};
use csf_core::Timestamp;
use csf_core::internal::tables::EVENT_LOG;
use csf_data_access::internal::{TableExt, like_pattern};
use csf_data_access::{Connection, DataAccessError, Dialect, Row, Table, Value};
use csf_message_handling::internal::{Catalogue, Conditions};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Only the time has an index. A search therefore filters this many rows in each query, so that it
/// can stop when its time is up.
const CHUNK_ROWS: usize = 5000;
const MAX_ROWS_PER_QUERY: usize = 1000;

/// Which events to find. Each field that is set narrows the search.
#[derive(Debug, Clone, Default)]
pub struct EventFilter {
    /// The earliest time.
    pub since: Option<Timestamp>,
    /// The first time that is too late.
    pub until: Option<Timestamp>,
    /// The message code.
    pub code: Option<u32>,
    /// The name of the severity, exactly as the log has it.
    pub severity: Option<String>,
    /// The name of the class, exactly as the log has it.
    pub class: Option<String>,
    /// A part of the source, in any letter case.
    pub in_source: Option<String>,
    /// A part of the text, in any letter case.
    pub in_text: Option<String>,
    /// Conditions as a route has them, with the catalogue whose names they use.
    pub conditions: Option<(Conditions, Arc<Catalogue>)>,
}

/// The direction of a search.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Order {
    /// Backwards in time.
    LatestFirst,
    /// Forwards in time.
    OldestFirst,
}

/// The result of one step of a search.
#[derive(Debug)]
pub struct Found {
    /// The events, in the order of the search.
    pub events: Vec<LoggedEvent>,
    /// Where to continue, or `None` if the search has reached the end of its time range.
    pub next: Option<Cursor>,
}

/// The `WHERE` clause of a query, and the values of its parameters.
#[derive(Clone, Default)]
struct Clause {
    sql: String,
    values: Vec<Value>,
}

impl Clause {
    /// Adds a condition, if there is a value for its `?`.
    fn and(&mut self, condition: &str, value: Option<impl Into<Value>>) {
        if let Some(value) = value {
            self.values.push(value.into());
            self.sql += " AND ";
            self.sql += &condition.replace('?', &format!("${}", self.values.len()));
        }
    }

    fn and_position(&mut self, operator: &str, cursor: Option<&Cursor>) {
        if let Some(cursor) = cursor {
            self.values.push(cursor.time.into());
            let condition = format!(
                "({{time}}, {{event_id}}) {operator} (${}, ?)",
                self.values.len()
            );
            self.and(&condition, Some(cursor.event_id.as_str()));
        }
    }

    async fn select(
        &self,
        connection: &mut Connection,
        table: &Table,
        columns: &str,
        ending: &str,
    ) -> Result<Vec<Row>, DataAccessError> {
        let sql = table.sql(&format!(
            "SELECT {columns} FROM {{}} WHERE 1 = 1{} {ending}",
            self.sql
        ))?;
        connection.query(&sql, &self.values).await
    }
}

impl EventFilter {
    /// Adds the conditions that SQL can test and that have no index.
    fn narrow(&self, clause: &mut Clause, dialect: Dialect) {
        let like = if dialect == Dialect::Postgres {
            "ILIKE"
        } else {
            "LIKE"
        };
        let contains = |column: &str| format!("{column} {like} ? ESCAPE '\\'");
        clause.and("{severity} = ?", self.severity.as_deref());
        clause.and("{class} = ?", self.class.as_deref());
        clause.and("{code} = ?", self.code);
        clause.and(
            &contains("{source}"),
            self.in_source.as_deref().map(like_pattern),
        );
        clause.and(
            &contains("{message}"),
            self.in_text.as_deref().map(like_pattern),
        );
    }

    fn meets_conditions(&self, event: &LoggedEvent) -> bool {
        self.conditions
            .as_ref()
            .is_none_or(|(conditions, catalogue)| {
                conditions.matches(&event.facts(catalogue.level_names()))
            })
    }
}

impl EventLog {
    /// Searches from behind `cursor` until it has `limit` events, the time is up, or the log has no
    /// more rows.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read.
    pub async fn search(
        &self,
        filter: &EventFilter,
        order: Order,
        mut cursor: Option<Cursor>,
        limit: usize,
        time_limit: Duration,
    ) -> Result<Found, DataAccessError> {
        let mut connection = self.connect().await?;
        let started = Instant::now();
        let table = connection.table(EVENT_LOG.name()).await?;
        let (behind, up_to, order_by) = match order {
            Order::LatestFirst => ("<", ">=", "ORDER BY {time} DESC, {event_id} DESC"),
            Order::OldestFirst => (">", "<=", "ORDER BY {time}, {event_id}"),
        };
        // One event more than the limit shows that the search can go on.
        let rows_per_query = match filter.conditions {
            Some(_) => MAX_ROWS_PER_QUERY,
            None => limit.saturating_add(1).min(MAX_ROWS_PER_QUERY),
        };
        let mut events: Vec<LoggedEvent> = Vec::new();
        loop {
            let mut clause = Clause::default();
            clause.and_position(behind, cursor.as_ref());
            clause.and("{time} >= ?", filter.since);
            clause.and("{time} < ?", filter.until);
            let ending = format!("{order_by} LIMIT 1 OFFSET {}", CHUNK_ROWS - 1);
            let last_row = clause
                .select(
                    &mut connection,
                    &table,
                    "{time} AS at, {event_id} AS id",
                    &ending,
                )
                .await?;
            cursor = last_row.first().and_then(Cursor::from_row);

            clause.and_position(up_to, cursor.as_ref());
            filter.narrow(&mut clause, connection.dialect());
            let ending = format!("{order_by} LIMIT {rows_per_query}");
            let rows = clause
                .select(&mut connection, &table, LoggedEvent::COLUMNS, &ending)
                .await?;
            if rows.len() == rows_per_query {
                cursor = rows.last().and_then(Cursor::from_row);
            }
            let candidates = LoggedEvent::with_labels(&mut connection, &rows).await?;
            events.extend(
                candidates
                    .into_iter()
                    .filter(|event| filter.meets_conditions(event)),
            );
            if events.len() > limit {
                events.truncate(limit);
                let next = events.last().and_then(LoggedEvent::cursor);
                return Ok(Found { events, next });
            }
            if cursor.is_none() || started.elapsed() >= time_limit {
                return Ok(Found {
                    events,
                    next: cursor,
                });
            }
        }
    }
}
