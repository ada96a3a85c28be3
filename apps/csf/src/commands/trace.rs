//! `csf trace`: prints what has happened to one event.

use super::{Call, Exit, exit};
use crate::output::{columns, note};
use csf_message_handling::EventId;
use csf_notification::{Lane, TraceEntry};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The id that the event got when it was raised
    event_id: EventId,
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let history = call.inspector()?.history(arguments.event_id).await?;
    let mut lines = columns(history.attempts.iter().map(attempt_row));
    if history.in_event_log {
        lines.push("it is in the event log".into());
    }
    for place in &history.waiting_in {
        lines.push(format!("it is waiting in {place}"));
    }
    for dead_letter in &history.dead_letters {
        let id = dead_letter.id();
        lines.push(format!("it is dead letter {id}: {}", dead_letter.error()));
    }
    call.output.show(&history, lines)?;

    for gap in &history.gaps {
        note(&format!("warning: {gap}"));
    }
    if history.is_empty() {
        note(
            "nothing is waiting or has failed under this id; \
             a delivery to a file or table is recorded only there",
        );
    }
    exit(!history.is_empty())
}

fn attempt_row(entry: &TraceEntry) -> [String; 6] {
    let lane = Lane::new(&entry.transport, &entry.distribution);
    let target = entry.recipient.clone().or(entry.destination.clone());
    let attempt = if entry.attempt > 0 {
        format!("attempt {}", entry.attempt)
    } else {
        String::new()
    };
    [
        entry.time.to_string(),
        lane.to_string(),
        target.unwrap_or_default(),
        attempt,
        entry.outcome.clone(),
        entry.reply.clone(),
    ]
}
