//! `csf queue`: sends, receives, lists, browses and purges messages.

use super::payload::{Payload, print_payload, with_payload};
use super::{Call, Exit, exit, parsers};
use crate::output::columns_with_header;
use anyhow::Context;
use csf_core::Settings;
use csf_core::internal::text::truncate;
use csf_message_handling::EventId;
use csf_notification::internal::{QueueState, Queues};
use csf_queue::{Destination, Limits, Message, Messaging, Queue, Queued, Receiver};
use serde_json::{Value, json};
use std::time::Duration;

/// Neither the embedded queue nor a typically configured NATS server accepts a larger message.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
/// How much of a body or an event `csf queue browse` prints as text.
const MAX_PREVIEW_BYTES: usize = 400;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send a message
    Send(SendArguments),
    /// Print the next message and remove it; exit 1 if none comes in time
    Receive(ReceiveArguments),
    /// End a topic's durable subscription, and drop what it has not received
    Unsubscribe {
        /// topic:NAME
        topic: String,
        #[arg(long, value_name = "ID")]
        client_id: String,
    },
    /// List the queues and subscriptions, with their depth and the age of their oldest message
    List,
    /// Look at a queue's messages without consuming them
    Browse {
        /// The name of a queue, or a lane such as EM/OPS
        queue: String,
        /// Stop after this many messages
        #[arg(long, value_name = "COUNT", default_value_t = 100)]
        limit: usize,
    },
    /// Permanently delete every message of a queue, accepted events included
    Purge {
        /// The name of a queue, or a lane such as EM/OPS
        queue: String,
    },
}

#[derive(clap::Args)]
pub(crate) struct SendArguments {
    /// NAME, queue:NAME or topic:NAME [default: queue.default_destination]
    destination: Option<String>,
    #[command(flatten)]
    payload: Payload,
    /// A header; repeat it for several
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_header)]
    header: Vec<Header>,
    /// The message's id. For two minutes, another message with this id is dropped as a duplicate
    /// [default: a new one]
    #[arg(long)]
    id: Option<String>,
    /// Do not wait until the message is durable
    #[arg(long)]
    transient: bool,
}

#[derive(clap::Args)]
pub(crate) struct ReceiveArguments {
    /// NAME, queue:NAME or topic:NAME [default: queue.default_destination]
    destination: Option<String>,
    /// How long to wait [default: queue.receive_timeout]
    #[arg(long, value_name = "DURATION", value_parser = parsers::duration)]
    timeout: Option<Duration>,
    /// Receive from a topic's durable subscription, which is created if it does not exist
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
}

#[derive(Clone)]
struct Header {
    name: String,
    value: String,
}

fn parse_header(text: &str) -> Result<Header, &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it NAME=VALUE")?;
    Ok(Header {
        name: name.trim().into(),
        value: value.trim().into(),
    })
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let settings = match command {
        // An application can exchange its own messages without an installation.
        Command::Send(_) | Command::Receive(_) => call.settings()?,
        _ => call.existing_settings()?,
    };
    let messaging = Messaging::new(&settings);
    let result = run_with(call, &settings, &messaging, command).await;
    messaging.close().await;
    result
}

async fn run_with(
    call: &Call,
    settings: &Settings,
    messaging: &Messaging,
    command: Command,
) -> Exit {
    let queues = Queues::new(settings)?;
    let find_queues = async |name: &str| match messaging.destination(name) {
        Ok(Destination::Queue(resolved)) => queues.find(&resolved).await,
        _ => queues.find(name).await,
    };
    match command {
        Command::Send(arguments) => send(call, messaging, arguments).await,
        Command::Receive(arguments) => receive(call, settings, messaging, arguments).await,
        Command::Unsubscribe { topic, client_id } => {
            messaging.unsubscribe(&topic, &client_id).await?;
            call.done(
                &json!({"outcome": "unsubscribed"}),
                [format!("{client_id} has no subscription to {topic} now")],
            )
        }
        Command::List => {
            let mut states = queues.list().await?;
            let subscriptions = messaging.subscriptions().await?;
            states.extend(subscriptions.into_iter().map(QueueState::from));
            let header = ["QUEUE", "LANE", "MESSAGES", "BYTES", "OLDEST"];
            let lines = columns_with_header(header, states.iter().map(state_row));
            call.done(&states, lines)
        }
        Command::Browse { queue, limit } => browse(call, &find_queues(&queue).await?, limit).await,
        Command::Purge { queue } => {
            let mut purged = 0;
            for queue in find_queues(&queue).await? {
                purged += queue.purge().await?;
            }
            call.done(&json!({"purged": purged}), [format!("{purged} purged")])
        }
    }
}

async fn send(call: &Call, messaging: &Messaging, arguments: SendArguments) -> Exit {
    let destination = arguments.destination.unwrap_or_default();
    let id = arguments
        .id
        .unwrap_or_else(|| EventId::generate().to_string());
    let sender = messaging.sender(&destination)?;
    let body = arguments.payload.read(MAX_MESSAGE_BYTES)?;
    let mut message = Message::new(body).with_id(&id);
    for header in arguments.header {
        message = message.with_header(header.name, header.value);
    }
    if arguments.transient {
        message = message.transient();
    }
    sender.send_message(message).await?;
    call.done(
        &json!({"id": id, "destination": messaging.destination(&destination)?.name()}),
        [format!("sent {id}")],
    )
}

async fn receive(
    call: &Call,
    settings: &Settings,
    messaging: &Messaging,
    arguments: ReceiveArguments,
) -> Exit {
    let destination = arguments.destination.unwrap_or_default();
    let timeout = arguments.timeout.unwrap_or(settings.queue.receive_timeout);
    let receiver = match arguments.client_id {
        Some(client_id) => messaging.subscribe(&destination, &client_id).await?,
        None => messaging.receiver(&destination).await?,
    };
    let result = print_next_message(call, messaging, &destination, &receiver, timeout).await;
    receiver.close().await;
    result
}

/// Acknowledges the message only after it is printed, so that a failure to print loses nothing.
async fn print_next_message(
    call: &Call,
    messaging: &Messaging,
    destination: &str,
    receiver: &Receiver,
    timeout: Duration,
) -> Exit {
    let delivery = receiver.receive_message(timeout).await?;
    let delivery = delivery.context("no message has come in time")?;
    let destination = messaging.destination(destination)?;
    let metadata = metadata(destination.name(), delivery.queued());
    print_payload(call.output, metadata, delivery.message().body())?;
    delivery.ack().await?;
    exit(true)
}

fn state_row(state: &QueueState) -> [String; 5] {
    let age = match state.oldest_age_seconds {
        Some(seconds) => humantime::format_duration(Duration::from_secs(seconds)).to_string(),
        None => String::new(),
    };
    [
        state.queue.clone(),
        state.lane.clone().unwrap_or_default(),
        state.depth.to_string(),
        state.bytes.to_string(),
        age,
    ]
}

async fn browse(call: &Call, queues: &[Queue], limit: usize) -> Exit {
    let mut list = call.output.list();
    for queue in queues {
        let mut after = 0;
        while list.len() < limit {
            let remaining = Limits::up_to(limit - list.len());
            let page = queue.browse(after, remaining).await?;
            let Some(last) = page.last() else { break };
            after = last.sequence();
            for queued in &page {
                let preview = preview(queue, queued);
                list.push(&preview.json, preview.lines)?;
            }
        }
    }
    list.finish("the queue is empty")?;
    exit(true)
}

/// Returns everything about a message except its body, as a JSON object.
fn metadata(destination: &str, queued: &Queued) -> Value {
    let message = queued.message();
    let headers: Value = message.headers().collect();
    json!({
        "id": message.id(),
        "destination": destination,
        "sequence": queued.sequence(),
        "time": queued.time(),
        "headers": headers,
    })
}

/// A queued message in both output formats.
struct Preview {
    json: Value,
    lines: Vec<String>,
}

/// Shows the events of a message that holds events, and the body of any other.
fn preview(queue: &Queue, queued: &Queued) -> Preview {
    let message = queued.message();
    let mut json = metadata(queue.name(), queued);
    let mut lines = vec![format!(
        "{} {} {} {}",
        queue.name(),
        queued.sequence(),
        queued.time(),
        message.id().unwrap_or("-")
    )];
    for (name, value) in message.headers() {
        lines.push(format!("  {name}: {value}"));
    }
    if let Some(events) = Queues::events_in(message) {
        let mut parsed_events = Vec::new();
        for event in &events {
            lines.push(format!("  {}", truncate(event, MAX_PREVIEW_BYTES)));
            parsed_events.push(serde_json::from_str(event).unwrap_or(Value::Null));
        }
        json["events"] = Value::Array(parsed_events);
    } else {
        let body = message.body();
        match std::str::from_utf8(body) {
            Ok(text) => lines.push(format!("  {}", truncate(text, MAX_PREVIEW_BYTES))),
            Err(_) => lines.push(format!("  {} bytes", body.len())),
        }
        json = with_payload(json, body);
    }
    Preview { json, lines }
}
