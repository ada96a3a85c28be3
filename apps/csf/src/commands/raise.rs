//! `csf raise`: raises one event from the arguments, or many from a file.

use super::{Call, Exit, exit_with_usage_error, input, json_lines, parsers};
use clap::Args;
use clap::error::ErrorKind;
use csf_message_handling::{Class, Event, EventId, MessageHandler, Outcome, Severity, Timestamp};
use serde_json::json;
use std::path::PathBuf;

#[derive(Args)]
#[command(
    override_usage = "csf raise <CODE> [PARAM]... --severity <SEVERITY> --class <CLASS>\n       \
                      csf raise --text <TEXT>\n       \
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
        required_unless_present_any = ["code", "text"]
    )]
    jsonl: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct EventArguments {
    /// The message code
    #[arg(value_parser = parsers::message_code, requires_all = ["severity", "class"])]
    code: Option<u32>,
    /// The parameters for its template
    #[arg(value_name = "PARAM", allow_negative_numbers = true)]
    params: Vec<String>,
    /// A plain message instead of a code; it is Critical and of class COMMONSERVICES by default
    #[arg(long, conflicts_with = "code", allow_hyphen_values = true)]
    text: Option<String>,
    /// A number, or a name such as critical
    #[arg(long)]
    severity: Option<String>,
    /// A number, or a name such as interfaces
    #[arg(long)]
    class: Option<String>,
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
    /// A label that routes and silences can match, such as host=db1; repeat it for several
    #[arg(long, value_name = "NAME=VALUE", value_parser = parsers::label)]
    label: Vec<(String, String)>,
    /// The name of the problem that it is about [default: the code with the source]
    #[arg(long)]
    key: Option<String>,
    /// Say that the problem is over
    #[arg(long)]
    resolved: bool,
    /// When the problem began, in RFC 3339
    #[arg(long, value_name = "TIME")]
    since: Option<Timestamp>,
}

impl EventArguments {
    pub(super) fn into_event(self) -> Event {
        let severity = self
            .severity
            .as_deref()
            .map_or(Severity::CRITICAL, Severity::from);
        let class = self
            .class
            .as_deref()
            .map_or(Class::COMMONSERVICES, Class::from);
        let event = match (self.code, self.text) {
            (Some(code), _) => Event::new(code, severity, class).params(self.params),
            (None, Some(text)) => Event::text(text, severity, class),
            (None, None) => exit_with_usage_error(
                ErrorKind::MissingRequiredArgument,
                "give a message code, or --text",
            ),
        };
        let mut event = event
            .event_type(self.event_type.unwrap_or_default())
            .source(self.source.unwrap_or_default())
            .labels(self.label)
            .key(self.key.unwrap_or_default());
        if let Some(time) = self.time {
            event = event.time(time);
        }
        if let Some(id) = self.id {
            event = event.id(id);
        }
        if let Some(since) = self.since {
            event = event.since(since);
        }
        if self.resolved {
            event.resolved()
        } else {
            event
        }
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
        (None, Some(event)) => raise_one(call, &handler, event.into_event()).await,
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
