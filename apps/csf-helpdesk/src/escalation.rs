//! Raises one event for each case that stays open for too long. The routes decide who is told.

use crate::HelpdeskError;
use crate::case::Case;
use crate::context::HelpdeskContext;
use crate::rows::{read_time, sql_int};
use csf_core::internal::tables::CASES;
use csf_core::internal::text::truncate;
use csf_core::{Timestamp, describe};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Connection, Row, Value};
use csf_message_handling::internal::EventIdExt;
use csf_message_handling::{Class, Event, EventId, MessageHandler, Severity};
use std::time::Duration;
use tokio::sync::OnceCell;

const ESCALATION_CODE: u32 = 12;
const MAX_CASES_PER_BATCH: usize = 200;
const MAX_DESCRIPTION_BYTES: usize = 500;
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(15);

/// A case that has been open for longer than `helpdesk.escalate_after`.
struct OverdueCase {
    case: Case,
    /// When the case last became open. The column `waits_at` holds this until it is escalated.
    open_since: Timestamp,
}

impl OverdueCase {
    fn from_row(row: &Row) -> Option<Self> {
        Some(Self {
            case: Case::from_row(row)?,
            open_since: read_time(row, "waits_at")?,
        })
    }

    fn to_event(&self) -> Event {
        let Self { case, open_since } = self;
        Event::new(ESCALATION_CODE, Severity::CRITICAL, Class::COMMONSERVICES)
            .param(case.id)
            .param(&case.location)
            .param(open_since)
            .param(&case.name)
            .param(truncate(&case.description, MAX_DESCRIPTION_BYTES))
            .event_type("escalation")
            .source(format!("helpdesk/{}", case.location))
            .id(EventId::derived(*open_since, case.id.into()))
    }
}

/// Escalates overdue cases until the future is dropped. Of several failures in a row, only the
/// first is logged.
pub(crate) async fn run(context: &HelpdeskContext) {
    let escalate_after = context.settings.helpdesk.escalate_after;
    let poll_interval = (escalate_after / 4).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL);
    // The handler connects only when there is something to escalate.
    let handler = OnceCell::new();
    let mut was_failing = false;
    loop {
        let result = escalate_batch(context, &handler).await;
        if !was_failing && let Err(error) = &result {
            tracing::warn!(error = describe(error), "cannot look for cases to escalate");
        }
        was_failing = result.is_err();
        let pause = match result {
            // More cases are probably waiting.
            Ok(MAX_CASES_PER_BATCH) => MIN_POLL_INTERVAL,
            _ => poll_interval,
        };
        tokio::time::sleep(pause).await;
    }
}

/// Escalates one batch of overdue cases, and returns their number.
///
/// The events are durable before the cases are marked. After a crash between the two steps, the
/// events are raised again with the same ids.
async fn escalate_batch(
    context: &HelpdeskContext,
    handler: &OnceCell<MessageHandler>,
) -> Result<usize, HelpdeskError> {
    let deadline = Timestamp::now() - context.settings.helpdesk.escalate_after;
    // Most polls find nothing, so the first look takes no lock.
    let mut connection = context.datasource.connect().await?;
    if select_overdue(&mut connection, deadline).await?.is_empty() {
        return Ok(0);
    }
    drop(connection);
    let handler = handler
        .get_or_try_init(|| MessageHandler::connect(&context.settings))
        .await?;

    let mut transaction = context.datasource.begin_read_committed().await?;
    transaction.lock("csf escalation").await?;
    let rows = select_overdue(&mut transaction, deadline).await?;
    let overdue: Vec<_> = rows.iter().filter_map(OverdueCase::from_row).collect();
    let events: Vec<_> = overdue.iter().map(OverdueCase::to_event).collect();
    for outcome in handler.raise_all(events).await? {
        outcome?;
    }

    let table = transaction.table(CASES.name()).await?;
    for OverdueCase { case, .. } in &overdue {
        let changes = [("waits_at", Value::Null)];
        let filter = [("id", sql_int(case.id))];
        transaction.update(&table, &changes, &filter).await?;
    }
    transaction.commit().await?;
    Ok(overdue.len())
}

/// Selects a batch of the cases that have been open since `deadline` or earlier.
async fn select_overdue(
    connection: &mut Connection,
    deadline: Timestamp,
) -> Result<Vec<Row>, HelpdeskError> {
    let sql = format!(
        "SELECT {}, {{waits_at}} AS waits_at FROM {{}} \
         WHERE {{waits_at}} <= $1 LIMIT {MAX_CASES_PER_BATCH}",
        Case::COLUMNS
    );
    let values = [deadline.into()];
    Ok(connection.query_on(&CASES, &sql, &values).await?)
}
