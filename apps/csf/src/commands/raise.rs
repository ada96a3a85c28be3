//! `csf raise`: raises one event from the arguments, or many from a file.

use super::{Call, Exit, input, json_lines, parsers};
use clap::Args;
use csf_message_handling::{Event, EventId, MessageHandler, Outcome, Timestamp};
use serde_json::json;
use std::path::PathBuf;

#[derive(Args)]
#[command(
    override_usage = "csf raise <CODE> [PARAM]... --severity <SEVERITY> --class <CLASS>\n       \
                      csf raise --jsonl <FILE>"
)]
pub(crate) struct Arguments {
    #[command(flatten)]
    event: Option<EventArguments>,
    /// Raise one event for each line of this file; - is standard input
    #[arg(
        long,
        value_name = "FILE",
        conflicts_with = "EventArguments",
        required_unless_present = "code"
    )]
    jsonl: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct EventArguments {
    /// The message code
    #[arg(value_parser = parsers::message_code)]
    code: u32,
    /// The parameters for its template
    #[arg(value_name = "PARAM", allow_negative_numbers = true)]
    params: Vec<String>,
    /// A number, or a name such as critical
    #[arg(long)]
    severity: String,
    /// A number, or a name such as interfaces
    #[arg(long)]
    class: String,
    /// The rule or operation that raises it
    #[arg(long)]
    event_type: Option<String>,
    /// The path of the project that raises it
    #[arg(long)]
    source: Option<String>,
    /// When it happened, in RFC 3339 [default: now]
    #[arg(long)]
    time: Option<Timestamp>,
    /// Its UUID [default: a new one]
    #[arg(long)]
    id: Option<EventId>,
}

impl From<EventArguments> for Event {
    fn from(arguments: EventArguments) -> Self {
        let severity = arguments.severity.as_str();
        let class = arguments.class.as_str();
        let mut event = Event::new(arguments.code, severity, class)
            .params(arguments.params)
            .event_type(arguments.event_type.unwrap_or_default())
            .source(arguments.source.unwrap_or_default());
        if let Some(time) = arguments.time {
            event = event.time(time);
        }
        if let Some(id) = arguments.id {
            event = event.id(id);
        }
        event
    }
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let input = match &arguments.jsonl {
        Some(path) => Some(input::open(path)?),
        None => None,
    };
    let handler = MessageHandler::connect(&call.existing_settings()?).await?;
    let result = match (input, arguments.event) {
        (Some(input), _) => json_lines::raise(call, &handler, input).await,
        (None, Some(event)) => raise_one(call, &handler, event.into()).await,
        (None, None) => anyhow::bail!("give a message code, or --jsonl"),
    };
    // This command waits for each commit and never calls `emit`, so a failed close loses nothing.
    let _ = handler.close().await;
    result
}

async fn raise_one(call: &Call, handler: &MessageHandler, event: Event) -> Exit {
    match handler.raise(event).await? {
        Outcome::Accepted(id) => call.done(
            &json!({"id": id, "outcome": "accepted"}),
            [format!("accepted {id}")],
        ),
        Outcome::Filtered(reason) => call.done(
            &json!({"outcome": "filtered", "reason": reason.to_string()}),
            [format!("filtered: {reason}")],
        ),
        other => anyhow::bail!("unknown outcome {other:?}"),
    }
}
