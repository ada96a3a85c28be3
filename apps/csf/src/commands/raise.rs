use super::{Call, Exit, json_lines, message_code};
use clap::Args;
use csf_message_handling::{Event, EventId, MessageHandler, Outcome, Timestamp};
use serde_json::json;
use std::path::PathBuf;

#[derive(Args)]
#[command(
    override_usage = "csf raise <CODE> [PARAM]... --severity <SEVERITY> --class <CLASS>\n       csf raise --jsonl <FILE>"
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
    #[arg(value_parser = message_code)]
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
    fn from(given: EventArguments) -> Self {
        let event = Event::new(given.code, given.severity.as_str(), given.class.as_str())
            .params(given.params);
        let event = event
            .event_type(given.event_type.unwrap_or_default())
            .source(given.source.unwrap_or_default());
        given
            .id
            .into_iter()
            .fold(given.time.into_iter().fold(event, Event::time), Event::id)
    }
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let input = arguments
        .jsonl
        .as_deref()
        .map(json_lines::open)
        .transpose()?;
    let handler = MessageHandler::connect(&call.existing_settings()?).await?;
    let exit = match (input, arguments.event) {
        (Some(input), _) => json_lines::raise(call, &handler, input).await,
        (None, Some(event)) => raise_one(call, &handler, event.into()).await,
        (None, None) => anyhow::bail!("give a message code, or --jsonl"),
    };
    // Nothing was emitted, so there is nothing that closing could lose.
    let _ = handler.close().await;
    exit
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
