//! `csf silence`: adds, lists and ends silences.

use super::{Call, Exit, parsers};
use crate::output::columns_with_header;
use csf_core::Timestamp;
use csf_notification::internal::SilenceExt;
use csf_notification::{Silence, Silences};
use std::time::Duration;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Hold back mails, pages, traps, webhooks and cases for a while; files and tables still get
    /// the events
    Add(Box<Add>),
    /// List the silences that are active or have yet to start
    List {
        /// Also those that have ended
        #[arg(long)]
        all: bool,
    },
    /// End a silence now
    End {
        /// The number of the silence
        id: u32,
    },
}

#[derive(clap::Args)]
pub(crate) struct Add {
    /// Only this message code
    #[arg(long, value_parser = parsers::message_code)]
    code: Option<u32>,
    /// Only this severity
    #[arg(long)]
    severity: Option<String>,
    /// Only this class
    #[arg(long)]
    class: Option<String>,
    /// Only sources that match this pattern; * is any text and ? any one character
    #[arg(
        long,
        value_name = "PATTERN",
        required_unless_present_any = ["code", "severity", "class", "label"]
    )]
    source: Option<String>,
    /// Only events with this label, whose value is a pattern; repeat it for several
    #[arg(long, value_name = "NAME=VALUE", value_parser = parsers::label)]
    label: Vec<(String, String)>,
    /// When it starts: an RFC 3339 time, a date, or a duration from now (2h) [default: now]
    #[arg(long, value_name = "WHEN", value_parser = parsers::future_time)]
    start: Option<Timestamp>,
    /// When it ends, in the same forms as --start
    #[arg(
        long,
        value_name = "WHEN",
        value_parser = parsers::future_time,
        required_unless_present = "duration"
    )]
    end: Option<Timestamp>,
    /// How long it lasts from its start, such as 2h
    #[arg(
        long = "for",
        value_name = "DURATION",
        value_parser = parsers::duration,
        conflicts_with = "end"
    )]
    duration: Option<Duration>,
    /// The reason for the silence, which `csf explain` and `csf trace` show
    #[arg(long)]
    reason: String,
}

impl Add {
    fn into_silence(self) -> Silence {
        let start = self.start.unwrap_or_else(Timestamp::now);
        let duration = self.duration.unwrap_or_default();
        let end = self.end.unwrap_or(start + duration);
        let mut silence = Silence::new(start, end, self.reason);
        silence.code = self.code;
        silence.severity = self.severity;
        silence.class = self.class;
        silence.source = self.source;
        silence.labels.extend(self.label);
        silence
    }
}

fn row(silence: &Silence) -> [String; 5] {
    [
        silence.id.to_string(),
        silence.start.to_string(),
        silence.end.to_string(),
        silence.conditions(),
        silence.reason.clone(),
    ]
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let silences = Silences::new(&call.settings()?);
    match command {
        Command::Add(arguments) => {
            let silence = silences.add(arguments.into_silence()).await?;
            call.done(&silence, [format!("added {silence}")])
        }
        Command::List { all } => {
            let mut listed = silences.list().await?;
            listed.retain(|silence| all || silence.end > Timestamp::now());
            let header = ["ID", "START", "END", "OF", "REASON"];
            let lines = columns_with_header(header, listed.iter().map(row));
            call.done(&listed, lines)
        }
        Command::End { id } => {
            let ended = silences.end(id).await?;
            call.done(&ended, [format!("silence {id} has ended")])
        }
    }
}
