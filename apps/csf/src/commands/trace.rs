use super::{Call, Exit, exit};
use crate::output::{columns, note};
use csf_message_handling::EventId;
use csf_notification::{Lane, TraceEntry};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The id that raising the event gave
    event_id: EventId,
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let history = call.inspector()?.history(arguments.event_id).await?;
    let row = |entry: &TraceEntry| {
        let (lane, to) = (
            Lane::new(&entry.transport, &entry.distribution),
            entry.recipient.clone().or(entry.destination.clone()),
        );
        let attempt = if entry.attempt > 0 {
            format!("attempt {}", entry.attempt)
        } else {
            String::new()
        };
        [
            entry.time.to_string(),
            lane.to_string(),
            to.unwrap_or_default(),
            attempt,
            entry.outcome.clone(),
            entry.reply.clone(),
        ]
    };
    let mut lines = columns(history.attempts.iter().map(row));
    lines.extend(
        history
            .in_event_log
            .then(|| "it is in the event log".into()),
    );
    lines.extend(
        history
            .waiting_in
            .iter()
            .map(|place| format!("it is waiting in {place}")),
    );
    lines.extend(
        history
            .dead_letters
            .iter()
            .map(|letter| format!("it is dead letter {}: {}", letter.id(), letter.error())),
    );
    call.output.show(&history, lines)?;
    history
        .gaps
        .iter()
        .for_each(|gap| note(&format!("warning: {gap}")));
    if history.is_empty() {
        note(
            "nothing is waiting or has failed under this id; a delivery to a file or table is recorded only there",
        );
    }
    exit(!history.is_empty())
}
