use super::payload::{Payload, print, with_body};
use super::{Call, Exit, exit};
use crate::output::columns;
use anyhow::Context;
use csf_core::Settings;
use csf_core::internal::text::cut;
use csf_message_handling::EventId;
use csf_notification::internal::{QueueState, Queues};
use csf_queue::{Destination, Limits, Message, Messaging, Queue, Queued};
use serde_json::{Value, json};
use std::time::Duration;

/// Neither back end takes more, as NATS is usually set.
const LARGEST_MESSAGE: usize = 64 << 20;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send a message
    Send {
        /// NAME, queue:NAME or topic:NAME [default: queue.default_destination]
        destination: Option<String>,
        #[command(flatten)]
        payload: Payload,
        /// A header; repeat it for several
        #[arg(long, value_name = "NAME=VALUE", value_parser = header)]
        header: Vec<(String, String)>,
        /// Its id, by which a repeat is dropped for two minutes [default: a new one]
        #[arg(long)]
        id: Option<String>,
        /// Do not wait until it is durable
        #[arg(long)]
        transient: bool,
    },
    /// Print the next message and remove it; exit 1 if none comes in time
    Receive {
        /// NAME, queue:NAME or topic:NAME [default: queue.default_destination]
        destination: Option<String>,
        /// How long to wait [default: queue.receive_timeout]
        #[arg(long, value_name = "DURATION", value_parser = super::duration)]
        timeout: Option<Duration>,
        /// Receive from a topic's durable subscription, which this makes if there is none
        #[arg(long, value_name = "ID")]
        client_id: Option<String>,
    },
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
    /// Delete every message of a queue for good, accepted events included
    Purge {
        /// The name of a queue, or a lane such as EM/OPS
        queue: String,
    },
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.trim().into(), value.trim().into()))
        .ok_or("write it NAME=VALUE")
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    // An application's own messages need no installation.
    let is_own_message = matches!(command, Command::Send { .. } | Command::Receive { .. });
    let settings = if is_own_message {
        call.settings()
    } else {
        call.existing_settings()
    }?;
    let messaging = Messaging::new(&settings);
    let exit = run_with(call, &settings, &messaging, command).await;
    messaging.close().await;
    exit
}

async fn run_with(
    call: &Call,
    settings: &Settings,
    messaging: &Messaging,
    command: Command,
) -> Exit {
    let queues = Queues::new(settings)?;
    let find = async |name: &str| match messaging.destination(name) {
        Ok(Destination::Queue(resolved)) => queues.find(&resolved).await,
        _ => queues.find(name).await,
    };
    match command {
        Command::Send {
            destination,
            payload,
            header,
            id,
            transient,
        } => {
            let (destination, id) = (
                destination.unwrap_or_default(),
                id.unwrap_or_else(|| EventId::generate().to_string()),
            );
            let (sender, message) = (
                messaging.sender(&destination)?,
                Message::new(payload.read(LARGEST_MESSAGE)?).with_id(&id),
            );
            let message = header.into_iter().fold(message, |message, (name, value)| {
                message.with_header(name, value)
            });
            sender
                .send_message(if transient {
                    message.transient()
                } else {
                    message
                })
                .await?;
            call.done(
                &json!({"id": id, "destination": messaging.destination(&destination)?.name()}),
                [format!("sent {id}")],
            )
        }
        Command::Receive {
            destination,
            timeout,
            client_id,
        } => {
            let destination = destination.unwrap_or_default();
            let receiver = match client_id {
                Some(client_id) => messaging.subscribe(&destination, &client_id).await?,
                None => messaging.receiver(&destination).await?,
            };
            let receive = async {
                let delivery = receiver
                    .receive_message(timeout.unwrap_or(settings.queue.receive_timeout))
                    .await?;
                let delivery = delivery.context("no message has come in time")?;
                print(
                    call.output,
                    about(
                        messaging.destination(&destination)?.name(),
                        delivery.queued(),
                    ),
                    delivery.message().body(),
                )?;
                delivery.ack().await?;
                exit(true)
            };
            let exit = receive.await;
            receiver.close().await;
            exit
        }
        Command::Unsubscribe { topic, client_id } => {
            messaging.unsubscribe(&topic, &client_id).await?;
            call.done(
                &json!({"outcome": "unsubscribed"}),
                [format!("{client_id} has no subscription to {topic} now")],
            )
        }
        Command::List => {
            let states = [
                queues.list().await?,
                messaging
                    .subscriptions()
                    .await?
                    .into_iter()
                    .map(QueueState::from)
                    .collect(),
            ]
            .concat();
            let row = |state: &QueueState| {
                let age = state
                    .oldest_age_seconds
                    .map(|age| humantime::format_duration(Duration::from_secs(age)).to_string());
                let lane = state.lane.clone().unwrap_or_default();
                [
                    state.queue.clone(),
                    lane,
                    state.depth.to_string(),
                    state.bytes.to_string(),
                    age.unwrap_or_default(),
                ]
            };
            let header = ["QUEUE", "LANE", "MESSAGES", "BYTES", "OLDEST"].map(String::from);
            call.done(
                &states,
                columns([header].into_iter().chain(states.iter().map(row))),
            )
        }
        Command::Browse { queue, limit } => browse(call, &find(&queue).await?, limit).await,
        Command::Purge { queue } => {
            let mut purged = 0;
            for queue in find(&queue).await? {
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
            let page = queue
                .browse(after, Limits::up_to(limit - list.len()))
                .await?;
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

fn about(destination: &str, queued: &Queued) -> Value {
    let (message, sequence, time) = (queued.message(), queued.sequence(), queued.time());
    let headers: Value = message.headers().collect();
    json!({"id": message.id(), "destination": destination, "sequence": sequence, "time": time, "headers": headers})
}

fn shown(queue: &Queue, queued: &Queued) -> (Value, Vec<String>) {
    let (message, mut value) = (queued.message(), about(queue.name(), queued));
    let mut lines = vec![format!(
        "{} {} {} {}",
        queue.name(),
        queued.sequence(),
        queued.time(),
        message.id().unwrap_or("-")
    )];
    lines.extend(
        message
            .headers()
            .map(|(name, value)| format!("  {name}: {value}")),
    );
    let Some(events) = Queues::events_in(message) else {
        let size = |_| format!("{} bytes", message.body().len());
        lines.push(format!(
            "  {}",
            std::str::from_utf8(message.body()).map_or_else(size, |text| cut(text, 400).into())
        ));
        return (with_body(value, message.body()), lines);
    };
    lines.extend(events.iter().map(|event| format!("  {}", cut(event, 400))));
    value["events"] = events
        .iter()
        .map(|event| serde_json::from_str(event).unwrap_or(Value::Null))
        .collect();
    (value, lines)
}
