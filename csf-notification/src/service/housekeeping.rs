//! The service's small background tasks.

use super::parts::Tables;
use crate::control::{Control, Stopped};
use crate::event_log::EventLog;
use crate::monitor::Monitor;
use crate::queues::QueueSet;
use csf_core::{Timestamp, describe};
use csf_message_handling::internal::Spool;
use csf_queue::internal::BrokerExt;
use csf_queue::{Broker, QueueError};
use std::collections::BTreeSet;
use std::time::Duration;

const RESERVE_REFILL_INTERVAL: Duration = Duration::from_secs(30);

/// Moves the events that this machine's producers have spooled on to NATS.
pub(super) async fn forward_spool(control: Control, spool: Spool) -> Result<(), Stopped> {
    let mut is_failing = false;
    let log_first_failure = |result: &Result<(), QueueError>| {
        if let Err(error) = result
            && !is_failing
        {
            tracing::warn!(error = describe(error), "cannot forward from the spool");
        }
        is_failing = result.is_err();
    };
    control
        .unless_stopped(spool.forward(log_first_failure))
        .await
}

/// A failure is not logged here, since the sends that fail for the same cause report it.
pub(super) async fn refill_reserve(control: Control, broker: Broker) -> Result<(), Stopped> {
    loop {
        control.sleep(RESERVE_REFILL_INTERVAL).await?;
        let _ = control.unless_stopped(broker.refill_reserve()).await?;
    }
}

/// Deletes the events of the event log that are older than `retention`.
pub(super) async fn delete_old_events(
    control: Control,
    log: EventLog,
    retention: Duration,
) -> Result<(), Stopped> {
    let interval = (retention / 10).clamp(Duration::from_secs(1), Duration::from_secs(600));
    loop {
        let delete = || log.delete_some_before(Timestamp::now() - retention);
        let has_more = control
            .retry_until_stopped("cannot delete old events", delete)
            .await?;
        // Even with more to delete, the lanes must get their turn at the database.
        control
            .sleep(if has_more {
                Duration::from_millis(100)
            } else {
                interval
            })
            .await?;
    }
}

/// Warns once of each NATS server that can lose what it has acknowledged.
pub(super) async fn warn_of_unsafe_servers(
    control: Control,
    queues: QueueSet,
) -> Result<(), Stopped> {
    let mut findings = BTreeSet::new();
    for broker in [&queues.message_broker, &queues.notification_broker] {
        findings.extend(
            control
                .retry_until_stopped("cannot check the queue", || broker.check())
                .await?,
        );
    }
    for finding in findings {
        tracing::warn!(
            error = finding.message(),
            "the queue's server needs attention"
        );
    }
    Ok(())
}

/// Marks the service as working from when it has its tables until it stops.
pub(super) async fn report_readiness(
    control: Control,
    tables: Tables,
    monitor: Monitor,
) -> Result<(), Stopped> {
    control.wait_until(|| tables.are_complete()).await?;
    monitor.set_working(true);
    control.stop.cancelled().await;
    monitor.set_working(false);
    Ok(())
}
