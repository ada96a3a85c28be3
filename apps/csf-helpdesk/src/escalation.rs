//! A case that stays open raises an event, once. The tables decide who is told.

use crate::HelpdeskError;
use crate::case::Case;
use crate::helpdesk::Shared;
use crate::rows::id_value;
use csf_core::internal::TimestampExt;
use csf_core::internal::tables::CASES;
use csf_core::internal::text::cut;
use csf_core::{Timestamp, describe};
use csf_data_access::internal::ConnectionExt;
use csf_message_handling::internal::EventIdExt;
use csf_message_handling::{Class, Event, EventId, MessageHandler, Severity};
use std::time::Duration;
use tokio::sync::OnceCell;

const CODE: u32 = 12;
const AT_A_TIME: usize = 200;

pub(crate) async fn watch(shared: &Shared) {
    let (handler, mut is_failing) = (OnceCell::new(), false);
    let pause = (shared.settings.helpdesk.escalate_after / 4)
        .clamp(Duration::from_millis(100), Duration::from_secs(15));
    loop {
        let outcome = escalate(shared, &handler).await;
        if let (Err(error), false) = (&outcome, is_failing) {
            tracing::warn!("cannot look for cases to escalate: {}", describe(error));
        }
        is_failing = outcome.is_err();
        tokio::time::sleep(if outcome.is_ok_and(|count| count == AT_A_TIME) {
            Duration::from_millis(100)
        } else {
            pause
        })
        .await;
    }
}

/// The events are durable before the cases are marked. After a crash between the two they come
/// again, with the same ids.
async fn escalate(
    shared: &Shared,
    handler: &OnceCell<MessageHandler>,
) -> Result<usize, HelpdeskError> {
    let select = format!(
        "{} WHERE {{waits_at}} <= $1 LIMIT {AT_A_TIME}",
        Case::SELECT.replace(" FROM", ", {waits_at} FROM")
    );
    let deadline = [(Timestamp::now() - shared.settings.helpdesk.escalate_after).into()];
    if shared
        .datasource
        .connect()
        .await?
        .query_on(&CASES, &select, &deadline)
        .await?
        .is_empty()
    {
        return Ok(0);
    }
    let handler = handler
        .get_or_try_init(|| MessageHandler::connect(&shared.settings))
        .await?;
    let mut transaction = shared.datasource.begin_read_committed().await?;
    transaction.lock("csf escalation").await?;
    let rows = transaction.query_on(&CASES, &select, &deadline).await?;
    let due: Vec<_> = rows
        .iter()
        .filter_map(|row| Some((Case::read(row)?, Timestamp::from_sql(&row.text(6)?)?)))
        .collect();
    let event = |(case, since): &(Case, Timestamp)| {
        let params = [
            case.id.to_string(),
            case.location.clone(),
            since.to_string(),
            case.name.clone(),
            cut(&case.description, 500).into(),
        ];
        let event = Event::new(CODE, Severity::CRITICAL, Class::COMMONSERVICES)
            .params(params)
            .event_type("escalation");
        event
            .source(format!("helpdesk/{}", case.location))
            .id(EventId::derived(*since, case.id.into()))
    };
    let events: Vec<_> = due.iter().map(event).collect();
    handler
        .raise_all(events)
        .await?
        .into_iter()
        .try_for_each(|outcome| outcome.map(drop))?;
    let table = transaction.table(CASES.name()).await?;
    for (case, _) in &due {
        transaction
            .update(
                &table,
                &[("waits_at", csf_data_access::Value::Null)],
                &[("id", id_value(case.id))],
            )
            .await?;
    }
    Ok(transaction.commit().await.map(|()| due.len())?)
}
