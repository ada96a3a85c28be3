use super::{Call, Exit, exit};
use crate::output::columns;
use base64::Engine;
use csf_core::text::cut;
use csf_notification::{QueueState, Queues};
use csf_queue::{Queue, Queued, Receive};
use serde_json::{Value, json};
use std::time::Duration;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the queues, with their depth and the age of their oldest message
    List,
    /// Look at a queue's messages without consuming them
    Browse {
        /// The name of a queue, or a lane such as EM/OPS
        queue: String,
        /// Stop after this many messages
        #[arg(long, value_name = "COUNT", default_value_t = 100)]
        limit: usize,
    },
    /// Delete every message of a queue for good, accepted events included
    Purge {
        /// The name of a queue, or a lane such as EM/OPS
        queue: String,
    },
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let queues = Queues::new(&call.settings()?)?;
    match command {
        Command::List => {
            let states = queues.list().await?;
            let row = |state: &QueueState| {
                let age = state
                    .oldest_age_seconds
                    .map(|age| humantime::format_duration(Duration::from_secs(age)).to_string());
                let lane = state.lane.clone().unwrap_or_default();
                [state.queue.clone(), lane, state.depth.to_string(), state.bytes.to_string(), age.unwrap_or_default()]
            };
            let header = ["QUEUE", "LANE", "MESSAGES", "BYTES", "OLDEST"].map(String::from);
            call.done(&states, columns([header].into_iter().chain(states.iter().map(row))))
        }
        Command::Browse { queue, limit } => browse(call, &queues.find(&queue).await?, limit).await,
        Command::Purge { queue } => {
            let mut purged = 0;
            for queue in queues.find(&queue).await? {
                purged += queue.purge().await?;
            }
            call.done(&json!({"purged": purged}), [format!("{purged} purged")])
        }
    }
}

async fn browse(call: &Call, queues: &[Queue], limit: usize) -> Exit {
    let mut list = call.output.list();
    for queue in queues {
        let mut after = 0;
        while list.len() < limit {
            let page = queue.browse(after, Receive::up_to(limit - list.len())).await?;
            let Some(last) = page.last() else { break };
            after = last.sequence();
            for queued in &page {
                let (value, lines) = shown(queue, queued);
                list.push(&value, lines)?;
            }
        }
    }
    list.finish("the queue is empty")?;
    exit(true)
}

fn shown(queue: &Queue, queued: &Queued) -> (Value, Vec<String>) {
    let (message, sequence, time) = (queued.message(), queued.sequence(), queued.time());
    let mut value = json!({"id": message.id(), "destination": queue.name(), "sequence": sequence, "time": time});
    let mut lines = vec![format!("{} {sequence} {time}", queue.name())];
    match (Queues::events_in(message), std::str::from_utf8(message.body())) {
        (Some(events), _) => {
            lines.extend(events.iter().map(|event| format!("  {}", cut(event, 400))));
            value["events"] = events.iter().map(|event| serde_json::from_str(event).unwrap_or(Value::Null)).collect();
        }
        (None, Ok(text)) => {
            lines.push(format!("  {}", cut(text, 400)));
            value["body"] = text.into();
        }
        (None, Err(_)) => {
            lines.push(format!("  {} bytes", message.body().len()));
            value["bytes"] = base64::engine::general_purpose::STANDARD.encode(message.body()).into();
        }
    }
    (value, lines)
}
